"""Monte Carlo coordinate-ascent variational inference: the paper's Algorithm 1."""

from collections.abc import Iterator, Sequence
from typing import Literal

import torch

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.posterior import MeanFieldPosterior
from torch_mccavi.inference.stopping import StoppingRule
from torch_mccavi.inference.trainers.callbacks import Callback
from torch_mccavi.inference.trainers.schedules import Schedule
from torch_mccavi.inference.trainers.sweep import Sweeper, initial_statistics
from torch_mccavi.inference.trainers.variational import VariationalTrainer

_DEFAULT_BURN_IN = 20


class MCCAVITrainer(VariationalTrainer):
    """Update each factor in turn, and average all statistics after burn-in.

    Args:
        schedule: The Monte Carlo size, or a function from the iteration to it. By default the
            model's own. Iterations are weighted by their size in the average.
        burn_in: By default that of an `ABCSchedule`, else 20 or half of `max_iterations`. A model
            without a batch that is still drifting afterwards has its burn-in extended.
        stopping: By default the model's own rule. None runs exactly `max_iterations`, with the
            burn-in as given.
        check_every: Iterations between checks for NaN and convergence, which wait for the device.
            None never waits: the fit runs to `max_iterations` and is judged once, at the end.
        trace: The statistics whose history is kept; by default the variables of modest size.
        in_place: Train `model` itself and not a copy.
    """

    method = "mccavi"

    def _run(self, iterations: Iterator[int]) -> None:
        """Algorithm 1. `statistics` holds the expectations that the factors read of each other."""
        for step in map(self._step, iterations):
            # Sweep: q_i ∝ exp E_{-i} log p, in closed form or by `step.size` (the paper's N) MCMC steps.
            for name, factor in self._sweeper.factors:
                self.statistics.update(self._sweeper.visit(name, factor, self.statistics, step))

            # Average: Monte Carlo noise keeps the iterates moving about the fixed point.
            if not step.burn_in:
                self._average.add(self.statistics, weight=step.size)
            self._count_iteration()

            # Stop: once that average is steady and precise.
            if self._check_is_due:
                self._sweeper.check(self.statistics)
                self._stopped = self._has_converged()

    def __init__(
        self,
        model: Model,
        *,
        schedule: Schedule | int | None = None,
        max_iterations: int = 1000,
        burn_in: int | None = None,
        stopping: StoppingRule | Literal["auto"] | None = "auto",
        check_every: int | None = 10,
        trace: Sequence[str] | None = None,
        callbacks: Sequence[Callback] = (),
        progress: bool = False,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        in_place: bool = False,
    ) -> None:
        super().__init__(
            model,
            schedule=getattr(model, "monte_carlo_size", 1) if schedule is None else schedule,
            max_iterations=max_iterations,
            burn_in=burn_in,
            usual_burn_in=min(_DEFAULT_BURN_IN, max_iterations // 2),
            stopping=getattr(model, "stopping", None) if isinstance(stopping, str) else stopping,
            check_every=check_every,
            trace=trace,
            seed=seed,
            device=device,
            dtype=dtype,
            callbacks=callbacks,
            progress=progress,
            in_place=in_place,
        )
        self._sweeper = Sweeper(self.model, checked=check_every is not None)

    def _start(self) -> None:
        self.model.prepare(self.generator)
        self.statistics = initial_statistics(self.model)

    def _posterior(self, averages: Statistics) -> MeanFieldPosterior:
        return MeanFieldPosterior(self.model, averages, self.seed, self.generator.device)
