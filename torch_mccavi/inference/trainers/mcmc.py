"""Metropolis-within-Gibbs on the factors that MC-CAVI uses."""

import copy
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torch_mccavi.errors import InputError, ModelError
from torch_mccavi.factors import ClosedFormFactor, Factor, SampledFactor, Statistics, Step
from torch_mccavi.inference.arguments import require_at_least
from torch_mccavi.inference.model import Model, errors_named_for
from torch_mccavi.inference.posterior import ChainPosterior
from torch_mccavi.inference.result import Result
from torch_mccavi.inference.trainers import checkpoint
from torch_mccavi.inference.trainers.base import Trainer
from torch_mccavi.inference.trainers.callbacks import Callback
from torch_mccavi.inference.trainers.sweep import Sweeper, choose_traced, initial_statistics


class MCMCTrainer(Trainer):
    """Metropolis-within-Gibbs: each factor reads the others' current draws in place of expectations.

    Args:
        model: A `Model`, `PyroModel` or `LogDensityModel`.
        draws: Iterations after burn-in, for each chain.
        burn_in: Iterations in which the kernels adapt, and whose draws are not used.
        chains: How many chains.
        vectorize: Give every statistic a leading dimension of chains, over which the factors must
            broadcast. If false, each chain runs on its own copy of the model.
        check_every: Iterations between checks for NaN, which wait for the device. None never waits.
        trace: The statistics whose draws are kept; by default the variables. All are averaged.
        callbacks: Called with the trainer after each iteration. True stops the fit.
        progress: Show a progress bar.
        seed: Fixes the result. By default one is drawn, and kept in `Result.seed`.
        device: Where to move the model's buffers and parameters.
        dtype: The floating type to give them.
        in_place: Run `model` itself and not a copy.

    Raises:
        ModelError: If `model` is not one of the three kinds.
        InputError: If an option is out of range, or `device` is not available.
    """

    method = "mcmc"

    def __init__(
        self,
        model: Model,
        *,
        draws: int = 1000,
        burn_in: int = 500,
        chains: int = 4,
        vectorize: bool = True,
        check_every: int | None = 50,
        trace: Sequence[str] | None = None,
        callbacks: Sequence[Callback] = (),
        progress: bool = False,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        in_place: bool = False,
    ) -> None:
        require_at_least(1, draws=draws, chains=chains, check_every=1 if check_every is None else check_every)
        super().__init__(
            model,
            max_iterations=burn_in + draws,
            burn_in=burn_in,
            seed=seed,
            device=device,
            dtype=dtype,
            callbacks=callbacks,
            progress=progress,
            in_place=in_place,
        )
        self.chains = chains
        self.vectorize = vectorize
        self.check_every = check_every
        self._wanted = trace
        self.model.use_chains()
        for _, factor in self.model.named_factors():
            factor.start_chains(chains if vectorize else 1)
        models = [self.model, *(copy.deepcopy(self.model) for _ in range(0 if vectorize else chains - 1))]
        self._sweepers = [Sweeper(each, checked=check_every is not None) for each in models]
        self._current: list[dict[str, Tensor]] = []
        self._averages: dict[str, Tensor] = {}

    def _start(self) -> None:
        for sweeper in self._sweepers:
            sweeper.model.prepare(self.generator)
        self._begin_at({})

    def _begin_at(self, given: Statistics) -> None:
        """Start from the factors' initial statistics, except where other values are `given`."""
        self._current = [
            {name: given.get(name, value) for name, value in initial_statistics(sweeper.model).items()}
            for sweeper in self._sweepers
        ]
        if self.vectorize:
            self._current = [{name: x.expand(self.chains, *x.shape) for name, x in self._current[0].items()}]

    def _run(self, iterations: Iterator[int]) -> None:
        for _ in iterations:
            self._draw()
            self.iteration += 1
            self._check()

    def _draw(self) -> None:
        burn_in = self.iteration < self.burn_in
        step = Step(1, self.generator, burn_in, self.iteration, self.chains if self.vectorize else None)
        for sweeper, current in zip(self._sweepers, self._current, strict=True):
            for name, factor in sweeper.factors:
                current.update(sweeper.visit(name, factor, current, step, draw=True))
        first = self._current[0]
        self.statistics = (
            first
            if self.vectorize
            else {name: torch.stack([each[name] for each in self._current]) for name in first}
        )
        if self.iteration == 0:
            wanted = self._wanted or [name for name in self.model.variables if name in first] or None
            self._traces = {name: [] for name in choose_traced(self.model, first, wanted)}
        self._record(self.statistics)
        if not burn_in:
            for name, value in self.statistics.items():
                value = value if value.is_floating_point() else value.double()
                earlier = self._averages.get(name, value)
                self._averages[name] = torch.lerp(earlier, value, 1 / (self.iteration - self.burn_in + 1))

    def _check(self) -> None:
        if self.check_every is None:
            return
        if self.iteration == 2 and self.vectorize and self.chains > 1:
            for name, factor in self.model.named_factors():
                with errors_named_for(name):
                    _check_chains_apart(factor, self.statistics)
        if self.iteration % self.check_every == 0 or self.done:
            for sweeper, current in zip(self._sweepers, self._current, strict=True):
                sweeper.check(current)

    def _result(self) -> Result:
        traces = self._stacked_traces()
        burn_in = self.burn_in if self.iteration > self.burn_in else self.iteration // 2
        posterior = ChainPosterior(
            self.model, {name: trace[burn_in:].transpose(0, 1) for name, trace in traces.items()}
        )
        return Result(
            method=self.method,
            posterior=posterior,
            statistics={
                name: x.double().mean(0).to(x.dtype)
                for name, x in (self._averages or self.statistics).items()
            },
            traces=traces,
            converged=posterior.mixed(self.model.batch_shape) & (self.iteration > self.burn_in),
            iterations=self.iteration,
            burn_in=burn_in,
            seconds=self.seconds,
            seed=self.seed,
        )

    def _own_state(self) -> dict[str, Tensor]:
        state = checkpoint.prefixed("averages", self._averages)
        for index, sweeper in enumerate(self._sweepers[1:]):
            state |= checkpoint.prefixed(f"copy{index}", sweeper.model.state_dict())
        return state

    def _load_own_state(self, state: Mapping[str, Tensor]) -> None:
        self._averages = checkpoint.section("averages", state)
        if any(len(value) != self.chains for value in self.statistics.values()):
            raise InputError(
                f"The checkpoint is of another model, or of another number of chains than {self.chains}"
            )
        for index, sweeper in enumerate(self._sweepers[1:]):
            sweeper.model.adopt_layout(checkpoint.section(f"copy{index}", state))
            checkpoint.load_module(sweeper.model, checkpoint.section(f"copy{index}", state), self.device)
        self._current = (
            [self.statistics]
            if self.vectorize
            else [
                {name: value[chain] for name, value in self.statistics.items()}
                for chain in range(self.chains)
            ]
        )


def _check_chains_apart(factor: Factor, current: Statistics) -> None:
    """A factor that sums over the chains' dimension would give wrong draws and no error."""
    first_only = {name: value[:1].expand_as(value) for name, value in current.items()}
    if isinstance(factor, ClosedFormFactor):
        value = current.get(factor.variable, factor.initial)
        together = factor(current).log_prob(value)
        alone = factor({name: each[0] for name, each in current.items()}).log_prob(value)
    elif isinstance(factor, SampledFactor) and factor.has_log_density:
        together, alone = (factor.log_density(factor.state, given) for given in (current, first_only))
    else:
        return
    if together.shape != alone.shape or not torch.allclose(together[0], alone[0], rtol=1e-3, atol=1e-3):
        raise ModelError(
            "it mixes up the chains, which are the first dimension of every statistic under MCMC; "
            "reduce over trailing dimensions only, as in sum(-1), or pass vectorize=False"
        )
