"""Batched MCMC transitions. They take an explicit generator and know no model."""

from torch_mccavi.kernels.base import ChainState, Cycle, Kernel, KernelInfo, Target
from torch_mccavi.kernels.gibbs import Gibbs
from torch_mccavi.kernels.hmc import HMC
from torch_mccavi.kernels.integer import IntegerMetropolis
from torch_mccavi.kernels.metropolis import AdaptiveMetropolis, IndependenceMetropolis, MetropolisHastings
from torch_mccavi.kernels.slice import Slice

__all__ = [
    "HMC",
    "AdaptiveMetropolis",
    "ChainState",
    "Cycle",
    "Gibbs",
    "IndependenceMetropolis",
    "IntegerMetropolis",
    "Kernel",
    "KernelInfo",
    "MetropolisHastings",
    "Slice",
    "Target",
]
