"""What every MCMC transition takes and returns."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor, nn

Values = Mapping[str, Tensor]


class Target(NamedTuple):
    """The distribution that a kernel leaves invariant."""

    log_density: Callable[[Values], Tensor]
    """Returns shape (chains, *units). Each unit is accepted or rejected on its own."""
    expected: Values = MappingProxyType({})
    """What the target is conditioned on; Gibbs conditionals read it."""


class ChainState(NamedTuple):
    """Where a batch of chains stands."""

    values: Values
    """Each of shape (chains, *units, ...)."""
    log_density: Tensor | None = None
    """The target at `values`, if it is known."""


class KernelInfo(NamedTuple):
    """Diagnostics of one transition, as shares of all chains and units."""

    acceptance: Tensor | float = 1.0
    """The mean probability of accepting the proposal."""
    nan_share: Tensor | float = 0.0
    """Proposals at which the log-density was NaN. They are rejected."""


class Kernel(nn.Module):
    """The base class of batched MCMC transitions. Subclasses define `forward`.

    Keep what a kernel learns in buffers, so that checkpoints hold it.
    """

    def forward(
        self, state: ChainState, target: Target, generator: torch.Generator, *, adapt: bool = False
    ) -> tuple[ChainState, KernelInfo]:
        """Make one transition that leaves `target` invariant.

        Args:
            state: The chains before the transition.
            target: The log-density, and what it is conditioned on.
            generator: The only source of randomness.
            adapt: Whether the kernel may tune itself, as it may during burn-in.

        Returns:
            The chains after the transition, and its diagnostics.
        """
        raise NotImplementedError


class Cycle(Kernel):
    """Apply kernels in turn, as in Metropolis-within-Gibbs.

    Args:
        *kernels: The kernels, in the order in which they move.

    Examples:
        >>> from torch_mccavi.kernels import AdaptiveMetropolis, Slice
        >>> kernel = Cycle(Slice("scale"), AdaptiveMetropolis("intercept", "slope"))
    """

    def __init__(self, *kernels: Kernel) -> None:
        super().__init__()
        self.kernels = nn.ModuleList(kernels)

    def forward(
        self, state: ChainState, target: Target, generator: torch.Generator, *, adapt: bool = False
    ) -> tuple[ChainState, KernelInfo]:
        acceptance: Tensor | float = 0.0
        nan_share: Tensor | float = 0.0
        for kernel in self.kernels:
            state, info = kernel(state, target, generator, adapt=adapt)
            acceptance, nan_share = acceptance + info.acceptance, nan_share + info.nan_share
        return state, KernelInfo(acceptance / len(self.kernels), nan_share / len(self.kernels))
