"""Discrete variables summed out or drawn exactly, by variable elimination."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.density.traced import jacobian_term

_MAX_STATES = 1024  # Of any one table.
_MAX_ELEMENTS = 200_000  # Of the terms, over all states, for one value of the other variables.
_MAX_COST_FACTOR = 64  # A large model may have more, up to so many times its own size.
_IMPOSSIBLE = -1e30  # Stands for -inf, whose sums have no gradient.

Scope = tuple[str, ...]


def log_sum(table: Tensor) -> Tensor:
    """Of a table of shape (rows, states, units). Its gradient is cheaper than that of `logsumexp`."""
    top = table.detach().amax(1, keepdim=True).clamp(min=_IMPOSSIBLE)
    return ((table - top).exp().sum(1).log() + top.squeeze(1)).sum(-1)


class Enumeration:
    """A group of discrete variables. Tables have shape (rows, states of each variable, ..., units)."""

    def __init__(self, structure: Structure, variables: Sequence[str], *, large: bool = False) -> None:
        joint = self.log_joint = structure.log_joint
        self.variables, self._large = tuple(variables), large
        self.blanket = structure.blanket(variables)
        self.units = self.blanket.units.numel()
        bounds = {jacobian_term(name) for name in variables}
        self.scopes: dict[Scope, list[str]] = {}
        for term in self.blanket.terms:
            if term not in bounds:
                self.scopes.setdefault(tuple(structure.parents(term, variables)), []).append(term)
        self.counts = {name: self._count(name) for name in variables}
        self.elements = sum(
            math.prod(self.counts[name] for name in scope) * joint.at_start.terms[term].numel()
            for scope, terms in self.scopes.items()
            for term in terms
        )
        tied = any(name in variables for tie in structure.ties for name in tie)
        read = {name for scope in self.scopes for name in scope} == set(variables)
        most = max(_MAX_ELEMENTS, _MAX_COST_FACTOR * joint.size * large)
        small = self.elements <= most and self._widest() <= _MAX_STATES
        self.tractable = read and small and not tied
        self.states = {name: self._states(name) for name in variables} if self.tractable else {}
        """Of shape (states, elements of a unit)."""

    def _count(self, name: str) -> int:
        """How many states a unit has; one more than the limit stands for too many."""
        low, high = self.log_joint.at_start.limits[name].reshape(2, -1)
        if not ((low == low[0]) & (high == high[0]) & (high - low).isfinite()).all():
            return _MAX_STATES + 1
        return min(int(high[0] - low[0] + 1) ** min(len(low) // self.units, 64), _MAX_STATES + 1)

    def _states(self, name: str) -> Tensor:
        low, high = self.log_joint.at_start.limits[name].reshape(2, -1)
        values = torch.arange(float(low[0]), float(high[0]) + 1, dtype=low.dtype, device=low.device)
        return torch.cartesian_prod(*[values] * (len(low) // self.units)).reshape(self.counts[name], -1)

    def _widest(self) -> int:
        scopes, widest = [set(scope) for scope in self.scopes], 1
        for name in self.variables:
            joined = {name}.union(*(scope for scope in scopes if name in scope))
            widest = max(widest, math.prod(self.counts[each] for each in joined))
            scopes = [scope for scope in scopes if name not in scope] + [joined - {name}]
        return widest

    def table(self, scope: Scope, fixed: Statistics) -> Tensor:
        def at(values: Statistics) -> Tensor:
            terms = self.log_joint.evaluate_one(
                {}, {**self.log_joint.at_start.values, **values}, self.scopes[scope]
            )
            return self.blanket.unit_totals(terms.terms)

        def over(name: str, inner: Callable[[Statistics], Tensor], values: Statistics) -> Tensor:
            shape = self.log_joint.variables[name].shape
            states = self.states[name].unsqueeze(1).expand(-1, self.units, -1).reshape(-1, *shape)
            return torch.vmap(lambda state: inner({**values, name: state}))(states)

        function: Callable[[Statistics], Tensor] = at
        for name in reversed(scope):
            function = partial(over, name, function)
        return function(dict(fixed))

    def tables(self, fixed: Statistics) -> list[Tensor]:
        """The terms of each scope, for each row of the other variables."""
        cost = max(1, self.elements // self.log_joint.size)
        found = self.log_joint.map(
            lambda row: {str(index): self.table(scope, row) for index, scope in enumerate(self.scopes)},
            fixed,
            cost=cost,
        )
        return list(found.values())

    def _eliminate(self, tables: Sequence[Tensor]) -> tuple[Tensor, list[tuple[Scope, Tensor]]]:
        """The log of the sum over all states, and each variable's table given those that follow it."""
        pending = [(scope, x.clamp(min=_IMPOSSIBLE)) for scope, x in zip(self.scopes, tables, strict=True)]
        conditionals = []
        for name in self.variables:
            own = [(scope, table) for scope, table in pending if name in scope]
            pending = [(scope, table) for scope, table in pending if name not in scope]
            joined = tuple(each for each in self.variables if any(each in scope for scope, _ in own))
            aligned = [
                table.reshape(len(table), *(self.counts[each] if each in scope else 1 for each in joined), -1)
                for scope, table in own
            ]
            combined = sum(aligned[1:], aligned[0])
            conditionals.append((joined, combined))
            pending.append((joined[1:], combined.logsumexp(1)))
        return torch.cat([table for _, table in pending], -1).sum(-1), conditionals

    def log_sum(self, tables: Sequence[Tensor]) -> Tensor:
        if len(self.variables) == 1 and self._large:
            return log_sum(tables[0])
        total = self._eliminate(tables)[0]
        return total.masked_fill(total <= _IMPOSSIBLE / 2, -math.inf)

    def noise(self, rows: int, generator: torch.Generator) -> Tensor:
        shape = (rows, len(self.variables), self.units)
        return torch.rand(shape, dtype=torch.float64, device=self.log_joint.device, generator=generator)

    def draw(self, tables: Sequence[Tensor], noise: Tensor) -> dict[str, Tensor]:
        """A joint draw for each row of `noise`. The tables have as many rows, or one."""
        rows = len(noise)
        chosen: dict[str, Tensor] = {}
        for place, (scope, table) in reversed(list(enumerate(self._eliminate(tables)[1]))):
            table = table.expand(rows, *table.shape[1:])
            for later in reversed(scope[1:]):
                index = chosen[later].reshape(rows, *[1] * (table.dim() - 2), self.units)
                table = table.gather(-2, index.expand(*table.shape[:-2], 1, -1)).squeeze(-2)
            below = table.softmax(1).cumsum(1)[:, :-1] < noise[:, place].unsqueeze(1)
            chosen[scope[0]] = below.sum(1)
        variables = self.log_joint.variables
        return {
            name: self.states[name][chosen[name]].reshape(rows, *variables[name].shape)
            for name in self.variables
        }


def enumerations(structure: Structure, among: Collection[str], *, large: bool = False) -> list[Enumeration]:
    """The groups of discrete variables that share terms, as far as each can be enumerated."""
    joint = structure.log_joint
    discrete = [name for name, variable in joint.variables.items() if variable.discrete and name in among]
    if not joint.vectorized:
        return []
    groups: list[tuple[set[str], set[str]]] = []
    for name in discrete:
        names, terms = {name}, set(structure.terms[name])
        for group in [group for group in groups if group[1] & terms]:
            groups.remove(group)
            names, terms = names | group[0], terms | group[1]
        groups.append((names, terms))
    found = [Enumeration(structure, [x for x in discrete if x in names], large=large) for names, _ in groups]
    return [each for each in found if each.tractable]
