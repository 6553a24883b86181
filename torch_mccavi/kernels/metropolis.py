"""Metropolis-Hastings kernels."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_mccavi.distributions import sample
from torch_mccavi.kernels.adaptation import StepSize
from torch_mccavi.kernels.base import ChainState, Kernel, KernelInfo, Target, Values
from torch_mccavi.kernels.vector import (
    LogDensity,
    VectorKernel,
    accept_or_reject,
    nan_share,
    normal_like,
    pack,
    uniform_like,
)


class AdaptiveMetropolis(VectorKernel):
    """A Gaussian random walk that learns its covariance and step during burn-in.

    Args:
        *variables: The variables to move; by default all of the factor's.
        scale: A first guess at their standard deviation.
        acceptance: The acceptance rate to aim at; by default 0.45 in one dimension and 0.23 in many.
    """

    def __init__(self, *variables: str, scale: float = 1.0, acceptance: float | None = None) -> None:
        super().__init__(*variables, scale=scale)
        self.acceptance = acceptance
        self.step_size = StepSize()

    def move(
        self,
        position: Tensor,
        current: Tensor,
        log_density: LogDensity,
        generator: torch.Generator,
        adapt: bool,
    ) -> tuple[Tensor, Tensor, KernelInfo]:
        size = position.shape[-1]
        step = self.step_size(current, 2.38 / math.sqrt(size))
        proposal = position + step * self.geometry.unwhiten(normal_like(position, generator))
        proposed = log_density(proposal)
        position, current, probability = accept_or_reject(
            (position, current), (proposal, proposed), proposed - current, generator
        )
        if adapt:
            self.step_size.update(probability, self.acceptance or 0.23 + 0.22 / size)
        return position, current, KernelInfo(probability.mean(), nan_share(proposed))


class IndependenceMetropolis(VectorKernel):
    """Proposes from a Student t fitted to the chains during burn-in.

    In a few dimensions one evaluation gives a nearly independent draw. Cycle it with a random
    walk, which finds the target in the first place.

    Args:
        *variables: The variables to move; by default all of the factor's.
        scale: A first guess at their standard deviation.
    """

    _DEGREES = 6

    def move(
        self,
        position: Tensor,
        current: Tensor,
        log_density: LogDensity,
        generator: torch.Generator,
        adapt: bool,
    ) -> tuple[Tensor, Tensor, KernelInfo]:
        uniforms = uniform_like(current.expand(self._DEGREES // 2, *current.shape), generator)
        chi_squared = -2 * (1 - uniforms).prod(0).log().unsqueeze(-1)
        white = normal_like(position, generator) * (self._DEGREES / chi_squared).sqrt()
        proposal = self.geometry.mean + self.geometry.unwhiten(white)
        proposed = log_density(proposal)
        hastings = self._log_proposal(self.geometry.whiten(position - self.geometry.mean))
        log_ratio = proposed - current + hastings - self._log_proposal(white)
        position, current, probability = accept_or_reject(
            (position, current), (proposal, proposed), log_ratio, generator
        )
        return position, current, KernelInfo(probability.mean(), nan_share(proposed))

    def _log_proposal(self, white: Tensor) -> Tensor:
        return -0.5 * (self._DEGREES + white.shape[-1]) * torch.log1p(white.square().sum(-1) / self._DEGREES)


class MetropolisHastings(Kernel):
    """Metropolis-Hastings with a proposal of your own, which may be asymmetric.

    Args:
        variable: The name of the variable.
        proposal: `proposal(values, expected)` returns the distribution of its next value, given the
            block's current values, chains first, and the other factors' statistics.
    """

    def __init__(self, variable: str, proposal: Callable[[Values, Values], Distribution]) -> None:
        super().__init__()
        self.variable = variable
        self.proposal = proposal

    def forward(
        self, state: ChainState, target: Target, generator: torch.Generator, *, adapt: bool = False
    ) -> tuple[ChainState, KernelInfo]:
        current = target.log_density(state.values) if state.log_density is None else state.log_density
        old = state.values[self.variable]
        outward = self.proposal(state.values, target.expected)
        outward = outward.expand(old.shape[: old.dim() - len(outward.event_shape)])
        new = sample(outward, generator=generator)
        moved = {**state.values, self.variable: new}
        proposed = target.log_density(moved)
        hastings = self.proposal(moved, target.expected).log_prob(old) - outward.log_prob(new)
        position, current, probability = accept_or_reject(
            (pack({"": old}, current.shape), current),
            (pack({"": new}, current.shape), proposed),
            proposed - current + hastings.reshape(*current.shape, -1).sum(-1),
            generator,
        )
        values = {**state.values, self.variable: position.reshape(old.shape)}
        return ChainState(values, current), KernelInfo(probability.mean(), nan_share(proposed))
