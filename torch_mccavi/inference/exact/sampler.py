"""Many chains on the exact joint: which moves they make, and their warm-up."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.multimodality import NEGLIGIBLE_GAP
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.exact.budget import EARLY_SHARE
from torch_mccavi.inference.exact.chains import Chains
from torch_mccavi.inference.exact.moves.gibbs import ExchangeMove, VariableMove, exchange_moves
from torch_mccavi.inference.exact.moves.hamiltonian import FEW_DIMENSIONS, MAX_STEPS, JointHMC
from torch_mccavi.inference.exact.moves.indicators import IndicatorMove, SubmodelMove
from torch_mccavi.inference.exact.moves.proposals import Independence, RandomWalk, fit_gaussian
from torch_mccavi.inference.exact.moves.reflective import ReflectiveHMC
from torch_mccavi.inference.exact.moves.sweeps import Sweeps, small_unit_blocks
from torch_mccavi.inference.exact.target import JointDensity
from torch_mccavi.inference.sizes import LEAST_DRAWS
from torch_mccavi.inference.tracing.cost import SECONDS_A_CALL

WINDOWS = [round(5 * 1.5**index) for index in range(8)]  # Of adaptation, in iterations.
SHORT_WINDOWS = 2  # The first ones, which only find the step and the scale.
_SUFFICIENT_ACCEPTANCE, _USEFUL_ACCEPTANCE = 0.5, 0.2  # Of independent proposals.
_MANY_JUMPS = 0.25  # The share of trajectories that cross a discontinuity.
_OUTLYING = 9.0  # Median absolute deviations of the log-density.
_GAP = 4.0  # Between two groups of chains, in their own sds.


class Window(NamedTuple):
    """Draws of shape (iterations, chains, ...)."""

    positions: Tensor
    densities: Tensor


class Sampler:
    def __init__(
        self,
        structure: Structure,
        target: JointDensity,
        indicators: Sequence[tuple[str, str]],
        position: Tensor,
        held: Statistics,
        generator: torch.Generator,
    ) -> None:
        self.structure, self.target, self.generator = structure, target, generator
        self.chains = Chains(position, dict(held), target.log_density(position, held))
        self._replace(~self.chains.density.isfinite())
        self.discrete = [name for name in target.held if name not in target.learned]
        paired = {indicator for indicator, _ in indicators}
        unpaired = [name for name in self.discrete if name not in paired]
        self.gibbs: list[VariableMove | ExchangeMove | IndicatorMove | SubmodelMove] = [
            *(IndicatorMove(structure, *pair, target.budget) for pair in indicators),
            *(VariableMove(structure, name, target.budget) for name in unpaired),
            *exchange_moves(structure, unpaired, target.budget),
        ]
        self.gibbs += [
            SubmodelMove(structure, *pair, target.budget)
            for pair in indicators
            if SubmodelMove.suits(structure, *pair)
        ]
        # A coefficient's scale changes with its indicator, so that no one metric suits it.
        self._movable = ~target.layout.mask([coefficient for _, coefficient in indicators], position.device)
        self._sweeps_continuous = False
        self.hamiltonian: JointHMC | None = None
        self.independence: Independence | None = None
        self.walk: RandomWalk | None = None
        self.sweeps: Sweeps | None = None
        plain = not (self.discrete or target.summed or target.weights or target.sticks)
        if 0 < target.size <= FEW_DIMENSIONS and not self.discrete:
            self.independence = Independence(target, [fit_gaussian(self.chains.position)])
            self.walk = RandomWalk(target)
        elif plain and (blocks := small_unit_blocks(structure, target.shapes)):
            self.sweeps = Sweeps(structure, target, blocks, self.chains.position)
        else:
            self.use_gradients()
        self.latest = Window(self.chains.position[None], self.chains.density[None])
        self.set_aside: list[Tensor] = []
        """The positions of chains that were replaced, which may lie in other modes."""

    def use_gradients(self) -> None:
        if self.hamiltonian is None and self._movable.any():
            chains, self.sweeps = self.chains, None
            chains.density, chains.gradient = self.target.value_and_gradient(chains.position, chains.held)
            if self._movable.all() and ReflectiveHMC.suits(self.target):
                self.hamiltonian = ReflectiveHMC(self.target, chains)
            else:
                self.hamiltonian = JointHMC(self.target, self._movable, chains)

    def sweep_continuous(self) -> None:
        """Also move each continuous variable alone, so that one unit at a discontinuity does not stop all."""
        if not self._sweeps_continuous:
            self._sweeps_continuous = True
            self.gibbs += [
                VariableMove(self.structure, name, self.target.budget) for name in self.target.shapes
            ]

    def advance(self, *, adapt: bool = False) -> None:
        chains, generator = self.chains, self.generator
        if self.sweeps:
            self.sweeps.move(chains, generator)
            if adapt:
                chains.density = self.target.log_density(chains.position, chains.held)
        if self.gibbs:
            self._gibbs(adapt)
        if self.independence:
            self.independence.move(chains, generator, wide=not adapt)
            if self.walk and not self.hamiltonian:
                self.walk.move(chains, self.independence.components[0].root, generator, adapt=adapt)
        if self.hamiltonian:
            self.hamiltonian.move(chains, generator, adapt=adapt)
        self.target.budget.spent += SECONDS_A_CALL

    def _gibbs(self, adapt: bool) -> None:
        chains, target = self.chains, self.target
        free = dict(target.free(chains.position, chains.held))
        if target.summed:
            free |= target.draw_summed(target.constrained(chains.position, chains.held), self.generator)
            target.budget.spent += 10 * target.cost_factor * target.log_joint.cost(1)  # This is not compiled.
        for move in self.gibbs:
            move(free, self.generator, adapt=adapt)
        chains.held = {name: free[name] for name in target.held}
        chains.position = target.position(free)
        chains.density, chains.gradient = target.log_density(chains.position, chains.held), None

    def warm_up(self, *, skipped: int = 0) -> None:
        """Adapt in growing windows until one looks like the last. `skipped` leaves out the shortest."""
        if not (self.target.size or self.gibbs):
            return
        budget, due = self.target.budget, SHORT_WINDOWS + 1
        while self.sweeps and WINDOWS[due - 1] * len(self.chains.position) < LEAST_DRAWS:
            due += 1
        allowed = EARLY_SHARE + (1 - EARLY_SHARE) * budget.spent / budget.limit
        for count, length in enumerate(WINDOWS[skipped:], 1):
            before = self.latest
            self._window(length, allowed)
            if budget.has_used(allowed):
                break
            settled = count >= due and _alike(before, self.latest)
            if (settled or count > 2 * SHORT_WINDOWS) and self._needs_gradients():
                self.use_gradients()
                due = count + 2
            elif settled:
                break
        if self.hamiltonian:
            if self.independence and self.independence.acceptance < _USEFUL_ACCEPTANCE:
                self.independence = None
            self.hamiltonian.max_steps = MAX_STEPS
            for _ in range(WINDOWS[0]):  # To suit the step to the last metric.
                self.advance(adapt=True)

    def _needs_gradients(self) -> bool:
        proposals = None if self.hamiltonian else self.independence
        return proposals is not None and proposals.acceptance < _SUFFICIENT_ACCEPTANCE

    def _window(self, length: int, allowed: float) -> None:
        visited: list[tuple[Tensor, Tensor, Tensor | None]] = []
        if self.hamiltonian:
            self.hamiltonian.reset_counts()
        if self.independence:
            self.independence.acceptances.clear()
        while len(visited) < length and (len(visited) < 3 or not self.target.budget.has_used(allowed)):
            self.advance(adapt=True)
            visited.append((self.chains.position, self.chains.density, self.chains.gradient))
        positions, densities, gradients = zip(*visited[len(visited) // 4 :], strict=True)
        window = Window(torch.stack(positions), torch.stack(densities))
        outlying = self._outlying(window)
        self._replace(outlying)
        self.latest = Window(window.positions[:, ~outlying], window.densities[:, ~outlying])
        if self.latest.positions.shape[1] < 2:
            self.latest = Window(*(part.repeat_interleave(2, 1) for part in self.latest))
            return
        if self.sweeps:
            self.sweeps.refit(self.latest.positions.flatten(0, 1))
        if self.independence:
            self.independence.components = [fit_gaussian(self.latest.positions.flatten(0, 1))]
        if self.hamiltonian:
            self.hamiltonian.refit(self.latest.positions, torch.stack(gradients)[:, ~outlying], self.chains)
            self.hamiltonian.max_steps = min(2 * self.hamiltonian.max_steps, MAX_STEPS)
            if self.hamiltonian.discontinuous_share > _MANY_JUMPS:
                self.sweep_continuous()

    def _outlying(self, window: Window) -> Tensor:
        """Chains that are stranded far below the rest, or beyond a gap that none has crossed."""
        level = window.densities.mean(0)
        typical = level.median()
        spread = (level - typical).abs().median()
        # Modes in the discrete variables could not be found again, so those chains stay for R-hat to see.
        outlying = (level < typical - NEGLIGIBLE_GAP - _OUTLYING * spread) & bool(self.target.size)
        may_split = self.target.size and not self.discrete and len(window.positions) >= WINDOWS[1]
        if may_split and (upper := _beyond_gap(window.positions[:, ~outlying])) is not None:
            levels = window.densities[-1, ~outlying]
            advantage = levels[upper[-1]].mean() - levels[~upper[-1]].mean()
            keeps_upper = (
                advantage > 0 if advantage.abs() > NEGLIGIBLE_GAP else upper[-1].double().mean() > 0.5
            )
            outlying[~outlying] = (upper != keeps_upper).any(0)
        if outlying.all():
            return ~outlying
        if outlying.any():
            self.set_aside.append(self.chains.position[outlying])
        return outlying

    def _replace(self, unwanted: Tensor) -> None:
        if unwanted.any() and not unwanted.all():
            index, kept = torch.arange(len(unwanted), device=unwanted.device), (~unwanted).nonzero()[:, 0]
            self.chains = self.chains.take(kept[index % len(kept)].where(unwanted, index))


def _beyond_gap(positions: Tensor) -> Tensor | None:
    """Which draws lie above the widest gap between the chains, if there is a wide one."""
    if positions.shape[1] < 4:
        return None
    ordered = positions[-1].sort(0).values
    spacing = ordered.diff(dim=0)
    within = positions.std(0).median(0).values.maximum(5 * spacing.median(0).values)
    gaps = (spacing / within)[1:-1].nan_to_num(0.0, 0.0)  # One chain alone is no group.
    place, coordinate = divmod(int(gaps.argmax()), gaps.shape[1])
    middle = ordered[place + 1 : place + 3, coordinate].mean()
    return positions[..., coordinate] > middle if gaps.max() > _GAP else None


def _alike(before: Window, after: Window) -> bool:
    """Whether the level and the spread of the chains have stopped changing."""
    drift = (after.densities.mean() - before.densities.mean()).abs()
    if drift > 0.5 * after.densities.std():
        return False
    if not (size := after.positions.shape[-1]):
        return True
    growth = (after.positions.std((0, 1)) / before.positions.std((0, 1))).log().abs().max()
    return bool(growth < 0.2 + 2 * math.sqrt(2 * math.log(size + 1) / before.densities.numel()))
