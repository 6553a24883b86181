"""Factors whose optimum is a known distribution."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from torch_mccavi.distributions import sample
from torch_mccavi.factors.base import Factor, Statistics, Step, as_float_tensor, first_two_powers, squared


class ClosedFormFactor(Factor):
    """A factor whose optimum is a known distribution. Subclasses define `forward`.

    It publishes `variable` and `variable_squared`. To publish others, override both `expectations`
    and `statistics`.

    Args:
        variable: The name of the variable.
        initial: Its value until the first update. A plain number becomes float64.

    Examples:
        >>> from torch.distributions import Gamma
        >>> class Precision(ClosedFormFactor):
        ...     def forward(self, expected):
        ...         return Gamma(1.5, 1 + expected["mean_squared"] / 2)
        >>> factor = Precision("precision", initial=1.0)
    """

    initial: Tensor

    def __init__(self, variable: str, initial: Tensor | float) -> None:
        super().__init__()
        self.variable = variable
        self.variables = (variable,)
        self.register_buffer("initial", as_float_tensor(initial), persistent=False)

    def forward(self, expected: Statistics) -> Distribution:
        """The optimal distribution of the variable, given the other factors' statistics in `expected`."""
        raise NotImplementedError(f"{type(self).__name__} does not define forward()")

    def expectations(self, distribution: Distribution) -> Statistics:
        """The mean of each statistic under `distribution`."""
        mean = distribution.mean
        return {self.variable: mean, squared(self.variable): distribution.variance + mean.square()}

    def statistics(self, value: Tensor) -> Statistics:
        """The statistics of single draws of the variable, given in `value`."""
        return first_two_powers({self.variable: value})

    def initial_statistics(self) -> Statistics:
        return self.statistics(self.initial)

    def update(self, expected: Statistics, step: Step) -> Statistics:
        return self.expectations(self(expected))

    def draw(self, current: Statistics, step: Step) -> Statistics:
        conditional = self(current)
        shared = step.chains and len(conditional.batch_shape + conditional.event_shape) == self.initial.dim()
        shape = (step.chains or 1,) if shared else ()
        return self.statistics(sample(conditional, shape, generator=step.generator))

    def sample(self, expected: Statistics, count: int, generator: torch.Generator) -> Statistics:
        return {self.variable: sample(self(expected), (count,), generator=generator)}

    def entropy(self, expected: Statistics, draws: Statistics, generator: torch.Generator) -> Tensor | None:
        # From the same draws as the ELBO's log joint, so that their noise cancels.
        value = draws[self.variable]
        return -self(expected).log_prob(value).sum() / len(value)
