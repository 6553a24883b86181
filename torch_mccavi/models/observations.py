"""The check that both examples make of their data."""

import torch
from torch import Tensor

from torch_mccavi.errors import InputError
from torch_mccavi.factors.base import as_float_tensor


def as_observations(values: Tensor) -> Tensor:
    values = as_float_tensor(values)
    if values.dim() != 1 or len(values) < 2:
        raise InputError(
            f"The data must be a vector of at least 2 numbers, not of shape {tuple(values.shape)}"
        )
    if not values.isfinite().all():
        raise InputError(
            f"Observation {int(torch.nonzero(~values.isfinite())[0]) + 1} is not a finite number"
        )
    return values
