"""Numba loops for the tiled linear maps, which skip the zeros that a matrix product would multiply."""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.wavelets import REACH, TILE
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel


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
