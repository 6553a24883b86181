"""Monte Carlo coordinate-ascent variational inference in PyTorch.

Names are imported on first use, so that the command starts without loading torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_mccavi._version import __version__
from torch_mccavi.errors import InputError, MCCAVIError, ModelError

if TYPE_CHECKING:
    from torch_mccavi.distributions import TruncatedNormal
    from torch_mccavi.factors import ClosedFormFactor, Factor, SampledFactor
    from torch_mccavi.inference import (
        ABCSchedule,
        Checkpoint,
        ConstantSchedule,
        GrowingSchedule,
        MCCAVITrainer,
        MCMCTrainer,
        Model,
        Result,
        StoppingRule,
        TimeLimit,
    )

__all__ = [
    "ABCSchedule",
    "Checkpoint",
    "ClosedFormFactor",
    "ConstantSchedule",
    "Factor",
    "GrowingSchedule",
    "InputError",
    "MCCAVIError",
    "MCCAVITrainer",
    "MCMCTrainer",
    "Model",
    "ModelError",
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
