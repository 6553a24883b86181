"""The paper's NMR application: MC-CAVI against MCMC on one spectrum."""

from dataclasses import dataclass, field, replace
from math import nan
from pathlib import Path
from typing import Final

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torch_mccavi.errors import InputError
from torch_mccavi.experiments.config import Request
from torch_mccavi.experiments.output import ExperimentOutput
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.fitting import compile_kernels, fit_tasks
from torch_mccavi.nmr.io import is_batman_folder, read_batman_folder
from torch_mccavi.nmr.model.setup.grid import inside
from torch_mccavi.nmr.report.plots import plot_spectrum
from torch_mccavi.nmr.results import SpectrumFit
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.simulation import Kind, simulate

METHODS: Final = ("mccavi", "mcmc", "nuts")
POINTS = 1530
TRACED_METABOLITES = 4


@dataclass(frozen=True)
class Settings:
    kind: Kind = "crowded"
    model: ModelSettings = field(default_factory=ModelSettings)


def _simulated(kind: Kind, seed: int) -> tuple[FitTask, list[float]]:
    simulation = simulate(kind=kind, seed=seed)
    (spectrum,), (*regions, last) = simulation.spectra, simulation.regions
    end = float(spectrum.ppm[inside(spectrum.ppm, simulation.regions)][POINTS - 1])
    task = FitTask(spectrum, simulation.metabolites, (*regions, (last[0], end)), seed)
    return task, simulation.truth[0].tolist()


def _measured(folder: Path, seed: int) -> tuple[FitTask, list[float]]:
    if not is_batman_folder(folder):
        raise InputError(f"{folder}: --data must be a BATMAN input folder for this experiment")
    project = read_batman_folder(folder)
    first = project.selected[0]
    task = FitTask(project.sources[first].load(), project.metabolites_for(first), project.regions, seed)
    return task, [nan] * len(task.metabolites)


def _traces(fits: dict[str, SpectrumFit], names: list[str]) -> Figure:
    figure = Figure(figsize=(9, 6), layout="constrained")
    for index, name in enumerate(names[:TRACED_METABOLITES]):
        axes = figure.add_subplot(2, 2, index + 1, xlabel="share of the run", ylabel="area per proton")
        axes.set_title(name, parse_math=False)
        for order, (method, fit) in enumerate(fits.items()):
            trace = fit.concentration_trace[:, index]
            axes.plot(np.linspace(0, 1, len(trace)), trace, label=method, linewidth=1, zorder=-order)
    figure.axes[0].legend()
    return figure


def run(request: Request) -> ExperimentOutput:
    settings: Settings = request.settings
    task, truth = (
        _measured(request.data, request.seed) if request.data else _simulated(settings.kind, request.seed)
    )
    compile_kernels()
    methods = [method for method in METHODS if method in request.methods]
    fits: dict[str, SpectrumFit] = {
        method: fit_tasks([task], replace(settings.model, method=method))[0] for method in methods
    }
    rows = [
        {
            "method": method,
            "parameter": entry.metabolite,
            **{name: getattr(entry, name) for name in ("mean", "sd", "lower", "upper")},
            "truth": value,
            "iterations": len(fit.noise_trace),
            "seconds": fit.seconds,
            "converged": fit.converged,
        }
        for method, fit in fits.items()
        for entry, value in zip(fit.concentrations, truth, strict=True)
    ]
    figures = {f"fit_{method}": plot_spectrum(fit) for method, fit in fits.items()}
    figures["traces"] = _traces(fits, [metabolite.name for metabolite in task.metabolites])
    return ExperimentOutput(pd.DataFrame(rows), figures)
