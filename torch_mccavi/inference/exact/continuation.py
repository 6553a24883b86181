"""From the particles of a fit to draws from the exact joint: warm up, look for modes, draw until mixed."""

import math
from collections.abc import Mapping
from functools import cached_property, partial

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.enumeration import enumerations
from torch_mccavi.inference.density.labels import (
    Labels,
    find_labels,
    is_mixture,
    may_be_mixture,
    relabelling_caution,
)
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.diagnosis import ExactDraws
from torch_mccavi.inference.exact.budget import (
    BRIEF_SECONDS,
    EARLY_SHARE,
    LONG_SECONDS,
    SHORT_SECONDS,
    TUNING_SHARE,
    Budget,
    Watcher,
)
from torch_mccavi.inference.exact.chains import ThinnedDraws
from torch_mccavi.inference.exact.learning import learn_parameters
from torch_mccavi.inference.exact.modes import differing_variables, find_modes, pool, split_variables
from torch_mccavi.inference.exact.moves.indicators import find_indicators
from torch_mccavi.inference.exact.sampler import SHORT_WINDOWS, Sampler
from torch_mccavi.inference.exact.target import CENTRED, JointDensity, NonCentring, non_centring_weights
from torch_mccavi.inference.mixing import (
    LEAST_ESS,
    MORE_EFFORT,
    MOST_RETUNINGS,
    POOR_EFFICIENCY,
    TOLERATED_DIVERGENCES,
    WANTED_ESS,
    Mixing,
    divergence_complaint,
    further_iterations,
    judge_mixing,
    listed,
)
from torch_mccavi.inference.sizes import LEAST_CHAINS, LEAST_DRAWS, USUAL_CHAINS, USUAL_DRAWS
from torch_mccavi.inference.tracing.cost import BATCH_SECONDS, SECONDS_A_CALL
from torch_mccavi.kernels.vector import uniform_like

_BUDGET_IN_EVALUATIONS = 16_000
_MOST_CHAINS = 128
_FIRST_ROUND = 40  # Iterations of HMC, or of independent proposals.
_PRECISION_SECONDS = 1000.0  # A cheap fit runs on until its effective draws times its seconds reach this.
_FAR_FROM_MIXED = 1.15  # R-hat.
_NOISY_SD = 0.08  # Relative Monte Carlo error.


def continue_particles(
    structure: Structure,
    particles: Statistics,
    seed: int,
    effort: float,
    watcher: Watcher | None = None,
) -> ExactDraws:
    """`particles` are unconstrained values of every variable."""
    generator = torch.Generator(structure.log_joint.device).manual_seed(seed)
    with torch.no_grad():
        return _Continuation(structure, particles, generator, effort, watcher).run()


def chain_count(joint: LogJoint, cost_factor: float = 1.0) -> int:
    """As many as keep the arithmetic of an evaluation near its fixed cost."""
    fixed, each = joint.cost(0) + SECONDS_A_CALL, (joint.cost(1) - joint.cost(0)) * cost_factor
    count = _MOST_CHAINS
    while count > USUAL_CHAINS and count * each > fixed:
        count //= 2
    while count > LEAST_CHAINS and count * each > BATCH_SECONDS + fixed:
        count //= 2
    return count


