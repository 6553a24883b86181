"""Monte Carlo coordinate-ascent variational inference: the paper's Algorithm 1."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.arguments import require_at_least
from torch_mccavi.inference.automatic.model import AutomaticModel
from torch_mccavi.inference.diagnosis import ExactDraws
from torch_mccavi.inference.exact.budget import Watcher
from torch_mccavi.inference.exact.continuation import continue_particles
from torch_mccavi.inference.large.ascent import Ascent
from torch_mccavi.inference.large.posterior import FactorMeans, LargePosterior
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.posterior import (
    ContinuedPosterior,
    MeanFieldPosterior,
    PosteriorDraws,
    UncheckedPosterior,
)
from torch_mccavi.inference.result import Result
from torch_mccavi.inference.stopping import StoppingRule
from torch_mccavi.inference.trainers.callbacks import Callback, deferred_interrupt, run_callbacks
from torch_mccavi.inference.trainers.continuation import continue_factors
from torch_mccavi.inference.trainers.schedules import Schedule
from torch_mccavi.inference.trainers.sweep import Sweeper, initial_statistics
from torch_mccavi.inference.trainers.variational import VariationalTrainer

_LOG = logging.getLogger(__name__)
_DEFAULT_BURN_IN = 20
_SWEEPING_SECONDS, _UNCHECKED_SECONDS = 0.1, 0.4  # Nominal, for particles; the second is for `effort=0`.
_LEAST_ITERATIONS = 4  # Of burn-in, and after it, before a fit may be handed over to the exact joint.


class MCCAVITrainer(VariationalTrainer):
    """Monte Carlo coordinate ascent: update each factor in turn, and average all statistics after burn-in.

    This is Algorithm 1 of Ye, Beskos, De Iorio and Hao (2020). The fit of a `PyroModel` or a
    `LogDensityModel` is then checked on the exact joint; `Result.answered_by` says which method answered.

    Args:
        model: A `Model`, `PyroModel` or `LogDensityModel`.
        schedule: The Monte Carlo size, or a function from the iteration to it. By default the
            model's own. Iterations are weighted by their size in the average.
        max_iterations: The most sweeps over the factors, burn-in included.
        burn_in: By default that of an `ABCSchedule`, else 20 or half of `max_iterations`. A model
            without a batch that is still drifting afterwards has its burn-in extended.
        stopping: By default the model's own rule. None runs exactly `max_iterations`, with the
            burn-in as given.
        check_every: Iterations between checks for NaN and convergence, which wait for the device.
            None never waits: the fit runs to `max_iterations` and is judged once, at the end.
        trace: The statistics whose history is kept; by default the variables of up to 1,000 elements.
            All are averaged regardless.
        callbacks: Called with the trainer after each iteration, and during the check. True stops the fit.
        progress: Show a progress bar.
        seed: Fixes the result. By default one is drawn, and kept in `Result.seed`. Torch's global
            generator is left alone.
        device: Where to move the model's buffers and parameters.
        dtype: The floating type to give them.
        in_place: Train `model` itself and not a copy.
        effort: For a `PyroModel` or `LogDensityModel`, how much work may go into checking the fit
            on the exact joint, as a multiple of the default. 0 is the quick, purely variational fit.

    Raises:
        ModelError: If `model` is not one of the three kinds.
        InputError: If an option is out of range, or `device` is not available.

    Examples:
        >>> from torch_mccavi.models import normal_sample
        >>> model = normal_sample.build_model(normal_sample.simulate())
        >>> result = MCCAVITrainer(model, seed=0).fit()
        >>> bool(result.converged), round(float(result.mean("mean")))
        (True, 10)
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
            elif self._ascent:
                self._ascent.follow_schedule(self.generator)
            self._stopped = self._stopped or self._has_swept_enough()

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
        effort: float = 1.0,
    ) -> None:
        require_at_least(0, effort=effort)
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
        wanted = {*(trace or ()), *((self.stopping and self.stopping.monitor) or ())}
        if self._ascent and not wanted <= self._ascent.plan.rest.layout.shapes.keys():
            self.model.use_chains()  # Only particles give every statistic in each sweep.
        self._sweeper = Sweeper(self.model, checked=check_every is not None)
        self.effort = effort
        self._own_rule = isinstance(stopping, str)
        self._least_burn_in = 0 if burn_in is None and schedule is None else self.burn_in

    def _start(self) -> None:
        self.model.prepare(self.generator)
        self.statistics = initial_statistics(self.model)

    @property
    def _ascent(self) -> Ascent | None:
        return self.model.ascent if isinstance(self.model, AutomaticModel) else None

    @property
    def _check_is_due(self) -> bool:
        """A large model's sweeps are long, and each decides what the next one does."""
        return super()._check_is_due or (self._ascent is not None and self.check_every is not None)

    def _has_converged(self) -> bool:
        if self._ascent is None:
            return super()._has_converged()
        out_of_time = 2 * self.iteration >= self.max_iterations
        return self._ascent.review(self.generator, out_of_time=out_of_time) and self.stopping is not None

    def _has_swept_enough(self) -> bool:
        """Particles stop where the exact joint would answer sooner, unless the user gave a stopping rule."""
        if not (self._own_rule and isinstance(self.model, AutomaticModel)):
            return False
        if (work := self.model.work) <= _SWEEPING_SECONDS:
            return False
        if self.iteration >= max(_LEAST_ITERATIONS, self._least_burn_in):
            self.burn_in = min(self.burn_in, self.iteration)
        averaged = self.iteration - self.burn_in
        if averaged < _LEAST_ITERATIONS or not (self.effort or work > _UNCHECKED_SECONDS):
            return False
        self._sweeper.check(self.statistics)
        if not self.effort and self.stopping:
            traces = self._stacked_traces(self.burn_in)
            self._converged = self.stopping(traces, self._average.values, self.model.batch_shape).converged
        return True

    def _continuation(self, averages: Statistics) -> Callable[..., ExactDraws]:
        model, seed = self.model, (self.seed + 1) % 2**63
        if not isinstance(model, AutomaticModel):
            return partial(continue_factors, model, averages, seed)
        particles = model.particles(self.statistics)
        return partial(continue_particles, model.structure, particles, seed, self.effort or 1.0)

    def _posterior(self, averages: Statistics) -> MeanFieldPosterior:
        kind = UncheckedPosterior if isinstance(self.model, AutomaticModel) else MeanFieldPosterior
        return kind(self.model, averages, self.seed, self.generator.device, self._continuation(averages))

    def _result(self) -> Result:
        if (ascent := self._ascent) is None:
            return super()._result()
        posterior = LargePosterior(self.model, ascent, self.seed)
        return Result(
            method=self.method,
            posterior=posterior,
            statistics=FactorMeans(posterior),
            traces=self._stacked_traces(),
            converged=ascent.settled & (not posterior.problems),
            iterations=self.iteration,
            burn_in=self.iteration - (0 if ascent.progress.searching else ascent.progress.sweeps),
            seconds=self.seconds,
            seed=self.seed,
        )

    def _finish(self, callbacks: Sequence[Callback], clock: float) -> None:
        """A finished fit of an automatic model is checked against the exact joint."""
        result = self._result()
        _LOG.debug("%d sweeps took %.2f s", self.iteration, self.seconds)
        checked = isinstance(self.model, AutomaticModel) and self.effort and not result.converged.is_meta
        if not (checked and (self._stopped or result.converged)):
            self._latest = result
            return
        with deferred_interrupt() as interrupt:
            stopped = False

            def watcher(share: float) -> bool:
                nonlocal stopped
                self.checking, self.seconds = share, time.process_time() - clock
                try:
                    stopped = stopped or run_callbacks(callbacks, self)
                except KeyboardInterrupt:
                    interrupt.set()
                return stopped or interrupt.is_set()

            try:
                result._posterior, problems, cautions = self._checked(result, watcher)
            finally:
                self.checking = None
            result.converged = torch.full_like(result.converged, not (problems or interrupt.is_set()))
            result.seconds = self.seconds = time.process_time() - clock
            self._latest = result
        _LOG.debug("After the check, %s answers, at %.2f s", result.answered_by, self.seconds)
        for message in (*problems, *cautions):
            warnings.warn(message, stacklevel=3)

    def _checked(
        self, result: Result, watcher: Watcher
    ) -> tuple[PosteriorDraws, Sequence[str], Sequence[str]]:
        """What answers in the end, with its problems and cautions."""
        factors = result._posterior
        if isinstance(factors, LargePosterior):
            if (exact := factors.check(self.effort, watcher)) is None:
                return factors, factors.problems, factors.cautions
        else:
            assert isinstance(factors, MeanFieldPosterior)
            exact, factors = factors.continuation(watcher), factors.factors
        return (
            ContinuedPosterior(factors, exact, settled=bool(result.converged)),
            exact.problems,
            exact.cautions,
        )

    def _load_own_state(self, state: Mapping[str, Tensor]) -> None:
        super()._load_own_state(state)
        if isinstance(self.model, AutomaticModel):
            self.statistics = {**self.model.statistics_of_parameters(), **self.statistics}
