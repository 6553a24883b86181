"""Acids that bind metal ions. Traces of manganese or iron broaden their lines, and no others."""

from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from scipy.ndimage import median_filter

from torch_mccavi.nmr.data import Array, Metabolite, Multiplet
from torch_mccavi.nmr.fid.baseline import NOISE_SDS
from torch_mccavi.nmr.library.placement import PlacedCompound
from torch_mccavi.nmr.processing.loops import correlate, lorentzians, window_norms
from torch_mccavi.nmr.processing.matching import amounts_agree
from torch_mccavi.nmr.processing.trace import STEP, Trace, cut, noise_sd

_ACIDS = frozenset(
    (
        *("Lactate", "Glycolate", "Glycerate", "Gluconate", "Malate", "Tartrate", "Citramalate"),
        *("Citrate", "Isocitrate", "Malonate", "Succinate", "2-Oxoglutarate"),
    )
)
HIGHEST_PH = 6.0
"""Nearer neutral, the phosphate of buffers and of the sample itself holds the metals."""
_MOST_EXTRA_HZ, _WIDTH_RATIO = 17.0, 1.12
_LINE_REACH = 1.5
"""How far a line reaches to each side, in its widths."""
_PATTERN_SIZE_POWER = 0.3
_SHAPE_POWER, _LEAST_SHARE = 6, 0.75
"""A match scores its size times this power of the share of the signal around it that it explains."""


def may_be_broad(metabolite: Metabolite, ph: float) -> bool:
    return ph < HIGHEST_PH and isinstance(metabolite, PlacedCompound) and metabolite.compound.name in _ACIDS


def extra_widths(trace: Trace, ratio: float) -> list[float]:
    """Those to try, in Hz, from 0 up. Each makes a line about `ratio` times as wide as the one before."""
    most = 1 + _MOST_EXTRA_HZ / trace.width_hz
    factors = np.geomspace(1, most, round(np.log(most) / np.log(ratio)) + 1)
    return (trace.width_hz * (factors - 1)).round(1).tolist()


@dataclass(frozen=True)
class _Match:
    score: float = 0.0
    amount: float = 0.0
    position: float | None = None


def with_measured_width(metabolite: Metabolite, trace: Trace) -> Metabolite:
    """With the one extra width at which most of its protons match, and moved onto the broad peaks."""
    noise, multiplets = noise_sd(trace.values[trace.usable]), metabolite.multiplets
    # Sharp lines of other compounds stand on the broad ones.
    smoothed = median_filter(trace.values, 2 * round(_LINE_REACH * trace.width_hz / trace.step_hz) + 1)
    best, extra, matches = 0.0, 0.0, [_Match()] * len(multiplets)
    for tried in extra_widths(trace, _WIDTH_RATIO):
        values = smoothed if tried > 2 * _LINE_REACH * trace.width_hz else trace.values
        found = [_best_match(trace, values, each, tried, noise) for each in multiplets]
        top = max(found, key=attrgetter("score"))
        found = [m if m.score and amounts_agree([top.amount, m.amount]) else _Match() for m in found]
        share = np.average([m.score > 0 for m in found], weights=[each.protons for each in multiplets])
        if top.score > best and share > 0.5:
            best, extra, matches = top.score, tried, found
    positions = [each.position for each in matches]

    def broadened(multiplet: Multiplet, position: float | None) -> Multiplet:
        variants = tuple(broadened(each, position) for each in multiplet.variants)
        wider = replace(multiplet, extra_width_hz=multiplet.extra_width_hz + extra, variants=variants)
        if position is None or extra < trace.width_hz:
            return wider
        return replace(
            wider, position=round(position, 5), max_shift=round(extra / trace.mhz / 2, 5), seen_broad=True
        )

    return replace(metabolite, multiplets=tuple(map(broadened, multiplets, positions)))


def _best_match(trace: Trace, values: Array, multiplet: Multiplet, extra_hz: float, noise: float) -> _Match:
    """Within the shift limits and above a straight baseline, if anything has its shape."""
    width = (trace.width_hz + multiplet.extra_width_hz + extra_hz) / trace.step_hz
    lines = np.array(multiplet.offsets_hz) / trace.step_hz
    reach, limit = int(np.abs(lines).max() + _LINE_REACH * width) + 2, int(multiplet.max_shift / STEP)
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
    score = np.abs(size) ** power * np.minimum(share, 1) ** _SHAPE_POWER * is_clear
    top = int(score.argmax())
    if not 0 < top < count - 1:  # the flank of a peak beyond the limits, or nothing
        return _Match()
    return _Match(float(score[top]), float(size[top] / (basis[2] @ pattern)), float(trace.ppm[first + top]))
