"""The search for a start: assign peaks on a grid, refine by Gauss-Newton, and do both again."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_mccavi.nmr.model.bases.layout import SHIFT
from torch_mccavi.nmr.model.posterior.collapsed import Posterior, collapsed_step
from torch_mccavi.nmr.model.posterior.curvature import Cholesky
from torch_mccavi.nmr.model.posterior.positions import OUTLIER_SHARE
from torch_mccavi.nmr.model.posterior.priors import learn_spreads, with_shift_prior
from torch_mccavi.nmr.model.posterior.template_error import allow_for_error, learn_error, sharp_misfit
from torch_mccavi.nmr.model.posterior.uncertainty import probed_variance, rough_factor
from torch_mccavi.nmr.model.search.assignment import assign
from torch_mccavi.nmr.model.search.scan import Scanner
from torch_mccavi.nmr.model.signal.linearisation import Linearisation
from torch_mccavi.nmr.model.signal.templates import multiplet_curves

TEMPERATURE = 2.5
"""The search tempers the likelihood, or it would bend the templates to fit unknown peaks."""
ROUNDS, STEPS = (4, 3), (2, 10)
"""Of assignment and of Gauss-Newton, in each of the two passes. The second has a better line shape. Only it
learns the spreads and the template error, which would otherwise excuse a wrong assignment."""
COHORT_STEPS = 6
"""In the second pass. A cohort has already placed the multiplets and shaped them."""


def _learn(posterior: Posterior, linear: Linearisation, factor: Cholesky | None) -> Posterior:
    posterior, typical = learn_error(posterior, linear)
    if factor is None:
        return posterior
    variance = TEMPERATURE * probed_variance(posterior, factor)
    prior = learn_spreads(
        posterior.problem, posterior.prior, linear.parameters, variance, typical, posterior.template_error
    )
    return replace(posterior, prior=prior)


def gauss_newton(
    posterior: Posterior, parameters: Tensor, steps: int, learn: bool
) -> tuple[Posterior, Tensor, Linearisation]:
    """Iteratively reweighted steps, and where the last began.

    Each curvature, with the error and spreads behind it, serves for two steps.
    """
    problem, factor, previous = posterior.problem, None, parameters
    for step in range(steps):
        linear = Linearisation(problem, parameters)
        if step % 2 == 0:
            posterior = allow_for_error(_learn(posterior, linear, factor) if learn else posterior, linear)
            prior, factor = posterior.prior, None  # The factor is the largest array of the torch path.
            tempered = replace(posterior, prior=replace(prior, precision=TEMPERATURE * prior.precision))
        precision = posterior.shrinkage.fixed_point(problem.transform.forward(problem.data - linear.signal))
        stepped, factor = collapsed_step(tempered, linear, precision, 1.0, factor)
        if step % 2:  # An old curvature knows nothing of a bound just met. A step that turns back bisects.
            last = parameters - previous
            stepped = stepped.clamp(*torch.stack([parameters - last / 2, parameters + last]).aminmax(dim=0))
        previous, parameters = parameters, stepped
    return posterior, parameters, linear


def _follow_cohort(posterior: Posterior, parameters: Tensor) -> Posterior:
    """Expect each multiplet where the cohort does, given how the others have moved in this spectrum."""
    problem = posterior.problem
    if not any(problem.layout.with_cohort):
        return posterior
    _, local, common = problem.split(parameters)
    size, misfit = sharp_misfit(problem, *multiplet_curves(problem, parameters))
    variance = (2 * common[:, :1]).exp() * (misfit.square() / 4 + size**-2)
    positions = posterior.positions.given(local[..., SHIFT], variance)
    prior = with_shift_prior(
        problem, posterior.prior, positions.mean, positions.variance_at(local[..., SHIFT])
    )
    return replace(posterior, positions=positions, prior=prior)


def search(posterior: Posterior, scanner: Scanner, learn: bool) -> tuple[Posterior, Tensor, Tensor]:
    """The posterior, with its bound and, if `learn`, its spreads; the start; and the amounts' rough sds."""
    problem, prior = posterior.problem, posterior.prior
    # A cohort's unknown peaks wait for the second pass, so that the listed compounds choose first.
    upper = prior.upper.clone()
    problem.split(upper)[0].masked_fill_(problem.recurring, 0.0)
    posterior = replace(posterior, prior=replace(prior, upper=upper))
    # So do its outliers: most of the shifts that the library allows are then not worth a scan.
    parameters = assign(
        posterior, scanner, prior.mean, ROUNDS[0], try_shapes=False, least_prior=OUTLIER_SHARE
    )
    posterior = _follow_cohort(posterior, parameters)
    posterior, parameters = gauss_newton(posterior, parameters, STEPS[0], learn=False)[:2]

    posterior = replace(posterior, prior=replace(posterior.prior, upper=prior.upper))
    posterior = _follow_cohort(posterior, parameters)
    parameters = assign(posterior, scanner, parameters, ROUNDS[1], try_shapes=learn)
    steps = COHORT_STEPS if all(problem.layout.with_cohort) else STEPS[1]
    posterior = _follow_cohort(posterior, parameters)
    posterior, parameters, linear = gauss_newton(posterior, parameters, steps, learn)
    return (
        posterior,
        parameters,
        rough_factor(posterior, linear).amount_variance().sqrt().to(parameters.dtype),
    )
