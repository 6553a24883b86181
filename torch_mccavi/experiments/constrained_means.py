"""The paper's Example 2: MC-CAVI, MCMC, BBVI and NUTS, each given the same CPU time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torch_mccavi.errors import InputError
from torch_mccavi.experiments.config import Request
from torch_mccavi.experiments.data import read_column
from torch_mccavi.experiments.output import ExperimentOutput, summarise
from torch_mccavi.inference import BBVITrainer, MCCAVITrainer, MCMCTrainer, Result, TimeLimit
from torch_mccavi.inference.arguments import require_at_least
from torch_mccavi.inference.trainers.base import Trainer
from torch_mccavi.inference.trainers.callbacks import Callback
from torch_mccavi.models import constrained_means

METHODS = ("mccavi", "mcmc", "bbvi", "nuts")

_PARAMETERS = ["offset", "precision"]
_NAMES = {"mccavi": "MC-CAVI", "mcmc": "MCMC", "bbvi": "BBVI", "nuts": "NUTS"}
_MAX_SIZE = 5000
_KEPT_ITERATIONS = 1000


@dataclass(frozen=True)
class BurnIn:
    """In iterations."""

    mccavi: int = 150
    mcmc: int = 1250
    bbvi: int = 500
    nuts: int = 150

    def __post_init__(self) -> None:
        require_at_least(0, **vars(self))


@dataclass(frozen=True)
class Alone:
    """Iterations after burn-in of a method that is run by itself."""

    mccavi: int = 300
    mcmc: int = 5000
    bbvi: int = 1000
    nuts: int = 1000

    def __post_init__(self) -> None:
        require_at_least(1, **vars(self))


@dataclass(frozen=True)
class Settings:
    size: int = 100
    seconds: float = 45.0
    max_iterations: int = 1_000_000
    monte_carlo_size: int = 10
    bbvi_draws: int = 100
    nuts_tree_depth: int = 4
    chains: int = 4
    burn_in: BurnIn = field(default_factory=BurnIn)
    alone: Alone = field(default_factory=Alone)

    def __post_init__(self) -> None:
        require_at_least(1, monte_carlo_size=self.monte_carlo_size, chains=self.chains)
        require_at_least(2, bbvi_draws=self.bbvi_draws, nuts_tree_depth=self.nuts_tree_depth)
        require_at_least(max(vars(self.burn_in).values()) + 1, max_iterations=self.max_iterations)
        if not self.seconds > 0:
            raise InputError(f"seconds must be positive, not {self.seconds}")
        if not 2 <= self.size <= _MAX_SIZE:
            raise InputError(f"size must be between 2 and {_MAX_SIZE:,}")


class _ThinnedMeans:
    """Keeps MCMC's draws of offset + kappa, ever more thinly, so that their number stays bounded."""

    def __init__(self) -> None:
        self.draws: list[Tensor] = []
        self.every = 1

    def __call__(self, trainer: Trainer) -> None:
        if trainer.iteration <= trainer.burn_in:
            self.draws.clear()
        if trainer.iteration % self.every == 0:
            self.draws.append(_means(trainer.statistics))
        if len(self.draws) > _KEPT_ITERATIONS:
            self.draws, self.every = self.draws[::2], 2 * self.every


def _means(draws: Mapping[str, Tensor]) -> Tensor:
    return draws["offset"].unsqueeze(-1) + draws["kappa"]


