"""What kernels learn during burn-in: the location and shape of each unit, and a step size."""

from typing import Any

import torch
from torch import Tensor, nn

MAX_DENSE = 100
"""Larger units get a diagonal covariance."""


class Geometry(nn.Module):
    """A running mean and covariance of each unit, pooled over chains, that forgets its past.

    The target moves while the other factors settle, so old positions must fade.
    """

    count: Tensor
    mean: Tensor
    covariance: Tensor
    root: Tensor

    def __init__(self, scale: float) -> None:
        super().__init__()
        self.initial_scale = scale
        for name in ("count", "mean", "covariance", "root"):
            self.register_buffer(name, None)

    @property
    def dense(self) -> bool:
        return self.root.dim() > self.mean.dim()

    def start(self, position: Tensor) -> None:
        """Take the first guess from the spread of the chains, where they have one."""
        if self.mean is not None:
            return
        self.count = position.new_zeros(())
        self.mean = position.mean(0)
        spread = (position - self.mean).square().mean(0).sqrt()
        apart = (position != position[:1]).any(0)
        self.root = torch.where(apart, spread, self.initial_scale)
        if 1 < position.shape[-1] <= MAX_DENSE:
            self.root = torch.diag_embed(self.root)
        self.covariance = self.root.square()

    def assume(self, mean: Tensor, root: Tensor) -> None:
        """Take a first guess at the mean and at the covariance's Cholesky factor from elsewhere."""
        self.count, self.mean, self.root, self.covariance = mean.new_zeros(()), mean, root, root @ root.mT

    def update(self, position: Tensor) -> None:
        chains, size = position.shape[0], position.shape[-1]
        self.count = self.count + 1
        # The memory grows with time, and always holds several draws for each dimension.
        weight = 1 / (2 + (10 + 4 * size * self.dense) / chains + self.count / 4)
        offset = position - self.mean
        self.mean = self.mean + weight * offset.mean(0)
        if not self.dense:
            self.covariance = torch.lerp(self.covariance, offset.square().mean(0), weight)
            self.root = self.covariance.sqrt()
            return
        scatter = torch.einsum("c...i,c...j->...ij", offset, offset) / chains
        self.covariance = torch.lerp(self.covariance, scatter, weight)
        ridge = torch.diag_embed(self.covariance.diagonal(dim1=-2, dim2=-1)) * torch.finfo(offset.dtype).eps
        root, failed = torch.linalg.cholesky_ex(self.covariance + 100 * ridge)
        self.root = torch.where((failed > 0)[..., None, None], self.root, root)

    def unwhiten(self, white: Tensor) -> Tensor:
        """Map standard units to an offset in position."""
        return torch.einsum("...ij,c...j->c...i", self.root, white) if self.dense else self.root * white

    def whiten_gradient(self, gradient: Tensor) -> Tensor:
        """Map a gradient in position to one in standard units."""
        return torch.einsum("...ji,c...j->c...i", self.root, gradient) if self.dense else self.root * gradient

    def whiten(self, offset: Tensor) -> Tensor:
        if not self.dense:
            return offset / self.root
        return torch.linalg.solve_triangular(self.root, offset.movedim(0, -1), upper=False).movedim(-1, 0)


def robbins_monro(error: Any, count: Any) -> Any:
    """The change in the logarithm of a step at its `count`-th update, given the excess acceptance."""
    return 2 * error * (1 + count / 4) ** -0.6


class StepSize(nn.Module):
    """A step for each unit, steered to an acceptance rate by Robbins-Monro."""

    count: Tensor
    log_step: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("count", None)
        self.register_buffer("log_step", None)

    def forward(self, log_density: Tensor, initial: float) -> Tensor:
        if self.log_step is None:
            self.count = log_density.new_zeros(())
            self.log_step = log_density.new_full(log_density.shape[1:], initial).log()
        return self.log_step.exp().unsqueeze(-1)

    def update(self, acceptance: Tensor, wanted: float) -> None:
        self.count = self.count + 1
        self.log_step = self.log_step + robbins_monro(acceptance.mean(0) - wanted, self.count)
