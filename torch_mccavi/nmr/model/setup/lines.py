"""Turn a library's multiplets into plain lists of lines, with the way that their pattern may change."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Metabolite, Multiplet
from torch_mccavi.nmr.model.bases.layout import VARIANTS

SAME_COUPLING_HZ = 0.5
RASTER_WIDTHS_HZ = (2.0, 1.6, 1.3, 1.05, 0.85, 0.7, 0.55)
RASTER_POINTS = 600
RASTER_TOLERANCE, RASTER_TOLERANCE_OVER_BEST = 0.03, 1.3
"""A raster is reproduced to this share of its norm, or else nearly as well as the narrowest lines can."""
NEGLIGIBLE_LINE, MAJOR_LINE = 0.005, 0.3
"""As shares of the largest line."""
PATTERN_UNIT_HZ = 4.0
"""The change in a shift difference that `PATTERN` counts in: that between `Multiplet.variants`."""
LINEAR_LIMIT = 0.9
"""In those units, as far as slopes hold without variants. A roof of 1 would take a line away."""


@dataclass(frozen=True, eq=False)
class Lines:
    offsets_hz: Array
    areas: Array
    table: Array
    """(lines, variants, 4): at each whole value of `PATTERN`, the offset, the area and their slopes by it.
    The total area stays the same."""
    pattern_limit: float
    expected_roof: float
    """For a first-order pattern, the roof that strong coupling to a partner in its metabolite predicts."""
    strongly_coupled: bool
    from_raster: bool

    def major(self) -> Array:
        """The offsets of the lines that one would see at a glance."""
        return self.offsets_hz[self.areas > MAJOR_LINE * self.areas.max()]

    def at(self, pattern: float) -> Array:
        """The offsets and areas, (2, lines)."""
        whole = int(np.clip(np.rint(pattern), -VARIANTS, VARIANTS))
        lines = self.table[:, VARIANTS + whole]
        return (lines[:, :2] + (pattern - whole) * lines[:, 2:]).T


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
    tolerance = max(RASTER_TOLERANCE, RASTER_TOLERANCE_OVER_BEST * min(misfit for misfit, _, _ in fits))
    _, centres, areas = next(fit for fit in fits if fit[0] <= tolerance)
    # Two neighbouring grid lines stand for one line between them.
    pairs = np.arange(len(centres)) // 2
    total = np.bincount(pairs, areas)
    keep = total > NEGLIGIBLE_LINE * total.max()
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
    if multiplet.variants:
        patterns = (*multiplet.variants[:VARIANTS], multiplet, *multiplet.variants[VARIANTS:])
        table = np.zeros((max(len(each.areas) for each in patterns), len(patterns), 4))
        for k, each in enumerate(patterns):
            table[: len(each.areas), k, :2] = np.column_stack([each.offsets_hz, each.areas])
            table[: len(each.slopes), k, 2:] = PATTERN_UNIT_HZ * np.reshape(each.slopes, (-1, 2))
        return Lines(offsets, areas, table, VARIANTS + 0.5, 0.0, True, False)
    if multiplet.slopes:
        slopes, roof = PATTERN_UNIT_HZ * np.array(multiplet.slopes), 0.0
    else:
        centred = offsets - offsets @ areas / areas.sum()
        slopes = np.column_stack([np.zeros_like(areas), areas * centred / max(np.abs(centred).max(), 1e-3)])
        roof = _expected_roof(multiplet, metabolite, mhz)
    steps = np.arange(-VARIANTS, VARIANTS + 1)[:, None]
    values = np.column_stack([offsets, areas])[:, None] + steps * slopes[:, None]
    table = np.concatenate([values, np.broadcast_to(slopes[:, None], values.shape)], axis=2)
    return Lines(
        offsets, areas, table, LINEAR_LIMIT, roof, bool(multiplet.slopes), multiplet.raster is not None
    )
