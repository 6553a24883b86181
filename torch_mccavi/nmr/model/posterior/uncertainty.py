"""The covariance of the template parameters once the wavelets are free to respond.

Mean-field variances hold the wavelets fixed and are far too small. Integrating them out instead gives the
linear-response covariance of the two sampled blocks.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.posterior.collapsed import Posterior, coefficient_weight, collapsed_step
from torch_mccavi.nmr.model.posterior.curvature import Cholesky, factorise
from torch_mccavi.nmr.model.posterior.shrinkage import neighbourhood_size
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.linearisation import Linearisation

PROBES = 16
"""For Hutchinson's estimate of a diagonal, where a variance is only needed to about a third."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    variance: Tensor  # (B, P), exact for the amounts
    unknown_share: Tensor  # (B, M), the part of each amount's variance that is due to unknown signal
    remaining_step: Tensor  # (B, P), how far a Newton step would still move


@lru_cache(maxsize=4)
def _signs(size: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, size))


def probes(problem: Problem, size: int) -> Tensor:
    """(B, PROBES, size) signs, the same in every fit."""
    return torch.from_numpy(_signs(size)).to(problem.data.device).expand(len(problem.data), -1, -1)


def collapsed_factor(posterior: Posterior, linear: Linearisation, weight: Tensor) -> Cholesky:
    """The posterior precision for a weight on each wavelet coefficient, with the bound left out."""
    weights = torch.stack([weight, torch.zeros_like(weight)], 1)
    return factorise(posterior.problem, linear, weights, posterior.prior.precision)


def probed_variance(posterior: Posterior, factor: Cholesky) -> Tensor:
    """Of every parameter, (B, P), roughly."""
    mean = posterior.prior.mean
    return factor.backward(probes(posterior.problem, mean.shape[1])).square().mean(1).to(mean.dtype)


def _variance(posterior: Posterior, factor: Cholesky) -> Tensor:
    variance = probed_variance(posterior, factor)
    posterior.problem.split(variance)[0].copy_(factor.amount_variance())
    return variance


def noise_only_sd(posterior: Posterior) -> Tensor:
    """The amounts' sd, (B, M), at the prior's mean and with no wavelets."""
    problem = posterior.problem
    weight = problem.noise_sd[:, None].expand_as(problem.data) ** -2
    factor = collapsed_factor(posterior, Linearisation(problem, posterior.prior.mean), weight)
    return factor.amount_variance().sqrt().to(weight.dtype)


def _meier_correction() -> float:
    """Where wavelets are large, each weight is estimated from a few neighbours. This is Meier's (1953) term
    for the variance of a mean with estimated weights."""
    return 4 / neighbourhood_size()


def rough_factor(posterior: Posterior, linear: Linearisation) -> Cholesky:
    """`collapsed_factor` for the weights that the residual gives, at θ = 1."""
    residual = posterior.problem.transform.forward(posterior.problem.data - linear.signal)
    return collapsed_factor(posterior, linear, coefficient_weight(posterior.shrinkage.fixed_point(residual)))


def rough_uncertainty(posterior: Posterior, linear: Linearisation) -> Uncertainty:
    """From one factorisation, with all of each amount's variance put down to unknown signal."""
    variance = _variance(posterior, rough_factor(posterior, linear))
    amounts = posterior.problem.split(variance)[0].mul_(1 + _meier_correction())
    return Uncertainty(variance, torch.ones_like(amounts), torch.zeros_like(variance))


def linear_response(posterior: Posterior, linear: Linearisation, noise_precision: Tensor) -> Uncertainty:
    problem, transform, parameters = posterior.problem, posterior.problem.transform, linear.parameters
    theta, signs = noise_precision[:, None], probes(problem, parameters.shape[1])
    residual = transform.forward(problem.data - linear.signal) * theta.sqrt()
    stepped, factor = collapsed_step(
        posterior, linear, posterior.shrinkage.fixed_point(residual, steps=3), theta
    )
    # The fit has absorbed part of the unknown signal. Its own variance, the leverage, says how much.
    absorbed = theta * transform.forward(linear.push_forward(factor.backward(signs))).square().mean(1)
    weight = coefficient_weight(posterior.shrinkage.fixed_point(residual, absorbed, steps=3))
    del factor  # The largest array of the torch path.
    factor = collapsed_factor(posterior, linear, theta * weight)
    variance = _variance(posterior, factor)
    amounts = problem.split(variance)[0]
    unknown_sd = (theta * weight).sqrt() * (1 - weight)
    unknown = transform.inverse(unknown_sd[:, None] * probes(problem, weight.shape[1]).to(weight.dtype))
    moved = factor.backward(factor.forward(linear.pull_back(unknown)))
    share = (problem.split(moved)[0].square().mean(1).to(amounts.dtype) / amounts).clamp_max(1)
    correction = _meier_correction()
    amounts *= 1 + correction * share
    return Uncertainty(variance, (1 + correction) * share / (1 + correction * share), stepped - parameters)
