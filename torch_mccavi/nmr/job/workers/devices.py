"""What the machine that will do the fitting can take: its device, the size of a batch, the memory."""

from dataclasses import dataclass

import torch

from torch_mccavi._version import __version__
from torch_mccavi.nmr import fitting
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.model.backends import is_batched, may_try_gpu, resolve
from torch_mccavi.nmr.settings import ModelSettings

CPU_BATCH = 32
# A fixed budget keeps the batches, and so the numbers, the same on every machine.
_CPU_BATCH_BYTES = 4 * 2**30
_LARGEST_CUDA_BATCH = 1_024
_SHARE_OF_FREE_MEMORY = 0.8
# Measured with the urine panel: a process holds 430 MB before its first fit, and a numba fit adds a third
# of what the same task takes in a torch batch.
_IDLE_WORKER_BYTES = 450 * 2**20
_NUMBA_SHARE = 0.4
# A worker that feeds a GPU holds a spectrum as read, as aligned, as laid out and as fitted.
_FEEDER_BYTES_A_POINT = 128


@dataclass(frozen=True)
class Capacity:
    settings: ModelSettings
    """With no `auto` left in them."""
    batch_size: int
    needs_compiling: bool
    version: str
    task_bytes: int
    """Of a worker's memory, for each spectrum in its batch."""
    may_try_gpu: bool
    is_fed: bool
    """Whether one process fits, and the workers do all the rest."""

    def worker_bytes(self, batch_size: int | None) -> int:
        return _IDLE_WORKER_BYTES + (batch_size or self.batch_size) * self.task_bytes


def measure_capacity(settings: ModelSettings, sample: FitTask) -> Capacity:
    asked, settings = settings, resolve(settings)
    is_fed, is_numba = settings.device != "cpu" or ":" in asked.device, settings.backend == "numba"
    task_bytes = max(fitting.bytes_per_task(sample, settings), 1)
    in_worker = int(_NUMBA_SHARE * task_bytes) if is_numba else task_bytes
    return Capacity(
        settings,
        _batch_size(settings, task_bytes),
        is_numba and not fitting.is_compiled(),
        __version__,
        _FEEDER_BYTES_A_POINT * len(sample.spectrum.ppm) if is_fed else in_worker,
        may_try_gpu(asked),
        is_fed,
    )


def _batch_size(settings: ModelSettings, task_bytes: int) -> int:
    if not is_batched(settings):
        return 1
    if settings.device == "cpu":
        most, budget = CPU_BATCH, _CPU_BATCH_BYTES
    else:
        free, _ = torch.cuda.mem_get_info(settings.device if ":" in settings.device else None)
        most, budget = _LARGEST_CUDA_BATCH, int(_SHARE_OF_FREE_MEMORY * free)
    return max(1, min(most, budget // task_bytes))
