"""Numba loops for the tiled linear maps, which skip the zeros that a matrix product would multiply."""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.wavelets import REACH, TILE
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel

MARGIN = REACH * TILE


@kernel
def _map_tiles(out: Array, padded: Array, rows: Array, supports: Indices, first: int, end: int) -> None:
    for tile in range(first, end, TILE):
        for slot in range(TILE):
            total, start = 0.0, np.uint64(tile)
            for i in range(np.uint64(supports[slot, 0]), np.uint64(supports[slot, 1])):
                total += rows[slot, i] * padded[start + i]
            out[tile + slot] = total


@kernel
def map_periodic(values: Array, rows: Array, supports: Indices) -> Array:
    points = values.shape[1]
    out, padded = np.empty(values.shape), np.empty(points + 2 * MARGIN)
    for row in range(len(values)):
        for i in range(points):
            padded[MARGIN + i] = values[row, i]
        for i in range(MARGIN):
            padded[i], padded[MARGIN + points + i] = padded[points + i], padded[MARGIN + i]
        _map_tiles(out[row], padded, rows, supports, 0, points)
    return out


@kernel
def map_windows(windows: Array, extent: Indices, rows: Array, supports: Indices) -> Array:
    out = np.zeros(windows.shape)
    for u in range(len(windows)):
        first, end = extent[u]
        padded = np.zeros(windows.shape[2] + 2 * MARGIN)
        for kind in range(windows.shape[1]):
            for i in range(np.uint64(first), np.uint64(end)):
                padded[np.uint64(MARGIN) + i] = windows[u, kind, i]
            _map_tiles(out[u, kind], padded, rows, supports, first, end)
    return out
