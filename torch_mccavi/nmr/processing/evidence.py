"""The likelihood that one compound gives to each offset of the axis and each pH.

It is a ratio, against a spectrum without the compound. The compound may be absent. If it is present,
its multiplets lie on their titration curves.
"""

from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array, Metabolite, Multiplet
from torch_mccavi.nmr.fid.phasing import USUAL_WIDTH_HZ
from torch_mccavi.nmr.fid.water import WIDE_WATER
from torch_mccavi.nmr.library.compounds import TITRATION_ERROR
from torch_mccavi.nmr.library.placement import LIMIT_SDS, positions_at
from torch_mccavi.nmr.processing.loops import CORE, FLANKS, multiply_blurred
from torch_mccavi.nmr.processing.matching import match
from torch_mccavi.nmr.processing.trace import STEP, Trace, gaussian

Table = NDArray[np.float32]

_ODDS_STEP = 2 * STEP
OFFSET_STEP = 2 * _ODDS_STEP

COARSE_PH = np.arange(10, 121) / 10
FINE_PH = np.arange(-90, 91) / 100
"""The grids of pH. The fine one counts from a centre."""

_MULTIPLETS = 4
"""Only so many of a compound's multiplets are matched. More would add time, and share their errors."""
_WIDEST_LINES_HZ = 4.0
_PRESENT, ABSENT_ON_AXIS = 0.4, 0.35
"""The chance that a compound shows, and that it does not once the sample is known to match its list."""
_SDS = 0.0015 * 1.6 ** np.arange(8)
"""The position errors, in ppm, to which each multiplet's own is rounded."""
_LOG_AMOUNTS, _LOG_AMOUNT_STEP = (-6.5, 2.1), 0.5
"""The prior's range, against the amounts whose norms equal the ceiling and the tallest line."""
_AMOUNT_POWER = 0.15
"""The prior favours large amounts, since the largest peaks are seldom those of unknown compounds."""


@dataclass(frozen=True, eq=False)
class _Titration:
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
    curves = _coarse_titrations(metabolite)
    table = np.full((curves[0].positions.size if curves else 1, offsets.size), _PRESENT, np.float32)
    first, last = float(offsets[0]), float(offsets[-1])
    for curve in curves:
        found = match(trace, curve.multiplet, curve.low + first, curve.high + last)
        odds = found.odds(trace)
        starts = np.rint((curve.positions + first - found.start - STEP / 2) / _ODDS_STEP).astype(int)
        multiply_blurred(table, (odds[::2] + odds[1::2]) / 2, _blurs(), curve.levels, starts)
    table += 1 - _PRESENT
    return table


def by_ph(trace: Trace, metabolite: Metabolite, centre: float, offset: float, extra_hz: float = 0.0) -> Array:
    """At a known offset, and at `FINE_PH` around the centre, with lines that are `extra_hz` wider.

    The multiplets must also agree on the amount, which singles out small peaks.
    """
    least, most = _LOG_AMOUNTS
    steps = np.arange(least, most + np.log(trace.tallest / trace.ceiling), _LOG_AMOUNT_STEP)
    odds, log_amounts = np.ones((FINE_PH.size, steps.size)), None
    for curve in _fine_titrations(metabolite, centre):
        multiplet = replace(curve.multiplet, extra_width_hz=curve.multiplet.extra_width_hz + extra_hz)
        found = match(trace, multiplet, curve.low + offset, curve.high + offset)
        if log_amounts is None:
            log_amounts = steps + np.log(trace.ceiling / found.norm)
        odds *= found.odds_by_amount(trace, curve.positions + offset, curve.sds, log_amounts)
    prior = np.exp(_AMOUNT_POWER * np.minimum(steps, most))
    return ABSENT_ON_AXIS + (1 - ABSENT_ON_AXIS) * odds @ (prior / prior.sum())


@lru_cache(maxsize=4_096)
def main_multiplets(metabolite: Metabolite) -> dict[int, Multiplet]:
    """Its tallest sharp multiplets outside water, by index, tallest first."""
    heights = {
        index: _sharpness(each.offsets_hz or (0.0,), each.areas)
        for index, each in enumerate(metabolite.multiplets)
        if each.protons > 0
        and each.extra_width_hz <= _WIDEST_LINES_HZ
        and not WIDE_WATER[0] < each.position < WIDE_WATER[1]
    }
    tallest = sorted(heights, key=heights.__getitem__, reverse=True)[:_MULTIPLETS]
    return {index: metabolite.multiplets[index] for index in tallest}


@lru_cache(maxsize=4_096)
def _sharpness(offsets_hz: tuple[float, ...], areas: tuple[float, ...]) -> float:
    """The squared norm of the lines, at a usual width."""
    return float(areas @ np.exp(-((np.subtract.outer(offsets_hz, offsets_hz) / USUAL_WIDTH_HZ) ** 2)) @ areas)


@lru_cache(maxsize=1_024)
def _coarse_titrations(metabolite: Metabolite) -> tuple[_Titration, ...]:
    curves = _titrations(metabolite, COARSE_PH)
    if any(each.high - each.low >= _ODDS_STEP for each in curves):
        return curves
    return _titrations(metabolite, COARSE_PH[:1])


@lru_cache(maxsize=1_024)
def _fine_titrations(metabolite: Metabolite, centre: float) -> tuple[_Titration, ...]:
    return _titrations(metabolite, centre + FINE_PH)


def _titrations(metabolite: Metabolite, ph: Array) -> tuple[_Titration, ...]:
    positions = positions_at(metabolite, ph)
    return tuple(_titration(each, positions[index]) for index, each in main_multiplets(metabolite).items())


def _titration(multiplet: Multiplet, curve: Array) -> _Titration:
    sd = max(multiplet.max_shift / LIMIT_SDS, _SDS[0])
    variance = sd**2 + (TITRATION_ERROR / LIMIT_SDS * (curve - multiplet.position)) ** 2
    variance[1:] += (np.diff(curve) / 2) ** 2  # so that no peak falls between two steps of pH
    levels = np.searchsorted(_SDS[1:] * _SDS[:-1], variance)
    return _Titration(multiplet, curve, float(curve.min()), float(curve.max()), np.sqrt(variance), levels)


@cache
def _blurs() -> Array:
    """The density of an error of position for each of `_SDS` (rows), centred and padded with zeros."""
    parts = [[gaussian(factor * sd / _ODDS_STEP) for factor in (CORE, FLANKS)] for sd in _SDS]
    size = parts[-1][-1].size
    return np.mean([[np.pad(each, (size - each.size) // 2) for each in pair] for pair in parts], axis=1)
