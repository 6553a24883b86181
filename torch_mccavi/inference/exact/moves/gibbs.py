"""Metropolis-within-Gibbs moves, unit by unit: for discrete variables, and where the density has jumps."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.scales import FIRST_SCALE
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.exact.budget import Budget
from torch_mccavi.kernels import (
    AdaptiveMetropolis,
    ChainState,
    Cycle,
    IndependenceMetropolis,
    IntegerMetropolis,
    Kernel,
    Target,
)
from torch_mccavi.kernels.vector import accept_or_reject, pack, uniform_like, unpack

_SWAPS = 3


def integer_kernel(structure: Structure, name: str) -> Kernel:
    limits = structure.log_joint.at_start.limits[name]
    fixed = all(tied != name for _, tied in structure.ties)
    return IntegerMetropolis(name, *((float(limits.min()), float(limits.max())) if fixed else ()))


class UnitDensity:
    """The log-density of each unit of some variables, given unconstrained values of all."""

    def __init__(self, structure: Structure, variables: Sequence[str], budget: Budget) -> None:
        self.log_joint, self.budget = structure.log_joint, budget
        self.blanket = structure.blanket(variables)
        self._compiled = self.log_joint.compile(self._compute)

    def _compute(self, free: Statistics) -> Statistics:
        return {"density": self.blanket.reduce(self.log_joint.evaluate(free, {}, self.blanket.terms).terms)}

    def __call__(self, free: Statistics) -> Tensor:
        return self.budget.call(self._compiled, free)["density"]


class VariableMove:
    def __init__(self, structure: Structure, name: str, budget: Budget) -> None:
        self.name, self.density = name, UnitDensity(structure, [name], budget)
        self.kernel = (
            integer_kernel(structure, name)
            if structure.log_joint.variables[name].discrete
            else Cycle(AdaptiveMetropolis(scale=FIRST_SCALE), IndependenceMetropolis(scale=FIRST_SCALE))
        )

    def __call__(self, free: dict[str, Tensor], generator: torch.Generator, *, adapt: bool) -> None:
        target = Target(lambda values: self.density({**free, **values}))
        state, _ = self.kernel(ChainState({self.name: free[self.name]}), target, generator, adapt=adapt)
        free[self.name] = state.values[self.name]


class ExchangeMove:
    """Moves of integers that share their limits, where changing one at a time would cross a valley.

    Exchanging two keeps their sum, which the data may fix. Reversing all joins opposite modes.
    """

    def __init__(self, structure: Structure, names: Sequence[str], budget: Budget) -> None:
        self.names, self.density = names, UnitDensity(structure, names, budget)
        self.limits = structure.log_joint.at_start.limits[names[0]].reshape(2, -1)
        self.reverses = bool((self.limits.isfinite() & (self.limits == self.limits[:, :1])).all())

    def __call__(self, free: dict[str, Tensor], generator: torch.Generator, *, adapt: bool) -> None:
        own, density = {name: free[name] for name in self.names}, self.density(free)
        flat = pack(own, density.shape)
        for turn in range(max(_SWAPS, len(self.names) // 2) + self.reverses):
            if self.reverses and turn == 0:
                moved = self.limits[:, 0].sum() - flat
            else:
                pair = uniform_like(flat, generator).topk(2).indices
                moved = flat.scatter(-1, pair, flat.gather(-1, pair.flip(-1)))
            proposed = self.density(free | unpack(moved, own))
            flat, density, _ = accept_or_reject(
                (flat, density), (moved, proposed), proposed - density, generator
            )
        free |= unpack(flat, own)


def exchange_moves(structure: Structure, names: Sequence[str], budget: Budget) -> list[ExchangeMove]:
    """One for each set of like integer variables that a term reads together."""
    joint, limits = structure.log_joint, structure.log_joint.at_start.limits
    groups: list[list[str]] = []
    for name in names:
        alike = (
            group
            for group in groups
            if torch.equal(limits[group[0]], limits[name])
            and set(structure.terms[group[0]]).intersection(structure.terms[name])
        )
        if group := next(alike, None):
            group.append(name)
        else:
            groups.append([name])
    return [
        ExchangeMove(structure, group, budget)
        for group in groups
        if sum(joint.start[name].numel() for name in group) > structure.blanket(group).units.numel()
    ]
