"""The log joint as a function of one vector, with the units of its plates summed or integrated out."""

from collections.abc import Callable, Collection, Sequence
from enum import Enum
from functools import partial
from typing import Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.enumeration import Enumeration, log_sum
from torch_mccavi.inference.density.layout import Layout
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.density.supports import innermost
from torch_mccavi.inference.density.traced import jacobian_term
from torch_mccavi.inference.tracing.compiled import Compiled
from torch_mccavi.inference.tracing.graph import Node, Operand, example_of, name_of

POSITION = ""  # No variable has this name.
CHAINS = 4  # Of the check, and so the most rows that are evaluated at once.
_CACHED_ELEMENTS = 200_000  # More at once would leave the processor's cache.
_SUMMING, _SUM_DEPTH = ("sum", "add", "sub", "neg", "reshape", "expand"), 8


def recorded(joint: LogJoint, function: Callable[[Statistics], Statistics]) -> Compiled:
    """`function`, compiled so that it runs on any device."""
    return Compiled(function, traceable=True, cost=joint.cost, home=joint.device)


def summands(joint: LogJoint) -> int:
    """How many numbers the log joint adds up, those within an event included."""
    assert joint.traced is not None

    def count(operand: Operand, depth: int) -> int:
        own = example_of(operand).numel()
        if not (depth and isinstance(operand, Node) and operand.op and name_of(operand.op) in _SUMMING):
            return own
        return max([own, *(count(parent, depth - 1) for parent in operand.parents)])

    return sum(count(term, _SUM_DEPTH) for term in joint.traced.terms.values())


class Units(Enum):
    """The factor of each discrete unit, while those of the continuous variables are at a pair of points."""

    SUMMED = "Each point has its own, which sums the unit out."
    SHARED = "exp E log p, as in CAVI. Otherwise the two points could settle on different clusters."
    POOLED = "Uniform, so that every component of a mixture is fitted to all the data."


