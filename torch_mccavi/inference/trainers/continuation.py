"""Draws from the exact joint of a model with hand-written factors, by MCMC from where MC-CAVI ended."""

import torch

from torch_mccavi.errors import ModelError
from torch_mccavi.factors import Statistics
from torch_mccavi.inference.diagnosis import ExactDraws
from torch_mccavi.inference.mixing import judge_mixing
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.sizes import KEPT_ELEMENTS
from torch_mccavi.inference.trainers.mcmc import MCMCTrainer

_BURN_IN = 30
_FIRST_DRAWS, _MOST_DRAWS = 100, 3200  # For each chain.
_LEAST_CHAINS, _MOST_CHAINS = 4, 64
_ELEMENTS_AN_ITERATION = 20_000
_WANTED_ESS = 1500


class _Gibbs(MCMCTrainer):
    def start_at(self, means: Statistics) -> None:
        """The sampled factors keep their chains, and the others are first drawn given these means."""
        self._begin_at(means)

    @torch.no_grad()
    def run_until(self, iterations: int) -> Statistics:
        """Returns the traces, and spares the diagnostics of a whole result."""
        self.max_iterations = iterations
        self._run(self._iterations((), clock=0.0))
        return self._stacked_traces()


def continue_factors(model: Model, expected: Statistics, seed: int) -> ExactDraws:
    """Raises ModelError if some factor cannot be drawn from given the others."""
    try:
        return _continue(model, expected, seed, vectorize=True)
    except (ModelError, TypeError):  # MC-CAVI never asked the factors to broadcast over chains.
        return _continue(model, expected, seed, vectorize=False)


def _continue(model: Model, expected: Statistics, seed: int, *, vectorize: bool) -> ExactDraws:
    size = max(1, sum(expected[name].numel() for name in model.variables if name in expected))
    chains = _LEAST_CHAINS
    if vectorize:
        chains = min(max(_ELEMENTS_AN_ITERATION // size, _LEAST_CHAINS), _MOST_CHAINS)
    most = min(_MOST_DRAWS, KEPT_ELEMENTS // (size * chains))
    trainer = _Gibbs(model, burn_in=_BURN_IN, chains=chains, vectorize=vectorize, seed=seed)
    trainer.start_at(expected)
    length = _FIRST_DRAWS
    while True:
        traces = trainer.run_until(_BURN_IN + length)
        if missing := [name for name in model.variables if name not in traces]:
            raise ModelError(f"no factor publishes '{missing[0]}'")
        first = max(_BURN_IN, trainer.iteration // 5)
        draws = {name: trace[first:].transpose(0, 1) for name, trace in traces.items()}
        mixing = judge_mixing(draws)
        if (mixing.mixed and mixing.ess >= _WANTED_ESS) or 2 * length > most:
            problems = [] if mixing.mixed else [f"{mixing.complaint()}; run MCMCTrainer for longer"]
            return ExactDraws(draws, mixing, problems)
        length *= 2
