"""What MC-CAVI and BBVI share: a Monte Carlo size, averages after burn-in, and a stopping rule."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics, Step
from torch_mccavi.inference.arguments import require_at_least
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.posterior import PosteriorDraws
from torch_mccavi.inference.result import Result
from torch_mccavi.inference.stopping import StoppingRule, Verdict
from torch_mccavi.inference.trainers import checkpoint
from torch_mccavi.inference.trainers.average import RunningAverage
from torch_mccavi.inference.trainers.base import Trainer
from torch_mccavi.inference.trainers.schedules import ABCSchedule, ConstantSchedule, Schedule
from torch_mccavi.inference.trainers.sweep import choose_traced, finite_problems

_FINAL_RULE = StoppingRule(min_iterations=10)  # Judges a fit that had no rule to stop it.


class VariationalTrainer(Trainer):
    def __init__(
        self,
        model: Model,
        *,
        schedule: Schedule | int,
        burn_in: int | None,
        usual_burn_in: int,
        stopping: StoppingRule | None,
        check_every: int | None,
        trace: Sequence[str] | None,
        **options: Any,
    ) -> None:
        if burn_in is None:
            burn_in = schedule.burn_in if isinstance(schedule, ABCSchedule) else usual_burn_in
        if check_every is not None:
            require_at_least(1, check_every=check_every)
        super().__init__(model, burn_in=burn_in, **options)
        self.schedule = ConstantSchedule(schedule) if isinstance(schedule, int) else schedule
        self.stopping = stopping
        self.check_every = check_every
        self._wanted = trace
        self._average = RunningAverage()
        self._converged = torch.zeros(self.model.batch_shape, dtype=torch.bool, device=self.device)

    def _posterior(self, averages: Statistics) -> PosteriorDraws:
        raise NotImplementedError

    def _step(self, iteration: int) -> Step:
        size = self.schedule(iteration)
        require_at_least(1, **{"The Monte Carlo size": size})
        return Step(size, self.generator, iteration < self.burn_in, iteration)

    def _count_iteration(self) -> None:
        """Add the latest statistics to the traces."""
        if self.iteration == 0:
            self._traces = {name: [] for name in self._traced()}
        self._record(self.statistics)
        self.iteration += 1

    @property
    def _check_is_due(self) -> bool:
        return self.check_every is not None and (self.iteration % self.check_every == 0 or self.done)

    def _traced(self) -> list[str]:
        monitored = choose_traced(self.model, self.statistics, (self.stopping or _FINAL_RULE).monitor or ())
        return choose_traced(self.model, self.statistics, self._wanted) + monitored

    def _verdict(self) -> Verdict | None:
        rule = self.stopping or _FINAL_RULE
        if self.iteration - self.burn_in < rule.min_iterations or not self._traces:
            return None
        return rule(self._stacked_traces(self.burn_in), self._average.values, self.model.batch_shape)

    def _has_converged(self) -> bool:
        """Ask the stopping rule. A fit that is still drifting has its burn-in extended."""
        if self.stopping is None or (verdict := self._verdict()) is None:
            return False
        self._converged = self._converged | verdict.converged
        failed = ~finite_problems(self.statistics, self.model.batch_shape)
        if not self.model.batch_shape and verdict.drifting and 2 * self.iteration <= self.max_iterations:
            self.burn_in = min(self.iteration + self.iteration // 4, self.max_iterations // 2)
            self._average = RunningAverage()
        return bool((self._converged | failed).all())

    def _result(self) -> Result:
        averages = {name: value.clone() for name, value in (self._average.values or self.statistics).items()}
        verdict = self._verdict()
        converged = self._converged if verdict is None else self._converged | verdict.converged
        return Result(
            method=self.method,
            posterior=self._posterior(averages),
            statistics=averages,
            traces=self._stacked_traces(),
            converged=converged & finite_problems(averages, self.model.batch_shape),
            iterations=self.iteration,
            burn_in=min(self.burn_in, self.iteration),
            seconds=self.seconds,
            seed=self.seed,
        )

    def _own_state(self) -> dict[str, Tensor]:
        own = {"weight": torch.tensor(self._average.weight), "converged": self._converged}
        return {**own, **checkpoint.prefixed("averages", self._average.values)}

    def _load_own_state(self, state: Mapping[str, Tensor]) -> None:
        self._converged = state["converged"].clone()
        self._average = RunningAverage(checkpoint.section("averages", state), int(state["weight"]))
