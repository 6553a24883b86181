"""Moves of one variable given the rest, unit by unit: for discrete variables, and between hard edges."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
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
from torch_mccavi.kernels.vector import uniform_like

_SECONDS_A_CALL = 2.5e-4  # What a move itself adds to an evaluation.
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
        density = self._compiled(free)["density"]
        self.budget.spent += self._compiled.seconds + _SECONDS_A_CALL
        return density


class VariableMove:
    def __init__(self, structure: Structure, name: str, budget: Budget) -> None:
        self.name, self.density = name, UnitDensity(structure, [name], budget)
        self.discrete = structure.log_joint.variables[name].discrete
        self.kernel = (
            integer_kernel(structure, name)
            if self.discrete
            else Cycle(AdaptiveMetropolis(scale=0.1), IndependenceMetropolis(scale=0.1))
        )

    def __call__(self, free: dict[str, Tensor], generator: torch.Generator, *, adapt: bool) -> None:
        target = Target(lambda values: self.density({**free, **values}))
        state, _ = self.kernel(ChainState({self.name: free[self.name]}), target, generator, adapt=adapt)
        value, density = state.values[self.name], state.log_density
        assert density is not None
        flat = value.reshape(*density.shape, -1)
        # Exchanging two elements keeps their sum, which a constraint may fix.
        for _ in range(_SWAPS if self.discrete and flat.shape[-1] > 1 else 0):
            pair = uniform_like(flat, generator).topk(2).indices
            swapped = flat.scatter(-1, pair, flat.gather(-1, pair.flip(-1)))
            proposed = target.log_density({self.name: swapped.reshape(value.shape)})
            accepted = uniform_like(density, generator).log() < proposed - density
            flat, density = swapped.where(accepted.unsqueeze(-1), flat), proposed.where(accepted, density)
        free[self.name] = flat.reshape(value.shape)
