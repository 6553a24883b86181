"""Numba loops for the tiled linear maps, which skip the zeros that a matrix product would multiply."""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.wavelets import REACH, TILE
from torch_mccavi.nmr.model.compiled.curves import add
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
            for i in range(supports[slot, 0], supports[slot, 1]):
                if rows[slot, i] != 0:
                    add(total, rows[slot, i], regrouped[i % TILE, i // TILE : i // TILE + tiles])
            for tile in range(tiles):
                out[row, tile * TILE + slot] = total[tile]
    return out
