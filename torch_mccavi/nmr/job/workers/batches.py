"""What a worker does: fit one batch, so that a fault costs only the spectrum that caused it."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from threadpoolctl import threadpool_limits

from torch_mccavi.errors import MCCAVIError
from torch_mccavi.nmr import fitting
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.job.workers.allocator import reusing_memory
from torch_mccavi.nmr.results import SpectrumFit
from torch_mccavi.nmr.settings import ModelSettings

# Thread limits belong to the process, so threads that share one must take turns.
_THREAD_LIMIT_LOCK = threading.Lock()


@dataclass(frozen=True, eq=False)
class Batch:
    tasks: tuple[FitTask, ...]
    settings: ModelSettings
    largest: int
    """The most tasks to fit at once."""


@dataclass(frozen=True, eq=False)
class BatchResult:
    fits: tuple[SpectrumFit | str, ...]
    """For each task, its fit or why there is none."""
    largest: int
    """Lower than the batch's if memory ran out."""


@contextmanager
def _one_thread() -> Iterator[None]:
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
    with _one_thread():
        fitting.compile_kernels()


def fit_batch(batch: Batch) -> BatchResult:
    results: list[SpectrumFit | str] = []
    largest, waiting = batch.largest, [batch.tasks]
    with _one_thread(), reusing_memory():
        while waiting:
            tasks = waiting.pop()
            if len(tasks) > largest:
                waiting += [tasks[largest:], tasks[:largest]]
                continue
            half = math.ceil(len(tasks) / 2)
            try:
                results += [_checked(fit) for fit in fitting.fit_tasks(tasks, batch.settings)]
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
    return BatchResult(tuple(results), largest)


def _checked(fit: SpectrumFit) -> SpectrumFit | str:
    usable = math.isfinite(fit.noise_sd) and any(math.isfinite(each.mean) for each in fit.concentrations)
    return fit if usable else "the fit gave no finite numbers"


def _is_out_of_memory(error: Exception) -> bool:
    # torch's CPU allocator raises a plain RuntimeError.
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error)


def _explained(error: Exception) -> str:
    return (
        str(error)
        if isinstance(error, MCCAVIError)
        else f"the fit stopped with {type(error).__name__}: {error}"
    )
