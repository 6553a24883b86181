"""Lengths in unconstrained space, and the ways to shorten one that turns out too long."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.kernels.reflection import ROUNDING

FIRST_SCALE = 0.1  # The guess at an sd, before anything is known.
FAR = 20.0  # A logarithm or logit of this size is at the very end of its support.
LONGEST_LOG_STEP = 2.0  # A longer step could run to the end of a support, where gradients vanish.
DIFFERENCE_STEP = 0.05  # Of a finite difference, in sds.
LEAST_CURVATURE = 1e-4  # In whitened coordinates. It bounds how far one update widens a fit.
HALVINGS = math.ceil(-math.log2(ROUNDING))  # After so many, a length is lost in rounding.
_SHRINKAGE = 0.03
SHRINKAGES = [_SHRINKAGE**power for power in range(math.ceil(math.log(ROUNDING, _SHRINKAGE)))]
"""A coarser sequence than halving, for where each trial is costly."""


def shrink_until_valid(
    draws: dict[str, Tensor], centre: Statistics, is_valid: Callable[[Statistics], Tensor]
) -> None:
    """Halve, in place, the distance of each invalid row from `centre`, in the variables that it has."""
    for share in (*[0.5] * HALVINGS, 0.0):
        if not (invalid := ~is_valid(draws)).any():
            break
        for name, value in centre.items():
            draws[name][invalid] = torch.lerp(value, draws[name][invalid], share)
