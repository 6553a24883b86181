"""Unknown multiplets: the unexplained peaks that recur in a study, and which of them vary together."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.linalg import convolution_matrix

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.signals import find_peaks
from torch_mccavi.nmr.study.quality import LEAST_FOR_OUTLIERS
from torch_mccavi.nmr.study.unexplained import (
    LARGEST_COUPLING_HZ,
    STEP_HZ,
    Unexplained,
    pattern_of,
    points,
    symmetric_with_tallest,
)

MOST_SEARCHED = 100
"""Peaks are sought in so many spectra, and then measured in all."""
_SHIFT_HZ = 6.0
"""How far a peak is followed from its usual place."""
_STRETCH = points(15.0)
"""So many points on each side of a peak are matched to follow it."""
_LINE_REACH_HZ = 6.0
_LEAST_PROMINENCE = 0.12
"""As a share of a line's height. Less is a shoulder or fine structure."""
BROAD = "br"
_BROAD_HZ = 8.0
"""A line this wide at half height is a lipid's or a protein's, or an unresolved multiplet."""
_RECURRING = 0.05
_SAME_MULTIPLET = 0.25
"""How far the areas of one multiplet's lines may be from proportional, as an angle."""
_LINKED = 0.9
_MOST_LINKS = 8
_TINY = 1e-150

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Unknown:
    ppm: float
    pattern: str
    couplings_hz: tuple[float, ...]
    areas: Array
    """In each spectrum, in intensity × ppm. NaN where the spectrum has no points there."""
    detected: NDArray[np.bool_]
    shape: Array
    """Its mean signal, on the steps of the common axis."""


def find_unknowns(
    for_each: Callable[[Callable[[Unexplained], Any], Sequence[int]], Iterable[Any]],
    levels: Array,
    searched: Sequence[int],
    axis: Array,
) -> tuple[list[Unknown], Array]:
    """The unknowns by falling area, and the mean signal that they were found in.

    `for_each` applies a function to the spectra in some rows. `levels` has each spectrum's dilution,
    and `searched` the rows to seek peaks in.
    """
    spread = np.linspace(0, len(searched) - 1, min(len(searched), MOST_SEARCHED)).round().astype(int)
    rows = [searched[place] for place in spread]
    kept = dict(zip(rows, for_each(copy, rows), strict=True))
    mean = _aligned_mean([each.peaks / levels[row] for row, each in kept.items()])
    needed = min(len(kept), max(2, round(_RECURRING * len(kept))))
    lowest = np.min(
        [np.where(e.threshold, e.threshold, np.inf) / levels[row] for row, e in kept.items()], axis=0
    )
    tops, starts, ends = find_lines(mean, lowest * needed / len(kept))
    if not len(tops):
        return [], mean
    measure = partial(_measure, mean, tops, starts, ends)
    others = iter(for_each(measure, [row for row in range(len(levels)) if row not in kept]))
    measured = [measure(kept[row]) if row in kept else next(others) for row in range(len(levels))]
    areas, seen = (np.array(each) for each in zip(*measured, strict=True))
    hz, heights = STEP_HZ * _refined(mean, tops), mean[tops]
    relative = np.nan_to_num(areas[searched] / levels[searched, None])
    free, unknowns = seen[list(kept)].sum(axis=0) >= needed, []
    shares = relative.mean(axis=0).clip(_TINY)
    directions = relative / np.linalg.norm(relative, axis=0).clip(_TINY)
    for line in np.argsort(-heights):
        if not free[line]:
            continue
        near = np.flatnonzero(free & (np.abs(hz - hz[line]) < 1.5 * LARGEST_COUPLING_HZ))
        proportional = directions[:, line] @ directions[:, near] > np.cos(_SAME_MULTIPLET)
        near = near[proportional & (heights[near] > _LEAST_PROMINENCE * heights[line])]
        lines = near[symmetric_with_tallest(hz[near], heights[near])]
        free[lines] = False
        shape = np.zeros(len(mean))
        for each in lines:
            shape[starts[each] : ends[each]] = mean[starts[each] : ends[each]]
        is_broad = len(lines) == 1 and STEP_HZ * (shape > heights[line] / 2).sum() > _BROAD_HZ
        unknowns.append(
            Unknown(
                float(np.interp(hz[lines].mean() / STEP_HZ, np.arange(len(axis)), axis)),
                *((BROAD, ()) if is_broad else pattern_of(hz[lines], heights[lines])),
                _whole_area(areas[:, lines], shares[lines]) * (axis[1] - axis[0]),
                seen[:, line],
                shape[starts[lines[0]] : ends[lines[-1]]].copy(),
            )
        )
    return sorted(unknowns, key=lambda each: -each.shape.sum()), mean


def _whole_area(lines: Array, shares: Array) -> Array:
    """Each line gives an estimate of it. Their median ignores a line that another peak overlaps."""
    return np.median(lines / shares, axis=1) * shares.sum()


