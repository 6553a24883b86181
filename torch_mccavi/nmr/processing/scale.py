"""Scans for a stretched axis, by the multiplets' positions, and a wrong frequency, by their splittings."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.ndimage import uniform_filter1d

from torch_mccavi.nmr.data import Array, Metabolite, Multiplet
from torch_mccavi.nmr.processing.evidence import telling_multiplets
from torch_mccavi.nmr.processing.loops import best_correlations
from torch_mccavi.nmr.processing.trace import NOISE_SDS, STEP, Trace, cut, gaussian
from torch_mccavi.nmr.signals import find_peaks

_STRETCH_STEP = 0.0005
"""It moves a peak at 8 ppm by less than its shift limit."""
_LEAST_STRETCH = 0.0035
"""Less than this moves the aliphatic peaks by no more than an offset and their shift limits allow."""
_ORIGINS = np.arange(-5, 6) * 0.006
_ORIGIN_COST = 1.5
"""Where the axis's zero may lie, and the log odds against any place but the standard's."""
_POOL = 4
_BLUR_PPM, _SURROUNDINGS_PPM = 0.006, 0.6
_HEIGHT_POWER = 0.7
_CHANCE = 0.3
"""The share of a multiplet's vote that is spread evenly, since it may be absent or hidden."""
_CANDIDATES = 3

_FIELD_RATIOS = np.exp(np.arange(-37, 38) * 0.02)
"""From under a half to over twice."""
_LEAST_FIELD_ERROR = 0.05
"""Couplings vary by a few percent between samples and between tables."""
_POSITION_STEPS = 16
"""How many points of the trace a multiplet may lie to either side."""
_PLAIN_LINES, _PLAIN_SHARE = 4, 0.85
"""A multiplet is plain if so few lines hold this much of its area."""
_SHAPE_WEIGHT, _CLEAR_CORRELATION = 15.0, 0.8
"""A splitting counts once the pattern correlates this well, and gains a factor of e with each fifteenth."""
_RESOLVED = 0.7
"""The least sd of the lines' offsets, in line widths. A tighter pattern matches any singlet."""
_FINE = 8
"""Points of the line shape's table for each point of the trace."""
_FIELD_LEAD, _FIELD_SCORE = 5.0, 14.0
"""The log odds by which another frequency must lead, and which it must reach: five clear multiplets."""


def likely_stretches(trace: Trace, metabolites: Sequence[Metabolite], most: float) -> list[float]:
    """Factors from 1 / `most` to `most` by which the axis may be too long, the likeliest first.

    Each puts more multiplets on peaks than 1 does.
    """
    steps = int(np.log(most) / _STRETCH_STEP)
    factors = np.exp(np.arange(-steps, steps + 1) * _STRETCH_STEP)
    heights = np.maximum(trace.sharp - NOISE_SDS * trace.sharp_noise, 0) ** _HEIGHT_POWER
    heights = heights[: heights.size // _POOL * _POOL].reshape(-1, _POOL).mean(axis=1)
    step = _POOL * STEP
    around = uniform_filter1d(heights, round(_SURROUNDINGS_PPM / step)) + heights.mean() / 4 + 1e-12
    odds = _CHANCE + (1 - _CHANCE) * np.convolve(heights, gaussian(_BLUR_PPM / step), "same") / around
    odds = np.pad(odds, 1, constant_values=_CHANCE).astype(np.float32)
    origins = np.rint(_ORIGINS / step).astype(int)[:, None]
    scores = np.zeros((origins.size, factors.size), np.float32)
    for metabolite in metabolites:
        product = np.ones_like(scores)
        for multiplet in _telling(metabolite):
            places = np.rint((factors * multiplet.position - trace.ppm[0]) / step + 0.5).astype(int)
            product *= odds.take(places + origins, mode="clip")
        scores += np.log1p(product)
    best = (scores - _ORIGIN_COST * (origins != 0)).max(axis=0)
    given = best[np.abs(np.log(factors)) < _LEAST_STRETCH].max()
    peaks = find_peaks(best, height=given + 1, distance=10)[0]
    return factors[peaks[np.argsort(-best[peaks])[:_CANDIDATES]]].tolist()


def better_field(trace: Trace, metabolites: Sequence[Metabolite], offset: float) -> float | None:
    """The frequency at which the splittings fit, if they fit far better than at the trace's own."""
    reach = round(4 * trace.width_hz / trace.step_hz)
    points = np.arange(-2 * reach, 2 * reach + 1) + np.arange(_FINE)[:, None] / _FINE
    shapes = [trace.sharpen(1 / (1 + (2 * each * trace.step_hz / trace.width_hz) ** 2)) for each in points]
    line = np.pad(np.array(shapes).T.ravel()[reach * _FINE : 3 * reach * _FINE + 1], 1)
    scores = np.zeros(_FIELD_RATIOS.size)
    for multiplet in (each for metabolite in metabolites for each in _telling(metabolite) if _is_plain(each)):
        correlation = _correlations(trace, multiplet, offset, line)
        odds = 1 + np.exp(_SHAPE_WEIGHT * (correlation - _CLEAR_CORRELATION))
        scores += np.log(odds)
    given = scores[np.abs(np.log(_FIELD_RATIOS)) < _LEAST_FIELD_ERROR].max()
    if scores.max() < max(given + _FIELD_LEAD, _FIELD_SCORE):
        return None
    return trace.mhz * float(_FIELD_RATIOS[scores.argmax()])


def _correlations(trace: Trace, multiplet: Multiplet, offset: float, line: Array) -> Array:
    """For each field ratio, the pattern's best correlation near its position; 0 if its lines would merge."""
    offsets_hz, areas, spread_hz = _main_lines(multiplet)
    points_per_hz = 1 / trace.step_hz / _FIELD_RATIOS
    lines = points_per_hz[:, None] * offsets_hz
    extents = points_per_hz * np.abs(offsets_hz).max() + 2 * trace.width_hz / trace.step_hz
    reach = int(extents[0]) + _POSITION_STEPS
    around = cut(
        trace.sharp, round((multiplet.position + offset - trace.ppm[0]) / STEP) - reach, 2 * reach + 1
    )
    floor = (NOISE_SDS * trace.sharp_noise) ** 2 + 1e-30
    correlation = best_correlations(around, lines, areas, extents, line, _FINE, floor)
    return correlation * (spread_hz / _FIELD_RATIOS > _RESOLVED * trace.width_hz)


@lru_cache(maxsize=1_024)
def _main_lines(multiplet: Multiplet) -> tuple[Array, Array, float]:
    """The offsets and areas of its largest lines, and the sd of those offsets."""
    main = np.argsort(multiplet.areas)[-2 * _PLAIN_LINES :]
    offsets, areas = np.array(multiplet.offsets_hz, float)[main], np.array(multiplet.areas, float)[main]
    variance = np.average((offsets - np.average(offsets, weights=areas)) ** 2, weights=areas)
    return offsets, areas, float(np.sqrt(variance))


def _is_plain(multiplet: Multiplet) -> bool:
    areas = sorted(multiplet.areas, reverse=True)
    return len(areas) > 1 and sum(areas[:_PLAIN_LINES]) >= _PLAIN_SHARE * sum(areas)


def _telling(metabolite: Metabolite) -> list[Multiplet]:
    return [metabolite.multiplets[index] for index in telling_multiplets(metabolite)]
