"""Slice sampling (Neal, 2003) along the axes of the learned covariance."""

import torch
from torch import Tensor

from torch_mccavi.kernels.base import KernelInfo
from torch_mccavi.kernels.vector import LogDensity, VectorKernel, nan_share, uniform_like


class Slice(VectorKernel):
    """Slice sampling, which needs no gradient and no step size, and copes with hard constraints.

    A bracket is placed at random along each axis of the learned covariance, and shrunk until every
    chain has a point. Each shrink waits for the device.

    Args:
        *variables: The variables to move; by default all of the factor's.
        scale: A first guess at their standard deviation.
        width: The bracket's width, in learned standard deviations.
        max_shrinks: After so many shrinks, a chain without a point stays where it is.
    """

    def __init__(
        self, *variables: str, scale: float = 1.0, width: float = 8.0, max_shrinks: int = 30
    ) -> None:
        super().__init__(*variables, scale=scale)
        self.width = width
        self.max_shrinks = max_shrinks

    def move(
        self,
        position: Tensor,
        current: Tensor,
        log_density: LogDensity,
        generator: torch.Generator,
        adapt: bool,
    ) -> tuple[Tensor, Tensor, KernelInfo]:
        axes = torch.eye(position.shape[-1], dtype=position.dtype, device=position.device)
        nans, moved = [], []
        for axis in axes:
            direction = self.width * self.geometry.unwhiten(axis.expand_as(position[:1]))
            level = current + torch.log1p(-uniform_like(current, generator))
            left = -uniform_like(current, generator)
            right = left + 1
            searching = torch.ones_like(current, dtype=torch.bool)
            for _ in range(self.max_shrinks):
                offset = torch.lerp(left, right, uniform_like(current, generator)) * searching
                proposal = position + offset.unsqueeze(-1) * direction
                proposed = log_density(proposal)
                nans.append(nan_share(proposed))
                found = searching & (proposed >= level)
                position = torch.where(found.unsqueeze(-1), proposal, position)
                current = torch.where(found, proposed, current)
                searching = searching & ~found
                if not searching.any():
                    break
                left, right = torch.where(offset < 0, offset, left), torch.where(offset < 0, right, offset)
            moved.append((~searching).to(current.dtype).mean())
        return position, current, KernelInfo(torch.stack(moved).mean(), torch.stack(nans).mean())
