"""The covariance of the template parameters once the wavelets are free to respond.

Mean-field variances hold the wavelets fixed and are far too small. Integrating them out instead gives the
linear-response covariance of the two sampled blocks.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.nmr.model.posterior.collapsed import Posterior, coefficient_weight, collapsed_step
from torch_mccavi.nmr.model.posterior.curvature import Cholesky, factorise
from torch_mccavi.nmr.model.posterior.shrinkage import neighbourhood_size
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.linearisation import Linearisation

PROBES = 16
"""Random vectors that stand in for a whole inverse, where a variance is only needed to about a third."""
LEVERAGE_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Spread:
    variance: Tensor  # (B, P), exact for the amounts
    unknown_share: Tensor  # (B, M), the part of each amount's variance that is due to unknown signal
    remaining_step: Tensor  # (B, P), how far a Newton step would still move


def probes(problem: Problem, size: int) -> Tensor:
    """(B, PROBES, size) signs, the same in every fit."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, size))
    return torch.from_numpy(signs).to(problem.data.device).expand(len(problem.data), -1, -1)


def collapsed_factor(posterior: Posterior, linear: Linearisation, weight: Tensor) -> Cholesky:
    """The posterior precision for a weight on each wavelet coefficient, with the bound left out."""
    weights = torch.stack([weight, torch.zeros_like(weight)], 1)
    return factorise(posterior.problem, linear, weights, posterior.prior.precision)


def _variance(posterior: Posterior, factor: Cholesky) -> Tensor:
    mean = posterior.prior.mean
    variance = factor.backward(probes(posterior.problem, mean.shape[1])).square().mean(1).to(mean.dtype)
    posterior.problem.split(variance)[0].copy_(factor.amount_variance())
    return variance


def _settled_factor(posterior: Posterior, linear: Linearisation) -> Cholesky:
    residual = posterior.problem.transform.forward(posterior.problem.data - linear.signal)
    return collapsed_factor(posterior, linear, coefficient_weight(posterior.shrinkage.settle(residual)))


def rough_sd(posterior: Posterior, parameters: Tensor | None) -> Tensor:
    """The amounts' posterior sd, (B, M), to judge convergence by. Without a start, only noise counts."""
    problem = posterior.problem
    if parameters is None:
        weight = problem.noise_sd[:, None].expand_as(problem.data) ** -2
        factor = collapsed_factor(posterior, Linearisation(problem, posterior.prior.mean), weight)
    else:
        factor = _settled_factor(posterior, Linearisation(problem, parameters))
    return factor.amount_variance().sqrt().to(problem.data.dtype)


def rough_spread(posterior: Posterior, linear: Linearisation) -> Spread:
    """From one factorisation, with all of each amount's variance put down to unknown signal."""
    variance = _variance(posterior, _settled_factor(posterior, linear))
    amounts = posterior.problem.split(variance)[0].mul_(1 + _meier_correction())
    return Spread(variance, torch.ones_like(amounts), torch.zeros_like(variance))


def _meier_correction() -> float:
    """Where wavelets are open, each weight rests on a few neighbours. This is Meier's (1953) term for the
    variance of a mean with estimated weights."""
    return 4 / neighbourhood_size()


def collapsed_spread(posterior: Posterior, linear: Linearisation, noise_precision: Tensor) -> Spread:
    problem, transform, parameters = posterior.problem, posterior.problem.transform, linear.parameters
    theta, signs = noise_precision[:, None], probes(problem, parameters.shape[1])
    residual = transform.forward(problem.data - linear.signal) * theta.sqrt()
    precision = posterior.shrinkage.settle(residual, steps=3)
    stepped, factor = collapsed_step(posterior, linear, precision, theta)
    for _ in range(LEVERAGE_ROUNDS):
        # The fit has absorbed part of the unknown signal. Its own variance, found by probing, says how much.
        absorbed = theta * transform.forward(linear.push_forward(factor.backward(signs))).square().mean(1)
        weight = coefficient_weight(posterior.shrinkage.settle(residual, absorbed, steps=3))
        del factor  # The largest array of the torch path.
        factor = collapsed_factor(posterior, linear, theta * weight)
    variance = _variance(posterior, factor)
    amounts = problem.split(variance)[0]
    unknown = ((theta * weight).sqrt() * (1 - weight))[:, None] * probes(problem, weight.shape[1]).to(
        weight.dtype
    )
    moved = factor.backward(factor.forward(linear.pull_back(transform.inverse(unknown))))
    share = (problem.split(moved)[0].square().mean(1).to(amounts.dtype) / amounts).clamp_max(1)
    correction = _meier_correction()
    amounts *= 1 + correction * share
    return Spread(variance, (1 + correction) * share / (1 + correction * share), stepped - parameters)
