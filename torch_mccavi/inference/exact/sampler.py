"""Many chains on the exact joint: which moves they make, and their warm-up."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.exact.chains import Chains
from torch_mccavi.inference.exact.moves.billiards import Billiards
from torch_mccavi.inference.exact.moves.gibbs import ExchangeMove, VariableMove, exchange_moves
from torch_mccavi.inference.exact.moves.hamiltonian import Hamiltonian
from torch_mccavi.inference.exact.moves.indicators import IndicatorMove, SubmodelMove
from torch_mccavi.inference.exact.moves.proposals import Independence, RandomWalk, fit_ellipsoid
from torch_mccavi.inference.exact.moves.sweeps import Sweeps, small_unit_blocks
from torch_mccavi.inference.exact.target import JointDensity

_FEW_DIMENSIONS = 12
_SUFFICIENT_ACCEPTANCE, _USEFUL_ACCEPTANCE = 0.5, 0.2  # Of independent proposals.
_WINDOWS = (5, 8, 12, 18, 27, 40, 60, 90)
_LEAST_WINDOWS = 3
_DRAWS_FOR_A_SHAPE = 300
_STEP_TUNING = 5  # Iterations, after the last change of metric.
_WARM_UP_SHARE = 0.35  # Of the budget.
_MAX_LEAPFROG_STEPS = 128
_MANY_EDGES = 0.25
_STRANDED = 10.0  # How much lower a chain's log-density is, beyond the spread of the others.
_GAP = 4.0  # Between two groups of chains, in their own sds.
_SECONDS_AN_ITERATION = 3e-4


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
        self._movable = torch.ones(target.size, dtype=torch.bool, device=position.device)
        for _, coefficient in indicators:
            target.split(self._movable)[coefficient].fill_(False)
        self._sweeps_continuous = False
        self.hamiltonian: Hamiltonian | None = None
        self.independence: Independence | None = None
        self.walk: RandomWalk | None = None
        self.sweeps: Sweeps | None = None
        plain = not (self.discrete or target.summed or target.weights or target.sticks)
        if 0 < target.size <= _FEW_DIMENSIONS and not self.discrete:
            self.independence = Independence(target, [fit_ellipsoid(self.chains.position)])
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
            chains.density, chains.slope = self.target.slope(chains.position, chains.held)
            if self._movable.all() and Billiards.suits(self.target):
                self.hamiltonian = Billiards(self.target, chains)
            else:
                self.hamiltonian = Hamiltonian(self.target, self._movable, chains)

    def sweep_continuous(self) -> None:
        """Also move each continuous variable alone, so that one unit at an edge does not hold up all."""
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
                self.walk.move(chains, self.independence.shapes[0].root, generator, adapt=adapt)
        if self.hamiltonian:
            self.hamiltonian.move(chains, generator, adapt=adapt)
        self.target.budget.spent += _SECONDS_AN_ITERATION

    def _gibbs(self, adapt: bool) -> None:
        chains, target = self.chains, self.target
        free = dict(target.free(chains.position, chains.held))
        if target.summed:
            free |= target.draw_summed(target.constrained(chains.position, chains.held), self.generator)
            target.budget.spent += 10 * target.widening * target.log_joint.cost(1)  # This is not compiled.
        for move in self.gibbs:
            move(free, self.generator, adapt=adapt)
        chains.held = {name: free[name] for name in target.held}
        chains.position = target.position(free)
        chains.density, chains.slope = target.log_density(chains.position, chains.held), None

    def warm_up(self, *, skipped: int = 0) -> None:
        """Adapt in growing windows until one looks like the last. `skipped` leaves out the shortest."""
        if not (self.target.size or self.gibbs):
            return
        budget, due = self.target.budget, _LEAST_WINDOWS
        while self.sweeps and _WINDOWS[due - 1] * len(self.chains.position) < _DRAWS_FOR_A_SHAPE:
            due += 1
        allowed = _WARM_UP_SHARE + (1 - _WARM_UP_SHARE) * budget.spent / budget.limit
        for count, length in enumerate(_WINDOWS[skipped:], 1):
            before = self.latest
            self._window(length, allowed)
            if budget.has_used(allowed):
                break
            settled = count >= due and _alike(before, self.latest)
            if (settled or count > _LEAST_WINDOWS + 1) and self._needs_gradients():
                self.use_gradients()
                due = count + 2
            elif settled:
                break
        if self.hamiltonian:
            if self.independence and self.independence.acceptance < _USEFUL_ACCEPTANCE:
                self.independence = None
            self.hamiltonian.max_steps = _MAX_LEAPFROG_STEPS
            for _ in range(_STEP_TUNING):
                self.advance(adapt=True)

    def _needs_gradients(self) -> bool:
        proposals = None if self.hamiltonian else self.independence
        return proposals is not None and proposals.acceptance < _SUFFICIENT_ACCEPTANCE

    def _window(self, length: int, allowed: float) -> None:
        visited: list[tuple[Tensor, Tensor, Tensor | None]] = []
        while len(visited) < length and (len(visited) < 3 or not self.target.budget.has_used(allowed)):
            self.advance(adapt=True)
            visited.append((self.chains.position, self.chains.density, self.chains.slope))
        positions, densities, slopes = zip(*visited[len(visited) // 4 :], strict=True)
        window = Window(torch.stack(positions), torch.stack(densities))
        astray = self._astray(window)
        self._replace(astray)
        self.latest = Window(window.positions[:, ~astray], window.densities[:, ~astray])
        if self.latest.positions.shape[1] < 2:
            self.latest = Window(*(part.repeat_interleave(2, 1) for part in self.latest))
            return
        if self.sweeps:
            self.sweeps.refit(self.latest.positions.flatten(0, 1))
        if self.independence:
            self.independence.shapes = [fit_ellipsoid(self.latest.positions.flatten(0, 1))]
        if self.hamiltonian:
            self.hamiltonian.refit(self.latest.positions, torch.stack(slopes)[:, ~astray], self.chains)
            self.hamiltonian.max_steps = min(2 * self.hamiltonian.max_steps, _MAX_LEAPFROG_STEPS)
            if self.hamiltonian.edge_share > _MANY_EDGES:
                self.sweep_continuous()

    def _astray(self, window: Window) -> Tensor:
        """Chains that are stranded far below the rest, or beyond a gap that none has crossed."""
        level = window.densities.mean(0)
        typical = level.median()
        spread = 1.5 * (level - typical).abs().median()
        # Modes in the discrete variables could not be found again, so those chains stay for R-hat to see.
        astray = (level < typical - _STRANDED - 6 * spread) & bool(self.target.size)
        may_split = self.target.size and not self.discrete and len(window.positions) >= _WINDOWS[1]
        if may_split and (upper := _beyond_gap(window.positions[:, ~astray])) is not None:
            levels = window.densities[-1, ~astray]
            advantage = levels[upper[-1]].mean() - levels[~upper[-1]].mean()
            keeps_upper = advantage > 0 if advantage.abs() > _STRANDED else upper[-1].double().mean() > 0.5
            astray[~astray] = (upper != keeps_upper).any(0)
        if astray.all():
            return ~astray
        if astray.any():
            self.set_aside.append(self.chains.position[astray])
        return astray

    def _replace(self, unwanted: Tensor) -> None:
        if unwanted.any() and not unwanted.all():
            index, kept = torch.arange(len(unwanted), device=unwanted.device), (~unwanted).nonzero()[:, 0]
            self.chains = self.chains.take(kept[index % len(kept)].where(unwanted, index))


def _beyond_gap(positions: Tensor) -> Tensor | None:
    """Which draws lie above the widest empty stretch between the chains, if there is a wide one."""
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