class _Draws(ThinnedDraws):
    """Those of every variable that a sampler has made since its last tuning."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.chains = sampler, len(sampler.chains.position)
        size = sum(value.numel() for value in sampler.target.log_joint.at_start.values.values())
        super().__init__(size, self.chains, least=USUAL_DRAWS)
        if sampler.hamiltonian:
            sampler.hamiltonian.reset_counts()

    def extend(self, iterations: int) -> None:
        sampler, target = self.sampler, self.sampler.target
        self.make_room(iterations := max(iterations, 2 * self.stride))
        visited: list[tuple[Tensor, Statistics]] = []
        for _ in range(iterations):
            sampler.advance()
            if self.count():
                visited.append((sampler.chains.position, sampler.chains.held))
                if self.iterations >= 8 and target.budget.has_used(1.0):
                    break
        held = {name: torch.cat([each[name] for _, each in visited]) for name in target.held}
        new = target.draws(torch.cat([position for position, _ in visited]), held, sampler.generator)
        self.store({name: value.unflatten(0, (-1, self.chains)) for name, value in new.items()})


class _Continuation:
    def __init__(
        self,
        structure: Structure,
        particles: Statistics,
        generator: torch.Generator,
        effort: float,
        watcher: Watcher | None,
    ) -> None:
        self.structure, self.joint, self.generator = structure, structure.log_joint, generator
        self.particles = particles
        self.indicators = find_indicators(structure, particles, generator)
        paired = {indicator for indicator, _ in self.indicators}
        self.enumerations = enumerations(structure, self.joint.variables.keys() - paired)
        self.summed = [name for each in self.enumerations for name in each.variables]
        cost_factor = 1 + sum(each.elements for each in self.enumerations) / self.joint.size
        self.count = chain_count(self.joint, cost_factor)
        if len(self.summed) < len(self.joint.at_start.limits):  # Discrete moves need long chains, not many.
            self.count = min(self.count, USUAL_CHAINS)
        seconds = _BUDGET_IN_EVALUATIONS * self.joint.cost(round(self.count * cost_factor))
        self.budget = Budget(effort * min(max(seconds, SHORT_SECONDS), LONG_SECONDS), watcher)
        self.problems: list[str] = []
        self.cautions: list[str] = []
        self._scattered: set[str] = set()

    def run(self) -> ExactDraws:
        sampler = self._first_sampler()
        sampler.warm_up()
        if (recentred := self._recentred(sampler)) is not sampler:
            sampler = recentred
            sampler.warm_up()
        draws, mixing = self._draw(self._explored(sampler))
        self.joint.validate({name: value.flatten(0, 1) for name, value in draws.by_chain().items()})

        sampler, modes = draws.sampler, self._modes
        if not self._learned:
            self.problems.append(
                f"The parameters {listed(sampler.target.learned)} have not settled; {MORE_EFFORT}"
            )
        if relabelled := modes.relabelled or (self._aligned and list(self._aligned.axes)):
            self.cautions.append(relabelling_caution(relabelled))
        if not modes.complete:
            self.problems.append(
                f"The posterior of {listed([*sampler.target.shapes, *sampler.discrete])} has more modes "
                "than could be examined; add constraints or priors that identify the model, "
                f"or {MORE_EFFORT}"
            )
        elif names := differing_variables(modes.samplers) or split_variables(sampler, self._reported):
            self.cautions.append(
                f"The posterior has several modes, which differ in {listed(names)}. "
                "A mean and sd describe it poorly; look at the draws"
            )
        self._review(draws, mixing)
        return ExactDraws(self._reported, mixing, self.problems, self.cautions)

    def _explored(self, sampler: Sampler) -> Sampler:
        """The sampler to draw from, once the parameters are learned and other modes looked for."""
        self._learned = self._learn(sampler)
        modes = self._modes = find_modes(sampler, partial(self._warmed_up, sampler.target))
        if len(modes.samplers) == 1 and modes.samplers[0] is not sampler:
            self._learned = self._learn(modes.samplers[0])
        sampler = pool(modes.samplers, modes.shares) if len(modes.samplers) > 1 else modes.samplers[0]
        sampler.set_aside.clear()
        return sampler

    def _target(self, free: Statistics) -> JointDensity:
        weights = non_centring_weights(self.joint, free, list(self.joint.at_start.limits))
        return JointDensity(self.joint, self.enumerations, weights, self.budget)

    def _sampler(self, target: JointDensity, free: Statistics) -> Sampler:
        position = target.position(free, once=True)
        held = {name: free[name] for name in target.held}
        return Sampler(self.structure, target, self.indicators, position, held, self.generator)

    def _first_sampler(self) -> Sampler:
        """Half of the chains start from random discrete values, so that R-hat can see if they stick."""
        index = torch.arange(self.count, device=self.joint.device)
        free = {name: value[index % len(value)] for name, value in self.particles.items()}
        limits = {
            name: each
            for name, each in self.joint.at_start.limits.items()
            if name not in self.summed and each.isfinite().all()
        }
        if limits:
            scattered = {
                name: low + ((high - low + 1) * uniform_like(free[name], self.generator)).floor()
                for name, (low, high) in limits.items()
            }
            chosen = self.joint.total(free | scattered, {}).isfinite() & (index % 2 == 0)
            self._scattered = set(limits) if chosen.any() else set()
            for name, value in scattered.items():
                free[name][chosen] = value[chosen]
        return self._sampler(self._target(self.particles), free)

    def _warmed_up(self, target: JointDensity, position: Tensor, held: Statistics) -> Sampler:
        sampler = Sampler(self.structure, target, self.indicators, position, held, self.generator)
        sampler.warm_up()
        return sampler

    def _learn(self, sampler: Sampler) -> bool:
        if not sampler.target.learned:
            return True
        settled = learn_parameters(sampler)
        sampler.warm_up()
        return settled

    def _draw(self, sampler: Sampler) -> tuple[_Draws, Mixing]:
        draws, retunings, budget = _Draws(sampler), MOST_RETUNINGS, self.budget
        iterations = LEAST_DRAWS if sampler.sweeps else _FIRST_ROUND
        while True:
            draws.extend(iterations)
            mixing = self._judge(draws)
            if budget.has_used(1.0):
                return draws, mixing
            diverges = _divergent_share(sampler) > TOLERATED_DIVERGENCES
            slow = not mixing.mixed and mixing.ess < POOR_EFFICIENCY * draws.iterations * draws.chains
            may_tune, shortfall = retunings and not budget.has_used(TUNING_SHARE), self._shortfall(mixing)
            # A warm-up would gather the chains of several modes in one.
            if may_tune and (diverges or slow or mixing.stranded) and len(self._modes.samplers) == 1:
                sampler, retunings = self._retuned(sampler, diverges=diverges), retunings - 1
                draws, iterations = _Draws(sampler), 2 * _FIRST_ROUND
            elif may_tune and diverges and sampler.hamiltonian:
                sampler.hamiltonian.step, retunings = sampler.hamiltonian.step / 2, retunings - 1
                draws, iterations = _Draws(sampler), _FIRST_ROUND
            elif mixing.mixed and shortfall <= 1:
                return draws, mixing
            else:
                iterations = further_iterations(draws.iterations, shortfall)

    def _shortfall(self, mixing: Mixing) -> float:
        """How many times longer the chains should be. Early in the budget, more precision is wanted."""
        shortfall = (LEAST_ESS if self.budget.has_used(EARLY_SHARE) else WANTED_ESS) / mixing.ess
        if self.budget.spent > BRIEF_SECONDS:  # With a heavy tail, an sd never becomes precise.
            return shortfall
        # Both the draws and the seconds grow with the length.
        variance = max(1 / mixing.ess, mixing.sd_error**2)
        return max(shortfall, math.sqrt(_PRECISION_SECONDS * variance / self.budget.spent))

    @cached_property
    def _labels(self) -> Labels | None:
        labels = find_labels(self.structure)
        return labels if labels and labels.exchangeable else None

    def _judge(self, draws: _Draws) -> Mixing:
        """Also choose what to report: a mixture has one labelling, as have chains in separate modes."""

        def judged(chains: Statistics) -> Mixing:
            # The enumerated variables are drawn afresh each time, and so mix if the others do.
            return judge_mixing({name: x for name, x in chains.items() if name not in self.summed})

        self._reported, self._aligned = draws.by_chain(), None
        mixing = judged(self._reported)
        # Within a single mode, relabelling would turn exchangeable elements into order statistics.
        far = self.budget.has_used(TUNING_SHARE) and mixing.r_hat > _FAR_FROM_MIXED
        apart = not mixing.mixed and (far or bool(self._modes.relabelled))
        labels = self._labels if apart or may_be_mixture(self.joint) else None
        if labels and ((mixture := is_mixture(self.joint, labels)) or apart):
            rows = labels.aligned({name: x.flatten(0, 1) for name, x in self._reported.items()})
            rows |= self.joint.derived(rows)
            aligned = {name: x.unflatten(0, (draws.chains, -1)) for name, x in rows.items()}
            if (other := judged(aligned)).mixed or mixture:
                self._reported, self._aligned, mixing = aligned, labels, other
        return mixing

    def _recentred(self, sampler: Sampler) -> Sampler:
        """A new sampler, if the chains call for other coordinates than those that the particles suggested."""
        chains, old = sampler.chains, sampler.target
        free = {
            name: self.joint.start[name].expand(self.count, *self.joint.start[name].shape)
            for name in self.summed
        }
        free |= old.free(chains.position, chains.held)
        target = self._target(free)
        return self._sampler(target, free) if _differ(target.weights, old.weights) else sampler

    def _retuned(self, sampler: Sampler, *, diverges: bool) -> Sampler:
        """Warm up again, with longer or more careful trajectories."""
        old, sampler = sampler.target, self._recentred(sampler)
        used_gradients = sampler.hamiltonian is not None
        sampler.use_gradients()
        if hamiltonian := sampler.hamiltonian:
            if diverges:
                hamiltonian.acceptance = (1 + hamiltonian.acceptance) / 2
            elif used_gradients and sampler.target is old and not sampler.discrete:
                hamiltonian.lengthen()
            if hamiltonian.discontinuous_share > TOLERATED_DIVERGENCES:
                sampler.sweep_continuous()
        sampler.warm_up(skipped=SHORT_WINDOWS)
        return self._explored(sampler) if sampler.set_aside else sampler

    def _review(self, draws: _Draws, mixing: Mixing) -> None:
        sampler = draws.sampler
        if not mixing.mixed:
            self.problems.append(
                f"{mixing.complaint()}. There may be several modes, or a direction that the data and priors "
                f"do not determine: try firmer priors or another parameterisation, or {MORE_EFFORT}"
            )
        if (share := _divergent_share(sampler)) > TOLERATED_DIVERGENCES:
            self.problems.append(divergence_complaint(share, list(sampler.target.shapes)))
        if mixing.mixed and mixing.sd_error > _NOISY_SD:
            self.cautions.append(
                f"The mean and sd of '{mixing.noisiest}' rest on a few far draws, as with a heavy tail or a "
                "small distant mode; prefer its interval"
            )
        unproven = [
            name for name in (*sampler.target.shapes, *sampler.discrete) if name not in self._scattered
        ]
        values = draws.by_chain()
        if stuck := [name for name in unproven if (values[name] == values[name][0, 0]).all()]:
            self.problems.append(f"No chain has moved {listed(stuck)}; check the constraints, or `initial`")


def _divergent_share(sampler: Sampler) -> float:
    return sampler.hamiltonian.divergent_share if sampler.hamiltonian else 0.0


def _differ(first: Mapping[str, NonCentring], second: Mapping[str, NonCentring]) -> bool:
    """Whether the non-centring weights differ, on average over some plate or over the scalar variables."""
    gaps = []
    for name in sorted(first.keys() | second.keys()):
        one, other = (each[name].weight if name in each else 0.0 for each in (first, second))
        gaps.append(torch.as_tensor(one - other).abs())
    singles = [gap for gap in gaps if gap.numel() == 1]
    plates = [gap for gap in gaps if gap.numel() > 1] + (
        [torch.cat([gap.flatten() for gap in singles])] if singles else []
    )
    return any(gap.mean() > CENTRED for gap in plates)
