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
    values: Values
    """Each of shape (chains, *units, ...)."""
    log_density: Tensor | None = None
    """The target at `values`, if it is known."""


class KernelInfo(NamedTuple):
    """Diagnostics of one transition, as shares of all chains and units."""

    acceptance: Tensor | float = 1.0
    nan_share: Tensor | float = 0.0
    """Proposals at which the log-density was NaN. They are rejected."""


class Kernel(nn.Module):
    """A batched MCMC transition. What it learns while `adapt` is true is kept in buffers."""

    def forward(
        self, state: ChainState, target: Target, generator: torch.Generator, *, adapt: bool = False
    ) -> tuple[ChainState, KernelInfo]:
        raise NotImplementedError


class Cycle(Kernel):
    """Apply kernels in turn, as in Metropolis-within-Gibbs."""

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
