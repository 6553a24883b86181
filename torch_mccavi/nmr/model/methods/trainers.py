"""From a problem to fitted factors or draws, by any of the three methods."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mccavi.inference import ABCSchedule, MCCAVITrainer, MCMCTrainer, Result, StoppingRule
from torch_mccavi.nmr.model.factors import build_model
from torch_mccavi.nmr.model.posterior.collapsed import Posterior
from torch_mccavi.nmr.model.posterior.positions import initial_positions
from torch_mccavi.nmr.model.posterior.priors import initial_prior, paper_prior
from torch_mccavi.nmr.model.posterior.shrinkage import Shrinkage
from torch_mccavi.nmr.model.posterior.template_error import initial_error
from torch_mccavi.nmr.model.posterior.uncertainty import noise_only_sd
from torch_mccavi.nmr.model.search.scan import Scanner
from torch_mccavi.nmr.model.search.start import search
from torch_mccavi.nmr.model.search.trials import lay_trials
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.setup.scanning import PHASES
from torch_mccavi.nmr.settings import ModelSettings

TRACED = ("concentration", "noise_precision")
STOPPING = StoppingRule(rtol=0.0, atol=0.5, min_iterations=4, monitor=("standardised",))
"""The amounts must be steady to within half their posterior sd, which the mean-field sd is far below."""
NUTS_TREE_DEPTH = 6
"""Deeper trees cost more than they gain, since the coordinates are already near a standard normal."""


@dataclass(frozen=True, eq=False)
class Start:
    posterior: Posterior
    parameters: Tensor | None
    """None for the paper's start."""
    amount_sd: Tensor
    """Rough, to judge convergence by."""
    scanner: Scanner | None


def initial_posterior(problem: Problem, settings: ModelSettings) -> Posterior:
    learned = settings.templates == "learned"
    return Posterior(
        problem,
        settings,
        initial_prior(problem) if learned else paper_prior(problem),
        initial_positions(problem),
        Shrinkage(problem, settings.shrinkage_shape, settings.shrinkage_rate, settings.shrinkage == "pooled"),
        torch.full_like(problem.data, settings.bound_level),
        torch.full_like(problem.data, settings.bound_precision),
        initial_error(problem) * learned,
    )


def scanner_for(problem: Problem) -> Scanner:
    return Scanner(problem, lay_trials(problem, problem.layout.arrays["shift_range"], PHASES))


def find_start(problem: Problem, settings: ModelSettings) -> Start:
    posterior = initial_posterior(problem, settings)
    if settings.start == "paper":
        return Start(posterior, None, noise_only_sd(posterior), None)
    scanner = scanner_for(problem)
    return Start(*search(posterior, scanner, learn=settings.templates == "learned"), scanner)


def run_mccavi(start: Start, settings: ModelSettings, seed: int, check_every: int | None = 1) -> Result:
    return MCCAVITrainer(
        build_model(start.posterior, start.parameters, start.amount_sd, accelerate=settings.accelerate),
        schedule=ABCSchedule(
            1 if settings.accelerate else settings.samples,
            settings.burn_in,
            settings.samples,
        ),
        max_iterations=settings.max_iterations,
        stopping=STOPPING,
        check_every=check_every,
        trace=TRACED,
        seed=seed,
        in_place=True,
    ).fit()


def run_mcmc(start: Start, settings: ModelSettings, seed: int) -> Result:
    return MCMCTrainer(
        build_model(start.posterior, start.parameters, start.amount_sd, accelerate=False),
        draws=settings.draws,
        burn_in=settings.draws // 2,
        chains=settings.chains,
        vectorize=False,
        trace=TRACED,
        seed=seed,
        in_place=True,
    ).fit()


def run_nuts(start: Start, settings: ModelSettings, seed: int) -> Result:
    from torch_mccavi.interop import NUTSTrainer  # Importing Pyro takes a second.
    from torch_mccavi.nmr.model.methods.nuts import SmoothPosterior

    assert start.parameters is not None
    target = SmoothPosterior(start.posterior, start.parameters)
    with torch.enable_grad():
        return NUTSTrainer(
            target.log_density,
            target.initial(),
            draws=settings.draws,
            burn_in=settings.draws // 2,
            chains=settings.chains,
            adapt_mass=False,
            max_tree_depth=NUTS_TREE_DEPTH,
            transform=target.constrain,
            seed=seed,
        ).fit()
