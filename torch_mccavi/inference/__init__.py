"""Models, trainers, schedules, stopping, callbacks and results."""

from torch_mccavi.inference.callbacks import Checkpoint, TimeLimit
from torch_mccavi.inference.diagnostics import effective_sample_size, r_hat
from torch_mccavi.inference.mccavi import MCCAVITrainer
from torch_mccavi.inference.mcmc import MCMCTrainer
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.result import Result
from torch_mccavi.inference.schedules import ABCSchedule, ConstantSchedule, GrowingSchedule
from torch_mccavi.inference.stopping import StoppingRule

__all__ = [
    "ABCSchedule",
    "Checkpoint",
    "ConstantSchedule",
    "GrowingSchedule",
    "MCCAVITrainer",
    "MCMCTrainer",
    "Model",
    "Result",
    "StoppingRule",
    "TimeLimit",
    "effective_sample_size",
    "r_hat",
]
