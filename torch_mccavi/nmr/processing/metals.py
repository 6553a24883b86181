"""Acids that bind metal ions. Traces of manganese or iron broaden their lines, and no others."""

from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from scipy.ndimage import median_filter

from torch_mccavi.nmr.data import Array, Metabolite, Multiplet
from torch_mccavi.nmr.library.placement import PlacedCompound
from torch_mccavi.nmr.processing.loops import correlate, lorentzians, window_norms
from torch_mccavi.nmr.processing.trace import NOISE_SDS, STEP, Trace, cut, noise_sd

_ACIDS = frozenset(
    (
        *("Lactate", "Glycolate", "Glycerate", "Gluconate", "Malate", "Tartrate", "Citramalate"),
        *("Citrate", "Isocitrate", "Malonate", "Succinate", "2-Oxoglutarate"),
    )
)
HIGHEST_PH = 6.0
"""Nearer neutral, the phosphate of buffers and of the sample itself holds the metals."""
USUAL_EXTRAS_HZ = (0.0, 3.0, 7.0)
_EXTRAS_HZ = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.5, 8.0, 10.0, 13.0, 17.0)
_BROAD, _VERY_BROAD, _SHARP_WIDTHS, _MARGIN_WIDTHS = 1.5, 3.5, 1.5, 1.5
"""All in widths of the spectrum's sharp lines, but for the margin, which is in the acid's own."""
_LEAST_PROTONS, _LIKE = 0.6, 2.0
"""The share of its protons that must match, at amounts within this factor of each other."""
_PATTERN_SIZE_POWER = 0.3
_SHAPE_POWER, _LEAST_SHARE = 6, 0.75
"""A match is worth its size times this power of the share of the signal around it that it explains."""


def may_be_broad(metabolite: Metabolite, ph: float) -> bool:
    return ph < HIGHEST_PH and isinstance(metabolite, PlacedCompound) and metabolite.compound.name in _ACIDS


@dataclass(frozen=True)
class _Match:
    worth: float = 0.0
    amount: float = 0.0
    position: float | None = None


def with_measured_width(metabolite: Metabolite, trace: Trace) -> Metabolite:
    """With the one extra width at which most of its protons match, and moved onto the broad peaks."""
    noise, multiplets = noise_sd(trace.values[trace.usable]), metabolite.multiplets
    # Sharp lines of other compounds stand on the broad ones.
    smoothed = median_filter(trace.values, 2 * round(_SHARP_WIDTHS * trace.width_hz / trace.step_hz) + 1)
    best, extra, matches = 0.0, 0.0, [_Match()] * len(multiplets)
    for tried in _EXTRAS_HZ:
        values = smoothed if tried > _VERY_BROAD * trace.width_hz else trace.values
        found = [_best_match(trace, values, each, tried, noise) for each in multiplets]
        top = max(found, key=attrgetter("worth"))
        found = [m if top.amount / _LIKE < m.amount < top.amount * _LIKE else _Match() for m in found]
        share = np.average([m.worth > 0 for m in found], weights=[each.protons for each in multiplets])
        if top.worth > best and share > _LEAST_PROTONS:
            best, extra, matches = top.worth, tried, found
    positions = [each.position for each in matches]

    def broadened(multiplet: Multiplet, position: float | None) -> Multiplet:
        variants = tuple(broadened(each, position) for each in multiplet.variants)
        wider = replace(multiplet, extra_width_hz=multiplet.extra_width_hz + extra, variants=variants)
        if position is None or extra < _BROAD * trace.width_hz:
            return wider
        return replace(
            wider, position=round(position, 5), max_shift=round(extra / trace.mhz / 2, 5), seen_broad=True
        )

    return replace(metabolite, multiplets=tuple(map(broadened, multiplets, positions)))


def _best_match(trace: Trace, values: Array, multiplet: Multiplet, extra_hz: float, noise: float) -> _Match:
    """Within the shift limits and above a straight baseline, if anything has its shape."""
    width = (trace.width_hz + multiplet.extra_width_hz + extra_hz) / trace.step_hz
    lines = np.array(multiplet.offsets_hz) / trace.step_hz
    reach, limit = int(np.abs(lines).max() + _MARGIN_WIDTHS * width) + 2, int(multiplet.max_shift / STEP)
    first = round((multiplet.position - trace.ppm[0]) / STEP) - limit
    values, count = cut(values, first - reach, 2 * (reach + limit) + 1), 2 * limit + 1
    ramp = np.arange(-reach, reach + 1.0)
    pattern = lorentzians(lines, np.array(multiplet.areas, float), width, reach)
    basis = np.linalg.qr(np.column_stack([np.ones_like(ramp), ramp, pattern]))[0].T.copy()
    basis[2] *= np.sign(basis[2] @ pattern)
    level, slope, size = (correlate(values, each, 0, count) for each in basis)
    share = size**2 / np.maximum(window_norms(values, ramp.size) ** 2 - level**2 - slope**2, 1e-30)
    is_clear = (share > _LEAST_SHARE) & (size > 2 * NOISE_SDS * noise) & cut(trace.usable, first, count)
    # Any small peak has the shape of a singlet, so there the size must say more.
    power = 1.0 if lines.size == 1 else _PATTERN_SIZE_POWER
    worth = np.abs(size) ** power * np.minimum(share, 1) ** _SHAPE_POWER * is_clear
    top = int(worth.argmax())
    if not 0 < top < count - 1:  # the flank of a peak beyond the limits, or nothing
        return _Match()
    return _Match(float(worth[top]), float(size[top] / (basis[2] @ pattern)), float(trace.ppm[first + top]))
