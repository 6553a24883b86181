"""The periodised, orthogonal sym6 transform, with coefficients stored beside the points they describe.

The axis is cut into tiles of `TILE` points. Each tile has `TILE` coefficients: one scaling coefficient, then
1, 2, 4, 8 and 16 details from coarse to fine. The transform is then the same narrow matrix for every tile,
and a window of points maps to the same window of coefficients.
"""

from functools import cache

import numpy as np
import pywt
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_mccavi.nmr.data import Array

LEVELS = 5
TILE = 2**LEVELS
REACH = 5
"""Tiles on each side that a tile's wavelets extend into."""
SPAN = (2 * REACH + 1) * TILE
BAND_OF_SLOT = np.array([slot.bit_length() for slot in range(TILE)])
"""0 for the scaling coefficient, then 1 (coarsest details) to `LEVELS` (finest)."""


def _synthesise(coarse: Array, taps: list[float]) -> Array:
    spread = np.zeros(2 * len(coarse))
    spread[::2] = coarse
    delay = len(taps) // 2 - 1
    return sum((tap * np.roll(spread, k - delay) for k, tap in enumerate(taps)), np.zeros_like(spread))


@cache
def tile_basis() -> Array:
    """The wavelets of one tile, as rows over the `SPAN` points around it."""
    wavelet = pywt.Wavelet("sym6")
    rows = []
    for slot, band in enumerate(BAND_OF_SLOT.tolist()):
        per_tile = 2 ** max(band - 1, 0)
        row = np.zeros((2 * REACH + 1) * per_tile)
        row[REACH * per_tile + slot % per_tile] = 1.0
        row = _synthesise(row, wavelet.rec_hi if band else wavelet.rec_lo)
        while len(row) < SPAN:
            row = _synthesise(row, wavelet.rec_lo)
        rows.append(row)
    return np.array(rows)


@cache
def tile_supports() -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each row of `tile_basis`: its first non-zero point, and the point after its last."""
    nonzero = tile_basis() != 0
    return nonzero.argmax(1), SPAN - nonzero[:, ::-1].argmax(1)


def slot_centres() -> Array:
    """Where each of a tile's wavelets has its energy, in points from the tile's start."""
    return tile_basis() ** 2 @ np.arange(SPAN) - REACH * TILE


class TiledMap:
    """A periodic linear map that gives each tile the same (TILE, SPAN) `rows` over the values around it."""

    def __init__(self, rows: Array, like: Tensor) -> None:
        transposed = rows.reshape(TILE, -1, TILE)[:, ::-1].transpose(1, 0, 2).reshape(SPAN, TILE)
        self._matrix, self._transposed = (
            torch.from_numpy(np.ascontiguousarray(matrix)).to(like) for matrix in (rows.T, transposed)
        )

    @staticmethod
    def _apply(values: Tensor, matrix: Tensor) -> Tensor:
        wrapped = torch.cat([values[..., -REACH * TILE :], values, values[..., : REACH * TILE]], -1)
        return (wrapped.unfold(-1, SPAN, TILE).contiguous() @ matrix).flatten(-2)

    def forward(self, values: Tensor) -> Tensor:
        return self._apply(values, self._matrix)

    def transpose(self, values: Tensor) -> Tensor:
        return self._apply(values, self._transposed)


class WaveletTransform(TiledMap):
    """The transform of whole signals, and of windows of `window` points within them."""

    def __init__(self, window: int, like: Tensor) -> None:
        super().__init__(tile_basis(), like)
        banded = np.zeros((window, window + 2 * REACH * TILE))
        for first in range(0, window, TILE):
            banded[first : first + TILE, first : first + SPAN] = tile_basis()
        self._window = torch.from_numpy(banded[:, REACH * TILE : -REACH * TILE].T.copy()).to(like)

    def inverse(self, coefficients: Tensor) -> Tensor:
        return self.transpose(coefficients)

    def forward_window(self, windows: Tensor) -> Tensor:
        """The coefficients inside a tile-aligned window of a signal that is zero outside it."""
        return windows @ self._window
