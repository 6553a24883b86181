"""Fit prepared tasks with the NMR model: prepare, search, fit, summarise."""

import time
from collections.abc import Sequence

import torch

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.model.backends import is_batched, resolve
from torch_mccavi.nmr.model.bases.layout import PER_MULTIPLET
from torch_mccavi.nmr.model.compiled import bridge
from torch_mccavi.nmr.model.methods.trainers import Start, find_start, run_mccavi, run_mcmc, run_nuts
from torch_mccavi.nmr.model.search.scan import CHUNK_ELEMENTS
from torch_mccavi.nmr.model.setup.prepare import Prepared, prepare
from torch_mccavi.nmr.model.setup.problem import build_problem, padded_sizes
from torch_mccavi.nmr.model.summary.estimates import Estimates, on_host, search_estimates
from torch_mccavi.nmr.model.summary.summarise import summarise
from torch_mccavi.nmr.results import SpectrumFit
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.simulation import simulate


def _prepare(task: FitTask, settings: ModelSettings) -> Prepared:
    return prepare(task, as_paper=settings.templates == "paper")


def start_of(tasks: Sequence[FitTask], settings: ModelSettings) -> Start:
    problem = build_problem(
        [_prepare(task, settings) for task in tasks],
        compiled=settings.backend == "numba",
        device=torch.device(settings.device),
        dtype=getattr(torch, settings.dtype),
        sum_to_one=settings.intensity_scale == "sum",
    )
    return find_start(problem, settings)


def _fit_batch(tasks: Sequence[FitTask], settings: ModelSettings) -> list[SpectrumFit]:
    began = time.perf_counter()
    # Inference mode makes small operations cheaper, but NUTS needs tensors that autograd can use.
    with torch.no_grad() if settings.method == "nuts" else torch.inference_mode():
        start = start_of(tasks, settings)
        run = {"mccavi": run_mccavi, "mcmc": run_mcmc, "nuts": run_nuts}[settings.method]
        result = run(start, settings, sum(task.seed for task in tasks) % 2**63)
        return summarise(start, result, time.perf_counter() - began)


def _batches(tasks: Sequence[FitTask], settings: ModelSettings) -> list[Sequence[FitTask]]:
    """One at a time under numba or NUTS, and otherwise all at once."""
    return [tasks] if tasks and is_batched(settings) else [[task] for task in tasks]


def fit_tasks(tasks: Sequence[FitTask], settings: ModelSettings) -> list[SpectrumFit]:
    settings = resolve(settings)
    return [fit for batch in _batches(tasks, settings) for fit in _fit_batch(batch, settings)]


def search_tasks(tasks: Sequence[FitTask], settings: ModelSettings) -> list[tuple[Prepared, Estimates]]:
    """Stop after the search, with amounts in units of the noise times Hz."""
    settings = resolve(settings)
    if settings.start != "search":
        raise InputError('A cohort learns from each spectrum\'s search, so it needs start = "search".')
    found: list[tuple[Prepared, Estimates]] = []
    with torch.inference_mode():
        for batch in _batches(tasks, settings):
            start = start_of(batch, settings)
            found += zip(start.posterior.problem.batch, on_host(search_estimates(start)), strict=True)
    return found


def is_compiled() -> bool:
    """Whether the numba kernels are in the disk cache, so that `compile_kernels` is quick."""
    return bridge.is_cached()


def compile_kernels() -> None:
    """Compile the numba kernels, or load them from the disk cache, by fitting one small spectrum."""
    if not bridge.is_loaded():
        small = simulate(kind="clean", regions=[(1.44, 1.52)])
        settings = ModelSettings(backend="numba", burn_in=1, max_iterations=2)
        fit_tasks([FitTask(small.spectra[0], small.metabolites, small.regions)], settings)


def bytes_per_task(task: FitTask, settings: ModelSettings) -> int:
    """Roughly the device memory that one task takes in a torch batch."""
    prepared = _prepare(task, settings)
    points, window = padded_sizes([prepared])
    lines = sum(len(each.lines.table) for each in prepared.placements)
    parameters = PER_MULTIPLET * len(prepared.placements) + prepared.metabolites
    # The counts are of the arrays of each shape that are alive at once.
    return 8 * (
        20 * lines * window + 3 * parameters**2 + 6 * points * prepared.metabolites + 4 * CHUNK_ELEMENTS
    )
