"""The covariance of the template parameters once the wavelets are free to respond.

Mean-field variances hold the wavelets fixed and are far too small. Integrating them out instead gives the
linear-response covariance of the two sampled blocks.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.nmr.model.posterior.cholesky import factorise, variances
from torch_mccavi.nmr.model.posterior.collapsed import Posterior, collapsed_step
from torch_mccavi.nmr.model.posterior.newton import Linearisation
from torch_mccavi.nmr.model.posterior.shrinkage import neighbourhood_size

PROBES = 12
LEVERAGE_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Spread:
    variance: Tensor  # (B, P)
    unknown_share: Tensor  # (B, M), the part of each amount's variance that is due to unknown signal
    remaining_step: Tensor  # (B, P), how far a Newton step would still move


def _weight(precision: Tensor) -> Tensor:
    return precision / (1 + precision)


def rough_sd(posterior: Posterior, parameters: Tensor | None) -> Tensor:
    """The amounts' posterior sd, (B, M), to judge convergence by. Without a start, only noise counts."""
    problem = posterior.problem
    if parameters is None:
        linear = Linearisation(problem, posterior.prior.mean)
        weight = problem.noise_sd[:, None].expand_as(problem.data) ** -2
    else:
        linear = Linearisation(problem, parameters)
        weight = _weight(posterior.shrinkage.settle(problem.transform.forward(problem.data - linear.signal)))
    return problem.split(variances(problem, linear.curvature(weight), posterior.prior.precision))[0].sqrt()


def collapsed_spread(posterior: Posterior, parameters: Tensor, noise_precision: Tensor) -> Spread:
    problem, prior, transform = posterior.problem, posterior.prior, posterior.problem.transform
    linear, theta = Linearisation(problem, parameters), noise_precision[:, None]
    residual = transform.forward(problem.data - linear.signal) * theta.sqrt()
    precision = posterior.shrinkage.settle(residual, steps=3)
    remaining = collapsed_step(posterior, linear, precision, theta)[0] - parameters
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (parameters.shape[1], PROBES))
    probes = torch.from_numpy(signs).to(parameters.device)
    factor = factorise(linear.curvature(theta * _weight(precision)), prior.precision)
    for _ in range(LEVERAGE_ROUNDS):
        # The fit has absorbed part of the unknown signal. Its own variance, found by probing, says how much.
        draws = torch.linalg.solve_triangular(factor.mT, probes, upper=True).mT
        absorbed = theta * transform.forward(linear.push_forward(draws)).square().mean(1)
        precision = posterior.shrinkage.settle(residual, absorbed, steps=3)
        factor = factorise(linear.curvature(theta * _weight(precision)), prior.precision)
    covariance = torch.cholesky_inverse(factor)
    variance = covariance.diagonal(dim1=1, dim2=2).to(parameters.dtype).clone()

    # Where wavelets are open, each weight rests on a few neighbours. Meier's (1953) term for a mean with
    # estimated weights applies to that part of the variance.
    moved = transform.forward(linear.push_forward(covariance[:, : problem.metabolites]))
    open_share = (1 - _weight(precision)) ** 2
    estimated = (moved.square() * (theta * _weight(precision) * open_share)[:, None]).sum(2)
    correction = 4 / neighbourhood_size()
    amounts = problem.split(variance)[0]
    amounts += correction * estimated
    return Spread(variance, (1 + correction) * estimated / amounts, remaining)
