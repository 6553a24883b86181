"""The search for a start: assign peaks on a grid, polish, and repeat with what was learned."""

from dataclasses import replace

from torch import Tensor

from torch_mccavi.nmr.model.posterior.collapsed import Posterior, collapsed_step
from torch_mccavi.nmr.model.posterior.priors import learn_spreads
from torch_mccavi.nmr.model.posterior.template_error import allow_for_error, learn_error
from torch_mccavi.nmr.model.posterior.uncertainty import probes
from torch_mccavi.nmr.model.search.assignment import assign, crossover, swapped
from torch_mccavi.nmr.model.search.scan import Scanner
from torch_mccavi.nmr.model.signal.linearisation import Linearisation

CAUTION = 2.0
"""The search divides the data's weight by this, or it takes unknown peaks for signs of bent templates."""
PASSES = ((5, 5), (2, 3), (2, 7))
"""Rounds of assignment, then Newton steps. The second pass only corrects the first, so it needs fewer."""


def polish(
    posterior: Posterior, parameters: Tensor, steps: int, learn: bool = False
) -> tuple[Posterior, Tensor]:
    """Reweighted Gauss-Newton."""
    problem = posterior.problem
    signs = probes(problem, parameters.shape[1]) if learn else None
    for _ in range(steps):
        linear, prior = Linearisation(problem, parameters), posterior.prior
        if learn:
            posterior, typical = learn_error(posterior, linear)
        posterior = allow_for_error(posterior, linear)
        precision = posterior.shrinkage.settle(problem.transform.forward(problem.data - linear.signal))
        cautious = replace(posterior, prior=replace(prior, precision=CAUTION * prior.precision))
        parameters, factor = collapsed_step(cautious, linear, precision, 1.0)
        if signs is not None:
            variance = CAUTION * factor.backward(signs).square().mean(1).to(parameters.dtype)
            posterior = replace(posterior, prior=learn_spreads(problem, prior, parameters, variance, typical))
        del factor  # The largest array of the torch path.
    return posterior, parameters


def search(posterior: Posterior, scanner: Scanner, learn: bool) -> tuple[Posterior, Tensor]:
    """The start, and the posterior with the bound and, if `learn`, the spreads that go with it."""
    parameters = posterior.prior.mean
    # Each pass scans with a better line shape, and with less of the other metabolites' misfit in the way.
    for turn, (rounds, steps) in enumerate(PASSES):
        parameters = assign(
            posterior, scanner, parameters, rounds, try_patterns=learn and turn in PATTERN_TURNS
        )
        posterior, parameters = polish(posterior, parameters, steps, learn=learn and turn >= LEARN_FROM)
        if turn == 1 and SWAP_STEPS:
            _, rival = polish(posterior, swapped(posterior.problem, posterior.prior, parameters), SWAP_STEPS)
            parameters = crossover(posterior, parameters, rival)
    return posterior, parameters


SWAP_STEPS, LEARN_FROM, PATTERN_TURNS = 4, 2, (0, 1)
