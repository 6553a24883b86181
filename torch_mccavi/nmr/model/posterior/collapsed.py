"""The template parameters' objective with the wavelets integrated out, and its Newton step."""

from dataclasses import dataclass

from torch import Tensor

from torch_mccavi.nmr.model.posterior import bound
from torch_mccavi.nmr.model.posterior.newton import Linearisation, newton_step
from torch_mccavi.nmr.model.posterior.priors import Prior
from torch_mccavi.nmr.model.posterior.shrinkage import Shrinkage
from torch_mccavi.nmr.model.setup.problem import Problem


@dataclass(frozen=True, eq=False)
class Posterior:
    """All that defines the target: every method samples or approximates this."""

    problem: Problem
    prior: Prior
    shrinkage: Shrinkage
    bound_level: Tensor  # (B, n)
    bound_precision: float


def collapsed_step(
    posterior: Posterior, linear: Linearisation, precision: Tensor, noise_precision: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The new parameters and the curvature, given the coefficients' prior precisions and θ as (B, 1)."""
    problem = posterior.problem
    residual = problem.data - linear.signal
    weight = noise_precision * precision / (1 + precision)
    force, stiffness = bound.push(
        residual, posterior.bound_level, noise_precision * posterior.bound_precision
    )
    force = problem.transform.inverse(weight * problem.transform.forward(residual)) - force
    curvature = linear.curvature(weight, stiffness)
    return newton_step(
        problem, posterior.prior, linear.parameters, linear.pull_back(force), curvature
    ), curvature
