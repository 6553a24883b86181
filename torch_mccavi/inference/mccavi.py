"""Monte Carlo coordinate-ascent variational inference: the paper's Algorithm 1."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torch_mccavi.factors import Step
from torch_mccavi.inference import checkpoint
from torch_mccavi.inference.callbacks import Callback
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.posterior import MeanFieldPosterior
from torch_mccavi.inference.result import Result
from torch_mccavi.inference.schedules import ABCSchedule, ConstantSchedule, Schedule, require_at_least
from torch_mccavi.inference.stopping import StoppingRule, Verdict
from torch_mccavi.inference.sweep import Sweeper, choose_traced, finite_problems, initial_statistics
from torch_mccavi.inference.trainer import Trainer

_DEFAULT_BURN_IN = 20
_DEFAULT_RULE = StoppingRule()


class MCCAVITrainer(Trainer):
    """Update each factor in turn, and average all statistics after burn-in.

    Args:
        schedule: The Monte Carlo size, or a function from the iteration to it. By default the
            model's own. Iterations are weighted by their size in the average.
        burn_in: By default that of an `ABCSchedule`, else 20 or half of `max_iterations`. A model
            without a batch that is still drifting afterwards has its burn-in extended.
        stopping: None runs exactly `max_iterations`, with the burn-in as given.
        check_every: Iterations between checks for NaN and convergence, which wait for the device.
            None never waits: the fit runs to `max_iterations` and is judged once, at the end.
        trace: The statistics whose history is kept; by default the variables of modest size.
        in_place: Train `model` itself and not a copy.
    """

    method = "mccavi"

    def __init__(
        self,
        model: Model,
        *,
        schedule: Schedule | int | None = None,
        max_iterations: int = 1000,
        burn_in: int | None = None,
        stopping: StoppingRule | None = _DEFAULT_RULE,
        check_every: int | None = 10,
        trace: Sequence[str] | None = None,
        callbacks: Sequence[Callback] = (),
        progress: bool = False,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        in_place: bool = False,
    ) -> None:
        if burn_in is None:
            usual = min(_DEFAULT_BURN_IN, max_iterations // 2)
            burn_in = schedule.burn_in if isinstance(schedule, ABCSchedule) else usual
        if check_every is not None:
            require_at_least(1, check_every=check_every)
        super().__init__(
            model,
            max_iterations=max_iterations,
            burn_in=burn_in,
            seed=seed,
            device=device,
            dtype=dtype,
            callbacks=callbacks,
            progress=progress,
            in_place=in_place,
        )
        schedule = model.monte_carlo_size if schedule is None else schedule
        self.schedule = ConstantSchedule(schedule) if isinstance(schedule, int) else schedule
        self.stopping = stopping
        self.check_every = check_every
        self._wanted = trace
        self._sweeper = Sweeper(self.model, checked=check_every is not None)
        self._averages: dict[str, Tensor] = {}
        self._weight = 0
        self._converged = torch.zeros(self.model.batch_shape, dtype=torch.bool, device=self.device)

    def _start(self) -> None:
        self.model.prepare(self.generator)
        self.statistics = initial_statistics(self.model)

    def _iterate(self) -> None:
        size = self.schedule(self.iteration)
        require_at_least(1, **{"The Monte Carlo size": size})
        burn_in = self.iteration < self.burn_in
        self._sweeper.sweep(self.statistics, Step(size, self.generator, burn_in, self.iteration))
        if self.iteration == 0:
            monitored = choose_traced(
                self.model, self.statistics, (self.stopping or _DEFAULT_RULE).monitor or ()
            )
            traced = choose_traced(self.model, self.statistics, self._wanted) + monitored
            self._traces = {name: [] for name in traced}
        self._record(self.statistics)
        if not burn_in:
            self._accumulate(size)

    def _accumulate(self, size: int) -> None:
        self._weight += size
        for name, value in self.statistics.items():
            if name in self._averages:
                average = self._averages[name]
                average.lerp_(value.to(average.dtype), size / self._weight)
            else:
                self._averages[name] = value.clone() if value.is_floating_point() else value.double()

    def _verdict(self) -> Verdict | None:
        rule = self.stopping or _DEFAULT_RULE
        if self.iteration - self.burn_in < rule.min_iterations or not self._traces:
            return None
        return rule(self._stacked_traces(self.burn_in), self._averages, self.model.batch_shape)

    def _review(self) -> None:
        if self.check_every is None or (self.iteration % self.check_every and not self.done):
            return
        self._sweeper.check(self.statistics)
        if self.stopping is None or (verdict := self._verdict()) is None:
            return
        self._converged = self._converged | verdict.converged
        failed = ~finite_problems(self.statistics, self.model.batch_shape)
        self._stopped = bool((self._converged | failed).all())
        if not self.model.batch_shape and verdict.drifting and 2 * self.iteration <= self.max_iterations:
            self.burn_in = min(self.iteration + self.iteration // 4, self.max_iterations // 2)
            self._averages, self._weight = {}, 0

    def _result(self) -> Result:
        averages = {name: value.clone() for name, value in (self._averages or self.statistics).items()}
        verdict = self._verdict()
        converged = self._converged if verdict is None else self._converged | verdict.converged
        return Result(
            method=self.method,
            posterior=MeanFieldPosterior(self.model, averages, self.seed, self.generator.device),
            statistics=averages,
            traces=self._stacked_traces(),
            converged=converged & finite_problems(averages, self.model.batch_shape),
            iterations=self.iteration,
            burn_in=min(self.burn_in, self.iteration),
            seconds=self.seconds,
            seed=self.seed,
        )

    def _own_state(self) -> dict[str, Tensor]:
        own = {"weight": torch.tensor(self._weight), "converged": self._converged}
        return {**own, **checkpoint.prefixed("averages", self._averages)}

    def _load_own_state(self, state: Mapping[str, Tensor]) -> None:
        self._weight = int(state["weight"])
        self._converged = state["converged"].clone()
        self._averages = checkpoint.section("averages", state)
