"""A factor that samples against the log joint averaged over the other blocks' particles."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_mccavi.errors import ModelError
from torch_mccavi.factors import Factor, SampledFactor, Statistics, Step
from torch_mccavi.factors.base import first_two_powers
from torch_mccavi.factors.entropy import estimate_entropy
from torch_mccavi.inference.automatic.conditional import Conditional
from torch_mccavi.inference.sizes import affordable_draws
from torch_mccavi.inference.tracing.cost import SECONDS_A_CALL
from torch_mccavi.kernels import Kernel

_ENTROPY_PARTICLES = 64  # Of the other blocks.


def particles_of(variable: str) -> str:
    return f"{variable}:particles"


class Block(SampledFactor):
    """Its chains live in unconstrained space, and their constrained values are its particles."""

    kept: Tensor
    kept_count: Tensor
    work: Tensor
    """The nominal seconds that its updates have taken."""

    def __init__(self, conditional: Conditional, *, particles: int, kernel: Kernel) -> None:
        start = conditional.log_joint.start
        super().__init__(
            {name: start[name] for name in conditional.variables}, chains=particles, kernel=kernel
        )
        self.conditional, self.log_joint, self.blanket = (
            conditional,
            conditional.log_joint,
            conditional.blanket,
        )
        for name in ("kept", "kept_count", "work"):
            self.register_buffer(name, None)

    def statistics(self, state: Statistics) -> Statistics:
        return first_two_powers(self.conditional.constrained(state))

    def _publish(self, values: Statistics) -> Statistics:
        chains = len(self.state[self.variables[0]])
        means = {name: value.mean(0) for name, value in first_two_powers(values).items()}
        return means | {particles_of(name): value[-chains:] for name, value in values.items()}

    def initial_statistics(self) -> Statistics:
        return self._publish(self.conditional.constrained(self.state))

    def _particles(self, expected: Statistics) -> Statistics:
        return {name: expected[particles_of(name)] for name in self.conditional.neighbours}

    def log_density(self, state: Statistics, expected: Statistics) -> Tensor:
        neighbours = self.conditional.neighbours
        if not neighbours or expected[neighbours[0]].shape != self.log_joint.variables[neighbours[0]].shape:
            # Under MCMC each chain is conditioned on its own draw of the others.
            return self.conditional.paired(state, {name: expected[name] for name in neighbours})
        return self.conditional.averaged(state, self._particles(expected))

    def check(self, expected: Statistics) -> None:
        try:
            super().check(expected)
        except ModelError:
            self.log_joint.validate_around_start()
            raise

    def _states(self, expected: Statistics, step: Step) -> Iterator[Statistics]:
        chains = len(self.state[self.variables[0]])
        for made in range(step.size):
            if (state := self.conditional.draw(self._particles(expected), chains, step.generator)) is None:
                yield from self.transitions(expected, step._replace(size=step.size - made))
                return
            self.set_state(state)
            yield state

    def update(self, expected: Statistics, step: Step) -> Statistics:
        self.conditional.seconds = SECONDS_A_CALL
        each = [self.conditional.constrained(state) for state in self._states(expected, step)]
        values = {name: torch.cat([state[name] for state in each]) for name in self.variables}
        earlier = values[self.variables[0]].new_zeros(()) if self.work is None else self.work
        self.work = earlier + self.conditional.seconds
        self._keep(torch.cat([value.reshape(len(value), -1) for value in values.values()], 1), step.burn_in)
        return self._publish(values)

    def _keep(self, rows: Tensor, burn_in: bool) -> None:
        """Hold the latest draws in a ring buffer, from which the result's draws come."""
        if self.kept is None:
            length = affordable_draws(rows.shape[1])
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
        variables = {name: self.log_joint.variables[name] for name in self.variables}
        parts = rows.split([variable.shape.numel() for variable in variables.values()], 1)
        return {
            name: part.reshape(count, *variable.shape).to(variable.dtype)
            for (name, variable), part in zip(variables.items(), parts, strict=True)
        }

    def entropy(self, expected: Statistics, draws: Statistics, generator: torch.Generator) -> Tensor | None:
        joint = self.log_joint
        if any(joint.variables[name].discrete for name in self.variables):
            return None
        free = joint.unconstrain(draws)
        own = {name: free[name] for name in self.variables}

        others = {name: draws[name][:_ENTROPY_PARTICLES] for name in self.conditional.neighbours}

        def log_density(state: Statistics) -> Tensor:
            return self.conditional.against_all(state, others, once=True)

        entropy = estimate_entropy(log_density, own, generator)
        jacobian = joint.total(own, draws) - joint.total({}, draws)
        return None if entropy is None else entropy + jacobian.mean()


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
