"""Reads, from a recorded term, the inequalities outside which it is -inf or takes a large penalty.

A term is followed back through the operations that are linear in it, to a switch such as `torch.where`.
The switch's condition then becomes margins, which are positive where it is met.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mccavi.inference.density.dependence import REARRANGING, argument, is_elementwise
from torch_mccavi.inference.tracing.graph import (
    Evaluator,
    Node,
    Operand,
    ancestors,
    example_of,
    leaves,
    name_of,
    substituted,
)

Margins = Callable[[Evaluator], Tensor]
"""Computes the slack of a condition, with an extra last dimension along which all must be positive."""

_LEAST_DROP = 15.0  # In log-density. Torch clamps the logarithm of a float32 probability of 0 to -15.9.
_LEAST_HINGE = 1e3  # A hinge with a smaller weight is left to ordinary HMC.
_GREATER, _LESS, _EQUALITY = {"gt", "ge"}, {"lt", "le"}, {"eq", "ne"}
_SAME_TRUTH = {"_to_copy", "pow", "sqrt", "abs"}
_BOTH = {"bitwise_and", "logical_and", "mul", "minimum"}
_EITHER = {"bitwise_or", "logical_or", "add", "maximum"}
_EVERY, _SOME = {"all", "prod", "amin", "min"}, {"any", "sum", "mean", "amax", "max"}
_LINEAR = {*REARRANGING, "add", "sub", "rsub", "neg", "sum", "mean", "cumsum"}
_LINEAR_IN_ONE = {"mul", "dot", "mv", "mm"}


class Inequality(NamedTuple):
    term: str
    condition: Node
    margins: Margins
    """As a vector."""
    drop: float
    """How far the term falls outside; 0 for a hinge, which falls gradually."""


class _Unreadable(Exception):
    pass


def read_inequalities(terms: Mapping[str, Operand]) -> list[Inequality]:
    switched: set[Node] = set()
    for node in ancestors(terms.values()):
        if node.op and (_is_boolean(node) or _hinged(node) or not switched.isdisjoint(node.parents)):
            switched.add(node)
    found = []
    for name, term in terms.items():
        for condition, wanted, drop in _switches(term, switched) if term in switched else ():
            try:
                margins = _truth(condition, wanted) if (drop >= _LEAST_DROP).any() else None
            except _Unreadable:
                continue
            if margins and isinstance(condition, Node):
                gradual = _is_hinge(condition) and not drop.isposinf().any()
                if (rows := drop >= (_LEAST_HINGE if gradual else _LEAST_DROP)).any():
                    least = 0.0 if gradual else float(drop[rows].min())
                    found.append(Inequality(name, condition, _selected(margins, rows), least))
    return found


def _is_boolean(operand: Any) -> bool:
    return getattr(example_of(operand), "dtype", None) == torch.bool


def _is_zero(operand: Any) -> bool:
    return operand is not None and not isinstance(operand, Node) and not torch.as_tensor(operand).any()


def _hinged(node: Node) -> tuple[Node, int] | None:
    """(x, 1) if the node is max(x, 0), and (x, -1) if it is min(x, 0)."""
    name, args = name_of(node.op), node.args
    for sign, limit, other in ((1, "min", "max"), (-1, "max", "min")):
        if name == "clamp" and argument(node, other) is None and _is_zero(argument(node, limit)):
            return args[0], sign
        if name in (f"{other}imum", f"clamp_{limit}") and any(map(_is_zero, args)):
            return node.parents[0], sign
    return (args[0], 1) if name == "relu" else None


def _is_hinge(node: Node) -> bool:
    """Whether a quantity that `_truth` can read grows gradually from zero."""
    return not _is_boolean(node) and bool(_hinged(node) or any(map(_is_hinge, node.parents)))


def _switches(term: Any, switched: set[Node]) -> Iterator[tuple[Operand, bool, Tensor]]:
    """Conditions, the truth that each should have, and what the term loses in each element that lacks it."""
    weights = {term: torch.ones_like(term.example, dtype=torch.float64)}
    while weights:
        node = max(weights, key=lambda each: each.index)
        weight, name, args = weights.pop(node), name_of(node.op), node.args
        passed: dict[Any, Tensor] = {}
        if _is_boolean(node):
            yield from ((node, False, -weight), (node, True, weight))
        elif switch := _sole_switch(node):
            gain = (weight * (_given(node, switch, True) - _given(node, switch, False))).nan_to_num(
                0.0, math.inf, -math.inf
            )
            yield from ((switch, False, -gain), (switch, True, gain))
        elif name in ("where", "masked_fill"):
            condition, *branches = args if name == "where" else (args[1], args[2], args[0])
            for outcome, (branch, other) in ((True, branches), (False, branches[::-1])):
                if isinstance(condition, Tensor):
                    passed[branch] = weight * (condition == outcome)
                elif not isinstance(branch, Node):
                    usual = torch.as_tensor(example_of(other))
                    usual = usual.nan_to_num(0.0, 0.0, 0.0) if isinstance(other, Node) else usual
                    drop = (weight * (usual - branch)).nan_to_num(0.0, math.inf)
                    yield condition, not outcome, drop
                    passed[other] = weight * (drop >= _LEAST_DROP)
        elif name == "log":
            yield args[0], True, torch.where(weight > 0, math.inf, 0.0)
        elif name == "_to_copy":
            passed[args[0]] = weight
        elif _is_linear(node):
            passed = _pulled_back(node, weight)
        else:
            yield node, False, -weight * (hinge[1] if (hinge := _hinged(node)) else 1)
        for parent, each in passed.items():
            if parent in switched and isinstance(parent.example, Tensor):
                weights[parent] = each.sum_to_size(parent.example.shape) + weights.get(parent, 0.0)


def _sole_switch(node: Node) -> Node | None:
    """The one condition of which the node is an elementwise function, as a Bernoulli density may be."""
    found, pending, seen = set(), [node], {node}
    while pending:
        each = pending.pop()
        if _is_boolean(each):
            found.add(each)
        elif each.op and is_elementwise(each):
            pending += set(each.parents) - seen
            seen.update(each.parents)
        else:
            return None
    return found.pop() if len(found) == 1 else None


def _given(node: Node, switch: Node, truth: bool) -> Tensor:
    compute = Evaluator()
    compute.known[switch] = torch.full_like(switch.example, truth)
    return compute(node).double()


def _is_linear(node: Node) -> bool:
    name = name_of(node.op)
    if name == "div" or name in REARRANGING:
        return not any(isinstance(each, Node) for each in leaves(node.args[1:]))
    return name in _LINEAR or (name in _LINEAR_IN_ONE and len(node.parents) == 1)


def _pulled_back(node: Node, weight: Tensor) -> dict[Any, Tensor]:
    with torch.enable_grad():
        inputs = {
            parent: torch.zeros_like(parent.example, dtype=torch.float64, requires_grad=True)
            for parent in node.parents
        }
        result = node.op(
            *substituted(node.args, Node, inputs.__getitem__),
            **{k: x for k, x in node.kwargs.items() if k != "dtype"},
        )
        gradients = torch.autograd.grad(
            (result * weight).sum(), list(inputs.values()), materialize_grads=True
        )
    return {
        parent: gradient.nan_to_num(0.0, math.inf, -math.inf)
        for parent, gradient in zip(inputs, gradients, strict=True)
    }


def _selected(margins: Margins, rows: Tensor) -> Margins:
    index = rows.flatten().nonzero()[:, 0]
    return lambda compute: _broadcast(margins(compute), rows.shape).reshape(rows.numel(), -1)[index].flatten()


def _broadcast(margins: Tensor, shape: torch.Size) -> Tensor:
    return margins.expand(*shape, margins.shape[-1])


def _joined(parts: list[Margins], shape: torch.Size) -> Margins:
    return lambda compute: torch.cat([_broadcast(part(compute), shape) for part in parts], -1)


def _truth(operand: Any, wanted: bool) -> Margins:
    """Margins that are positive where `operand` has the `wanted` truth. A number is true unless it is 0."""
    if not isinstance(operand, Node):
        if (torch.as_tensor(operand) < 0).any():
            raise _Unreadable
        fixed = torch.where((torch.as_tensor(operand) != 0) == wanted, math.inf, -math.inf).double()
        return lambda compute: fixed.unsqueeze(-1)
    if operand.op is None or not isinstance(operand.example, Tensor):
        raise _Unreadable
    name, args, shape = name_of(operand.op), operand.args, operand.example.shape
    if hinged := _hinged(operand):
        x, sign = hinged
        return _exceeds(x, 0.0, shape) if wanted == (sign > 0) else _exceeds(0.0, x, shape)
    if name in _GREATER | _LESS | _EQUALITY:
        return _comparison(operand, wanted)
    if name in ("bitwise_not", "logical_not") or (name == "rsub" and args[1] == 1):
        return _truth(args[0], not wanted)
    if name in _SAME_TRUTH:
        return _truth(args[0], wanted)
    if name in _BOTH | _EITHER:
        parts = [_truth(each, wanted) for each in args[:2]]
        if (name in _BOTH) == wanted:
            return _joined(parts, shape)
        return lambda compute: torch.maximum(*(part(compute).amin(-1, keepdim=True) for part in parts))
    if name in _EVERY | _SOME:
        inner = _truth(args[0], wanted)
        if (name in _EVERY) == wanted:
            return _folded(inner, operand)
        weakest = _folded(lambda compute: inner(compute).amin(-1, keepdim=True), operand)
        return lambda compute: weakest(compute).amax(-1, keepdim=True)
    if name in REARRANGING and _is_linear(operand):
        return _rearranged(operand, wanted)
    raise _Unreadable


def _comparison(node: Node, wanted: bool) -> Margins:
    name, (left, right), shape = name_of(node.op), node.args, node.example.shape
    if _is_zero(right) and name in ("gt", "le", "eq", "ne"):
        try:  # A count or a sum of violations.
            return _truth(left, wanted == (name in ("gt", "ne")))
        except _Unreadable:
            pass
    if name not in _EQUALITY:
        return _exceeds(left, right, shape) if (name in _GREATER) == wanted else _exceeds(right, left, shape)
    if (name == "eq") != wanted:  # Two numbers differ almost everywhere.
        return _truth(True, True)
    return _joined([_exceeds(left, right, shape), _exceeds(right, left, shape)], shape)


def _exceeds(high: Any, low: Any, shape: torch.Size) -> Margins:
    above, below = _pieces(high, -1), _pieces(low, 1)
    return lambda compute: _broadcast(
        (above(compute).unsqueeze(-1) - below(compute).unsqueeze(-2)).flatten(-2), shape
    )


def _pieces(operand: Any, sign: int) -> Margins:
    """Smooth pieces whose largest is the operand, or whose least is if `sign` is negative."""
    if not isinstance(operand, Node):
        fixed = torch.as_tensor(operand, dtype=torch.float64).unsqueeze(-1)
        return lambda compute: fixed
    name, args = name_of(operand.op) if operand.op else "", operand.args
    if name == "abs" and sign > 0:
        return lambda compute: torch.stack([compute(args[0]), -compute(args[0])], -1).double()
    if name == ("maximum" if sign > 0 else "minimum"):
        return _joined([_pieces(each, sign) for each in args], operand.example.shape)
    if name == "getitem" and args[1] == 0 and name_of(args[0].op) == ("max" if sign > 0 else "min"):
        return _folded(_pieces(args[0].args[0], sign), args[0], operand.example.shape)
    if name in (("amax", "max") if sign > 0 else ("amin", "min")):
        return _folded(_pieces(args[0], sign), operand)
    return lambda compute: compute(operand).double().unsqueeze(-1)


def _folded(inner: Margins, reduction: Node, shape: torch.Size | None = None) -> Margins:
    """With the dimensions that `reduction` removes moved into the last."""
    before, dims = reduction.args[0].example.shape, argument(reduction, "dim")
    dims = [dims] if isinstance(dims, int) else dims or range(len(before))
    source = [dim % len(before) for dim in dims] if before else []
    after = reduction.example.shape if shape is None else shape
    last = list(range(len(before) - len(source), len(before)))
    return lambda compute: _broadcast(inner(compute), before).movedim(source, last).reshape(*after, -1)


def _rearranged(node: Node, wanted: bool) -> Margins:
    first, *rest = node.args
    operands = first if isinstance(first, list) else [first]
    parts, shapes = [_truth(each, wanted) for each in operands], [example_of(each).shape for each in operands]
    # Place 0 stands for the zeros that an operation such as `tril` adds.
    count = sum(shape.numel() for shape in shapes)
    places = torch.arange(1, count + 1, device=node.example.device).split([each.numel() for each in shapes])
    labels = [each.reshape(shape) for each, shape in zip(places, shapes, strict=True)]
    index = node.op(labels if isinstance(first, list) else labels[0], *rest, **node.kwargs)

    def margins(compute: Evaluator) -> Tensor:
        found = [
            _broadcast(part(compute), shape).reshape(shape.numel(), -1)
            for part, shape in zip(parts, shapes, strict=True)
        ]
        width = max(each.shape[1] for each in found)
        found = [torch.nn.functional.pad(each, (0, width - each.shape[1]), value=math.inf) for each in found]
        zero = torch.full((1, width), -math.inf if wanted else math.inf).to(found[0])
        return torch.cat([zero, *found])[index]

    return margins
