"""The search for a start: assign peaks on a grid, polish, and repeat with what was learned."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.nmr.model.bases.layout import SHIFT
from torch_mccavi.nmr.model.posterior.collapsed import Posterior, collapsed_step
from torch_mccavi.nmr.model.posterior.priors import Prior, learn_spreads, with_shift_prior
from torch_mccavi.nmr.model.posterior.template_error import allow_for_error, learn_error, sharp_misfit
from torch_mccavi.nmr.model.posterior.uncertainty import probes
from torch_mccavi.nmr.model.search.assignment import assign
from torch_mccavi.nmr.model.search.scan import Scanner
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.linearisation import Linearisation
from torch_mccavi.nmr.model.signal.templates import multiplet_curves

CAUTION = 2.5
"""The search divides the data's weight by this, or it takes unknown peaks for signs of bent templates."""


class Pass(NamedTuple):
    rounds: int
    """Of assignment."""
    steps: int
    """Of Gauss-Newton."""
    try_shapes: bool = False


PASSES = (Pass(3, 4), Pass(2, 2, try_shapes=True), Pass(2, 10))
"""Each scans with a better line shape, and with less of the other metabolites' misfit in the way. The last
also learns the spreads and the template error, which would otherwise excuse a wrong assignment."""
COHORT_PASSES = (Pass(3, 2), Pass(2, 6, try_shapes=True))
"""A cohort has already placed the multiplets and shaped them."""


def polish(
    posterior: Posterior, parameters: Tensor, steps: int, learn: bool = False
) -> tuple[Posterior, Tensor]:
    """Reweighted Gauss-Newton. Each curvature, with the error and spreads behind it, serves for two steps."""
    problem, factor, previous = posterior.problem, None, parameters
    for step in range(steps):
        linear = Linearisation(problem, parameters)
        if (steps - step) % 2 == 0 or factor is None:
            if learn:
                posterior, typical = learn_error(posterior, linear)
                if factor is not None:
                    variance = CAUTION * factor.backward(probes(problem, parameters.shape[1])).square().mean(
                        1
                    )
                    prior = learn_spreads(
                        problem,
                        posterior.prior,
                        parameters,
                        variance.to(parameters.dtype),
                        typical,
                        posterior.template_error,
                    )
                    posterior = replace(posterior, prior=prior)
            posterior, factor = allow_for_error(posterior, linear), None
        precision = posterior.shrinkage.settle(problem.transform.forward(problem.data - linear.signal))
        cautious = replace(
            posterior, prior=replace(posterior.prior, precision=CAUTION * posterior.prior.precision)
        )
        stepped, new_factor = collapsed_step(cautious, linear, precision, 1.0, factor)
        # An old curvature knows nothing of a bound that has just been met, and could throw a step far out.
        reach = torch.inf if factor is None else (parameters - previous).abs()
        previous, parameters, factor = (
            parameters,
            stepped.clamp(parameters - reach, parameters + reach),
            new_factor,
        )
        del new_factor  # The largest array of the torch path.
    return posterior, parameters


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


def _without_unknown_peaks(problem: Problem, prior: Prior) -> Prior:
    """A cohort's unknown peaks wait for the second pass, so that the listed compounds choose first."""
    upper = prior.upper.clone()
    problem.split(upper)[0].masked_fill_(problem.recurring, 0.0)
    return replace(prior, upper=upper)


def search(posterior: Posterior, scanner: Scanner, learn: bool) -> tuple[Posterior, Tensor]:
    """The start, and the posterior with the bound and, if `learn`, the spreads that go with it."""
    problem, parameters = posterior.problem, posterior.prior.mean
    passes = COHORT_PASSES if all(problem.layout.with_cohort) else PASSES
    upper, posterior = (
        posterior.prior.upper,
        replace(posterior, prior=_without_unknown_peaks(problem, posterior.prior)),
    )
    for turn, (rounds, steps, try_shapes) in enumerate(passes, 1):
        if turn > 1:
            posterior = _follow_cohort(posterior, parameters)
        parameters = assign(posterior, scanner, parameters, rounds, try_shapes=learn and try_shapes)
        posterior = _follow_cohort(posterior, parameters)
        posterior, parameters = polish(posterior, parameters, steps, learn=learn and turn == len(passes))
        posterior = replace(posterior, prior=replace(posterior.prior, upper=upper))
    return posterior, parameters
