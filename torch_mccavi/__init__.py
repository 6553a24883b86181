"""Monte Carlo coordinate-ascent variational inference in PyTorch.

Names are imported on first use, so that the command starts without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_mccavi._version import __version__
from torch_mccavi.errors import InputError, MCCAVIError, ModelError

if TYPE_CHECKING:
    from torch_mccavi.distributions import TruncatedNormal
    from torch_mccavi.factors import ClosedFormFactor, Factor, ParametricFactor, SampledFactor
    from torch_mccavi.inference import (
        ABCSchedule,
        BBVITrainer,
        Checkpoint,
        ConstantSchedule,
        GrowingSchedule,
        LogDensityModel,
        LogJoint,
        MCCAVITrainer,
        MCMCTrainer,
        Model,
        Result,
        StoppingRule,
        TimeLimit,
    )
    from torch_mccavi.interop import NUTSTrainer, PyroModel

__all__ = [
    "ABCSchedule",
    "BBVITrainer",
    "Checkpoint",
    "ClosedFormFactor",
    "ConstantSchedule",
    "Factor",
    "GrowingSchedule",
    "InputError",
    "LogDensityModel",
    "LogJoint",
    "MCCAVIError",
    "MCCAVITrainer",
    "MCMCTrainer",
    "Model",
    "ModelError",
    "NUTSTrainer",
    "ParametricFactor",
    "PyroModel",
    "Result",
    "SampledFactor",
    "StoppingRule",
    "TimeLimit",
    "TruncatedNormal",
    "__version__",
]

# Lightest first: a name is looked for in each in turn.
_SUBPACKAGES = ("distributions", "factors", "inference", "interop")


def __getattr__(name: str) -> Any:
    if name in __all__:
        for subpackage in _SUBPACKAGES:
            module = import_module(f"{__name__}.{subpackage}")
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
