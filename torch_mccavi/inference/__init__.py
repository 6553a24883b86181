"""The engine: a model goes to any trainer and comes back as one type of result."""

from torch_mccavi.inference.automatic.model import LogDensityModel
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.rank_statistics import effective_sample_size, r_hat
from torch_mccavi.inference.result import Result
from torch_mccavi.inference.stopping import StoppingRule
from torch_mccavi.inference.trainers.bbvi import BBVITrainer
from torch_mccavi.inference.trainers.callbacks import Checkpoint, TimeLimit
from torch_mccavi.inference.trainers.mccavi import MCCAVITrainer
from torch_mccavi.inference.trainers.mcmc import MCMCTrainer
from torch_mccavi.inference.trainers.schedules import ABCSchedule, ConstantSchedule, GrowingSchedule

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
