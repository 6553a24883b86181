"""Exact draws from a full conditional."""

from collections.abc import Callable

import torch
from torch.distributions import Distribution

from torch_mccavi.distributions import sample
from torch_mccavi.kernels.base import ChainState, Kernel, KernelInfo, Target, Values


class Gibbs(Kernel):
    """Redraw one variable from its full conditional distribution.

    Args:
        variable: The name of the variable.
        conditional: `conditional(values, expected)` returns that distribution, given the block's current
            values, chains first, and the other factors' statistics.
    """

    def __init__(self, variable: str, conditional: Callable[[Values, Values], Distribution]) -> None:
        super().__init__()
        self.variable = variable
        self.conditional = conditional

    def forward(
        self, state: ChainState, target: Target, generator: torch.Generator, *, adapt: bool = False
    ) -> tuple[ChainState, KernelInfo]:
        conditional = self.conditional(state.values, target.expected)
        current = state.values[self.variable]
        batch_shape = current.shape[: current.dim() - len(conditional.event_shape)]
        if conditional.batch_shape != batch_shape:
            conditional = conditional.expand(batch_shape)
        return ChainState(
            {**state.values, self.variable: sample(conditional, generator=generator)}
        ), KernelInfo()
