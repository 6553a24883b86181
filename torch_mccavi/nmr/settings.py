"""Settings of the NMR model and its fit. The defaults need no tuning."""

import math
from dataclasses import dataclass
from typing import Literal, get_args, get_origin, get_type_hints

from torch_mccavi.errors import InputError

_POSITIVE = (
    "max_iterations",
    "samples",
    "draws",
    "chains",
    "shrinkage_shape",
    "shrinkage_rate",
    "bound_precision",
)


@dataclass(frozen=True, kw_only=True)
class ModelSettings:
    """Settings of the NMR model and its fit, and the keys of a config's `[model]` table.

    The defaults need no tuning. `configs/nmr_paper.toml` restores the paper's.

    Raises:
        InputError: If a value is out of range, or two settings contradict each other.

    Examples:
        >>> settings = ModelSettings(max_iterations=300)
    """

    method: Literal["mccavi", "mcmc", "nuts"] = "mccavi"
    """`mcmc` and `nuts` are much slower comparators."""
    backend: Literal["auto", "numba", "torch"] = "auto"
    """`auto` is numba on a CPU in float64, and torch otherwise."""
    device: str = "auto"
    """`auto`, `cpu`, `cuda` or `cuda:N`. `auto` takes a GPU only for a large job, after a trial.
    `cpu:0` drives one core in the way of a GPU."""
    dtype: Literal["auto", "float64", "float32"] = "auto"
    """`auto` is `float32` for MC-CAVI on a GPU, and otherwise `float64`. numba has only `float64`."""

    compile: bool = False
    """Fuse the torch back end's scan with `torch.compile`, which takes half a minute and needs a compiler."""

    max_iterations: int = 100
    """Of MC-CAVI, which stops earlier once it has converged."""
    burn_in: int = 2
    """Iterations of MC-CAVI that are left out of the averages."""
    samples: int = 2
    """The Monte Carlo size N, after burn-in if that is accelerated."""
    accelerate: bool = True
    """During burn-in, move templates and wavelets together by a Newton step."""
    draws: int = 1000
    """Kept by each chain of `mcmc` and `nuts`, after half as many of warm-up."""
    chains: int = 1
    """Of `mcmc` and `nuts`."""

    start: Literal["search", "paper"] = "search"
    """`paper` is the start in the paper's appendix, in place of a search for the peaks."""
    templates: Literal["learned", "paper"] = "learned"
    """`paper` is Lorentzian lines of one width, with areas and couplings exactly as listed."""
    shrinkage: Literal["pooled", "paper"] = "pooled"
    """`paper` is one ψ for each wavelet coefficient, in place of one for a neighbourhood."""
    intensity_scale: Literal["noise", "sum"] = "noise"
    """The unit of the constants below: the noise sd, or the sum of the intensities as in the paper."""
    shrinkage_shape: float = 0.05
    """The paper's c."""
    shrinkage_rate: float = 0.003
    """The paper's d."""
    bound_level: float = -1.5
    """The paper's h. After a search it counts from the local baseline."""
    bound_precision: float = 0.02
    """The paper's r."""

    def __post_init__(self) -> None:
        for name, kind in get_type_hints(type(self)).items():
            if get_origin(kind) is Literal and getattr(self, name) not in get_args(kind):
                choices = ", ".join(get_args(kind))
                raise InputError(f"{name} must be one of {choices}, not {getattr(self, name)!r}.")
        for name in _POSITIVE:
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be positive, not {getattr(self, name)}.")
        if not math.isfinite(self.bound_level):
            raise InputError(f"bound_level must be a finite number, not {self.bound_level}.")
        if not 0 <= self.burn_in < self.max_iterations:
            raise InputError(
                f"burn_in ({self.burn_in}) must be from 0 to below max_iterations ({self.max_iterations})."
            )
        if self.draws < 10:
            raise InputError(f"draws must be 10 or more, not {self.draws}.")
        if self.intensity_scale == "sum" and (self.start == "search" or self.accelerate):
            raise InputError('intensity_scale = "sum" needs start = "paper" and accelerate = false.')
        if self.method == "nuts" and self.start == "paper":
            raise InputError('nuts takes its coordinates from the search, so it needs start = "search".')
        if self.backend == "numba" and (self.dtype == "float32" or self.device.startswith("cuda")):
            raise InputError("The numba back end runs on a CPU in float64. Use the torch back end instead.")
