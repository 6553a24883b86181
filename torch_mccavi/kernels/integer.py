"""Metropolis for integer variables."""

import math

import torch
from torch import Tensor

from torch_mccavi.kernels.base import KernelInfo
from torch_mccavi.kernels.vector import (
    LogDensity,
    VectorKernel,
    accept_or_reject,
    nan_share,
    normal_like,
    uniform_like,
)

_MAX_ELEMENTS = 16
_FEW_VALUES = 10


class IntegerMetropolis(VectorKernel):
    """Metropolis for integers: moves one element at a time, by a random walk or a uniform jump.

    The integers are held in a floating tensor. A transition visits up to 16 elements of each unit.

    Args:
        variable: The name of the variable.
        low: Its smallest value. Jumps are proposed only if both bounds are finite.
        high: Its largest value. The log-density must still be -inf outside the bounds.
    """

    def __init__(self, variable: str, low: float = -math.inf, high: float = math.inf) -> None:
        super().__init__(variable)
        self.low, self.high = low, high

    def move(
        self,
        position: Tensor,
        current: Tensor,
        log_density: LogDensity,
        generator: torch.Generator,
        adapt: bool,
    ) -> tuple[Tensor, Tensor, KernelInfo]:
        elements = torch.arange(position.shape[-1], device=position.device)
        order = torch.randperm(len(elements), device=position.device, generator=generator)
        acceptance, nans = [], []
        for element in order[:_MAX_ELEMENTS]:
            proposal = torch.where(elements == element, self._propose(position, generator), position)
            proposed = log_density(proposal)
            position, current, probability = accept_or_reject(
                (position, current), (proposal, proposed), proposed - current, generator
            )
            acceptance.append(probability.mean())
            nans.append(nan_share(proposed))
        return position, current, KernelInfo(torch.stack(acceptance).mean(), torch.stack(nans).mean())

    def _propose(self, position: Tensor, generator: torch.Generator) -> Tensor:
        spread = self.geometry.root.norm(dim=-1) if self.geometry.dense else self.geometry.root
        step = 2 * spread.clamp(min=0.5) * normal_like(position, generator)
        walk = position + step.sign() * step.abs().ceil()
        count = self.high - self.low + 1
        if math.isinf(count):
            return walk
        jump = self.low + (count * uniform_like(position, generator)).floor()
        return (
            jump if count <= _FEW_VALUES else torch.where(uniform_like(position, generator) < 0.3, jump, walk)
        )
