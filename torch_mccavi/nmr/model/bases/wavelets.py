"""The periodised, orthogonal sym6 transform, with coefficients stored beside the points they describe.

The axis is cut into tiles of `TILE` points. Each tile has `TILE` coefficients: one scaling coefficient, then
1, 2, 4, 8 and 16 details from coarse to fine. The transform is then the same narrow matrix for every tile,
and a window of points maps to the same window of coefficients.
"""

from functools import cache

import numpy as np
import pywt
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array

LEVELS = 5
TILE = 2**LEVELS
REACH = 5
"""Tiles on each side that a tile's wavelets extend into."""
SPAN = (2 * REACH + 1) * TILE
BAND_OF_SLOT = np.array([slot.bit_length() for slot in range(TILE)])
"""0 for the scaling coefficient, then 1 (coarsest details) to `LEVELS` (finest)."""
LOW_PASS, HIGH_PASS = (tuple(taps) for taps in pywt.Wavelet("sym6").filter_bank[2:])
DELAY = len(LOW_PASS) // 2 - 1


def _synthesise(coarse: Array, taps: tuple[float, ...]) -> Array:
    spread = np.zeros(2 * len(coarse))
    spread[::2] = coarse
    return sum((tap * np.roll(spread, k - DELAY) for k, tap in enumerate(taps)), np.zeros_like(spread))


@cache
def tile_basis() -> Array:
    """The wavelets of one tile, as rows over the `SPAN` points around it."""
    rows = []
    for slot, band in enumerate(BAND_OF_SLOT.tolist()):
        per_tile = 2 ** max(band - 1, 0)
        row = np.zeros((2 * REACH + 1) * per_tile)
        row[REACH * per_tile + slot % per_tile] = 1.0
        row = _synthesise(row, HIGH_PASS if band else LOW_PASS)
        while len(row) < SPAN:
            row = _synthesise(row, LOW_PASS)
        rows.append(row)
    return np.array(rows)


def supports_of(rows: Array) -> NDArray[np.int64]:
    """Each row's first non-zero place, and the place after its last."""
    nonzero = rows != 0
    return np.stack([nonzero.argmax(1), SPAN - nonzero[:, ::-1].argmax(1)], axis=1)


def slot_centres() -> Array:
    """Where each of a tile's wavelets has its energy, in points from the tile's start."""
    return tile_basis() ** 2 @ np.arange(SPAN) - REACH * TILE


def window_matrix(length: int) -> Array:
    """Points by coefficients, for a window of whole tiles."""
    matrix = np.zeros((length + 2 * REACH * TILE, length))
    for first in range(0, length, TILE):
        matrix[first : first + SPAN, first : first + TILE] = tile_basis().T
    return matrix[REACH * TILE : REACH * TILE + length]
