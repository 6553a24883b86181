"""Lets `torch.vmap` run some common idioms that it would refuse."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_FACTORIES = frozenset(
    {
        *(torch.zeros, torch.ones, torch.empty, torch.full),
        *(torch.zeros_like, torch.ones_like, torch.empty_like, torch.full_like),
        *(Tensor.new_zeros, Tensor.new_ones, Tensor.new_empty, Tensor.new_full, Tensor.clone),
    }
)


class LenientBatching(TorchFunctionMode):
    """Allows writing into a new tensor, `x[mask] = 0`, and indexing by a scalar tensor.

    New tensors are batched like `inputs`, so whatever uses one seems to depend on them all.
    """

    def __init__(self, inputs: Iterable[Tensor]) -> None:
        super().__init__()
        self._zero = sum(torch.zeros_like(value).sum() for value in inputs)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.__getitem__ and _is_scalar_index(args[1]):
            return args[0][args[1].unsqueeze(0)][0]
        if func is Tensor.__setitem__ and _is_masked_fill(*args):
            args[0].masked_fill_(args[1], args[2])
            return None
        result = func(*args, **(kwargs or {}))
        if func in _FACTORIES and result.is_floating_point() and isinstance(self._zero, Tensor):
            return result + self._zero.to(result)
        return result


def _is_masked_fill(tensor: Tensor, index: object, value: object) -> bool:
    is_mask = isinstance(index, Tensor) and index.dtype == torch.bool and index.shape == tensor.shape
    return is_mask and isinstance(value, int | float)


def _is_scalar_index(index: object) -> bool:
    return isinstance(index, Tensor) and index.dim() == 0 and index.dtype == torch.long
