"""Scans for a stretched axis, by the multiplets' positions, and a wrong frequency, by their splittings."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.ndimage import uniform_filter1d

from torch_mccavi.nmr.data import Array, Metabolite, Multiplet
from torch_mccavi.nmr.fid.baseline import NOISE_SDS
from torch_mccavi.nmr.processing.evidence import OFFSET_STEP, main_multiplets
from torch_mccavi.nmr.processing.loops import best_correlations
from torch_mccavi.nmr.processing.matching import CLEAR, SIZE_POWER, SURROUNDINGS
from torch_mccavi.nmr.processing.offset import DECISIVE
from torch_mccavi.nmr.processing.trace import STEP, Trace, cut, gaussian
from torch_mccavi.nmr.signals import find_peaks

LARGEST_FACTOR = 2.05
"""By which an axis or a frequency is suspected of being too large or too small."""

_POSITION_SD = 0.006
"""How far a multiplet lies from its listed position when the pH is unknown, in ppm."""
_LEAST_STRETCH = 0.0035
"""Less than this moves the aliphatic peaks by no more than an offset and their shift limits allow."""
_ORIGIN_STEPS = 5
"""The axis's zero may be so many of those sds off. All those places together are as likely as 0."""
_CANDIDATES = 3

_FIELD_STEP = 0.02
"""Couplings vary by up to two such shares between samples and between tables."""
_PLAIN_LINES, _PLAIN_SHARE = 4, 0.85
"""A multiplet is plain if so few lines hold this much of its area."""
_SHAPE_WEIGHT, _CLEAR_CORRELATION = 15.0, 0.8
"""A splitting counts once the pattern correlates this well, and gains a factor of e with each fifteenth."""
_RESOLVED = 0.7
"""The least sd of the lines' offsets, in line widths. A tighter pattern matches any singlet."""
_FINE = 8
"""Points of the line shape's table for each point of the trace."""
_FIELD_SCORE = 14.0
"""The log odds that another frequency must reach: five clear multiplets."""


def likely_stretches(trace: Trace, metabolites: Sequence[Metabolite], most: float) -> list[float]:
    """Factors from 1 / `most` to `most` by which the axis may be too long, the likeliest first.

    Each puts more multiplets on peaks than 1 does.
    """
    factors = _factors(most, _POSITION_SD / np.ptp(trace.ppm))
    heights = np.maximum(trace.sharp - NOISE_SDS * trace.sharp_noise, 0) ** SIZE_POWER
    step, pool = OFFSET_STEP, round(OFFSET_STEP / STEP)
    heights = heights[: heights.size // pool * pool].reshape(-1, pool).mean(axis=1)
    around = uniform_filter1d(heights, round(2 * SURROUNDINGS / step)) + heights.mean() / 4 + 1e-12
    odds = CLEAR * np.convolve(heights, gaussian(_POSITION_SD / step), "same") / around
    odds = (1 - CLEAR + np.pad(odds, 1)).astype(np.float32)
    origins = np.arange(-_ORIGIN_STEPS, _ORIGIN_STEPS + 1)[:, None] * round(_POSITION_SD / step)
    scores = np.zeros((origins.size, factors.size), np.float32)
    for metabolite in metabolites:
        product = np.ones_like(scores)
        for multiplet in main_multiplets(metabolite).values():
            places = np.rint((factors * multiplet.position - trace.ppm[0]) / step + 0.5).astype(int)
            product *= odds.take(places + origins, mode="clip")
        scores += np.log1p(product)
    best = (scores - np.log(2 * _ORIGIN_STEPS) * (origins != 0)).max(axis=0)
    given = best[np.abs(np.log(factors)) < _LEAST_STRETCH].max()
    peaks = find_peaks(best, height=given + 1, distance=10)[0]
    return factors[peaks[np.argsort(-best[peaks])[:_CANDIDATES]]].tolist()


def better_field(trace: Trace, metabolites: Sequence[Metabolite], offset: float) -> float | None:
    """The frequency at which the splittings fit, if they fit far better than at the trace's own."""
    reach = round(4 * trace.width_hz / trace.step_hz)
    points = np.arange(-2 * reach, 2 * reach + 1) + np.arange(_FINE)[:, None] / _FINE
    shapes = [trace.sharpen(1 / (1 + (2 * each * trace.step_hz / trace.width_hz) ** 2)) for each in points]
    line = np.pad(np.array(shapes).T.ravel()[reach * _FINE : 3 * reach * _FINE + 1], 1)
    ratios = _factors(LARGEST_FACTOR, _FIELD_STEP)
    scores = np.zeros(ratios.size)
    for multiplet in filter(_is_plain, (m for each in metabolites for m in main_multiplets(each).values())):
        correlation = _correlations(trace, multiplet, offset, line, ratios)
        odds = 1 + np.exp(_SHAPE_WEIGHT * (correlation - _CLEAR_CORRELATION))
        scores += np.log(odds)
    given = scores[np.abs(np.rint(np.log(ratios) / _FIELD_STEP)) <= 2].max()
    if scores.max() < max(given + DECISIVE, _FIELD_SCORE):
        return None
    return trace.mhz * float(ratios[scores.argmax()])


def _factors(most: float, step: float) -> Array:
    """From 1 / `most` to `most`, each a share `step` above the last."""
    steps = round(np.log(most) / step)
    return np.exp(np.arange(-steps, steps + 1) * step)


def _correlations(trace: Trace, multiplet: Multiplet, offset: float, line: Array, ratios: Array) -> Array:
    """For each field ratio, the pattern's best correlation near its position; 0 if its lines would merge."""
    offsets_hz, areas, spread_hz = _main_lines(multiplet)
    points_per_hz = 1 / trace.step_hz / ratios
    lines = points_per_hz[:, None] * offsets_hz
    extents = points_per_hz * np.abs(offsets_hz).max() + 2 * trace.width_hz / trace.step_hz
    reach = int(extents[0]) + round(min(multiplet.max_shift, 2 * _POSITION_SD) / STEP)
    around = cut(
        trace.sharp, round((multiplet.position + offset - trace.ppm[0]) / STEP) - reach, 2 * reach + 1
    )
    floor = (NOISE_SDS * trace.sharp_noise) ** 2 + 1e-30
    correlation = best_correlations(around, lines, areas, extents, line, _FINE, floor)
    return correlation * (spread_hz / ratios > _RESOLVED * trace.width_hz)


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
