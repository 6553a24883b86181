"""Where the device and the back end are chosen."""

from dataclasses import replace

import torch

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.settings import ModelSettings


def resolve(settings: ModelSettings) -> ModelSettings:
    """The settings with no `auto` left in them, for the machine that this runs on.

    The device `auto` is the CPU. A job names the GPU instead once it has passed a trial.
    """
    device, dtype, backend = settings.device.strip().lower(), settings.dtype, settings.backend
    if device in ("auto", "cpu:0"):
        device = "cpu"
    if device != "cpu":
        _check_cuda(device)
    if dtype == "auto":  # Most GPUs are slow in float64. float32 is tested for MC-CAVI in units of the noise.
        is_safe = (settings.method, settings.intensity_scale) == ("mccavi", "noise")
        dtype = "float32" if device != "cpu" and is_safe else "float64"
    if backend == "auto":
        backend = "numba" if (device, dtype) == ("cpu", "float64") else "torch"
    return replace(settings, device=device, dtype=dtype, backend=backend)


def may_try_gpu(settings: ModelSettings) -> bool:
    """Whether the device is left open, and there is a GPU that the back end could use."""
    return (
        settings.device.strip().lower() == "auto"
        and settings.backend != "numba"
        and torch.cuda.is_available()
    )


def is_batched(settings: ModelSettings) -> bool:
    """Whether resolved settings fit several spectra at once."""
    return settings.backend == "torch" and settings.method != "nuts"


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
