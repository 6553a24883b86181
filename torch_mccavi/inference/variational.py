"""What MC-CAVI and BBVI share: a Monte Carlo size, averages after burn-in, and a stopping rule."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics, Step
from torch_mccavi.inference import checkpoint
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.posterior import Posterior
from torch_mccavi.inference.result import Result
from torch_mccavi.inference.schedules import ABCSchedule, ConstantSchedule, Schedule, require_at_least
from torch_mccavi.inference.stopping import StoppingRule, Verdict
from torch_mccavi.inference.sweep import choose_traced, finite_problems
from torch_mccavi.inference.trainer import Trainer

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
        self._averages: dict[str, Tensor] = {}
        self._weight = 0
        self._converged = torch.zeros(self.model.batch_shape, dtype=torch.bool, device=self.device)

    def _advance(self, step: Step) -> None:
        """Bring `statistics` up to date."""
        raise NotImplementedError

    def _check(self) -> None:
        """Raise if the fit has failed."""

    def _posterior(self, averages: Statistics) -> Posterior:
        raise NotImplementedError

    def _iterate(self) -> None:
        size = self.schedule(self.iteration)
        require_at_least(1, **{"The Monte Carlo size": size})
        burn_in = self.iteration < self.burn_in
        self._advance(Step(size, self.generator, burn_in, self.iteration))
        if self.iteration == 0:
            self._traces = {name: [] for name in self._traced()}
        self._record(self.statistics)
        if not burn_in:
            self._accumulate(size)

    def _traced(self) -> list[str]:
        monitored = choose_traced(self.model, self.statistics, (self.stopping or _FINAL_RULE).monitor or ())
        return choose_traced(self.model, self.statistics, self._wanted) + monitored

    def _accumulate(self, size: int) -> None:
        self._weight += size
        for name, value in self.statistics.items():
            if name in self._averages:
                average = self._averages[name]
                average.lerp_(value.to(average.dtype), size / self._weight)
            else:
                self._averages[name] = value.clone() if value.is_floating_point() else value.double()

    def _verdict(self) -> Verdict | None:
        rule = self.stopping or _FINAL_RULE
        if self.iteration - self.burn_in < rule.min_iterations or not self._traces:
            return None
        return rule(self._stacked_traces(self.burn_in), self._averages, self.model.batch_shape)

    def _review(self) -> None:
        if self.check_every is None or (self.iteration % self.check_every and not self.done):
            return
        self._check()
        if self.stopping is None or (verdict := self._verdict()) is None:
            return
        self._converged = self._converged | verdict.converged
        failed = ~finite_problems(self.statistics, self.model.batch_shape)
        self._stopped = bool((self._converged | failed).all())
        if not self.model.batch_shape and verdict.far_off and 2 * self.iteration <= self.max_iterations:
            self.burn_in = min(self.iteration + self.iteration // 4, self.max_iterations // 2)
            self._averages, self._weight = {}, 0

    def _result(self) -> Result:
        averages = {name: value.clone() for name, value in (self._averages or self.statistics).items()}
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
        own = {"weight": torch.tensor(self._weight), "converged": self._converged}
        return {**own, **checkpoint.prefixed("averages", self._averages)}

    def _load_own_state(self, state: Mapping[str, Tensor]) -> None:
        self._weight = int(state["weight"])
        self._converged = state["converged"].clone()
        self._averages = checkpoint.section("averages", state)
