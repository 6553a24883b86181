"""Linear maps that treat every tile alike: the wavelet transform and the pooling of its squares."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.compiled import tiles
from torch_mccavi.nmr.model.wavelets import REACH, SPAN, TILE, supports_of, tile_basis


class _Rows:
    """Gives each tile the same (TILE, SPAN) combinations of the values around it."""

    def __init__(self, rows: Array, like: Tensor, compiled: bool) -> None:
        self.rows, self.supports, self.compiled = np.ascontiguousarray(rows), supports_of(rows), compiled
        self._matrix = torch.from_numpy(rows.T.copy()).to(like)

    def inside(self, padded: Tensor) -> Tensor:
        return (padded.unfold(-1, SPAN, TILE).contiguous() @ self._matrix).flatten(-2)

    def periodic(self, values: Tensor) -> Tensor:
        if self.compiled and not values.requires_grad:
            flat = np.ascontiguousarray(values.numpy()).reshape(-1, values.shape[-1])
            return torch.from_numpy(tiles.map_periodic(flat, self.rows, self.supports).reshape(values.shape))
        return self.inside(torch.cat([values[..., -REACH * TILE :], values, values[..., : REACH * TILE]], -1))


class TiledMap:
    """A periodic map along the last axis, and its transpose."""

    def __init__(self, rows: Array, like: Tensor, compiled: bool) -> None:
        transposed = rows.reshape(TILE, -1, TILE)[:, ::-1].transpose(2, 1, 0).reshape(TILE, SPAN)
        self._rows, self._transposed = _Rows(rows, like, compiled), _Rows(transposed, like, compiled)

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
        rows = self._rows
        if rows.compiled:
            return torch.from_numpy(
                tiles.map_windows(windows[0].numpy(), extent[0].numpy(), rows.rows, rows.supports)
            )[None]
        place = torch.arange(windows.shape[-1], device=windows.device)
        within = (place >= extent[..., :1]) & (place < extent[..., 1:])
        coefficients = [rows.inside(pad(kind, (REACH * TILE, REACH * TILE))) for kind in windows.unbind(2)]
        return torch.stack(coefficients, 2) * within[:, :, None]
