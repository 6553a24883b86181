"""The interface between a block of variables and the trainers."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

Statistics = Mapping[str, Tensor]
"""Named tensors. All factors of a model publish into, and read from, one namespace."""


def squared(name: str) -> str:
    """The name under which the second moment of `name` is published."""
    return f"{name}_squared"


def first_two_powers(values: Statistics) -> dict[str, Tensor]:
    return {**values, **{squared(name): value.square() for name, value in values.items()}}


def as_float_tensor(value: Tensor | float) -> Tensor:
    """Plain numbers become float64; a floating tensor keeps its dtype."""
    if isinstance(value, Tensor) and value.is_floating_point():
        return value.detach().clone()
    return torch.as_tensor(value, dtype=torch.float64).clone()


class Step(NamedTuple):
    """What a trainer tells a factor about the current iteration."""

    size: int
    """The Monte Carlo size N: how many transitions a sampled factor makes."""
    generator: torch.Generator
    """The source of randomness."""
    burn_in: bool
    """Adaptation is allowed only while this is true."""
    iteration: int = 0
    """Counted from 0."""
    chains: int | None = None
    """Under vectorised MCMC, the length of the leading dimension of every statistic."""


class Factor(nn.Module):
    """One block of a mean-field family. Keep all that changes in buffers, so that checkpoints hold it."""

    variables: tuple[str, ...] = ()
    """The variables that summaries report and `sample` returns."""

    def initial_statistics(self) -> Statistics:
        """What the other factors read before this one's first update."""
        return {}

    def update(self, expected: Statistics, step: Step) -> Statistics:
        """Move to the optimum given the other factors.

        Args:
            expected: The latest expectation of every published statistic.
            step: The Monte Carlo size, the generator and the stage of the fit.

        Returns:
            The expectations of this block's own statistics.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define update()")

    def draw(self, current: Statistics, step: Step) -> Statistics:
        """For MCMC: move given the other factors' current draw.

        Args:
            current: The statistics of every factor's current draw.
            step: The generator, the stage of the fit and the number of chains.

        Returns:
            The statistics of this block's new draw.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define draw(), which MCMC needs")

    def start_chains(self, count: int) -> None:
        """Prepare to run `count` MCMC chains."""

    def check(self, expected: Statistics) -> None:
        """Raise ModelError if something is wrong. Called only where waiting for the device is allowed."""

    def sample(self, expected: Statistics, count: int, generator: torch.Generator) -> Statistics:
        """Draw from the fitted factor.

        Args:
            expected: The fitted expectation of every statistic.
            count: How many draws.
            generator: The source of randomness.

        Returns:
            Each of `variables`, of shape (count, ...).
        """
        if self.variables:
            raise NotImplementedError(f"{type(self).__name__} does not define sample()")
        return {}

    def entropy(self, expected: Statistics, draws: Statistics, generator: torch.Generator) -> Tensor | None:
        """The fitted factor's entropy, or None if it cannot be computed."""
        return None
