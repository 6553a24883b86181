"""The mass matrix of HMC, and its estimate from the positions and gradients of many chains."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.inference.density.scales import FIRST_SCALE, LEAST_CURVATURE
from torch_mccavi.inference.sizes import MAX_MATRIX

_NEARLY_ONE = 1.8  # A direction whose variance is within this factor of 1 needs no correction.
_POWER_ITERATIONS = 8


class Metric(NamedTuple):
    """A covariance, the inverse mass matrix: a diagonal `scale` with a low-rank correction."""

    scale: Tensor
    axes: Tensor
    """Orthonormal rows."""
    sds: Tensor
    """Along each of them, in units of `scale`."""

    @classmethod
    def diagonal(cls, scale: Tensor) -> "Metric":
        return cls(scale, scale.new_zeros(0, len(scale)), scale.new_zeros(0))

    def stretch(self, vector: Tensor, power: float = 1.0) -> Tensor:
        """Multiply by a power of the square root of the low-rank correction."""
        if not len(self.sds):
            return vector
        return torch.addmm(vector, vector @ self.axes.T * (self.sds**power - 1), self.axes)

    def whiten(self, offset: Tensor) -> Tensor:
        return self.stretch(offset / self.scale, -1)

    def unwhiten(self, white: Tensor) -> Tensor:
        return self.stretch(white) * self.scale

    def whiten_gradient(self, gradient: Tensor) -> Tensor:
        return self.stretch(gradient * self.scale)

    def velocity(self, momentum: Tensor) -> Tensor:
        return self.stretch(momentum * self.scale, 2) * self.scale

    @property
    def log_volume(self) -> float:
        return float(self.scale.log().sum() + self.sds.log().sum())


def fits_densely(count: int, size: int) -> bool:
    return 1 < size <= min(MAX_MATRIX, count // 2)


def fit_metric(positions: Tensor, gradients: Tensor, span: Tensor | None = None) -> Metric:
    """The geometric mean of the positions' covariance and the inverse of the gradients'.

    For a Gaussian that is its covariance, even from draws that have not yet spread over it.
    With too few draws for all the correlations, it keeps those in the subspace of the rows of `span`.
    """
    count, size = positions.shape
    positions, gradients = positions - positions.mean(0), gradients - gradients.mean(0)
    spread = positions.square().mean(0).sqrt()
    spread = spread.where(spread > 1e-12, (1 / gradients.abs().amax(0)).clamp(max=FIRST_SCALE))
    # Between bounds the density may be flat, and then the scale must come from the spread alone.
    scale = (spread / gradients.square().mean(0).sqrt().maximum(0.1 / spread)).sqrt()
    white, white_gradients, basis = positions / scale, gradients * scale, None
    if not fits_densely(count, size):
        if span is None or not fits_densely(count, len(span)):
            return Metric.diagonal(scale)
        basis = torch.linalg.qr((span * scale).T).Q
        white, white_gradients, size = white @ basis, white_gradients @ basis, basis.shape[1]
    covariance = white.T @ white / count
    ridge = 1e-10 * torch.eye(size, dtype=scale.dtype, device=scale.device)
    spread_root = torch.linalg.cholesky_ex(covariance + ridge).L
    values, vectors = torch.linalg.eigh(
        ((white_gradients @ spread_root).T @ (white_gradients @ spread_root) / count).nan_to_num(0.0)
    )
    root = spread_root @ vectors * values.clamp(min=LEAST_CURVATURE) ** -0.25
    variances, axes = torch.linalg.eigh((root @ root.T).nan_to_num(0.0))
    kept = variances.clamp(min=1e-10).log().abs() > math.log(_NEARLY_ONE)
    axes = axes if basis is None else basis @ axes
    return Metric(scale, axes.T[kept], variances[kept].clamp(min=1e-10).sqrt())


def widest_spread(white: Tensor) -> float:
    """The largest sd of draws of shape (iterations, chains, size), in any direction.

    The direction comes from half of the chains and its spread from the rest, or noise would inflate it.
    """
    first, second = ((half - half.mean(1, keepdim=True)).flatten(0, 1) for half in white.chunk(2, 1))
    direction = first[0]
    for _ in range(_POWER_ITERATIONS):
        direction = torch.nn.functional.normalize(first @ direction @ first, dim=0)
    one, other = first.square().mean(0), second.square().mean(0)
    along_an_axis = (one[other.argmax()] + other[one.argmax()]) / 2
    return float((second @ direction).square().mean().maximum(along_an_axis).sqrt().nan_to_num(1.0))