def find_lines(curve: Array, least: Array | float) -> tuple[Indices, Indices, Indices]:
    """The top of each line over `least`, and the range that is integrated: to the valleys beside it."""
    reach = points(_LINE_REACH_HZ)
    tops, found = find_peaks(np.pad(curve, 1), prominence=0, wlen=2 * reach + 1)
    tops = tops - 1
    tops = tops[(curve > least)[tops] & (found["prominences"] > _LEAST_PROMINENCE * curve[tops])]
    valleys = np.array([a + curve[a:b].argmin() for a, b in pairwise(tops)], int)
    return (
        tops,
        np.maximum(tops - reach, np.r_[0, valleys]),
        np.minimum(tops + reach, np.r_[valleys, len(curve)]),
    )


def _refined(curve: Array, tops: Indices) -> Array:
    left, top, right = (curve.take(tops + step, mode="clip") for step in (-1, 0, 1))
    return tops + (right - left) / (2 * (2 * top - left - right)).clip(_TINY)


def _around(curve: Array, places: Indices, half: int = _STRETCH) -> Array:
    return sliding_window_view(np.pad(curve, half), 2 * half + 1)[places]


def _lags(peaks: Array, usual: Array, places: Indices) -> Indices:
    """By how many points the surroundings of each place lie above where they do in its row of `usual`."""
    most, taper = points(_SHIFT_HZ), np.hanning(usual.shape[1])
    wanted, own = usual * taper, _around(peaks, places, len(taper) // 2 + most)
    shifted = sliding_window_view(own, len(taper), axis=1)
    sizes = np.sqrt(own**2 @ convolution_matrix(taper, 2 * most + 1)).clip(_TINY)
    lags = np.arange(-most, most + 1)
    # Of two matches that are about as good, the nearer.
    scores = (np.einsum("plw,pw->pl", shifted, wanted) / sizes + _TINY) * (1 - 0.1 * (lags / most) ** 2)
    return lags[scores.argmax(axis=1)]


def _aligned_mean(spectra: Sequence[Array]) -> Array:
    """Each stretch is aligned on the spectrum that is most like the others there, so no line is doubled."""
    mean, half = np.mean(spectra, axis=0), _STRETCH
    places, offsets = np.arange(0, len(mean), half), np.arange(-half, half + 1)
    taper, blurred = np.hanning(len(offsets)), _around(mean, places)
    weights = np.array([(_around(np.sqrt(each), places) * blurred) @ taper for each in spectra])
    usual, best = np.empty_like(blurred), weights.argmax(axis=0)
    for number, each in enumerate(spectra):
        usual[best == number] = _around(each, places[best == number])
    lags = np.array([_lags(each, usual, places) for each in spectra])
    lags -= np.average(lags, axis=0, weights=weights**2 + _TINY).round().astype(int)
    # Neighbouring stretches overlap by half, so their tapers sum to 1.
    window, total = (places[:, None] + offsets).clip(0, len(mean) - 1), np.zeros(len(mean))
    for each, own in zip(spectra, lags, strict=True):
        total += np.bincount(
            window.ravel(), (each.take(window + own[:, None], mode="clip") * taper).ravel(), len(mean)
        )
    return total / len(spectra)


def _measure(
    mean: Array, tops: Indices, starts: Indices, ends: Indices, spectrum: Unexplained
) -> tuple[Array, NDArray[np.bool_]]:
    """Each line's sum over its points, and whether it is detected."""
    lags, sums = _lags(spectrum.peaks, _around(mean, tops), tops), np.r_[0, spectrum.peaks.cumsum()]
    threshold = spectrum.threshold.take(tops + lags, mode="clip")
    areas = sums.take(ends + lags, mode="clip") - sums.take(starts + lags, mode="clip")
    covered = spectrum.threshold[tops] > 0
    return np.where(covered, areas, np.nan), covered & (
        spectrum.peaks.take(tops + lags, mode="clip") > threshold
    )


def concordances(areas: Array) -> Array | None:
    """How closely each two signals rise and fall together, up to 1. None with too few spectra to tell.

    `areas` is spectra by signals, without the dilution that would make all of them correlate. The measure is
    Lin's concordance of the relative areas' centred roots: unlike a correlation it needs equal fold changes.
    """
    if len(areas) < LEAST_FOR_OUTLIERS:
        return None
    areas = np.nan_to_num(areas)
    roots = np.sqrt(areas / areas.mean(axis=0).clip(_TINY))
    roots -= roots.mean(axis=0)
    squares = (roots**2).sum(axis=0)
    return 2 * roots.T @ roots / (squares[:, None] + squares).clip(_TINY)


def find_links(concordance: Array, siblings: Sequence[Sequence[int]]) -> list[list[int]]:
    """For each unknown, its `siblings` in its best candidate, and then the most concordant signals."""
    links = []
    for index, own in enumerate(siblings):
        order = np.argsort(-concordance[index])
        close = order[concordance[index, order] > _LINKED].tolist()
        links.append([other for other in dict.fromkeys([*own, *close]) if other != index][:_MOST_LINKS])
    return links
