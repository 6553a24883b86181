"""Settings of the NMR model and its fit. The defaults need no tuning."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class ModelSettings:
    method: Literal["mccavi", "mcmc", "nuts"] = "mccavi"
    backend: Literal["auto", "numba", "torch"] = "auto"
    """`auto` is numba on a CPU and torch elsewhere."""
    device: str = "auto"
    dtype: Literal["float64", "float32"] = "float64"
    max_iterations: int = 200
