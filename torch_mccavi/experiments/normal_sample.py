"""The paper's Example 1: exact CAVI against MC-CAVI, the A-B-C table, and time against N."""

import statistics
from dataclasses import dataclass

import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_mccavi.errors import InputError
from torch_mccavi.experiments.config import Request
from torch_mccavi.experiments.data import read_column
from torch_mccavi.experiments.output import ExperimentOutput, summarise
from torch_mccavi.inference import (
    ABCSchedule,
    BBVITrainer,
    MCCAVITrainer,
    MCMCTrainer,
    Model,
    Result,
    StoppingRule,
)
from torch_mccavi.inference.arguments import require_at_least
from torch_mccavi.models import normal_sample

METHODS = ("cavi", "mccavi", "mcmc", "bbvi", "nuts")

_MAX_SIZE = 1_000_000
_MAX_MONTE_CARLO_SIZE = 10_000_000
_TIMING_ITERATIONS = 5000


@dataclass(frozen=True)
class Settings:
    size: int = 1000
    iterations: int = 100
    schedule: tuple[int, ...] = (10, 10, 1000)
    table_schedules: tuple[tuple[int, ...], ...] = ()
    timing_sizes: tuple[int, ...] = ()
    timing_repeats: int = 30
    timing_tolerance: float = 1e-3

    def __post_init__(self) -> None:
        require_at_least(1, iterations=self.iterations, timing_repeats=self.timing_repeats)
        if not 2 <= self.size <= _MAX_SIZE:
            raise InputError(f"size must be between 2 and {_MAX_SIZE:,}")
        if not self.timing_tolerance > 0:
            raise InputError("timing_tolerance must be positive")
        for schedule in (self.schedule, *self.table_schedules):
            if len(schedule) != 3 or not 0 <= schedule[1] < self.iterations:
                raise InputError(f"a schedule is [A, B, C], with B below iterations, not {list(schedule)}")
        sizes = [size for schedule in (self.schedule, *self.table_schedules) for size in schedule[::2]]
        if not all(1 <= size <= _MAX_MONTE_CARLO_SIZE for size in (*sizes, *self.timing_sizes)):
            raise InputError(f"Monte Carlo sizes must be between 1 and {_MAX_MONTE_CARLO_SIZE:,}")


def _exact(x: Tensor) -> Result:
    rule = StoppingRule(tolerance=1e-4, min_iterations=4)
    model = normal_sample.build_model(x, exact=True)
    return MCCAVITrainer(model, burn_in=3, stopping=rule, check_every=1, seed=0).fit()


def _scheduled(model: Model, schedule: tuple[int, ...], request: Request) -> Result:
    iterations = request.settings.iterations
    return MCCAVITrainer(
        model, schedule=ABCSchedule(*schedule), max_iterations=iterations, stopping=None, seed=request.seed
    ).fit()


def _fit(method: str, x: Tensor, request: Request) -> Result:
    model = normal_sample.build_model(x)
    if method == "cavi":
        return _exact(x)
    if method == "mccavi":
        return _scheduled(model, request.settings.schedule, request)
    if method == "nuts":
        from torch_mccavi.interop import NUTSTrainer

        return NUTSTrainer(model, seed=request.seed).fit()
    return (MCMCTrainer if method == "mcmc" else BBVITrainer)(model, seed=request.seed).fit()


def _time_against_size(model: Model, exact: float, request: Request) -> pd.DataFrame:
    """The paper's rule: stop once the mean of the trace's second half is close to the exact value."""
    settings: Settings = request.settings

    def time_once(size: int, seed: int) -> Result:
        trace: list[float] = []

        def close_enough(trainer: MCCAVITrainer) -> bool:
            trace.append(float(trainer.statistics["precision"]))
            return abs(statistics.fmean(trace[len(trace) // 2 :]) / exact - 1) < settings.timing_tolerance

        return MCCAVITrainer(
            model,
            schedule=size,
            max_iterations=_TIMING_ITERATIONS,
            stopping=None,
            callbacks=[close_enough],
            seed=seed,
        ).fit()

    rows = []
    for size in settings.timing_sizes:
        fits = [time_once(size, request.seed + repeat) for repeat in range(settings.timing_repeats)]
        steady = MCCAVITrainer(
            model, schedule=size, max_iterations=200, stopping=None, seed=request.seed
        ).fit()
        rows.append(
            {
                "monte_carlo_size": size,
                "variance": float(steady.traces["precision"][steady.burn_in :].var()),
                "iterations": statistics.fmean(fit.iterations for fit in fits),
                "seconds": statistics.fmean(fit.seconds for fit in fits),
            }
        )
    return pd.DataFrame(rows)


def _plot_schedules(fits: dict[str, Result], exact: float) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    panel = figure.subplots()
    for label, fit in fits.items():
        # The first iteration starts from a mean of zero, and is far off the scale.
        panel.plot(
            torch.arange(2, fit.iterations + 1), fit.traces["precision"][1:], linewidth=0.9, label=label
        )
    panel.axhline(exact, color="black", linestyle="--", linewidth=0.8, label="exact CAVI")
    panel.set(xlabel="iteration", ylabel="estimate of E(precision)")
    panel.legend(title="A-B-C", fontsize="small")
    return figure


def _plot_timing(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    labels = {
        "variance": "variance of the estimate of E(precision)",
        "monte_carlo_size": "Monte Carlo size N",
    }
    for panel, (column, label) in zip(figure.subplots(1, 2, sharey=True), labels.items(), strict=True):
        panel.semilogx(table[column], 1000 * table["seconds"], marker="o")
        panel.set(xlabel=label)
    figure.axes[0].set(ylabel="mean time to converge (ms)", ylim=(0, None))
    return figure


def run(request: Request) -> ExperimentOutput:
    settings: Settings = request.settings
    if request.data is None:
        x = normal_sample.simulate(settings.size, seed=request.seed)
    else:
        x = read_column(request.data, "x", limit=_MAX_SIZE)
    results = {method: _fit(method, x, request) for method in request.methods}
    figures = {f"traces_{method}": result.plot_traces() for method, result in results.items()}
    tables = {}
    model, exact = normal_sample.build_model(x), float(_exact(x).mean("precision"))
    if "mccavi" in results and settings.table_schedules:
        fits = {
            "-".join(map(str, each)): _scheduled(model, each, request) for each in settings.table_schedules
        }
        tables["schedules"] = pd.DataFrame(
            {
                "schedule": label,
                "seconds": fit.seconds,
                "precision": float(fit.mean("precision")),
                "exact": exact,
            }
            for label, fit in fits.items()
        )
        figures["schedules"] = _plot_schedules(fits, exact)
    if "mccavi" in results and settings.timing_sizes:
        tables["time_against_size"] = _time_against_size(model, exact, request)
        figures["time_against_size"] = _plot_timing(tables["time_against_size"])
    return ExperimentOutput(summarise(results, ["mean", "precision"]), figures, tables)