def _fit(method: str, y: Tensor, settings: Settings, seed: int, *, alone: bool) -> tuple[Result, Tensor]:
    """The result, and draws of the observations' means. A method run `alone` has no rival's time to match."""
    model = constrained_means.build_model(y)
    burn_in, iterations = getattr(settings.burn_in, method), settings.max_iterations
    if alone:
        iterations = min(iterations, burn_in + getattr(settings.alone, method))
    limit: list[Callback] = [TimeLimit(settings.seconds)]
    if method == "mcmc":
        means = _ThinnedMeans()
        result = MCMCTrainer(
            model,
            draws=iterations - burn_in,
            burn_in=burn_in,
            chains=settings.chains,
            trace=_PARAMETERS,
            callbacks=[*limit, means],
            seed=seed,
        ).fit()
        return result, torch.cat(means.draws)
    if method == "nuts":
        from torch_mccavi.interop import NUTSTrainer

        result = NUTSTrainer(
            model,
            draws=iterations - burn_in,
            burn_in=burn_in,
            max_tree_depth=settings.nuts_tree_depth,
            callbacks=limit,
            seed=seed,
        ).fit()
    elif method == "bbvi":
        result = BBVITrainer(
            model,
            constrained_means.bbvi_family(y),
            schedule=settings.bbvi_draws,
            max_iterations=iterations,
            burn_in=burn_in,
            trace=_PARAMETERS,
            callbacks=limit,
            seed=seed,
        ).fit()
    else:
        result = MCCAVITrainer(
            model,
            schedule=settings.monte_carlo_size,
            max_iterations=iterations,
            burn_in=burn_in,
            stopping=None,
            trace=_PARAMETERS,
            callbacks=limit,
            seed=seed,
        ).fit()
    return result, _means(result.draws(corrected=False))


def _draw_fit(panel: Axes, y: Tensor, means: Tensor, truth: Tensor | None) -> None:
    index = range(1, len(y) + 1)

    panel.fill_between(
        index, *np.percentile(means.numpy(), [2.5, 97.5], axis=0), color="0.87", label="95% interval"
    )
    panel.plot(index, y, color="C1", linewidth=0.8, label="data")
    if truth is not None:
        panel.plot(index, truth, color="C2", linewidth=1, label="truth")
    panel.plot(index, means.mean(0), color="C0", linewidth=1, label="posterior mean")


def _plot_methods(fits: Mapping[str, tuple[Result, Tensor]], y: Tensor, truth: Tensor | None) -> Figure:
    figure = Figure(figsize=(12, 0.8 + 2.3 * len(fits)), layout="constrained")
    rows = figure.subplots(len(fits), 3, sharey="col", squeeze=False)
    for (fit_panel, *trace_panels), (method, (result, means)) in zip(rows, fits.items(), strict=True):
        _draw_fit(fit_panel, y, means, truth)
        fit_panel.set(ylabel=_NAMES[method], xlabel="observation")
        for panel, name in zip(trace_panels, _PARAMETERS, strict=True):
            panel.plot(result.traces[name].reshape(result.iterations, -1)[:, 0], linewidth=0.5)
            panel.axvspan(0, result.burn_in, color="0.92", zorder=0)
            panel.set(xlabel="iteration", ylabel=name)
    figure.legend(*rows[0][0].get_legend_handles_labels(), loc="outside upper left", ncols=4, frameon=False)
    return figure


def _plot_offset_density(results: Mapping[str, Result]) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    panel = figure.subplots()
    for method, result in results.items():
        colour = f"C{METHODS.index(method)}"
        if method in ("mcmc", "nuts"):
            draws = result.draws()["offset"].numpy()
            panel.hist(
                draws,
                bins="sturges" if len(draws) < 5000 else 80,
                density=True,
                histtype="step",
                color=colour,
                label=_NAMES[method],
            )
            continue
        for corrected in (False, True) if method == "mccavi" else (False,):
            sd = float(result.sd("offset", corrected=corrected))
            z = torch.linspace(-4, 4, 200)
            density = (-0.5 * z.square()).exp() / (sd * math.sqrt(2 * math.pi))
            label = _NAMES[method] + (", corrected" if corrected else ", mean-field")
            panel.plot(
                result.mean("offset") + sd * z, density, "-" if corrected else "--", color=colour, label=label
            )
    panel.set(xlabel="offset", ylabel="posterior density")
    panel.legend(fontsize="small")
    return figure


def run(request: Request) -> ExperimentOutput:
    settings: Settings = request.settings
    if request.data is None:
        y, truth = (
            constrained_means.simulate(settings.size, seed=request.seed),
            constrained_means.true_means(settings.size),
        )
    else:
        y, truth = read_column(request.data, "y", limit=_MAX_SIZE), None
    alone = len(request.methods) == 1
    fits = {method: _fit(method, y, settings, request.seed, alone=alone) for method in request.methods}
    results = {method: result for method, (result, _) in fits.items()}
    figures = {"methods": _plot_methods(fits, y, truth), "offset_density": _plot_offset_density(results)}
    return ExperimentOutput(summarise(results, _PARAMETERS), figures)
