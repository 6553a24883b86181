"""Turn a library's multiplets into plain lists of lines, with the way that their pattern may change."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Metabolite, Multiplet
from torch_mccavi.nmr.model.bases.layout import VARIANTS

SAME_COUPLING_HZ = 0.5
RASTER_WIDTHS_HZ = np.geomspace(2.0, 0.55, 7)
RASTER_POINTS = 600
RASTER_TOLERANCE, RASTER_TOLERANCE_OVER_BEST = 0.03, 1.3
"""A raster is reproduced to this share of its norm, or else nearly as well as the narrowest lines can."""
NEGLIGIBLE_LINE, MAJOR_LINE = 0.005, 0.3
"""As shares of the largest line."""
PATTERN_UNIT_HZ = 4.0
"""The change in a shift difference that `PATTERN` counts in: that between `Multiplet.variants`."""
LINEAR_LIMIT = 0.9
"""In those units, as far as a pattern without variants is linear. A roof of 1 would take a line away."""

_Pattern = tuple[tuple[float, ...], tuple[float, ...], tuple[tuple[float, ...], ...]]
"""A `Multiplet`'s offsets, areas and slopes."""


@dataclass(frozen=True, eq=False)
class Lines:
    """A multiplet's pattern, wherever it lies."""

    offsets_hz: Array
    areas: Array
    table: Array
    """(lines, variants, 4): at each whole value of `PATTERN`, the offset, the area and their derivatives by
    it. The total area stays the same."""
    pattern_limit: float
    strongly_coupled: bool

    @cached_property
    def extent_hz(self) -> tuple[float, float]:
        return float(self.offsets_hz.min()), float(self.offsets_hz.max())

    @cached_property
    def major(self) -> Array:
        """The offsets of the taller lines."""
        return self.offsets_hz[self.areas > MAJOR_LINE * self.areas.max()]

    @cached_property
    def summary(self) -> tuple[float, ...]:
        """The total and the largest area; then the major lines' count, span and mean."""
        return self.areas.sum(), self.areas.max(), len(self.major), np.ptp(self.major), self.major.mean()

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


def expected_roof(multiplet: Multiplet, metabolite: Metabolite, mhz: float) -> float:
    """An AB pair's inner lines gain, and its outer lines lose, a share J / distance of their area."""
    if multiplet.slopes or multiplet.variants:
        return 0.0  # It was simulated with its roof.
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
    return min(max(float(roof), -0.5), 0.5)


@lru_cache(maxsize=4096)
def _tabulate(patterns: tuple[_Pattern, ...]) -> Lines:
    """From one pattern, or from one for each whole value of `PATTERN`."""
    offsets, areas, derivatives = (np.array(part, dtype=float) for part in patterns[len(patterns) // 2])
    table = np.zeros((max(len(each[1]) for each in patterns), len(patterns), 4))
    for k, (own_offsets, own_areas, own_derivatives) in enumerate(patterns):
        table[: len(own_areas), k, 0], table[: len(own_areas), k, 1] = own_offsets, own_areas
        table[: len(own_derivatives), k, 2:] = PATTERN_UNIT_HZ * np.reshape(own_derivatives, (-1, 2))
    if len(patterns) > 1:
        return Lines(offsets, areas, table, VARIANTS + 0.5, True)
    if not len(derivatives) and np.ptp(offsets):  # `PATTERN` is then the roof.
        centred = offsets - offsets @ areas / areas.sum()
        table[:, 0, 3] = areas * centred / np.abs(centred).max()
    table = table.repeat(2 * VARIANTS + 1, axis=1)
    table[..., :2] += np.arange(-VARIANTS, VARIANTS + 1)[:, None] * table[..., 2:]
    return Lines(offsets, areas, table, LINEAR_LIMIT, bool(len(derivatives)))


def lines_of(multiplet: Multiplet, metabolite: Metabolite, mhz: float) -> Lines:
    if multiplet.raster is None:
        patterns = (*multiplet.variants[:VARIANTS], multiplet, *multiplet.variants[VARIANTS:])
        return _tabulate(
            tuple(
                (tuple(each.offsets_hz), tuple(each.areas), tuple(map(tuple, each.slopes)))
                for each in patterns
            )
        )
    ppm, values = (np.ascontiguousarray(part, dtype=float) for part in multiplet.raster)
    if len(ppm) < 3 or not values.sum() > 0:
        raise InputError(f"{metabolite.name}: the raster at {multiplet.position} ppm holds no signal.")
    offsets, shares = _deconvolve(ppm.tobytes(), values.tobytes(), mhz)
    return _tabulate(((tuple(offsets), tuple(shares * multiplet.protons), ()),))
