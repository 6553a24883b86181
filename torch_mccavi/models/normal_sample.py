"""The paper's Example 1: a normal sample of unknown `mean` (ϑ) and `precision` (τ).

x ~ Normal(mean, variance 1 / precision)
mean ~ Normal(0, variance 1 / precision)
precision ~ Gamma(1, 1)
"""

import torch
from torch import Tensor
from torch.distributions import Gamma, Normal, constraints

from torch_mccavi.distributions import sample
from torch_mccavi.factors import ClosedFormFactor, SampledFactor, Statistics, Step
from torch_mccavi.inference import LogJoint, Model
from torch_mccavi.kernels import Gibbs
from torch_mccavi.models.observations import as_observations

__all__ = ["build_model", "simulate"]

_CHAINS = 100


def simulate(size: int = 1000, *, seed: int = 0) -> Tensor:
    """Data for the paper's Example 1.

    Args:
        size: The number of observations.
        seed: Fixes the draws.

    Returns:
        Normal draws of mean 10 and variance 100, in float64.
    """
    return 10 + 10 * torch.randn(size, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


class _Mean(ClosedFormFactor):
    centre: Tensor

    def __init__(self, x: Tensor) -> None:
        super().__init__("mean", x.new_zeros(()))
        self.weight = len(x) + 1
        self.register_buffer("centre", x.sum() / self.weight)

    def forward(self, expected: Statistics) -> Normal:
        return Normal(self.centre, (self.weight * expected["precision"]).rsqrt(), validate_args=False)


class _Precision(ClosedFormFactor):
    total: Tensor
    squares: Tensor

    def __init__(self, x: Tensor) -> None:
        super().__init__("precision", x.new_ones(()))
        self.size = len(x)
        self.register_buffer("total", x.sum())
        self.register_buffer("squares", x.square().sum())

    def forward(self, expected: Statistics) -> Gamma:
        spread = (self.size + 1) * expected["mean_squared"] - 2 * self.total * expected["mean"] + self.squares
        return Gamma((self.size + 3) / 2, 1 + spread / 2, validate_args=False)


class _SampledPrecision(SampledFactor):
    """The same factor, treated as if its mean could only be had from draws."""

    def __init__(self, x: Tensor) -> None:
        super().__init__({"precision": x.new_ones(())}, chains=_CHAINS)
        self.optimum = _Precision(x)
        self.kernel = Gibbs("precision", self._conditional)

    def _conditional(self, state: Statistics, expected: Statistics) -> Gamma:
        return self.optimum(expected)

    def update(self, expected: Statistics, step: Step) -> Statistics:
        # Gibbs draws of a lone variable are independent, so all N are made at once.
        draws = sample(self.optimum(expected), (step.size,), generator=step.generator)
        return {name: value.mean() for name, value in self.statistics({"precision": draws}).items()}

    def log_density(self, state: Statistics, expected: Statistics) -> Tensor:
        return self.optimum(expected).log_prob(state["precision"])


def build_model(x: Tensor, *, exact: bool = False) -> Model:
    """The paper's Example 1: a normal sample of unknown `mean` and `precision`.

    Args:
        x: The observations, as a vector.
        exact: Make both factors closed-form, so that the trainer runs plain CAVI.

    Returns:
        The two factors, with the log joint that BBVI, NUTS and the ELBO need.

    Raises:
        InputError: If `x` is not a vector of at least 2 finite numbers.
    """
    x = as_observations(x)

    def log_density(values: Statistics) -> Statistics:
        mean, precision = values["mean"], values["precision"]
        return {
            "precision": -precision,
            "mean": Normal(0.0, precision.rsqrt()).log_prob(mean),
            "x": Normal(mean, precision.rsqrt()).log_prob(x),
        }

    start = {"precision": x.new_ones(()), "mean": x.new_zeros(())}
    return Model(
        {"precision": _Precision(x) if exact else _SampledPrecision(x), "mean": _Mean(x)},
        log_joint=LogJoint(log_density, start, {"precision": constraints.positive}),
    )
