"""A graph of tensor operations, simplified as it is built."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten

_IDENTITIES = {aten.alias, aten.detach, aten.clone, aten.lift_fresh, aten.lift_fresh_copy}
_RESHAPES = {aten.view, aten._unsafe_view, aten.reshape, aten.unsqueeze, aten.squeeze}
_NEUTRAL = dict.fromkeys([aten.mul, aten.div, aten.pow], 1) | dict.fromkeys([aten.add, aten.sub], 0)
_INVERSES = {
    aten.add.Tensor: (aten.add.Tensor, None),
    aten.sub.Tensor: (aten.add.Tensor, aten.neg.default),
    aten.mul.Tensor: (aten.mul.Tensor, None),
    aten.mul.Scalar: (aten.mul.Tensor, None),
    aten.div.Tensor: (aten.mul.Tensor, aten.reciprocal.default),
}
_NO_REDUCTION = 0
_COMPARED_BY_VALUE = 64  # Constants up to this size are merged, as a loop makes the same ones many times.
_SHORT_ROW = 12
_LONG = 2000  # From this many elements on, a pass over a tensor costs more than a few more operations.


class Node:
    """One operation. Its arguments are nodes, constant tensors and plain values."""

    __slots__ = ("args", "example", "index", "inputs", "kwargs", "op", "parents")

    def __init__(
        self, index: int, op: Any, args: Sequence[Any], kwargs: Mapping[str, Any], example: Any
    ) -> None:
        self.index, self.op, self.args, self.kwargs, self.example = index, op, args, kwargs, example
        self.parents = [each for each in leaves([args, list(kwargs.values())]) if isinstance(each, Node)]
        self.inputs: int = 1 << index if op is None else 0
        """A bit for each input of the graph that reaches this node."""
        for parent in self.parents:
            self.inputs |= parent.inputs

    def call(self, value_of: Callable[["Node"], Any]) -> Any:
        return _call(self.op, self.args, self.kwargs, value_of)


Operand = Node | Tensor


def unchanged(value: Tensor) -> Tensor:
    """The operation of a node at which the graph can be cut."""
    return value


def leaves(nested: Iterable[Any]) -> Iterator[Any]:
    for each in nested:
        if isinstance(each, list | tuple):
            yield from leaves(each)
        else:
            yield each


def substituted(nested: Any, kind: type, replace: Callable[[Any], Any]) -> Any:
    if isinstance(nested, kind):
        return replace(nested)
    if isinstance(nested, list | tuple):
        return [substituted(each, kind, replace) for each in nested]
    return nested


def _call(op: Any, args: Sequence[Any], kwargs: Mapping[str, Any], value_of: Callable[[Node], Any]) -> Any:
    named = {key: substituted(value, Node, value_of) for key, value in kwargs.items()}
    return op(*substituted(args, Node, value_of), **named)


def example_of(operand: Any) -> Any:
    return operand.example if isinstance(operand, Node) else operand


def depends_on(operand: Operand, source: Node) -> bool:
    return isinstance(operand, Node) and bool(operand.inputs & source.inputs)


def ancestors(outputs: Iterable[Operand]) -> list[Node]:
    """All that `outputs` need, in an order in which it can be computed."""
    found = {each for each in outputs if isinstance(each, Node)}
    pending = list(found)
    while pending:
        for parent in pending.pop().parents:
            if parent not in found:
                found.add(parent)
                pending.append(parent)
    return sorted(found, key=operator.attrgetter("index"))


class Evaluator:
    """Computes nodes on demand. A node that is given a value cuts off all that lies behind it."""

    def __init__(self) -> None:
        self.known: dict[Node, Any] = {}

    def __call__(self, operand: Operand) -> Tensor:
        if not isinstance(operand, Node):
            return operand
        known, pending = self.known, [operand]
        while pending:
            node = pending[-1]
            if node in known:
                pending.pop()
            elif missing := [parent for parent in node.parents if parent not in known]:
                pending += missing
            else:
                known[node] = node.call(known.__getitem__)
        return known[operand]


def _unexpanded(operand: Any) -> Any:
    if isinstance(operand, Node):
        return operand.args[0] if operand.op is aten.expand.default else operand
    if isinstance(operand, Tensor) and 0 in operand.stride():
        return operand[tuple(slice(None) if stride else slice(1) for stride in operand.stride())]
    return operand


def _is_everywhere(operand: Any, value: float) -> bool:
    if isinstance(operand, Tensor):
        return bool((operand == value).all())
    return isinstance(operand, int | float) and operand == value


def _is_finite(operand: Any) -> bool:
    """Whether it is a model's variable, up to its sign and shape."""
    while isinstance(operand, Node) and operand.op in (
        aten.neg.default,
        aten.expand.default,
        aten.reshape.default,
    ):
        operand = operand.args[0]
    return isinstance(operand, Node) and operand.op is unchanged


