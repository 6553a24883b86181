"""The feasible region of a model's inequality constraints, as margins (slacks) that are positive inside."""

import copy
from collections.abc import Collection, Mapping, Sequence
from typing import Self

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.inequalities import Inequality, read_inequalities
from torch_mccavi.inference.density.penalties import LEAST_PENALTY
from torch_mccavi.inference.density.scales import FAR
from torch_mccavi.inference.density.supports import completed, is_box, is_simplex, support_margins
from torch_mccavi.inference.density.traced import TracedModel, jacobian_term
from torch_mccavi.inference.sizes import PROBES
from torch_mccavi.inference.tracing.graph import Node, depends_on

_TOLERANCE = 1e-9


class FeasibleRegion:
    """Its length is the number of margins. An inequality has them only if all that it reads is `movable`."""

    def __init__(self, traced: TracedModel, start: Statistics, movable: Collection[str]) -> None:
        self._traced, self._start = traced, dict(start)
        jacobians = set(map(jacobian_term, start))
        found = read_inequalities({name: x for name, x in traced.terms.items() if name not in jacobians})
        read = [
            (each, [name for name in start if depends_on(each.condition, traced.free[name])])
            for each in found
        ]
        read = [(each, names) for each, names in read if not self._is_kept_by_supports(each, names)]
        self.ties = [(each.term, names) for each, names in read]
        """Each inequality's term, and the variables that it reads."""
        read = [(each, names) for each, names in read if all(name in movable for name in names)]
        self.names = [name for name in start if any(name in names for _, names in read)]
        """The variables that the margins read."""
        self._inequalities = [each for each, _ in read]
        compute = traced.evaluator(start, {})
        at_start = [each.margins(compute) for each in self._inequalities]
        empty = next(iter(start.values())).new_zeros(0)
        self._owner = torch.cat(
            [empty, *(torch.full_like(x, index) for index, x in enumerate(at_start))]
        ).long()
        self._rows = (~torch.cat([empty, *at_start]).isposinf()).nonzero()[:, 0]

    def _is_kept_by_supports(self, inequality: Inequality, names: Sequence[str]) -> bool:
        """Whether it only repeats the supports of its variables, as the density of a `Uniform` does."""
        traced = self._traced
        if any(_is_unbounded(traced, name) for name in names):
            return False
        generator = torch.Generator().manual_seed(0)
        for index in range(PROBES):
            point = {
                name: torch.randn(start.shape, generator=generator).to(start)
                if index
                else torch.ones_like(start)
                for name, start in self._start.items()
                if name in names
            }
            for far in (FAR, -FAR):
                compute = traced.evaluator({name: far * x for name, x in point.items()}, {})
                if (
                    any(name in traced.limits for name in names)
                    or (inequality.margins(compute) < -_TOLERANCE).any()
                ):
                    return False
        return True

    def __len__(self) -> int:
        return len(self._rows)

    def margins(self, free: Statistics, fixed: Statistics) -> Tensor:
        """At one point. `free` variables are given unconstrained and `fixed` ones as they are."""
        compute = self._traced.evaluator(free, fixed)
        return torch.cat([each.margins(compute) for each in self._inequalities])[self._rows]

    def natural_margins(self, point: Statistics, supports: Mapping[str, Constraint]) -> Tensor:
        """With those of `supports`, whose variables are given in natural coordinates."""
        values = {name: completed(point[name], support) for name, support in supports.items()}
        own = self.margins({name: x for name, x in point.items() if name not in supports}, values)
        return torch.cat([own, *(support_margins(values[name], supports[name]) for name in supports)])

    def has_natural_coordinates(self, name: str, support: Constraint) -> bool:
        """Whether its support is a box or a simplex that no other variable moves."""
        alone = self._traced.variables[name].inputs == self._traced.free[name].inputs
        return alone and (is_box(support) or is_simplex(support))

    @property
    def hard(self) -> Tensor:
        """Which margins guard -inf, or a penalty that stands for it."""
        hard = [each.drop >= LEAST_PENALTY for each in self._inequalities]
        return torch.tensor(hard, device=self._rows.device)[self._owner[self._rows]]

    def terms(self, rows: Tensor) -> list[str]:
        """Those behind the margins that the mask `rows` picks."""
        owners = self._owner[self._rows[rows]].unique().tolist()
        return list(dict.fromkeys(self._inequalities[index].term for index in owners))

    def only(self, rows: Tensor) -> Self:
        """With just the margins that the mask `rows` picks."""
        kept = copy.copy(self)
        kept._rows = self._rows[rows]
        kept.names = self.names if len(kept) else []
        return kept


def _is_unbounded(traced: TracedModel, name: str) -> bool:
    source = traced.variables[name].args[0]
    return isinstance(source, Node) and source is traced.free[name]
