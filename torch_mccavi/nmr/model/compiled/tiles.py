"""Numba loops for the tiled linear maps, which skip the zeros that a matrix product would multiply."""

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.wavelets import DELAY, HIGH_PASS, LEVELS, LOW_PASS, REACH, TILE
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel

LOW, HIGH = np.array(LOW_PASS, np.float32), np.array(HIGH_PASS, np.float32)


@kernel
def map_periodic(values: Array, rows: Array, supports: Indices) -> Array:
    """Values are regrouped by their place in the tile, so that the inner loop runs along the tiles."""
    tiles = values.shape[1] // TILE
    out, regrouped, total = np.empty(values.shape), np.empty((TILE, tiles + 2 * REACH)), np.empty(tiles)
    for row in range(len(values)):
        for tile in range(tiles + 2 * REACH):
            source = values[row, (tile - REACH) % tiles * TILE :]
            for slot in range(TILE):
                regrouped[slot, tile] = source[slot]
        for slot in range(TILE):
            total[:] = 0.0
            # Four terms at a time, since loading and storing the total costs more than the sums.
            for i in range(supports[slot, 0] // 4 * 4, supports[slot, 1], 4):
                w0, w1, w2, w3 = rows[slot, i], rows[slot, i + 1], rows[slot, i + 2], rows[slot, i + 3]
                if w0 == 0 and w1 == 0 and w2 == 0 and w3 == 0:
                    continue
                place, offset = i % TILE, np.uint64(i // TILE)
                for tile in range(np.uint64(tiles)):
                    at = tile + offset
                    total[tile] += (
                        w0 * regrouped[place, at]
                        + w1 * regrouped[place + 1, at]
                        + w2 * regrouped[place + 2, at]
                        + w3 * regrouped[place + 3, at]
                    )
            for tile in range(tiles):
                out[row, tile * TILE + slot] = total[tile]
    return out


@kernel
def window_coefficients(rows: Array, length: int) -> NDArray[np.float32]:
    """Those within the first `length` points of rows that are 0 elsewhere, by the pyramid algorithm.

    The rows are joined, with gaps that no wavelet spans, so that the loops are long enough to vectorise.
    """
    stride = length // TILE + REACH
    tiles = len(rows) * stride + REACH
    count, smooth = tiles * TILE, np.zeros(tiles * TILE + len(LOW), np.float32)
    for row in range(len(rows)):
        target = smooth[DELAY + (row * stride + REACH) * TILE :]
        for i in range(length):
            target[i] = rows[row, i]
    even, odd, detail = np.empty((3, count // 2 + DELAY), np.float32)
    out, after_delay = np.empty((len(rows), length), np.float32), smooth[DELAY:]
    for _ in range(LEVELS):
        count //= 2
        for i in range(count + DELAY):
            even[i], odd[i] = smooth[2 * i], smooth[2 * i + 1]
        for i in range(count):
            low = high = np.float32(0)
            for pair in range(len(LOW_PASS) // 2):
                low += LOW[2 * pair] * even[i + pair] + LOW[2 * pair + 1] * odd[i + pair]
                high += HIGH[2 * pair] * even[i + pair] + HIGH[2 * pair + 1] * odd[i + pair]
            after_delay[i], detail[i] = low, high
        after_delay[count : count + DELAY] = 0.0
        per_tile = count // tiles
        for row in range(len(rows)):
            for slot in range(per_tile):
                for tile in range(length // TILE):
                    source = np.uint64((row * stride + REACH + tile) * per_tile + slot)
                    out[row, np.uint64(tile * TILE + per_tile + slot)] = detail[source]
    for row in range(len(rows)):
        for tile in range(length // TILE):
            out[row, tile * TILE] = after_delay[row * stride + REACH + tile]
    return out
