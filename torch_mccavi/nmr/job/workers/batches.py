"""What a worker does with a batch: read, align, fit and save it. A fault costs only its own spectrum."""

import gc
import logging
import math
import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from torch_mccavi.errors import MCCAVIError
from torch_mccavi.nmr import fitting
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.job.planning.plan import Aligned, PlannedSpectrum
from torch_mccavi.nmr.job.workers.allocator import reusing_memory
from torch_mccavi.nmr.job.workers.interface import Call
from torch_mccavi.nmr.job.workers.processes import ask_parent
from torch_mccavi.nmr.model.setup.grid import make_grid
from torch_mccavi.nmr.settings import ModelSettings

MOST_PADDING = 0.1
"""The largest share of a spectrum's points that may be padding, in a batch with larger spectra."""
_NO_MEMORY = "there is not enough memory to fit it, even alone"

# Thread limits belong to the process, so threads that share one must take turns.
_THREAD_LIMIT_LOCK = threading.Lock()

Work = Callable[[Sequence[FitTask], ModelSettings, fitting.OnDevice], Sequence[Any]]
"""Gives each task a result, or a str that says why it has none."""
Keep = Callable[[PlannedSpectrum, FitTask, Aligned, Any], Any]
"""Turns one spectrum's result into what the worker sends back."""


@dataclass(frozen=True)
class BatchResult:
    kept: tuple[Any, ...]
    """For each spectrum, what its `Keep` gave, or a str that says why there is nothing."""
    largest: int
    """Lower than the batch's if memory ran out."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Calling it does the work."""

    spectra: Sequence[tuple[PlannedSpectrum, Keep]]
    work: Work
    settings: ModelSettings
    largest: int
    """The most spectra to fit at once."""
    device: Callable[[Call], Any] | None = None
    """Makes a call in the process that holds the device, if that is another."""

    def __call__(self) -> BatchResult:
        with _working():
            kept = [_attempt(spectrum.prepare) for spectrum, _ in self.spectra]
            results, largest = self._fit(
                {place: each[0] for place, each in enumerate(kept) if not isinstance(each, _Fault)}
            )
            for place, result in results.items():
                (spectrum, keep), failed = self.spectra[place], isinstance(result, str | _Fault)
                kept[place] = result if failed else _attempt(keep, spectrum, *kept[place], result)
        return BatchResult(tuple(str(each) if isinstance(each, _Fault) else each for each in kept), largest)

    def _fit(self, tasks: dict[int, FitTask]) -> tuple[dict[int, Any], int]:
        """Halve a part that fails until the task at fault stands alone, or until memory suffices."""
        results: dict[int, Any] = {}
        largest, waiting = self.largest, of_like_size(tasks)
        on_device = partial(_on_device, self.device) if self.device else operator.call
        while waiting:
            part = waiting.pop()
            if len(part) > largest:
                waiting += [part[largest:], part[:largest]]
                continue
            found = _attempt(self.work, [tasks[place] for place in part], self.settings, on_device)
            if not isinstance(found, _Fault):
                results.update(zip(part, found, strict=True))
            elif len(part) == 1:
                results[part[0]] = found
            else:
                half = math.ceil(len(part) / 2)
                largest = half if str(found) == _NO_MEMORY else largest
                waiting += [part[half:], part[:half]]
        return results, largest


def _on_device(device: Callable[[Call], Any], function: Callable[..., Any], *arguments: Any) -> Any:
    if isinstance(result := device(partial(_attempt, function, *arguments)), _Fault):
        raise result
    return result


def of_like_size(tasks: dict[int, FitTask]) -> list[list[int]]:
    """The keys in groups that waste little on padding. The width of its lines sets a spectrum's size."""
    points = dict.fromkeys(tasks, 0)
    for key, task in tasks.items() if len(tasks) > 1 else ():
        grid = _attempt(make_grid, task.spectrum, task.regions)
        points[key] = 0 if isinstance(grid, _Fault) else grid.points
    groups: list[list[int]] = []
    for key in sorted(tasks, key=lambda key: -points[key]):
        if not groups or points[key] < (1 - MOST_PADDING) * points[groups[-1][0]]:
            groups.append([])
        groups[-1].append(key)
    return [sorted(group) for group in groups]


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


@contextmanager
def _working() -> Iterator[None]:
    with one_thread(), reusing_memory():
        yield
    gc.collect(1)  # Python counts objects, not bytes, so it would let cycles that hold arrays pile up.


def compile_kernels() -> None:
    with one_thread():
        fitting.compile_kernels()


def in_parent(call: Call) -> Any:
    """The `device` of a batch whose worker feeds the process that started it."""
    return ask_parent(partial(_as_in_a_worker, call))


def _as_in_a_worker(call: Call) -> Any:
    with _working():
        return call()


class _Fault(MCCAVIError):
    """An exception in words, which pickle and hold no tensors."""


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, or a `_Fault`."""
    try:
        return function(*arguments)
    except MCCAVIError as error:
        return _Fault(str(error))
    except Exception as error:
        # torch's CPU allocator raises a plain RuntimeError.
        if not (
            isinstance(error, MemoryError | torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error)
        ):
            logging.getLogger(__name__).debug("A fit stopped", exc_info=error)
            return _Fault(f"the fit stopped with {type(error).__name__}: {error}")
    torch.cuda.empty_cache()  # only now that the exception has gone are the tensors in its traceback free
    return _Fault(_NO_MEMORY)
