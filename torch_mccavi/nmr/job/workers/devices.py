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


@dataclass(frozen=True)
class Capacity:
    settings: ModelSettings
    """With no `auto` left in them."""
    batch_size: int
    needs_compiling: bool
    version: str
    task_bytes: int
    may_try_gpu: bool

    def worker_bytes(self, batch_size: int) -> int:
        share = _NUMBA_SHARE if self.settings.backend == "numba" else 1.0
        return _IDLE_WORKER_BYTES + int(share * batch_size * self.task_bytes)


def measure_capacity(settings: ModelSettings, sample: FitTask) -> Capacity:
    gpu_is_open, settings = may_try_gpu(settings), resolve(settings)
    needs_compiling = settings.backend == "numba" and not fitting.is_compiled()
    task_bytes = max(fitting.bytes_per_task(sample, settings), 1)
    return Capacity(
        settings, _batch_size(settings, task_bytes), needs_compiling, __version__, task_bytes, gpu_is_open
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
