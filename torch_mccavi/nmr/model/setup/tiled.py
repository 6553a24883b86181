"""Linear maps that treat every tile alike: the wavelet transform and the pooling of its squares."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.wavelets import REACH, SPAN, TILE, supports_of, tile_basis, window_matrix
from torch_mccavi.nmr.model.compiled.tiles import map_periodic


class TileRows:
    """Gives each tile the same (TILE, SPAN) combinations of the values around it."""

    def __init__(self, rows: Array, like: Tensor, compiled: bool) -> None:
        self.rows, self.supports, self.compiled = np.ascontiguousarray(rows), supports_of(rows), compiled
        self._matrix = torch.from_numpy(self.rows).to(like)

    def periodic(self, values: Tensor) -> Tensor:
        if self.compiled and not values.requires_grad:
            flat = np.ascontiguousarray(values.numpy()).reshape(-1, values.shape[-1])
            return torch.from_numpy(map_periodic(flat, self.rows, self.supports).reshape(values.shape))
        padded = pad(values if values.ndim > 1 else values[None], (REACH * TILE,) * 2, mode="circular")
        return linear(padded.unfold(-1, SPAN, TILE), self._matrix).view_as(values)


class TiledMap:
    """A periodic map along the last axis, and its transpose."""

    def __init__(self, rows: Array, like: Tensor, compiled: bool) -> None:
        transposed = rows.reshape(TILE, -1, TILE)[:, ::-1].transpose(2, 1, 0).reshape(TILE, SPAN)
        self._rows, self._transposed = TileRows(rows, like, compiled), TileRows(transposed, like, compiled)

    def forward(self, values: Tensor) -> Tensor:
        return self._rows.periodic(values)

    def transpose(self, values: Tensor) -> Tensor:
        return self._transposed.periodic(values)


class WaveletTransform(TiledMap):
    def __init__(self, like: Tensor, compiled: bool) -> None:
        super().__init__(tile_basis(), like, compiled)
        self._window_matrix: Tensor | None = None

    def inverse(self, coefficients: Tensor) -> Tensor:
        return self.transpose(coefficients)

    def forward_window(self, windows: Tensor) -> Tensor:
        """The coefficients, within their windows, of signals (..., L) that are 0 outside them."""
        if self._window_matrix is None:
            self._window_matrix = torch.from_numpy(window_matrix(windows.shape[-1])).to(windows)
        return windows @ self._window_matrix
