"""Linear maps that treat every tile alike: the wavelet transform and the pooling of its squares."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.backends import has_twin
from torch_mccavi.nmr.model.bases.wavelets import REACH, SPAN, TILE, supports_of, tile_basis


class TileRows:
    """Gives each tile the same (TILE, SPAN) combinations of the values around it."""

    def __init__(self, rows: Array, like: Tensor, compiled: bool) -> None:
        self.rows, self.supports, self.compiled = np.ascontiguousarray(rows), supports_of(rows), compiled
        self._matrix = torch.from_numpy(rows.T.copy()).to(like)

    def inside(self, padded: Tensor) -> Tensor:
        return (padded.unfold(-1, SPAN, TILE).contiguous() @ self._matrix).flatten(-2)

    @has_twin
    def periodic(self, values: Tensor) -> Tensor:
        return self.inside(torch.cat([values[..., -REACH * TILE :], values, values[..., : REACH * TILE]], -1))

    @has_twin
    def windowed(self, windows: Tensor, extent: Tensor) -> Tensor:
        place = torch.arange(windows.shape[-1], device=windows.device)
        within = (place >= extent[..., :1]) & (place < extent[..., 1:])
        coefficients = [self.inside(pad(kind, (REACH * TILE, REACH * TILE))) for kind in windows.unbind(2)]
        return torch.stack(coefficients, 2) * within[:, :, None]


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

    def inverse(self, coefficients: Tensor) -> Tensor:
        return self.transpose(coefficients)

    def forward_window(self, windows: Tensor, extent: Tensor) -> Tensor:
        """The coefficients, within `extent` (B, U, 2), of signals (B, U, K, L) that are 0 outside it."""
        return self._rows.windowed(windows, extent)
