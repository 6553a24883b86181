"""Turn a library's multiplets into plain lists of lines, with the way that each may lean."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Metabolite, Multiplet

SAME_COUPLING_HZ = 0.5
RASTER_WIDTHS_HZ = (2.0, 1.6, 1.3, 1.05, 0.85, 0.7, 0.55)
RASTER_POINTS = 600


@dataclass(frozen=True, eq=False)
class Lines:
    offsets_hz: Array
    areas: Array
    lean: Array
    """Each line's relative gain in area per unit of roof; the total area stays the same."""
    expected_roof: float
    """The roof that strong coupling to a partner in the same metabolite predicts."""
    from_raster: bool


@lru_cache(maxsize=256)
def _deconvolve(offsets: bytes, intensities: bytes, mhz: float) -> tuple[Array, Array]:
    """The broadest Lorentzian lines that reproduce a raster, so that it can take a spectrum's line shape."""
    from scipy.optimize import nnls

    hz, values = np.frombuffer(offsets) * mhz, np.frombuffer(intensities)
    if len(hz) > RASTER_POINTS:
        even = np.linspace(hz[0], hz[-1], RASTER_POINTS)
        hz, values = even, np.interp(even, hz, values)
    values = values / np.abs(values).max()
    fits = []
    for width in RASTER_WIDTHS_HZ:
        centres = np.arange(hz[0], hz[-1], max(width / 4, np.ptp(hz) / RASTER_POINTS))
        design = width / (width**2 + 4 * (hz[:, None] - centres) ** 2)
        areas, misfit = nnls(design, values, maxiter=100 * len(centres))
        fits.append((misfit / np.linalg.norm(values), centres, areas))
    tolerance = max(0.03, 1.3 * min(misfit for misfit, _, _ in fits))
    _, centres, areas = next(fit for fit in fits if fit[0] <= tolerance)
    # Two neighbouring grid lines stand for one line between them.
    pairs = np.arange(len(centres)) // 2
    total = np.bincount(pairs, areas)
    keep = total > 0.005 * total.max()
    return np.bincount(pairs, areas * centres)[keep] / total[keep], total[keep] / total[keep].sum()


def _expected_roof(multiplet: Multiplet, metabolite: Metabolite, mhz: float) -> float:
    """An AB pair's inner lines gain, and its outer lines lose, a share J / distance of their area."""
    roof = 0.0
    for coupling in multiplet.couplings_hz:
        distances = [
            (other.position - multiplet.position) * mhz
            for other in metabolite.multiplets
            if other is not multiplet
            and any(abs(coupling - theirs) < SAME_COUPLING_HZ for theirs in other.couplings_hz)
        ]
        if distances:
            distance = min(distances, key=abs)
            roof += np.sign(distance) * coupling / max(abs(distance), 2 * coupling, 1.0)
    return float(np.clip(roof, -0.5, 0.5))


def lines_of(multiplet: Multiplet, metabolite: Metabolite, mhz: float) -> Lines:
    if multiplet.raster is None:
        offsets, areas = np.array(multiplet.offsets_hz, dtype=float), np.array(multiplet.areas, dtype=float)
    else:
        ppm, values = (np.ascontiguousarray(part, dtype=float) for part in multiplet.raster)
        if len(ppm) < 3 or not values.sum() > 0:
            raise InputError(f"{metabolite.name}: the raster at {multiplet.position} ppm holds no signal.")
        offsets, shares = _deconvolve(ppm.tobytes(), values.tobytes(), mhz)
        areas = shares * multiplet.protons
    centred = offsets - np.average(offsets, weights=areas)
    lean = centred / max(np.abs(centred).max(), 1e-3)
    return Lines(
        offsets, areas, lean, _expected_roof(multiplet, metabolite, mhz), multiplet.raster is not None
    )
