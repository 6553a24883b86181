"""Tensors as the kernels' arrays and back, without copying. Numba fits one spectrum at a time."""

import torch
from torch import Tensor

from torch_mccavi.nmr.data import Array


def arrays(*tensors: Tensor) -> list[Array]:
    """Views of the batch's only spectrum."""
    return [tensor.contiguous().numpy()[0] for tensor in tensors]


def batched(array: Array) -> Tensor:
    return torch.from_numpy(array[None])
