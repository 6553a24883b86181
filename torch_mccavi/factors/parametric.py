"""Factors of a chosen family, whose parameters BBVI learns."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torch_mccavi.distributions import sample
from torch_mccavi.factors.base import Statistics


class ParametricFactor(nn.Module):
    """A factor of a chosen family, whose parameters BBVI learns.

    For one variable, define `distribution`. For several, define `sample` and `forward`.

    Args:
        *variables: The names of its variables.
    """

    unconstrained = False
    """Whether draws are in the log joint's unconstrained coordinates."""

    def __init__(self, *variables: str) -> None:
        super().__init__()
        self.variables = variables

    def distribution(self) -> Distribution:
        """The variable's distribution, built from the module's parameters."""
        raise NotImplementedError(f"{type(self).__name__} does not define distribution()")

    def sample(self, count: int, generator: torch.Generator) -> Statistics:
        """`count` draws of each variable, of shape (count, ...), with randomness from `generator`."""
        return {self.variables[0]: sample(self.distribution(), (count,), generator=generator)}

    def forward(self, values: Statistics) -> Tensor:
        """The log-density of the one draw in `values`: a scalar, or one value for each independent unit."""
        return self.distribution().log_prob(values[self.variables[0]])
