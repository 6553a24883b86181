"""Fit tasks in three stages: lay out on the host, fit on the device, summarise on the host.

What passes between the stages can be pickled, so that each may run in a process of its own.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from operator import call
from typing import Any, TypeVar

import torch

from torch_mccavi.errors import InputError
from torch_mccavi.inference.sizes import CHUNK_ELEMENTS
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.model.backends import is_batched, resolve
from torch_mccavi.nmr.model.bases.layout import PER_MULTIPLET
from torch_mccavi.nmr.model.compiled import curves, drawing, samplers, scan, skyline
from torch_mccavi.nmr.model.compiled.jit import has_cached_code
from torch_mccavi.nmr.model.methods.trainers import Start, find_start, run_mccavi, run_mcmc, run_nuts
from torch_mccavi.nmr.model.setup.padding import Layout, pad_batch, padded_sizes
from torch_mccavi.nmr.model.setup.prepare import Prepared, prepare
from torch_mccavi.nmr.model.setup.problem import build_problem
from torch_mccavi.nmr.model.summary.estimates import (
    Estimates,
    Fitted,
    fitted_spectra,
    on_host,
    search_estimates,
)
from torch_mccavi.nmr.model.summary.summarise import summarise
from torch_mccavi.nmr.results import SpectrumFit
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.simulation import simulate

T = TypeVar("T")
OnDevice = Callable[..., Any]
"""Calls a function with the arguments that follow, in the process that holds the device."""

_KERNELS = (
    curves.derivatives,
    drawing.draw_lines,
    samplers.template_sweeps,
    scan.shift_scores,
    skyline.factorise,
)
"""The slowest to compile. Any fit compiles them all, with the rest."""


def prepared(task: FitTask, settings: ModelSettings) -> Prepared:
    """The task's working axis, and its multiplets' places on it."""
    return prepare(task, as_paper=settings.templates == "paper")


def lay_out(batch: Sequence[Prepared], settings: ModelSettings) -> Layout:
    """One batch as padded arrays. It must be of one spectrum, unless the settings are batched."""
    return pad_batch(batch, sum_to_one=settings.intensity_scale == "sum")


def start_of(layout: Layout, settings: ModelSettings) -> Start:
    device, dtype = torch.device(settings.device), getattr(torch, settings.dtype)
    problem = build_problem(
        layout, compiled=settings.backend == "numba", device=device, dtype=dtype, fused=settings.compile
    )
    return find_start(problem, settings)


def fit_layout(layout: Layout, settings: ModelSettings) -> list[Fitted]:
    """The batched fit, which is all that needs the device."""
    began, settings = time.perf_counter(), resolve(settings)
    # Inference mode makes small operations cheaper, but NUTS needs tensors that autograd can use.
    with torch.no_grad() if settings.method == "nuts" else torch.inference_mode():
        start = start_of(layout, settings)
        run = {"mccavi": run_mccavi, "mcmc": run_mcmc, "nuts": run_nuts}[settings.method]
        return fitted_spectra(start, run(start, settings, layout.seed), began)


def search_layout(layout: Layout, settings: ModelSettings) -> list[Estimates]:
    """Stop after the search, with amounts in units of the noise times Hz."""
    if settings.start != "search":
        raise InputError('A cohort learns from each spectrum\'s search, so it needs start = "search".')
    with torch.inference_mode():
        return on_host(search_estimates(start_of(layout, resolve(settings))))


def _staged(
    stage: Callable[[Layout, ModelSettings], list[T]],
    tasks: Sequence[FitTask],
    settings: ModelSettings,
    on_device: OnDevice,
) -> Iterator[tuple[Prepared, T]]:
    """One task at a time under numba or NUTS, and otherwise all at once."""
    for part in [tasks] if len(tasks) > 1 and is_batched(resolve(settings)) else zip(tasks):
        batch = [prepared(task, settings) for task in part]
        yield from zip(batch, on_device(stage, lay_out(batch, settings), settings), strict=True)


def fit_tasks(
    tasks: Sequence[FitTask], settings: ModelSettings, on_device: OnDevice = call
) -> list[SpectrumFit]:
    return [summarise(*pair) for pair in _staged(fit_layout, tasks, settings, on_device)]


def search_tasks(
    tasks: Sequence[FitTask], settings: ModelSettings, on_device: OnDevice = call
) -> Iterator[tuple[Prepared, Estimates]]:
    return _staged(search_layout, tasks, settings, on_device)


def is_compiled() -> bool:
    """Whether the numba kernels are in the disk cache, so that `compile_kernels` is quick."""
    return all(kernel.signatures or has_cached_code(kernel) for kernel in _KERNELS)


def compile_kernels() -> None:
    """Compile the numba kernels, or load them from the disk cache, by fitting one small spectrum."""
    if not all(kernel.signatures for kernel in _KERNELS):
        small = simulate(kind="clean", regions=[(1.44, 1.52)])
        settings = ModelSettings(backend="numba", burn_in=1, max_iterations=2)
        fit_tasks([FitTask(small.spectra[0], small.metabolites, small.regions)], settings)


def bytes_per_task(task: FitTask, settings: ModelSettings) -> int:
    """Roughly the device memory that one task takes in a torch batch."""
    own = prepared(task, settings)
    (points, window), metabolites = padded_sizes([own]), len(own.metabolites)
    lines = sum(len(each.lines.table) for each in own.placements)
    parameters = PER_MULTIPLET * len(own.placements) + metabolites
    # The counts are of the arrays of each shape that are alive at once.
    return 8 * (20 * lines * window + 3 * parameters**2 + 6 * points * metabolites + 4 * CHUNK_ELEMENTS)