class Graph:
    """Eliminates common subexpressions, folds constants, and broadcasts as late as it can.

    With `double`, all that is single precision becomes double.
    """

    def __init__(self, *, double: bool) -> None:
        self.double = double
        self._count = 0
        self._nodes: dict[Any, Node] = {}
        self._constants: dict[Any, Tensor] = {}

    def _node(self, op: Any, args: Sequence[Any], kwargs: Mapping[str, Any], example: Any) -> Node:
        self._count += 1
        return Node(self._count - 1, op, args, kwargs, example)

    def input(self, example: Tensor) -> Node:
        return self._node(None, (), {}, example.detach().clone())

    def cut_point(self, operand: Operand) -> Node:
        return self._node(unchanged, [operand], {}, example_of(operand))

    def constant(self, tensor: Tensor) -> Tensor:
        """A copy, since the recorded code may yet write into the original."""
        compact = _unexpanded(tensor.detach())
        compact = compact.to(self._dtype(compact.dtype), copy=True)
        if compact.numel() > _COMPARED_BY_VALUE:
            return compact.expand(tensor.shape)
        key = (tensor.shape, compact.shape, compact.dtype, compact.device, repr(compact.tolist()))
        return self._constants.setdefault(key, compact.expand(tensor.shape))

    def _dtype(self, dtype: torch.dtype) -> torch.dtype:
        return torch.float64 if self.double and dtype.is_floating_point else dtype

    def add(self, op: Any, args: Sequence[Any], kwargs: Mapping[str, Any], like: Any) -> Any:
        """The operand for `op(*args, **kwargs)`, or a list of them. `like` has its shape and dtype."""
        if not isinstance(like, Tensor):
            whole = self._emit(op, args, kwargs)
            return [self._emit(operator.getitem, [whole, index], {}) for index in range(len(like))]
        if kwargs.get("dtype") is not None:
            kwargs = {**kwargs, "dtype": self._dtype(kwargs["dtype"])}
        result = self._simplified(op, args, kwargs, like)
        if example_of(result).dtype != (dtype := self._dtype(like.dtype)):
            result = self._emit(aten._to_copy.default, [result], {"dtype": dtype})
        if example_of(result).shape != like.shape:
            result = self._emit(aten.expand.default, [_unexpanded(result), list(like.shape)], {})
        return result

    def _simplified(self, op: Any, args: Sequence[Any], kwargs: Mapping[str, Any], like: Tensor) -> Operand:
        """An equivalent operand, which may still need a cast and a broadcast."""
        family = op.overloadpacket
        if family in _IDENTITIES or family is aten.expand:
            return args[0]
        if family is aten._to_copy and example_of(args[0]).device == like.device:
            return _unexpanded(args[0])
        if family is aten.copy:
            return args[1]
        if family in _RESHAPES and op is not aten.view.dtype:
            return self._reshaped(args[0], like.shape)
        if op is aten.index.Tensor:
            return self._indexed(args[0], [_without_repeats(each) for each in args[1]])
        if op is aten.gather.default and isinstance(args[2], Tensor):
            return self._gathered(*args[:3])
        if family is aten.sum and not kwargs and not self.double and like.dtype == torch.float64:
            if (count := example_of(args[0]).numel()) == like.numel():
                return self._reshaped(args[0], like.shape)
            if like.numel() == 1:
                return self._reshaped(self._total(args[0], count), like.shape)
        if op is aten.xlogy.Tensor and isinstance(args[0], Tensor) and args[0].numel() >= _LONG:
            # As in Poisson's density. torch's own kernel takes the elements one at a time.
            safe = self._pointwise(aten.add.Tensor, [args[1], (args[0] == 0).to(args[0].dtype)], {})
            return self._pointwise(aten.mul.Tensor, [self._emit(aten.log.default, [safe], {}), args[0]], {})
        # Under vmap, torch gives the first of these a wrong gradient, and fails on the second.
        if op is aten.select_scatter.default:
            whole, part, dim, index = args
            part = self._reshaped(part, example_of(part).unsqueeze(dim).shape)
            return self._spliced(whole, part, dim, index % like.shape[dim])
        if op is aten.slice_scatter.default and args[5:] in ([], [1]):
            dim, start = args[2] if args[2:] else 0, args[3] if args[3:] else None
            return self._spliced(args[0], args[1], dim, slice(start, None).indices(like.shape[dim])[0])
        if op in (aten.slice_scatter.default, aten.diagonal_scatter.default):
            # As where a kernel matrix has noise added to its diagonal in place.
            whole, part = map(example_of, args[:2])
            sizes = [whole.numel(), part.numel()]
            old, new = torch.arange(sum(sizes), device=like.device).split(sizes)
            index = op(old.view(whole.shape), new.view(part.shape), *args[2:], **kwargs).flatten()
            flat = [self._reshaped(x, torch.Size([example_of(x).numel()])) for x in args[:2]]
            both = self._emit(aten.cat.default, [flat], {})
            return self._reshaped(self._emit(aten.gather.default, [both, 0, index], {}), like.shape)
        if op is aten.binary_cross_entropy_with_logits.default and args[2:] == [None, None, _NO_REDUCTION]:
            # Bernoulli's density. Under vmap torch would take a dozen operations for these two.
            both = self._emit(aten.softplus.default, [args[0], 1, 40], {})
            return self._emit(aten.addcmul.default, [both, args[0], args[1]], {"value": -1})
        if family is aten.masked_fill:
            return args[0] if _is_everywhere(args[1], False) else self._emit(op, args, kwargs)
        if torch.Tag.pointwise in op.tags:
            return self._pointwise(op, args, kwargs)
        return self._emit(op, args, kwargs)

    def _indexed(self, table: Operand, indices: Sequence[Any]) -> Operand:
        if not _is_lookup(table, indices):
            return self._emit(aten.index.Tensor, [table, indices], {})
        # The gradient of a gather is several times cheaper than that of indexing.
        index = indices[0].flatten() % len(example_of(table))
        return self._reshaped(self._emit(aten.gather.default, [table, 0, index], {}), indices[0].shape)

    def _gathered(self, table: Operand, dim: int, index: Tensor) -> Operand:
        """A table that is the same along an axis is read without its repeats, as for an enumerated label."""
        if (compact := _unexpanded(table)) is table or index.numel() < _LONG:
            return self._emit(aten.gather.default, [table, dim, index], {})
        shape = example_of(compact).shape
        places = torch.arange(shape.numel(), device=index.device).view(shape).expand(example_of(table).shape)
        places = _without_repeats(places.gather(dim, index))
        flat = self._reshaped(compact, torch.Size([shape.numel()]))
        return self._reshaped(self._emit(aten.gather.default, [flat, 0, places.flatten()], {}), places.shape)

    def _total(self, operand: Any, count: int) -> Any:
        """The sum of `operand` broadcast to `count` elements, taken as early as linearity allows."""
        if not isinstance(operand, Node | Tensor):
            return operand * count
        own, op = example_of(operand).numel(), getattr(operand, "op", None)
        floats = isinstance(operand, Node) and all(
            each.dtype == torch.float64 for each in map(example_of, operand.args) if isinstance(each, Tensor)
        )
        args = (
            operand.args
            if isinstance(operand, Node) and floats and own >= _LONG and not operand.kwargs
            else ()
        )
        if args and op in (aten.expand.default, aten.reshape.default):
            total = self._total(args[0], own)
        elif args and op in (aten.neg.default, aten.add.Tensor, aten.sub.Tensor):
            total = self._emit(op, [self._total(each, own) for each in args], {})
        elif args and op is aten.mul.Tensor and elements(args[1]) == 1:
            total = self._emit(op, [self._total(args[0], own), self._total(args[1], 1)], {})
        else:
            total = self._emit(aten.sum.default, [operand], {}) if example_of(operand).dim() else operand
        return total if own == count else self._emit(aten.mul.Tensor, [total, count // own], {})

    def _spliced(self, whole: Operand, part: Operand, dim: int, start: int) -> Operand:
        before = self._emit(aten.slice.Tensor, [whole, dim, 0, start], {})
        after = self._emit(aten.slice.Tensor, [whole, dim, start + example_of(part).shape[dim], None], {})
        return self._emit(aten.cat.default, [[before, part, after], dim], {})

    def _reshaped(self, operand: Operand, shape: torch.Size) -> Operand:
        if isinstance(operand, Node) and operand.op is aten.reshape.default:
            operand = operand.args[0]
        if example_of(operand).shape == shape:
            return operand
        old, compact = example_of(operand).shape, _unexpanded(operand)
        if isinstance(operand, Node) and compact is not operand and _long_axes(old) == _long_axes(shape):
            # Only axes of length one come or go, so the broadcasting can wait.
            sizes = (*[1] * (len(old) - compact.example.dim()), *compact.example.shape)
            kept = iter([size for size, full in zip(sizes, old, strict=True) if full != 1])
            compact = self._reshaped(compact, torch.Size(1 if full == 1 else next(kept) for full in shape))
            return self._emit(aten.expand.default, [compact, list(shape)], {})
        return self._emit(aten.reshape.default, [operand, list(shape)], {})

    def _pointwise(self, op: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Operand:
        family = op.overloadpacket
        compact = [_long_axis_innermost(_unexpanded(each)) for each in args]
        if family in _NEUTRAL and len(args) == 2 and not kwargs:
            first, second = compact
            if isinstance(first, Node) and _is_everywhere(second, _NEUTRAL[family]):
                return first
            commutes = family in (aten.mul, aten.add)
            if commutes and isinstance(second, Node) and _is_everywhere(first, _NEUTRAL[family]):
                return second
        if op is aten.isinf.default and _is_finite(compact[0]):
            return torch.zeros((), dtype=torch.bool, device=compact[0].example.device)
        if op is aten.neg.default and isinstance(compact[0], Node) and compact[0].op is op:
            return compact[0].args[0]
        if op is aten.where.self:
            for outcome, chosen in ((True, compact[1]), (False, compact[2])):
                if _is_everywhere(compact[0], outcome):
                    return chosen
        # A tensor without dimensions counts for less in type promotion, so mixed floats keep theirs.
        dtypes = {each.dtype for each in map(example_of, args) if isinstance(each, Tensor)}
        mixed = sum(dtype.is_floating_point for dtype in dtypes) > 1
        if dtypes == {torch.float64} and not (kwargs or self.double) and (found := self._affine(op, compact)):
            return found
        return self._emit(op, args if mixed else compact, kwargs)

    def _affine(self, op: Any, args: Sequence[Any]) -> Node | None:
        """Reassociates (long + a) + b as long + (a + b), and products likewise."""
        if op is aten.neg.default:
            op, args = aten.mul.Tensor, [args[0], -1.0]
        if op in (aten.add.Tensor, aten.mul.Tensor):
            args = sorted(args, key=elements, reverse=True)
        if op not in _INVERSES or len(args) != 2 or not isinstance(args[0], Node):
            return None
        long, short = args
        if elements(long) < max(_LONG, 8 * elements(short)):
            return None
        if not isinstance(short, Node | Tensor):
            short = self.constant(long.example.new_full((), short))
        op, inverse = _INVERSES[op]
        short = short if inverse is None else self._emit(inverse, [short], {})
        if long.op is op and not long.kwargs and elements(long) >= 8 * elements(long.args[1]):
            long, short = long.args[0], self._emit(op, [short, long.args[1]], {})
        return self._emit(op, [long, short], {})

    def _emit(self, op: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        flat = list(leaves([args, list(kwargs.values())]))
        if not any(isinstance(each, Node) for each in flat):
            return op(*args, **kwargs)
        key = (op, *kwargs, *map(_identity, flat))
        if key not in self._nodes:
            self._nodes[key] = self._node(op, args, kwargs, _call(op, args, kwargs, example_of))
        return self._nodes[key]


def _identity(argument: Any) -> Any:
    if isinstance(argument, Tensor):
        return argument.data_ptr(), argument.shape, argument.stride(), argument.dtype
    return argument if isinstance(argument, Node) else repr(argument)


def elements(operand: Any) -> int:
    return example_of(operand).numel() if isinstance(operand, Node | Tensor) else 1


def _long_axes(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _long_axis_innermost(operand: Any) -> Any:
    """Results take the layout of a constant, and arithmetic on short rows is several times slower."""
    if not isinstance(operand, Tensor) or operand.numel() < _LONG or not 1 < operand.shape[-1] <= _SHORT_ROW:
        return operand
    axis = operand.shape.index(max(operand.shape))
    return operand if operand.stride(axis) == 1 else operand.movedim(axis, -1).contiguous().movedim(-1, axis)


def _without_repeats(index: Any) -> Any:
    """A long constant index, cut to length one along each axis on which it does not change."""
    if isinstance(index, Tensor) and index.dtype == torch.long and index.numel() >= _LONG:
        for dim in range(index.dim()):
            if (index == (first := index.narrow(dim, 0, 1))).all():
                index = first
    return index


def _is_lookup(table: Operand, indices: Sequence[Any]) -> bool:
    """Whether this reads a vector at fixed places, as `effect[group]` does."""
    if not isinstance(table, Node) or table.example.dim() != 1 or len(indices) != 1:
        return False
    return isinstance(indices[0], Tensor) and indices[0].dtype == torch.long


def name_of(op: Any) -> str:
    return str(op.__name__).partition(".")[0]
