"""Lets `torch.vmap` and the recorder run some common idioms that they would refuse."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_mccavi.inference.tracing.recorder import Untraceable

_FACTORIES = frozenset(
    {
        *(torch.zeros, torch.ones, torch.empty, torch.full),
        *(torch.zeros_like, torch.ones_like, torch.empty_like, torch.full_like),
        *(Tensor.new_zeros, Tensor.new_ones, Tensor.new_empty, Tensor.new_full, Tensor.clone),
    }
)
_EXPORTS = frozenset({Tensor.numpy, Tensor.tolist, Tensor.__array__})


class _BranchFree(TorchFunctionMode):
    """Rewrites indexing by a scalar tensor, `x[mask] = 0` and Cholesky, so that none reads a value."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.__getitem__:
            return _indexed(*args)
        if func is Tensor.__setitem__ and _is_masked_fill(*args):
            args[0].masked_fill_(args[1], args[2])
            return None
        if func is torch.linalg.cholesky:
            root, failed = torch.linalg.cholesky_ex(*args, **(kwargs or {}))
            return root + torch.where(failed == 0, 0.0, torch.nan).to(root.dtype)[..., None, None]
        return self._call(func, args, kwargs or {})

    def _call(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        raise NotImplementedError


class LenientBatching(_BranchFree):
    """Also allows writing into a new tensor.

    New tensors are batched like `inputs`, so whatever uses one seems to depend on them all.
    """

    def __init__(self, inputs: Iterable[Tensor]) -> None:
        super().__init__()
        self._zero = sum(torch.zeros_like(value).sum() for value in inputs)

    def _call(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        result = func(*args, **kwargs)
        if func in _FACTORIES and result.is_floating_point() and isinstance(self._zero, Tensor):
            return result + self._zero.to(result)
        return result


class Recordable(_BranchFree):
    """Also stops values that `vary` from leaving torch, where the recorder would lose sight of them."""

    def __init__(self, varies: Callable[[Tensor], bool]) -> None:
        super().__init__()
        self._varies = varies

    def _call(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if func in _EXPORTS and self._varies(args[0]):
            raise Untraceable("a value leaves torch")
        listed = func in (torch.tensor, torch.as_tensor) and args and isinstance(args[0], list | tuple)
        if listed and any(isinstance(each, Tensor) and self._varies(each) for each in args[0]):
            raise Untraceable("values are copied into a new tensor")
        return func(*args, **kwargs)


def _is_masked_fill(tensor: Tensor, index: object, value: object) -> bool:
    is_mask = isinstance(index, Tensor) and index.dtype == torch.bool and index.shape == tensor.shape
    return is_mask and isinstance(value, int | float)


def _dimensions_read(index: object) -> int:
    if index is None or index is Ellipsis:
        return 0
    return index.dim() if isinstance(index, Tensor) and index.dtype == torch.bool else 1


def _indexed(tensor: Tensor, index: Any) -> Tensor:
    parts = index if isinstance(index, tuple) else (index,)
    for place, part in enumerate(parts):
        if isinstance(part, Tensor) and part.dim() == 0 and part.dtype == torch.long:
            if any(each is Ellipsis for each in parts[:place]):
                dim = tensor.dim() - sum(map(_dimensions_read, parts[place:]))
            else:
                dim = sum(map(_dimensions_read, parts[:place]))
            lookup: list[Any] = [*[slice(None)] * dim, part.unsqueeze(0)]
            chosen = tensor[tuple(lookup)].squeeze(dim)
            return _indexed(chosen, parts[:place] + parts[place + 1 :])
    return tensor[index]
