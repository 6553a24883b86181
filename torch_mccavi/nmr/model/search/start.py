"""The search for a start: assign peaks on a grid, polish, and repeat with what was learned."""

from dataclasses import replace

from torch import Tensor

from torch_mccavi.nmr.model.posterior.bound import local_floor
from torch_mccavi.nmr.model.posterior.cholesky import variances
from torch_mccavi.nmr.model.posterior.collapsed import Posterior, collapsed_step
from torch_mccavi.nmr.model.posterior.newton import Linearisation
from torch_mccavi.nmr.model.posterior.priors import learn_spreads
from torch_mccavi.nmr.model.search.assignment import assign, crossover, swapped
from torch_mccavi.nmr.model.search.scan import Scanner

CAUTION = 2.0
"""The search divides the data's weight by this, or it takes unknown peaks for signs of bent templates."""
PASSES = ((5, 6), (3, 4))
"""Rounds of assignment, then Newton steps. The second pass only corrects the first, so it needs fewer."""


def polish(
    posterior: Posterior, parameters: Tensor, steps: int, level: float, learn: bool = False
) -> tuple[Posterior, Tensor]:
    """Reweighted Gauss-Newton, after setting the bound `level` from the local baseline."""
    problem = posterior.problem
    for step in range(steps):
        linear, prior = Linearisation(problem, parameters), posterior.prior
        if step == 0:
            posterior = replace(posterior, bound_level=level + local_floor(problem.data, linear.signal))
        precision = posterior.shrinkage.settle(problem.transform.forward(problem.data - linear.signal))
        cautious = replace(posterior, prior=replace(prior, precision=CAUTION * prior.precision))
        parameters, curvature = collapsed_step(cautious, linear, precision, 1.0)
        if learn:
            variance = variances(problem, curvature / CAUTION, prior.precision)
            posterior = replace(posterior, prior=learn_spreads(problem, prior, parameters, variance))
    return posterior, parameters


def search(posterior: Posterior, scanner: Scanner, level: float, learn: bool) -> tuple[Posterior, Tensor]:
    """The start, and the posterior with the bound and, if `learn`, the spreads that go with it."""
    prior = posterior.prior
    parameters = prior.mean
    # Each pass scans with a better line shape, and with less of the other metabolites' misfit in the way.
    for rounds, steps in PASSES:
        parameters = assign(prior, scanner, parameters, rounds)
        posterior, parameters = polish(posterior, parameters, steps, level)
    _, rival = polish(posterior, swapped(posterior.problem, prior, parameters), 4, level)
    parameters = assign(prior, scanner, crossover(posterior, parameters, rival), 3)
    posterior, parameters = polish(posterior, parameters, 3, level)
    return polish(posterior, parameters, 8, level, learn=learn)
