"""Choose the device, back end and batch size, on the machine that will do the fitting."""

from dataclasses import dataclass, replace

import torch

from torch_mccavi._version import __version__
from torch_mccavi.errors import InputError
from torch_mccavi.nmr import fitting
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.settings import ModelSettings

CPU_BATCH = 32
# A fixed budget keeps the batches, and so the numbers, the same on every machine.
_CPU_BATCH_BYTES = 4 * 2**30
_LARGEST_CUDA_BATCH = 1_024
_SHARE_OF_FREE_MEMORY = 0.8


@dataclass(frozen=True)
class Capacity:
    settings: ModelSettings
    """With no `auto` left in them."""
    batch_size: int
    needs_compiling: bool
    version: str


def measure_capacity(settings: ModelSettings, sample: FitTask) -> Capacity:
    settings = resolve(settings)
    needs_compiling = settings.backend == "numba" and not fitting.is_compiled()
    return Capacity(settings, _batch_size(settings, sample), needs_compiling, __version__)


def resolve(settings: ModelSettings) -> ModelSettings:
    device = settings.device.strip().lower()
    if device == "auto":
        device = "cuda" if settings.backend != "numba" and torch.cuda.is_available() else "cpu"
    if device != "cpu":
        _check_cuda(device)
    if settings.backend != "auto":
        return replace(settings, device=device)
    compiled = device == "cpu" and settings.dtype == "float64"
    return replace(settings, device=device, backend="numba" if compiled else "torch")


def _check_cuda(device: str) -> None:
    if not torch.cuda.is_available():
        built = torch.version.cuda is not None
        cause = (
            "PyTorch finds no GPU or no driver"
            if built
            else f"PyTorch {torch.__version__} is built without it"
        )
        raise InputError(f"the device {device} needs CUDA, but {cause}. Use --device cpu.")
    count = torch.cuda.device_count()
    if int(device.partition(":")[2] or 0) >= count:
        raise InputError(f"there is no device {device}: the last GPU is cuda:{count - 1}")


def is_batched(settings: ModelSettings) -> bool:
    return settings.backend == "torch" and settings.method != "nuts"


def _batch_size(settings: ModelSettings, sample: FitTask) -> int:
    if not is_batched(settings):
        return 1
    if settings.device == "cpu":
        most, budget = CPU_BATCH, _CPU_BATCH_BYTES
    else:
        free, _ = torch.cuda.mem_get_info(settings.device if ":" in settings.device else None)
        most, budget = _LARGEST_CUDA_BATCH, int(_SHARE_OF_FREE_MEMORY * free)
    return max(1, min(most, budget // max(fitting.bytes_per_task(sample, settings), 1)))
