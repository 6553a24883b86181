"""Pyro models under this package's trainers, and this package's models under Pyro's NUTS."""

from torch_mccavi.interop.nuts import NUTSTrainer
from torch_mccavi.interop.pyro_model import PyroModel

__all__ = ["NUTSTrainer", "PyroModel"]
