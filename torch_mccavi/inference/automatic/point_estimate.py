"""A factor that is a point mass, for a parameter: its update is the M step of Monte Carlo EM."""

import warnings

import torch
from torch import Tensor

from torch_mccavi.factors import Factor, Statistics, Step
from torch_mccavi.factors.base import first_two_powers
from torch_mccavi.inference.automatic.block import particles_of
from torch_mccavi.inference.automatic.conditional import Conditional
from torch_mccavi.inference.density.optimise import m_step
from torch_mccavi.inference.density.start import GaussianStart
from torch_mccavi.kernels.vector import pack, unpack


class PointEstimate(Factor):
    position: Tensor

    def __init__(self, conditional: Conditional, start: GaussianStart, particles: int) -> None:
        super().__init__()
        self.conditional, self.count, self.variables = conditional, particles, conditional.variables
        self._given = {name: conditional.log_joint.start[name][None] for name in self.variables}
        self._rough_fit = pack({name: start.loc[name][None] for name in self.variables}, torch.Size([1]))
        self.register_buffer("position", None)

    @property
    def state(self) -> Statistics:
        """Unconstrained, as one row."""
        return self._given if self.position is None else unpack(self.position, self._given)

    def start_chains(self, count: int) -> None:
        self.count = count
        warnings.warn(
            f"MCMC holds these parameters at their values: {', '.join(self.variables)}", stacklevel=2
        )

    def initial_statistics(self) -> Statistics:
        values = {name: value[0] for name, value in self.conditional.constrained(self.state).items()}
        particles = {particles_of(name): x.expand(self.count, *x.shape) for name, x in values.items()}
        return first_two_powers(values) | particles

    def update(self, expected: Statistics, step: Step) -> Statistics:
        particles = {name: expected[particles_of(name)] for name in self.conditional.neighbours}

        def objective(position: Tensor) -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                leaf = position.detach().requires_grad_()
                value = self.conditional.against_all(unpack(leaf, self._given), particles).sum()
                return value.detach()[None], torch.autograd.grad(value, leaf)[0]

        self.position = m_step(objective, self._rough_fit if self.position is None else self.position)
        return self.initial_statistics()

    def draw(self, current: Statistics, step: Step) -> Statistics:
        return {}

    def sample(self, expected: Statistics, count: int, generator: torch.Generator) -> Statistics:
        variables = self.conditional.log_joint.variables
        return {
            name: expected[name].to(variables[name].dtype).expand(count, *variables[name].shape)
            for name in self.variables
        }

    def entropy(self, expected: Statistics, draws: Statistics, generator: torch.Generator) -> Tensor:
        return torch.zeros(())
