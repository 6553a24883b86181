"""Builds a graph from the operations that running code dispatches."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torch_mccavi.inference.tracing.graph import Graph, Node, Operand, aten, leaves, name_of, substituted

_READ_ONLY_THE_SHAPE = {
    *(aten.zeros_like, aten.ones_like, aten.empty_like, aten.full_like),
    *(aten.new_zeros, aten.new_ones, aten.new_empty, aten.new_full, aten.new_empty_strided),
}
_READ_THE_LAYOUT = {aten.as_strided, aten.as_strided_scatter}


class Untraceable(RuntimeError):
    """The code does something that a fixed graph cannot repeat, such as branching on a value."""


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _view(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


class Recorder(TorchDispatchMode):
    """Whatever no input reaches is computed now, and enters the graph as a constant.

    Tensors are known by the memory that they view, since autograd and vmap rewrap them freely.
    """

    def __init__(self, *, double: bool = False) -> None:
        super().__init__()
        self.graph = Graph(double=double)
        self.cut_points: list[Node] = []
        self._varying: dict[int, dict[Any, Operand]] = {}
        self._constant: dict[int, dict[Any, Tensor]] = {}
        self._alive: list[Tensor] = []  # So that no storage's address is used twice.
        self._cutting = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first operation imports the compiler, which takes seconds.

    def input(self, tensor: Tensor) -> Node:
        node = self.graph.input(tensor)
        self._bind(tensor, node)
        return node

    def cut_point(self, value: Tensor) -> Tensor:
        """A copy of `value` whose node is added to `cut_points`."""
        self._cutting = True
        return value.clone()

    def varies(self, tensor: Tensor) -> bool:
        return _storage(tensor) in self._varying

    def operand(self, tensor: Tensor) -> Operand:
        storage, view = _storage(tensor), _view(tensor)
        if storage in self._varying:
            if view not in self._varying[storage]:
                raise Untraceable("a tensor was changed through a view of it")
            return self._varying[storage][view]
        known = self._constant.setdefault(storage, {})
        if view not in known:
            self._alive.append(tensor)
            known[view] = self.graph.constant(tensor)
        return known[view]

    def _bind(self, tensor: Tensor, operand: Operand) -> None:
        self._alive.append(tensor)
        self._varying.setdefault(_storage(tensor), {})[_view(tensor)] = operand

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable("it draws random numbers")
        if self._cutting and func is aten.clone.default:
            self._cutting, result = False, func(*args, **kwargs)
            self.cut_points.append(self.graph.cut_point(self.operand(args[0])))
            self._bind(result, self.cut_points[-1])
            return result
        tensors = [each for each in leaves([args, list(kwargs.values())]) if isinstance(each, Tensor)]
        writes = func._schema.is_mutable
        if func.overloadpacket in _READ_ONLY_THE_SHAPE or not any(map(self.varies, tensors)):
            for tensor in tensors if writes else ():
                self._constant.pop(_storage(tensor), None)
            return func(*args, **kwargs)
        if func is aten._linalg_check_errors.default:
            return None  # A singular matrix then gives NaN in its own row, not an error in all.
        operands = substituted(args, Tensor, self.operand)
        named = {key: substituted(value, Tensor, self.operand) for key, value in kwargs.items()}
        _refuse_dynamic(func, operands)
        result = func(*args, **kwargs)
        if writes:
            self._varying.pop(_storage(args[0]), None)
        self._record(_out_of_place(func) if writes else func, operands, named, result)
        return result

    def _record(self, op: Any, args: Sequence[Any], kwargs: Mapping[str, Any], result: Any) -> None:
        if not all(isinstance(each, Tensor) for each in leaves([result])):
            raise Untraceable(f"{op} reads a value")
        added = self.graph.add(op, args, kwargs, result)
        for tensor, operand in zip(leaves([result]), leaves([added]), strict=True):
            self._bind(tensor, operand)


def _refuse_dynamic(op: Any, operands: Sequence[Any]) -> None:
    if op.overloadpacket in (aten.index, aten.index_put, aten.index_put_):
        dynamic = any(isinstance(each, Node) and each.example.dtype == torch.bool for each in operands[1])
    else:
        dynamic = torch.Tag.dynamic_output_shape in op.tags or op.overloadpacket in _READ_THE_LAYOUT
    if dynamic:
        raise Untraceable(f"the result of {op} has no fixed layout")


def _out_of_place(op: Any) -> Any:
    name = name_of(op)
    found = getattr(getattr(aten, name[:-1], None), op._overloadname, None) if name.endswith("_") else None
    if found is None:
        raise Untraceable(f"{op} writes into a tensor")
    return found
