"""A factor that samples against the log joint averaged over the other blocks' particles."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import biject_to

from torch_mccavi.errors import ModelError
from torch_mccavi.factors import Factor, SampledFactor, Statistics, Step
from torch_mccavi.factors.base import first_two_powers
from torch_mccavi.factors.entropy import estimate_entropy
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.kernels import Kernel

_KEPT_DRAWS = 4000
_KEPT_ELEMENTS = 20_000_000
_OVERFLOW = -1e6  # Beside log-densities this low, -inf is more likely overflow than a constraint.
_ENTROPY_PARTNERS = 64


def particles_of(variable: str) -> str:
    return f"{variable}:particles"


def spanning_constraint(constraint: str, variables: Sequence[str]) -> ModelError:
    return ModelError(
        f"{constraint}, but they are in different blocks, and independent factors cannot keep a joint "
        f"constraint. Put them together, as in blocks=[{list(variables)}]"
    )


class Block(SampledFactor):
    """Its chains live in unconstrained space, and their constrained values are its particles."""

    kept: Tensor
    kept_count: Tensor

    def __init__(
        self, structure: Structure, variables: Sequence[str], *, particles: int, partners: int, kernel: Kernel
    ) -> None:
        joint = structure.log_joint
        super().__init__({name: joint.start[name] for name in variables}, chains=particles, kernel=kernel)
        self.structure = structure
        self.partners = partners
        self.blanket = structure.blanket(variables)
        others = [name for name in joint.variables if name not in variables]
        self.shared = {
            term: found for term in self.blanket.terms if (found := structure.parents(term, others))
        }
        self.neighbours = [name for name in others if any(name in found for found in self.shared.values())]
        self._fixed_supports = not any(tied in variables for _, tied in structure.ties)
        self.register_buffer("kept", None)
        self.register_buffer("kept_count", None)

    def _constrained(self, state: Statistics) -> dict[str, Tensor]:
        joint = self.structure.log_joint
        if self._fixed_supports:  # Then there is no need to run the model.
            variables = {name: joint.variables[name] for name in self.variables}
            return {
                name: state[name]
                if each.discrete
                else biject_to(each.support)(state[name].to(each.dtype)).double()
                for name, each in variables.items()
            }
        values = joint.map(lambda row: joint.evaluate_one(row, joint.at_start.values, ()).values, state)
        return {name: values[name].double() for name in self.variables}

    def statistics(self, state: Statistics) -> Statistics:
        return first_two_powers(self._constrained(state))

    def _publish(self, values: Statistics) -> Statistics:
        chains = len(self.state[self.variables[0]])
        means = {name: value.mean(0) for name, value in first_two_powers(values).items()}
        return means | {particles_of(name): value[-chains:] for name, value in values.items()}

    def initial_statistics(self) -> Statistics:
        return self._publish(self._constrained(self.state))

    def log_density(self, state: Statistics, expected: Statistics) -> Tensor:
        joint = self.structure.log_joint
        if (
            not self.neighbours
            or expected[self.neighbours[0]].shape != joint.variables[self.neighbours[0]].shape
        ):
            # Under MCMC each chain has a partner of its own.
            def paired(row: Statistics) -> Statistics:
                free = {name: row[name] for name in state}
                return joint.evaluate_one(free, joint.at_start.values | dict(row), self.blanket.terms).terms

            return self.blanket.reduce(
                joint.map(paired, {name: expected[name] for name in self.neighbours} | dict(state))
            )
        # Each chain averages over its own stretch of the others' particles; together they use them all.
        chains, count = len(state[self.variables[0]]), len(expected[particles_of(self.neighbours[0])])
        index = torch.arange(chains).unsqueeze(-1) + torch.arange(min(self.partners, count))
        index = (index % count).to(joint.device)
        return self._averaged(state, {name: expected[particles_of(name)][index] for name in self.neighbours})

    def _averaged(self, state: Statistics, partners: Statistics) -> Tensor:
        """`partners` have shape (chains, partners, ...)."""
        joint = self.structure.log_joint
        rows = {**partners, **state}

        def against_all(row: Statistics, best: bool = False) -> Statistics:
            free, others = ({name: row[name] for name in names} for names in (state, partners))

            def against_one(fixed: Statistics) -> Statistics:
                return joint.evaluate_one(free, joint.at_start.values | dict(fixed), self.blanket.terms).terms

            terms = torch.vmap(against_one)(others) if joint.vectorized else joint.map(against_one, others)
            if best:
                return {name: terms[name].amax(0) for name in self.shared}
            return {name: term.mean(0) if name in self.shared else term[0] for name, term in terms.items()}

        cost = partners[self.neighbours[0]].shape[1]
        terms = joint.map(against_all, rows, cost=cost)
        if any(terms[name].isneginf().any() for name in self.shared):
            # A value that is possible with some particles and impossible with others is tied to them.
            for name, best in joint.map(lambda row: against_all(row, True), rows, cost=cost).items():
                if (terms[name].isneginf() & (best > _OVERFLOW)).any():
                    tied = self.structure.parents(name, joint.variables)
                    raise spanning_constraint(f"The constraint in '{name}' ties {_listed(tied)}", tied)
        return self.blanket.reduce(terms)

    def update(self, expected: Statistics, step: Step) -> Statistics:
        states = list(self.transitions(expected, step))
        values = self._constrained(
            {name: torch.cat([state[name] for state in states]) for name in self.variables}
        )
        self._keep(torch.cat([value.reshape(len(value), -1) for value in values.values()], 1), step.burn_in)
        return self._publish(values)

    def _keep(self, rows: Tensor, burn_in: bool) -> None:
        """Hold the latest draws in a ring, from which the result's draws come."""
        if self.kept is None:
            length = max(100, min(_KEPT_DRAWS, _KEPT_ELEMENTS // rows.shape[1]))
            self.kept, self.kept_count = (
                rows.new_zeros(length, rows.shape[1]),
                rows.new_zeros((), dtype=torch.long),
            )
        if burn_in:
            self.kept_count.zero_()
        rows = rows[-len(self.kept) :]
        self.kept[(self.kept_count + torch.arange(len(rows), device=rows.device)) % len(self.kept)] = rows
        self.kept_count += len(rows)

    def sample(self, expected: Statistics, count: int, generator: torch.Generator) -> Statistics:
        held = min(int(self.kept_count), len(self.kept))
        order = torch.randperm(held, device=self.kept.device, generator=generator)
        rows = self.kept[order.repeat(math.ceil(count / held))[:count]]
        variables = {name: self.structure.log_joint.variables[name] for name in self.variables}
        parts = rows.split([variable.shape.numel() for variable in variables.values()], 1)
        return {
            name: part.reshape(count, *variable.shape).to(variable.dtype)
            for (name, variable), part in zip(variables.items(), parts, strict=True)
        }

    def entropy(self, expected: Statistics, draws: Statistics, generator: torch.Generator) -> Tensor | None:
        joint = self.structure.log_joint
        if any(joint.variables[name].discrete for name in self.variables):
            return None
        free = joint.unconstrain(draws)
        own = {name: free[name] for name in self.variables}

        def log_density(state: Statistics) -> Tensor:
            if not self.neighbours:
                return self.log_density(state, {})
            rows = len(state[self.variables[0]])
            shared = {name: draws[name][:_ENTROPY_PARTNERS] for name in self.neighbours}
            return self._averaged(state, {name: x.expand(rows, *x.shape) for name, x in shared.items()})

        entropy = estimate_entropy(log_density, own, generator)
        jacobian = joint.total(own, draws) - joint.total({}, draws)
        return None if entropy is None else entropy + jacobian.mean()


def _listed(names: Sequence[str]) -> str:
    return " and ".join(f"'{name}'" for name in names)


class Particles(Factor):
    """Publishes draws of a hand-written factor, for the blocks to average over."""

    def __init__(self, source: Factor, count: int) -> None:
        super().__init__()
        self.source = source
        self.count = count

    def start_chains(self, count: int) -> None:
        self.count = count

    def initial_statistics(self) -> Statistics:
        start = self.source.initial_statistics()
        return {
            particles_of(name): start[name].expand(self.count, *start[name].shape)
            for name in self.source.variables
        }

    def update(self, expected: Statistics, step: Step) -> Statistics:
        draws = self.source.sample(expected, self.count, step.generator)
        return {particles_of(name): value for name, value in draws.items()}

    def draw(self, current: Statistics, step: Step) -> Statistics:
        return (
            {} if step.chains else {particles_of(name): current[name][None] for name in self.source.variables}
        )

    def entropy(self, expected: Statistics, draws: Statistics, generator: torch.Generator) -> Tensor:
        return torch.zeros(())
