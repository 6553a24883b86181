"""The likelihood that one compound gives to each offset of the axis and each pH.

It is a ratio, against peaks that owe nothing to the compound. The compound may be absent. If it is present,
its multiplets lie on their titration curves.
"""

from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array, Metabolite, Multiplet
from torch_mccavi.nmr.library import positions_at
from torch_mccavi.nmr.processing.matching import CORE, FLANKS, match
from torch_mccavi.nmr.processing.trace import STEP, WATER, Trace, gaussian

Table = NDArray[np.float32]

_ODDS_STEP = 2 * STEP
OFFSET_STEP = 2 * _ODDS_STEP

_MULTIPLETS = 4
"""A compound's tallest multiplets speak for it. More would add time, and share their errors."""
_USUAL_WIDTH_HZ, _WIDEST_LINES_HZ = 1.5, 4.0
_PRESENT, _PRESENT_ON_AXIS = 0.4, 0.65
"""The chance that a compound shows, and that chance once the sample is known to match its list."""
_CURVE_ERROR = 0.04
"""The sd of a multiplet's way along its curve, as a share of that way."""
LIMIT_SDS = 3.0
_SDS = 0.0015 * 1.6 ** np.arange(8)
"""The position errors, in ppm, to which each multiplet's own is rounded."""
_LOG_AMOUNTS = np.arange(-6.5, 2.1, 0.5)
"""Against the amount whose norm equals the tallest line: from a thousandth of the largest peaks up."""
_AMOUNT_PRIOR = np.exp(0.15 * _LOG_AMOUNTS) / np.exp(0.15 * _LOG_AMOUNTS).sum()
"""It leans to large amounts, since the largest peaks are seldom those of unknown compounds."""


def by_ph_and_offset(trace: Trace, metabolite: Metabolite, ph: Array, offsets: Array) -> Table:
    """From positions and patterns alone. `offsets` rises by `OFFSET_STEP`. One row, if nothing titrates."""
    multiplets, curves = _curves(metabolite, ph)
    if not multiplets or np.ptp(curves, axis=1).max() < _ODDS_STEP:
        curves = curves[:, :1]
    odds = np.full((curves.shape[1], offsets.size), _PRESENT, np.float32)
    for multiplet, curve in zip(multiplets, curves, strict=True):
        odds *= _odds(trace, multiplet, curve, offsets)
    odds += 1 - _PRESENT
    return odds


def by_ph(trace: Trace, metabolite: Metabolite, ph: Array, offset: float) -> Array:
    """At a known offset. The multiplets must also agree on the amount, which singles out small peaks."""
    odds, log_amounts = np.ones((ph.size, _LOG_AMOUNTS.size)), None
    for multiplet, curve in zip(*_curves(metabolite, ph), strict=True):
        found = match(trace, multiplet, curve.min() + offset, curve.max() + offset)
        if log_amounts is None:
            log_amounts = _LOG_AMOUNTS + np.log(trace.tallest / found.norm)
        odds *= found.odds_by_amount(trace, curve + offset, np.sqrt(_variance(multiplet, curve)), log_amounts)
    return 1 - _PRESENT_ON_AXIS + _PRESENT_ON_AXIS * odds @ _AMOUNT_PRIOR


def telling_multiplets(metabolite: Metabolite) -> list[int]:
    """The indices of its tallest sharp multiplets outside water, tallest first."""
    heights = {
        index: _sharpness(each.offsets_hz or (0.0,), each.areas)
        for index, each in enumerate(metabolite.multiplets)
        if each.protons > 0
        and each.extra_width_hz <= _WIDEST_LINES_HZ
        and not WATER[0] < each.position < WATER[1]
    }
    return sorted(heights, key=heights.__getitem__, reverse=True)[:_MULTIPLETS]


@lru_cache(maxsize=4_096)
def _sharpness(offsets_hz: tuple[float, ...], areas: tuple[float, ...]) -> float:
    """The squared norm of the lines, at a usual width."""
    return float(
        areas @ np.exp(-((np.subtract.outer(offsets_hz, offsets_hz) / _USUAL_WIDTH_HZ) ** 2)) @ areas
    )


def _curves(metabolite: Metabolite, ph: Array) -> tuple[list[Multiplet], Array]:
    chosen = telling_multiplets(metabolite)
    curves = positions_at(metabolite, ph)[chosen] if chosen else np.empty((0, 1))
    return [metabolite.multiplets[index] for index in chosen], curves


def _variance(multiplet: Multiplet, curve: Array) -> Array:
    sd = max(multiplet.max_shift / LIMIT_SDS, _SDS[0])
    variance = sd**2 + (_CURVE_ERROR * (curve - multiplet.position)) ** 2
    variance[1:] += (np.diff(curve) / 2) ** 2  # so that no peak falls between two steps of pH
    return variance


def _odds(trace: Trace, multiplet: Multiplet, curve: Array, offsets: Array) -> Table:
    levels = np.searchsorted(_SDS[1:] * _SDS[:-1], _variance(multiplet, curve))
    used = range(levels.min(), levels.max() + 1)
    found = match(trace, multiplet, curve.min() + offsets[0], curve.max() + offsets[-1])
    odds = found.odds(trace)
    pooled = (odds[::2] + odds[1::2]) / 2
    blurred = np.array([np.convolve(pooled, _blur(level), "same") for level in used], np.float32)
    starts = np.rint((curve + offsets[0] - found.start - STEP / 2) / _ODDS_STEP).astype(int)
    return blurred.take((starts + (levels - used[0]) * pooled.size)[:, None] + 2 * np.arange(offsets.size))


@cache
def _blur(level: int) -> Array:
    core, flanks = (gaussian(factor * _SDS[level] / _ODDS_STEP) for factor in (CORE, FLANKS))
    return (np.pad(core, (flanks.size - core.size) // 2) + flanks) / 2
