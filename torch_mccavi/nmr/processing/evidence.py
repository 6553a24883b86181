"""The likelihood that one compound gives to each offset of the axis and each pH.

It is a ratio, against peaks that owe nothing to the compound. The compound may be absent. If it is present,
its multiplets lie on their titration curves.
"""

from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array, Metabolite, Multiplet
from torch_mccavi.nmr.library import positions_at
from torch_mccavi.nmr.processing.loops import CORE, FLANKS, multiply_blurred
from torch_mccavi.nmr.processing.matching import match
from torch_mccavi.nmr.processing.trace import STEP, WATER, Trace, gaussian

Table = NDArray[np.float32]

_ODDS_STEP = 2 * STEP
OFFSET_STEP = 2 * _ODDS_STEP

COARSE_PH = np.arange(10, 121) / 10
FINE_PH = np.arange(-90, 91) / 100
"""The grids of pH. The fine one counts from a centre."""

_MULTIPLETS = 4
"""A compound's tallest multiplets speak for it. More would add time, and share their errors."""
_USUAL_WIDTH_HZ, _WIDEST_LINES_HZ = 1.5, 4.0
_PRESENT, ABSENT_ON_AXIS = 0.4, 0.35
"""The chance that a compound shows, and that it does not once the sample is known to match its list."""
_CURVE_ERROR = 0.04
"""The sd of a multiplet's way along its curve, as a share of that way."""
LIMIT_SDS = 3.0
_SDS = 0.0015 * 1.6 ** np.arange(8)
"""The position errors, in ppm, to which each multiplet's own is rounded."""
_LEAST_LOG_AMOUNT, _MOST_LOG_AMOUNT, _LOG_AMOUNT_STEP = -6.5, 2.1, 0.5
"""Against the amount whose norm equals the ceiling, and the one whose norm equals the tallest line."""
_AMOUNT_LEAN = 0.15
"""The prior leans to large amounts, since the largest peaks are seldom those of unknown compounds."""


@dataclass(frozen=True, eq=False)
class _Track:
    """Where a multiplet lies at each pH of a grid."""

    multiplet: Multiplet
    positions: Array
    low: float
    high: float
    sds: Array
    levels: NDArray[np.intp]
    """The nearest of `_SDS`."""


def by_ph_and_offset(trace: Trace, metabolite: Metabolite, offsets: Array) -> Table:
    """From positions and patterns alone, at `COARSE_PH`. `offsets` rises by `OFFSET_STEP`.

    There is one row if nothing titrates.
    """
    tracks = _coarse_tracks(metabolite)
    table = np.full((tracks[0].positions.size if tracks else 1, offsets.size), _PRESENT, np.float32)
    first, last = float(offsets[0]), float(offsets[-1])
    for track in tracks:
        found = match(trace, track.multiplet, track.low + first, track.high + last)
        odds = found.odds(trace)
        starts = np.rint((track.positions + first - found.start - STEP / 2) / _ODDS_STEP).astype(int)
        multiply_blurred(table, (odds[::2] + odds[1::2]) / 2, _blurs(), track.levels, starts)
    table += 1 - _PRESENT
    return table


def by_ph(trace: Trace, metabolite: Metabolite, centre: float, offset: float, extra_hz: float = 0.0) -> Array:
    """At a known offset, and at `FINE_PH` around the centre, with lines that are `extra_hz` wider.

    The multiplets must also agree on the amount, which singles out small peaks.
    """
    most = _MOST_LOG_AMOUNT + np.log(trace.tallest / trace.ceiling)
    steps = np.arange(_LEAST_LOG_AMOUNT, most, _LOG_AMOUNT_STEP)
    odds, log_amounts = np.ones((FINE_PH.size, steps.size)), None
    for track in _fine_tracks(metabolite, centre):
        multiplet = replace(track.multiplet, extra_width_hz=track.multiplet.extra_width_hz + extra_hz)
        found = match(trace, multiplet, track.low + offset, track.high + offset)
        if log_amounts is None:
            log_amounts = steps + np.log(trace.ceiling / found.norm)
        odds *= found.odds_by_amount(trace, track.positions + offset, track.sds, log_amounts)
    prior = np.exp(_AMOUNT_LEAN * np.minimum(steps, _MOST_LOG_AMOUNT))
    return ABSENT_ON_AXIS + (1 - ABSENT_ON_AXIS) * odds @ (prior / prior.sum())


@lru_cache(maxsize=4_096)
def telling_multiplets(metabolite: Metabolite) -> tuple[int, ...]:
    """The indices of its tallest sharp multiplets outside water, tallest first."""
    heights = {
        index: _sharpness(each.offsets_hz or (0.0,), each.areas)
        for index, each in enumerate(metabolite.multiplets)
        if each.protons > 0
        and each.extra_width_hz <= _WIDEST_LINES_HZ
        and not WATER[0] < each.position < WATER[1]
    }
    return tuple(sorted(heights, key=heights.__getitem__, reverse=True)[:_MULTIPLETS])


@lru_cache(maxsize=4_096)
def _sharpness(offsets_hz: tuple[float, ...], areas: tuple[float, ...]) -> float:
    """The squared norm of the lines, at a usual width."""
    return float(
        areas @ np.exp(-((np.subtract.outer(offsets_hz, offsets_hz) / _USUAL_WIDTH_HZ) ** 2)) @ areas
    )


@lru_cache(maxsize=1_024)
def _coarse_tracks(metabolite: Metabolite) -> tuple[_Track, ...]:
    tracks = _tracks(metabolite, COARSE_PH)
    if any(each.high - each.low >= _ODDS_STEP for each in tracks):
        return tracks
    return _tracks(metabolite, COARSE_PH[:1])


@lru_cache(maxsize=1_024)
def _fine_tracks(metabolite: Metabolite, centre: float) -> tuple[_Track, ...]:
    return _tracks(metabolite, centre + FINE_PH)


def _tracks(metabolite: Metabolite, ph: Array) -> tuple[_Track, ...]:
    curves = positions_at(metabolite, ph)
    return tuple(
        _track(metabolite.multiplets[index], curves[index]) for index in telling_multiplets(metabolite)
    )


def _track(multiplet: Multiplet, curve: Array) -> _Track:
    sd = max(multiplet.max_shift / LIMIT_SDS, _SDS[0])
    variance = sd**2 + (_CURVE_ERROR * (curve - multiplet.position)) ** 2
    variance[1:] += (np.diff(curve) / 2) ** 2  # so that no peak falls between two steps of pH
    levels = np.searchsorted(_SDS[1:] * _SDS[:-1], variance)
    return _Track(multiplet, curve, float(curve.min()), float(curve.max()), np.sqrt(variance), levels)


@cache
def _blurs() -> Array:
    """The density of an error of position for each of `_SDS` (rows), centred and padded with zeros."""
    parts = [[gaussian(factor * sd / _ODDS_STEP) for factor in (CORE, FLANKS)] for sd in _SDS]
    size = parts[-1][-1].size
    return np.mean([[np.pad(each, (size - each.size) // 2) for each in pair] for pair in parts], axis=1)
