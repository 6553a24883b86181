"""What a worker does: align and fit one batch, so that a fault costs only the spectrum that caused it."""

import logging
import math
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from torch_mccavi.errors import MCCAVIError
from torch_mccavi.nmr import fitting
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.io import InputWarning
from torch_mccavi.nmr.job.planning.fixing import library_positions
from torch_mccavi.nmr.job.planning.plan import LoadedSpectrum
from torch_mccavi.nmr.job.planning.preparation import AxisShift, review_fit
from torch_mccavi.nmr.job.workers.allocator import reusing_memory
from torch_mccavi.nmr.results import SpectrumFit
from torch_mccavi.nmr.settings import ModelSettings

# Thread limits belong to the process, so threads that share one must take turns.
_THREAD_LIMIT_LOCK = threading.Lock()


Work = Callable[[Sequence[FitTask], ModelSettings], Sequence[Any]]
"""Gives a result for each task, or a str that says why there is none. It must pickle."""


def fit_checked(tasks: Sequence[FitTask], settings: ModelSettings) -> list[SpectrumFit | str]:
    return [_checked(fit) for fit in fitting.fit_tasks(tasks, settings)]


@dataclass(frozen=True, eq=False)
class Batch:
    spectra: tuple[LoadedSpectrum, ...]
    work: Work
    settings: ModelSettings
    largest: int
    """The most spectra to fit at once."""


@dataclass(frozen=True, eq=False)
class Fitted:
    result: Any
    """What the batch's `work` gave."""
    axis: AxisShift
    flags: tuple[str, ...]
    """Of the spectrum as a whole."""
    aligned: LoadedSpectrum | None = None
    """Comes back with any result but a final fit, since the spectrum will be needed again."""
    library_ppm: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class BatchResult:
    fits: tuple[Fitted | str, ...]
    """For each spectrum, its fit or why there is none."""
    largest: int
    """Lower than the batch's if memory ran out."""


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums split over threads round differently, which would tie a result to the number of cores."""
    with _THREAD_LIMIT_LOCK:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            with threadpool_limits(1):
                yield
        finally:
            torch.set_num_threads(threads)


def compile_kernels() -> None:
    with one_thread():
        fitting.compile_kernels()


def fit_batch(batch: Batch) -> BatchResult:
    with one_thread(), reusing_memory():
        prepared = [_prepared(each) for each in batch.spectra]
        results, largest = _fit_in_parts(batch, [each[0] for each in prepared if not isinstance(each, str)])
    fits: list[Fitted | str] = []
    remaining = iter(results)
    for each in prepared:
        if isinstance(each, str):
            fits.append(each)
        else:
            result, (task, axis, aligned) = next(remaining), each
            if isinstance(result, SpectrumFit):
                placed, _ = aligned.aligned or (task, axis)
                library_ppm = library_positions(result, task, placed, aligned.metabolites)
                fits.append(Fitted(*review_fit(task, axis, result), library_ppm=library_ppm))
            else:
                fits.append(result if isinstance(result, str) else Fitted(result, axis, task.flags, aligned))
    return BatchResult(tuple(fits), largest)


def _prepared(spectrum: LoadedSpectrum) -> tuple[FitTask, AxisShift, LoadedSpectrum] | str:
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            aligned = spectrum.with_alignment()
            return *aligned.prepare(), aligned
    except Exception as error:
        return _explained(error)


def _fit_in_parts(batch: Batch, tasks: list[FitTask]) -> tuple[list[Any], int]:
    """Halve a part that fails until the task at fault stands alone, or until memory suffices."""
    results: list[Any] = []
    largest, waiting = batch.largest, [tasks] if tasks else []
    while waiting:
        tasks = waiting.pop()
        if len(tasks) > largest:
            waiting += [tasks[largest:], tasks[:largest]]
            continue
        half = math.ceil(len(tasks) / 2)
        try:
            results += batch.work(tasks, batch.settings)
            continue
        except Exception as error:
            exhausted, message = _is_out_of_memory(error), _explained(error)
        # Only now that the exception has gone are the tensors in its traceback free.
        if exhausted and batch.settings.device != "cpu":
            torch.cuda.empty_cache()
        if len(tasks) == 1:
            results.append("there is not enough memory to fit it, even alone" if exhausted else message)
        else:
            largest = half if exhausted else largest
            waiting += [tasks[half:], tasks[:half]]
    return results, largest


def _checked(fit: SpectrumFit) -> SpectrumFit | str:
    usable = math.isfinite(fit.noise_sd) and any(math.isfinite(each.mean) for each in fit.concentrations)
    return fit if usable else "the fit gave no finite numbers"


def _is_out_of_memory(error: Exception) -> bool:
    # torch's CPU allocator raises a plain RuntimeError.
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error)


def _explained(error: Exception) -> str:
    if isinstance(error, MCCAVIError):
        return str(error)
    logging.getLogger(__name__).debug("A fit stopped", exc_info=error)
    return f"the fit stopped with {type(error).__name__}: {error}"
