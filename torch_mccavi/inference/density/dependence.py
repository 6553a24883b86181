"""Which unit of a plate each element of a recorded graph reads.

Every element gets the highest label among the elements that reach it. That holds at any value of the
variables, where probing would miss a step or a kink that lies far from the probes. An operation without a
rule is taken to mix all its elements.
"""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_mccavi.inference.tracing.graph import (
    Node,
    Operand,
    ancestors,
    example_of,
    leaves,
    name_of,
    substituted,
)

_ELEMENTWISE = {
    *("unchanged", "_to_copy", "masked_fill", "softplus", "log_sigmoid_forward", "floor_divide"),
    *("hardtanh", "leaky_relu", "elu", "gelu", "silu", "fill"),
}
REARRANGING = {
    *("reshape", "expand", "select", "slice", "permute", "transpose", "t", "diagonal", "flip", "roll"),
    *("repeat", "unfold", "cat", "stack", "unbind", "split", "split_with_sizes", "tril", "triu"),
    *("diag_embed", "index_select", "gather", "index"),
}
"""Each element of the result is one of the first argument, or zero."""
_ALONG_DIM = {
    *("sum", "mean", "prod", "amax", "amin", "max", "min", "argmax", "argmin", "all", "any", "var", "std"),
    *("logsumexp", "linalg_vector_norm", "cumsum", "cumprod", "cummax", "cummin", "logcumsumexp", "sort"),
    *("_softmax", "_log_softmax"),
}


def argument(node: Node, name: str) -> Any:
    """The argument of that name in the operator's schema, or None if it has none."""
    for place, each in enumerate(node.op._schema.arguments):
        if each.name == name:
            return node.args[place] if place < len(node.args) else node.kwargs.get(name, each.default_value)
    return None


def is_elementwise(node: Node) -> bool:
    return name_of(node.op) in _ELEMENTWISE or torch.Tag.pointwise in getattr(node.op, "tags", ())


def unit_read(sources: Mapping[Node, Tensor], outputs: Sequence[Operand]) -> list[Tensor] | None:
    """For each element of each output, the one unit that it reads, or -1. None if some element reads two.

    `sources` gives the unit of each element of some inputs.
    """
    count = 1 + max(int(units.max()) for units in sources.values())
    highest = _Labels({node: 1 + units for node, units in sources.items()}).of(outputs)
    lowest = _Labels({node: count - units for node, units in sources.items()}).of(outputs)
    if any(((high > 0) & (high + low != count + 1)).any() for high, low in zip(highest, lowest, strict=True)):
        return None
    return [high.long() - 1 for high in highest]


class _Labels:
    """Positive integers; 0 marks an element that no source reaches."""

    def __init__(self, sources: Mapping[Node, Tensor]) -> None:
        self.known: dict[Node, Any] = {node: labels.int() for node, labels in sources.items()}
        self.none = next(iter(self.known.values())).new_zeros(())

    def of(self, outputs: Sequence[Operand]) -> list[Tensor]:
        for node in ancestors(outputs):
            if any(parent in self.known for parent in node.parents):
                found = self._through(node)
                if isinstance(found, Tensor) and isinstance(node.example, Tensor):
                    found = found.expand(node.example.shape)
                self.known[node] = found
        return [self._get(node) for node in outputs]

    def _get(self, operand: Any) -> Any:
        if isinstance(operand, Node) and operand in self.known:
            return self.known[operand]
        return self.none.expand(getattr(example_of(operand), "shape", ()))

    def _through(self, node: Node) -> Any:
        """Labels that broadcast to the result. For several results, a list, or labels that they share."""
        name, args = name_of(node.op), node.args
        reached = [self.known[parent] for parent in node.parents if parent in self.known]
        if node.op is operator.getitem:
            whole = reached[0]
            return whole[args[1]] if not isinstance(whole, Tensor) else _fitted(whole, node.example.shape)
        if is_elementwise(node):
            if name == "where" and isinstance(args[0], Tensor):
                return torch.where(args[0], self._get(args[1]), self._get(args[2]))
            if name == "mul" and (constant := [each for each in args if isinstance(each, Tensor)]):
                return reached[0] * (constant[0] != 0)
            return _highest(reached)
        if name in REARRANGING and (found := self._rearranged(node)) is not None:
            return found
        if name == "constant_pad_nd":
            return node.op(reached[0], args[1], 0)
        if name in _ALONG_DIM and reached[0].numel() > 1 and (dim := argument(node, "dim")) not in (None, []):
            along = reached[0].amax(dim, keepdim=True)
            return _fitted(along, node.example.shape) if isinstance(node.example, Tensor) else along
        if name in ("mv", "mm", "bmm", "addmm"):
            product = self._product(*args[-2:])
            return product.maximum(self._get(args[0])) if name == "addmm" else product
        if name == "linalg_cholesky_ex":
            return reached[0].amax((-2, -1), keepdim=True)
        if name == "linalg_solve_triangular" and argument(node, "left"):
            matrix = self._get(args[0]).amax((-2, -1), keepdim=True)
            return matrix.maximum(self._get(args[1]).amax(-2, keepdim=True))
        if name == "index_put" and not argument(node, "accumulate") and _all_constant(args[1]):
            return node.op(self._get(args[0]).contiguous(), args[1], self._get(args[2]))
        return _highest([self.none, *(each.max() for each in leaves(reached) if each.numel())])

    def _rearranged(self, node: Node) -> Any:
        first, *rest = node.args
        table = [self._get(each) for each in first] if isinstance(first, list) else self._get(first)
        if _all_constant(rest):
            return node.op(table, *rest, **node.kwargs)
        # An index that varies may pick any element along its dimension.
        assert isinstance(table, Tensor)
        name, examples = name_of(node.op), substituted(rest, Node, example_of)
        if name == "gather":
            table = table.amax(rest[0], keepdim=True).expand_as(table)
            return node.op(table, *examples).maximum(self._get(rest[1]))
        indices = rest[0] if name == "index" else []
        places = [place for place, index in enumerate(indices) if index is not None]
        if not places or places[-1] - places[0] >= len(places):
            return None
        varying = [place for place in places if isinstance(indices[place], Node)]
        picked = node.op(table.amax(varying, keepdim=True).expand_as(table), *examples)
        trailing = (..., *[None] * (table.dim() - 1 - places[-1]))
        return _highest([picked, *(self._get(indices[place])[trailing] for place in varying)])

    def _product(self, left: Any, right: Any) -> Tensor:
        rows, columns = self._get(left), self._get(right)
        if columns.dim() > 1:
            return rows.amax(-1, keepdim=True).maximum(columns.amax(-2, keepdim=True))
        if isinstance(left, Tensor):  # A design matrix of indicators reads one effect a row.
            return ((left != 0) * columns).amax(-1)
        return rows.amax(-1).maximum(columns.max())


def _all_constant(arguments: Sequence[Any]) -> bool:
    return not any(isinstance(each, Node) for each in leaves(arguments))


def _highest(labels: Sequence[Tensor]) -> Tensor:
    found = labels[0]
    for each in labels[1:]:
        found = found.maximum(each)
    return found


def _fitted(labels: Tensor, shape: torch.Size) -> Tensor:
    """Labels that were reduced with `keepdim`, for a result that may have dropped those dimensions."""
    if labels.numel() == shape.numel():
        return labels.reshape(shape)
    return labels if labels.dim() == len(shape) or not labels.numel() else labels.max()
