"""The template parameters' objective with the wavelets integrated out, and its Gauss-Newton step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mccavi.nmr.model.bases.layout import AREA, SHIFT, STRETCH
from torch_mccavi.nmr.model.posterior import bound
from torch_mccavi.nmr.model.posterior.curvature import Cholesky, factorise
from torch_mccavi.nmr.model.posterior.positions import Positions
from torch_mccavi.nmr.model.posterior.priors import FINE, Prior
from torch_mccavi.nmr.model.posterior.shrinkage import Shrinkage
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.linearisation import Linearisation
from torch_mccavi.nmr.model.signal.templates import add_rows
from torch_mccavi.nmr.settings import ModelSettings

LARGEST_STEP, LARGEST_MOVE = 0.2, 0.7
"""How far the linearisation holds: in a relative size or shape, and in a line's position, in half widths."""
HELD_PRECISION = 1e30
"""Holds a parameter that is at its limit and would cross it, as in an active-set method."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """All that defines the target: every method samples or approximates this."""

    problem: Problem
    constants: ModelSettings
    prior: Prior
    positions: Positions
    shrinkage: Shrinkage
    bound_level: Tensor  # (B, n)
    bound_precision: Tensor  # (B, n), over θ
    template_error: Tensor  # (B, U), as a share of the height


def coefficient_weight(precision: Tensor) -> Tensor:
    """The marginal precision over θ of a residual's coefficient, given its wavelet's prior precision."""
    return precision / (1 + precision)


def _largest_growth(linear: Linearisation, residual: Tensor) -> Tensor:
    """How far each amount may rise: into the residual, and by a share of itself at its neighbours' cost.

    Of two templates on one peak, a step can send one far up and the other far below 0, where it is stopped.
    """
    problem, unit = linear.problem, linear.local[:, :, AREA]
    products = torch.stack(
        [(unit * linear.windows.cut(residual.clamp_min(0))).sum(2), unit.square().sum(2)], 2
    )
    room, size = add_rows(products, problem.owner, problem.metabolites).unbind(2)
    return room / size.clamp_min(1e-30) + LARGEST_STEP * problem.split(linear.parameters)[0]


def collapsed_step(
    posterior: Posterior,
    linear: Linearisation,
    precision: Tensor,
    noise_precision: Tensor | float,
    factor: Cholesky | None = None,
) -> tuple[Tensor, Cholesky]:
    """The new parameters and the curvature, given the coefficients' prior precisions and θ as (B, 1).

    The curvature changes little from one step to the next, so the last step's `factor` may stand in for it.
    """
    problem, prior, parameters = posterior.problem, posterior.prior, linear.parameters
    residual, weight = problem.data - linear.signal, noise_precision * coefficient_weight(precision)
    blur = (posterior.constants.bound_precision / posterior.bound_precision).sqrt()
    bound_gradient, bound_curvature = bound.gradient_and_curvature(
        residual, posterior.bound_level, noise_precision * posterior.bound_precision, blur
    )
    by_signal = problem.transform.inverse(weight * problem.transform.forward(residual)) - bound_gradient
    gradient = linear.pull_back(by_signal[:, None])[:, 0] - prior.precision * (parameters - prior.mean)
    growth = _largest_growth(linear, residual)
    if factor is None:
        held = torch.where(gradient < 0, parameters <= prior.lower, parameters >= prior.upper)
        weights = torch.stack([weight, bound_curvature], 1)
        diagonal = prior.precision.masked_fill(held, HELD_PRECISION)
        # Levenberg's damping. If only the step were cut, a neighbour would still make way for all of it.
        problem.split(diagonal)[0].add_(growth.clamp_min(problem.half_width[:, None]) ** -2)
        factor = factorise(problem, linear, weights, diagonal)
    step = factor.backward(factor.forward(gradient[:, None]))[:, 0]
    amounts, local, common = problem.split(step.nan_to_num(0.0, 0.0, 0.0).to(parameters.dtype))
    amounts = torch.minimum(amounts, growth)
    largest = torch.full_like(local, LARGEST_STEP)
    largest[..., SHIFT] = move = LARGEST_MOVE * problem.split(parameters)[2][:, :1].exp()
    largest[..., STRETCH] = (2 * move / problem.major_lines[..., 1]).clamp_max(LARGEST_STEP)
    common = common / (common[:, :-FINE].abs().amax(1, keepdim=True) / LARGEST_STEP).clamp_min(1)
    return prior.clamp(parameters + problem.join(amounts, local.clamp(-largest, largest), common)), factor
