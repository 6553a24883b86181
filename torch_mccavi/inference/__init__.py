"""Models, trainers, schedules, stopping, callbacks and results."""

from torch_mccavi.inference.automatic import LogDensityModel
from torch_mccavi.inference.bbvi import BBVITrainer
from torch_mccavi.inference.callbacks import Checkpoint, TimeLimit
from torch_mccavi.inference.diagnostics import effective_sample_size, r_hat
from torch_mccavi.inference.log_joint import LogJoint
from torch_mccavi.inference.mccavi import MCCAVITrainer
from torch_mccavi.inference.mcmc import MCMCTrainer
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.result import Result
from torch_mccavi.inference.schedules import ABCSchedule, ConstantSchedule, GrowingSchedule
from torch_mccavi.inference.stopping import StoppingRule

__all__ = [
    "ABCSchedule",
    "BBVITrainer",
    "Checkpoint",
    "ConstantSchedule",
    "GrowingSchedule",
    "LogDensityModel",
    "LogJoint",
    "MCCAVITrainer",
    "MCMCTrainer",
    "Model",
    "Result",
    "StoppingRule",
    "TimeLimit",
    "effective_sample_size",
    "r_hat",
]
