"""The few lines that stand for a multiplet's many transitions, and how they follow a small change."""

import numpy as np

from torch_mccavi.nmr.data import Array

BLUR_HZ = 0.6
"""The sd of the line with which patterns are compared: that of a well-shimmed spectrum."""
NEGLIGIBLE = 0.0015
"""A line with less than this share of its multiplet is folded into the others."""

_BIN_HZ = 0.1
_MERGE_COST = 0.003
"""Two lines merge if that takes less than this from the multiplet's variance, in Hz², ..."""
_ALWAYS_MERGED_HZ = 0.3
"""... or if they are this close, ..."""
_FARTHEST_MERGE_HZ = 2.0
"""... but never from farther apart than a line is wide."""
_SLOPE_RIDGE = 0.02
"""Keeps the slopes of overlapping lines small, at the cost of a few percent of the change."""
_BLUR_BINS = int(4 * BLUR_HZ / _BIN_HZ)
_BLUR = np.exp(-((np.arange(-_BLUR_BINS, _BLUR_BINS + 1) * _BIN_HZ / BLUR_HZ) ** 2) / 2)


def merged(hz: Array, areas: Array) -> tuple[Array, Array]:
    """Fewer lines that look the same, with shares that add up to 1. A merge keeps area and centroid."""
    if len(hz) == 1:
        return hz, np.ones(1)
    bins = np.unique(np.round(hz / _BIN_HZ), return_inverse=True)[1]
    shares = np.bincount(bins, areas) / areas.sum()
    hz = np.bincount(bins, areas * hz) / areas.sum() / shares
    while len(hz) > 1:
        gaps, both = np.diff(hz), shares[:-1] + shares[1:]
        cost = shares[:-1] * shares[1:] / both * gaps**2
        allowed = (gaps < _ALWAYS_MERGED_HZ) | ((cost < _MERGE_COST) & (gaps < _FARTHEST_MERGE_HZ))
        cost = np.concatenate([[np.inf], np.where(allowed, cost, np.inf), [np.inf]])
        # Each pair that is cheaper than the pairs on both sides merges in this round.
        left = np.flatnonzero((cost[1:-1] <= cost[:-2]) & (cost[1:-1] < cost[2:]))
        if not left.size:
            break
        hz[left] += gaps[left] * shares[left + 1] / both[left]
        shares[left] = both[left]
        stays = np.ones(len(hz), dtype=bool)
        stays[left + 1] = False
        hz, shares = hz[stays], shares[stays]
    keep = shares >= min(NEGLIGIBLE, shares.max())
    return hz[keep], shares[keep] / shares[keep].sum()


class Response:
    """How merged lines follow the transitions, from the first row of `hz` and `areas` to each other row."""

    def __init__(self, offsets: Array, shares: Array, hz: Array, areas: Array) -> None:
        self._offsets, self._shares = offsets, shares
        fine = np.arange(offsets[0] - 5 * BLUR_HZ, offsets[-1] + 5 * BLUR_HZ, _BIN_HZ)
        areas = areas * ((fine[0] + BLUR_HZ < hz[0]) & (hz[0] < fine[-1] - BLUR_HZ))
        # The fit has its own parameter for a move of the whole multiplet.
        centroids = np.average(hz, weights=areas, axis=1, keepdims=True)
        hz = hz - (centroids - centroids[0])
        curves = np.array([_blurred(fine, *row) for row in zip(hz, areas, strict=True)])[:, ::4]
        distance = (fine[::4, None] - offsets) / BLUR_HZ
        self._lines = np.exp(-(distance**2) / 2)
        self._moves = self._lines * distance / BLUR_HZ * shares
        self._changes = curves[1:] - curves[0]
        drift = self._moves.sum(axis=1)
        reshaping = self._changes - np.outer(self._changes @ drift / (drift @ drift), drift)
        self.sizes: Array = np.linalg.norm(reshaping, axis=1) / np.linalg.norm(curves[0])
        """Each change of shape, as a share of the pattern."""

    def of(self, index: int) -> Array:
        """Each line's move in Hz and gain in share for one change, keeping total area and centroid."""
        count = len(self._offsets)
        design = np.hstack([self._moves, self._lines])
        gram = design.T @ design
        gram += _SLOPE_RIDGE * np.diag(gram.diagonal())
        system = np.zeros((2 * count + 2, 2 * count + 2))
        system[-2, count:-2] = 1
        system[-1, :count], system[-1, count:-2] = self._shares, self._offsets - self._offsets @ self._shares
        system += system.T
        system[:-2, :-2] = gram
        wanted = np.append(design.T @ self._changes[index], (0, 0))
        return np.linalg.solve(system, wanted)[:-2].reshape(2, count).T


def _blurred(grid: Array, hz: Array, areas: Array) -> Array:
    """Lines of unit total area as Gaussians whose height is their share."""
    inside = (grid[0] <= hz) & (hz < grid[-1])
    place, shares = (hz[inside] - grid[0]) / _BIN_HZ, areas[inside] / areas[inside].sum()
    below = np.minimum(place.astype(int), len(grid) - 2)
    sticks = np.bincount(below, shares * (below + 1 - place), len(grid))
    sticks += np.bincount(below + 1, shares * (place - below), len(grid))
    return np.convolve(sticks, _BLUR, "same")