class Marginal:
    """The log joint in the continuous variables `names`, without the terms `left_out`.

    Each discrete unit has the closed-form factor that its table gives, and is summed out under it.
    """

    def __init__(
        self,
        joint: LogJoint,
        names: Sequence[str],
        tables: Sequence[Enumeration],
        left_out: Collection[str] = (),
    ) -> None:
        self.joint, self.layout, self.tables = joint, Layout(joint.start, names), tables
        real = [name for name in names if innermost(joint.variables[name].support) is constraints.real]
        self.real = self.layout.mask(real, joint.device)
        """Which coordinates are in the model's own units, and not logarithms or logits."""
        skipped = {*left_out, *(term for each in tables for term in each.blanket.terms)}
        skipped |= {jacobian_term(name) for name in joint.variables if name not in names}
        self._terms = [term for term in joint.at_start.terms if term not in skipped]
        self.size, self.rows = summands(joint), max(term.numel() for term in joint.at_start.terms.values())
        elements = self.size + sum(each.elements for each in tables)
        self._rows = next(n for n in (CHAINS, 2, 1) if n == 1 or n * elements <= _CACHED_ELEMENTS)
        # The gradient is taken of the recording, which is far shorter than what the model ran.
        self._one = recorded(joint, self._compute_one)
        _, *found = self._one({POSITION: self.layout.pack(joint.start)}).values()
        self.has_tables, self.rows = bool(found), max([self.rows, *(table.shape[-1] for table in found)])
        self._paired = {
            x: recorded(joint, partial(self._compute, ["value", "gradient"], units=x)) for x in Units
        }
        self._value, self._both, self._gradient = (
            recorded(joint, partial(self._compute, wanted))
            for wanted in (["value"], ["value", "gradient"], ["gradient"])
        )
        self._constrained = recorded(joint, lambda rows: torch.vmap(self.values_one)(rows[POSITION]))
        self.seconds = 0.0
        """The nominal cost of all calls so far."""

    def __deepcopy__(self, memo: object) -> Self:
        return self  # It holds recordings of the log joint, and nothing of a fit.

    def values_one(self, position: Tensor) -> dict[str, Tensor]:
        traced = self.joint.traced
        assert traced is not None
        compute = traced.evaluator(self.layout.split(position), self.joint.at_start.values)
        return {name: compute(traced.variables[name]) for name in self.layout.shapes}

    def constrained(self, positions: Tensor) -> Statistics:
        return self._constrained({POSITION: positions})

    def _compute_one(self, row: Statistics) -> Statistics:
        """The sum of the plain terms, then a table for each written mixture and each enumerated scope."""
        joint, position = self.joint, row[POSITION]
        assert joint.traced is not None
        compute = joint.traced.evaluator(self.layout.split(position), joint.at_start.values)
        total, tables = position.new_zeros(()), []
        for term in self._terms:
            if mixture := _written_mixture(joint.traced.terms[term]):
                table = compute(mixture.args[0]).movedim(mixture.args[1][0], 0)
                tables.append(table.reshape(len(table), -1))
            else:
                total = total + compute(joint.traced.terms[term]).sum()
        values = self.values_one(position) if self.tables else {}
        tables += [each.table(scope, values) for each in self.tables for scope in each.scopes]
        return {"value": total, **{str(index): table for index, table in enumerate(tables)}}

    @staticmethod
    def _pooled(value: Tensor, *tables: Tensor) -> Tensor:
        return sum((table.flatten(1, -2).mean(1).sum(1) for table in tables), value)

    def _summed(self, value: Tensor, *tables: Tensor) -> Tensor:
        pending = list(tables)
        for each in reversed(self.tables):
            value = value + each.log_sum([pending.pop() for _ in each.scopes][::-1])
        return sum(map(log_sum, pending), value)

    def _compute(self, wanted: Sequence[str], rows: Statistics, units: Units = Units.SUMMED) -> Statistics:
        with torch.enable_grad():
            leaf = rows[POSITION].detach().requires_grad_("gradient" in wanted)
            if units is not Units.SUMMED:
                first, second = (self._one({POSITION: row}).values() for row in leaf.unbind())
                means = [(x + y)[None] / 2 for x, y in zip(first, second, strict=True)]
                value = (self._pooled if units is Units.POOLED else self._summed)(*means).expand(2)
            elif len(leaf) == 1:
                value = self._summed(*(x[None] for x in self._one({POSITION: leaf.squeeze(0)}).values()))
            else:
                value = self._summed(*torch.vmap(lambda row: self._one({POSITION: row}))(leaf).values())
            gradient = torch.autograd.grad(value.sum(), leaf)[0] if value.requires_grad else 0 * leaf.detach()
        found = {"value": value.detach(), "gradient": gradient}
        return {name: found[name] for name in wanted}

    def _call(self, function: Compiled, positions: Tensor) -> list[Tensor]:
        parts = []
        for chunk in positions.split(self._rows):
            parts.append(list(function({POSITION: chunk}).values()))
            self.seconds += function.seconds
        return parts[0] if len(parts) == 1 else [torch.cat(each) for each in zip(*parts, strict=True)]

    def value(self, positions: Tensor) -> Tensor:
        return self._call(self._value, positions)[0]

    def gradient(self, positions: Tensor) -> Tensor:
        return self._call(self._gradient, positions)[0]

    def value_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._call(self._both, positions)
        return value, gradient

    def at_pairs(self, positions: Tensor, units: Units) -> tuple[Tensor, Tensor]:
        """`value_and_gradient`, where the points in the first half are paired with those in the second."""
        if units is Units.SUMMED or not self.has_tables:
            return self.value_and_gradient(positions)
        function = self._paired[units]
        pairs = [
            function({POSITION: x.contiguous()}).values() for x in positions.unflatten(0, (2, -1)).unbind(1)
        ]
        self.seconds += len(pairs) * function.seconds
        value, gradient = (torch.stack(each, 1).flatten(0, 1) for each in zip(*pairs, strict=True))
        return value, gradient


def _written_mixture(term: Operand) -> Node | None:
    """The `logsumexp` over one axis of which a term is the sum, if there is one."""
    while isinstance(term, Node) and term.op and name_of(term.op) in ("sum", "reshape"):
        term = term.args[0]
    if isinstance(term, Node) and term.op is torch.ops.aten.logsumexp.default and len(term.args[1]) == 1:
        return term
    return None
