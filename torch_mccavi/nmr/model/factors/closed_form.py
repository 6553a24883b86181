"""The two closed-form blocks: the wavelets' precisions ψ and the noise precision θ."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma

from torch_mccavi.factors import ClosedFormFactor, Statistics
from torch_mccavi.nmr.model.posterior.collapsed import Posterior

NOISE_SHAPE, NOISE_RATE = 1e-9, 1e-6
"""The paper's a and e."""


def _wavelet_squares(expected: Statistics) -> Tensor:
    return expected["wavelet"].square() + expected["wavelet_variance"]


class ShrinkageFactor(ClosedFormFactor):
    def __init__(self, posterior: Posterior) -> None:
        super().__init__("psi", torch.ones_like(posterior.problem.data))
        self.variables = ()
        self.shrinkage = posterior.shrinkage

    def forward(self, expected: Statistics) -> Gamma:
        rate = self.shrinkage.posterior_rate(
            expected["noise_precision"][:, None] * _wavelet_squares(expected)
        )
        return Gamma(torch.full_like(rate, self.shrinkage.shape), rate, validate_args=False)

    def statistics(self, value: Tensor) -> Statistics:
        return {"shrinkage": self.shrinkage.precision(value)}

    def expectations(self, distribution: Distribution) -> Statistics:
        return self.statistics(distribution.mean)


class NoiseFactor(ClosedFormFactor):
    def __init__(self, posterior: Posterior, initial: Tensor) -> None:
        super().__init__("noise_precision", initial)
        self.posterior = posterior

    def forward(self, expected: Statistics) -> Gamma:
        problem = self.posterior.problem
        misfit = problem.transform.forward(problem.data - expected["signal"]) - expected["wavelet"]
        squares = (
            misfit.square()
            + expected["wavelet_variance"]
            + expected["shrinkage"] * _wavelet_squares(expected)
        )
        rate = (NOISE_RATE + squares.sum(1) + expected["signal_spread"] + expected["bound_gap"]) / 2
        # The data, the coefficients and the bounds each bring half a power of θ a point.
        return Gamma(torch.full_like(rate, NOISE_SHAPE + 1.5 * misfit.shape[1]), rate, validate_args=False)
