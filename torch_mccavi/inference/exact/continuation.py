"""From the particles of a fit to draws from the exact joint: warm up, look for modes, draw until mixed."""

import math
from collections.abc import Mapping, Sequence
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
from torch_mccavi.inference.exact.budget import Budget, Watcher
from torch_mccavi.inference.exact.learning import learn_parameters
from torch_mccavi.inference.exact.modes import differing_variables, find_modes, pool, split_variables
from torch_mccavi.inference.exact.moves.indicators import find_indicators
from torch_mccavi.inference.exact.sampler import Sampler
from torch_mccavi.inference.exact.target import JointDensity, NonCentring, non_centring_weights
from torch_mccavi.inference.mixing import LEAST_ESS, Mixing, judge_mixing
from torch_mccavi.kernels.vector import uniform_like

_LEAST_SECONDS, _MOST_SECONDS = 13.0, 24.0  # The budget, which grows with the model between these.
_CPU_SECONDS = 60.0
_BUDGET_IN_EVALUATIONS = 16_000
_LEAST_CHAINS, _USUAL_CHAINS, _MOST_CHAINS = 8, 32, 128
_SLOW_EVALUATION = 2e-3
_FIRST_ROUND, _FIRST_SWEEPS = 40, 200  # Iterations.
_KEPT_DRAWS, _KEPT_ELEMENTS, _LEAST_KEPT = 16_000, 20_000_000, 80  # The last is for each chain.
# (Until this many seconds are spent, this ESS, this relative error of an sd): cheap fits are made precise.
_GOALS = ((0.5, 4000, 0.015), (4.0, 800, 0.035), (12.0, 800, math.inf), (math.inf, LEAST_ESS, math.inf))
_FAR_FROM_MIXED = 1.15  # R-hat.
_POOR_EFFICIENCY = 0.03  # Effective draws for each draw.
_RETUNINGS, _STEP_HALVINGS, _RETUNING_SHARE = 2, 2, 0.45
_NOISY_SD = 0.08  # Relative Monte Carlo error.
_WEIGHT_CHANGE = 0.25
_TOLERATED_DIVERGENCES = 0.01
_MORE_EFFORT = "raise `effort` in MCCAVITrainer"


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


def _chain_count(joint: LogJoint, widening: float) -> int:
    """As many as keep the arithmetic of an evaluation near its fixed cost."""
    fixed, each = joint.cost(0) + 1e-4, (joint.cost(1) - joint.cost(0)) * widening
    count = _MOST_CHAINS
    while count > _USUAL_CHAINS and count * each > fixed:
        count //= 2
    while count > _LEAST_CHAINS and count * each > _SLOW_EVALUATION + fixed:
        count //= 2
    return count


class _Draws:
    """Those made so far, of shape (iterations, chains, ...), thinned to fit in memory."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.iterations, self._stride = sampler, 0, 1
        self.values: dict[str, Tensor] = {}
        size = sum(value.numel() for value in sampler.target.log_joint.at_start.values.values())
        self.chains = len(sampler.chains.position)
        self._room = max(_LEAST_KEPT, min(_KEPT_DRAWS, _KEPT_ELEMENTS // size) // self.chains)
        if sampler.hamiltonian:
            sampler.hamiltonian.divergent.clear()

    def extend(self, iterations: int) -> None:
        sampler, target = self.sampler, self.sampler.target
        while (self.iterations + iterations) // self._stride > self._room:
            self._stride *= 2
            self.values = {name: value[1::2].clone() for name, value in self.values.items()}
        visited: list[tuple[Tensor, Statistics]] = []
        for _ in range(max(iterations, self._stride)):
            sampler.advance()
            self.iterations += 1
            if self.iterations % self._stride == 0:
                visited.append((sampler.chains.position, sampler.chains.held))
                if self.iterations >= 8 and target.budget.has_used(1.0):
                    break
        held = {name: torch.cat([each[name] for _, each in visited]) for name in target.held}
        new = target.draws(torch.cat([position for position, _ in visited]), held, sampler.generator)
        for name, value in new.items():
            value = value.unflatten(0, (-1, self.chains))
            self.values[name] = torch.cat([self.values[name], value]) if name in self.values else value

    def drop_first(self, share: float) -> None:
        self.iterations -= self._stride * (dropped := int(share * self.iterations / self._stride))
        self.values = {name: value[dropped:] for name, value in self.values.items()}

    def by_chain(self) -> dict[str, Tensor]:
        return {name: value.transpose(0, 1) for name, value in self.values.items()}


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
        widening = 1 + sum(each.elements for each in self.enumerations) / self.joint.size
        self.count = _chain_count(self.joint, widening)
        if len(self.summed) < len(self.joint.at_start.limits):  # Discrete moves need long chains, not many.
            self.count = min(self.count, _USUAL_CHAINS)
        seconds = _BUDGET_IN_EVALUATIONS * self.joint.cost(round(self.count * widening))
        seconds = min(max(seconds, _LEAST_SECONDS), _MOST_SECONDS)
        self.budget = Budget(effort * seconds, watcher, cpu_seconds=effort * _CPU_SECONDS)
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
        self.joint.validate({name: value.flatten(0, 1) for name, value in draws.values.items()})

        sampler, modes = draws.sampler, self._modes
        if not self._learned:
            self.problems.append(
                f"The parameters {_listed(sampler.target.learned)} have not settled; {_MORE_EFFORT}"
            )
        if relabelled := modes.relabelled or (self._aligned and list(self._aligned.axes)):
            self.cautions.append(relabelling_caution(relabelled))
        if not modes.complete:
            self.problems.append(
                f"The posterior of {_listed([*sampler.target.shapes, *sampler.discrete])} has more modes "
                "than could be examined; add constraints or priors that identify the model, "
                f"or {_MORE_EFFORT}"
            )
        elif names := differing_variables(modes.samplers) or split_variables(sampler, self._reported):
            self.cautions.append(
                f"The posterior has several modes, which differ in {_listed(names)}. "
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
        draws, retunings, halvings = _Draws(sampler), _RETUNINGS, _STEP_HALVINGS
        iterations = _FIRST_SWEEPS if sampler.sweeps else _FIRST_ROUND
        while True:
            draws.extend(iterations)
            mixing = self._judge(draws)
            # A goal is pursued only if another round would still fit within its seconds.
            ess, sd_error = next(goal for seconds, *goal in _GOALS if 1.5 * self.budget.spent < seconds)
            shortfall = max(ess / mixing.ess, (mixing.sd_error / sd_error) ** 2)
            diverges = _divergent_share(sampler) > _TOLERATED_DIVERGENCES
            if self.budget.has_used(1.0):
                return draws, mixing
            slow = not mixing.mixed and mixing.ess < _POOR_EFFICIENCY * draws.iterations * draws.chains
            if (
                (diverges or slow or mixing.stranded)
                and retunings
                and len(self._modes.samplers) == 1  # A warm-up would gather the chains in one mode.
                and not self.budget.has_used(_RETUNING_SHARE)
            ):
                sampler, retunings = self._retuned(sampler, diverges=diverges), retunings - 1
                draws, iterations = _Draws(sampler), 2 * _FIRST_ROUND
            elif diverges and sampler.hamiltonian and halvings and not self.budget.has_used(_RETUNING_SHARE):
                sampler.hamiltonian.step, halvings = sampler.hamiltonian.step / 2, halvings - 1
                draws, iterations = _Draws(sampler), _FIRST_ROUND
            elif mixing.mixed and shortfall <= 1:
                return draws, mixing
            else:
                growth = min(max(1.1 * shortfall - 1, 0.2 if mixing.ess > LEAST_ESS else 0.5), 1.0)
                iterations = math.ceil(growth * draws.iterations)
                if mixing.r_hat > _FAR_FROM_MIXED:
                    draws.drop_first(0.1)  # In case the warm-up was too short.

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
        far = self.budget.has_used(_RETUNING_SHARE) and mixing.r_hat > _FAR_FROM_MIXED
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
                hamiltonian.acceptance += (1 - hamiltonian.acceptance) * 0.6
            elif used_gradients and sampler.target is old and not sampler.discrete:
                hamiltonian.lengthening *= 2
            if hamiltonian.edge_share > _TOLERATED_DIVERGENCES:
                sampler.sweep_continuous()
        sampler.warm_up(skipped=2)
        return self._explored(sampler) if sampler.set_aside else sampler

    def _review(self, draws: _Draws, mixing: Mixing) -> None:
        sampler = draws.sampler
        if not mixing.mixed:
            self.problems.append(
                f"{mixing.complaint()}. There may be several modes, or a direction that the data and priors "
                f"do not determine: try firmer priors or another parameterisation, or {_MORE_EFFORT}"
            )
        if (share := _divergent_share(sampler)) > _TOLERATED_DIVERGENCES:
            self.problems.append(
                f"{share:.0%} of trajectories diverge, so the chains miss a narrow part of the posterior of "
                f"{_listed(list(sampler.target.shapes))}: try the non-centred form, or firmer priors"
            )
        if mixing.mixed and mixing.sd_error > _NOISY_SD:
            self.cautions.append(
                f"The mean and sd of '{mixing.noisiest}' rest on a few far draws, as with a heavy tail or a "
                "small distant mode; prefer its interval"
            )
        unproven = [
            name for name in (*sampler.target.shapes, *sampler.discrete) if name not in self._scattered
        ]
        if stuck := [name for name in unproven if (draws.values[name] == draws.values[name][0, 0]).all()]:
            self.problems.append(f"No chain has moved {_listed(stuck)}; check the constraints, or `initial`")


def _divergent_share(sampler: Sampler) -> float:
    shares = sampler.hamiltonian.divergent if sampler.hamiltonian else []
    return sum(shares) / max(len(shares), 1)


def _differ(first: Mapping[str, NonCentring], second: Mapping[str, NonCentring]) -> bool:
    """Whether the weights of some plate do, or on average those of the single variables."""
    gaps = []
    for name in sorted(first.keys() | second.keys()):
        one, other = (each[name].weight if name in each else 0.0 for each in (first, second))
        gaps.append(torch.as_tensor(one - other).abs())
    singles = [gap for gap in gaps if gap.numel() == 1]
    plates = [gap for gap in gaps if gap.numel() > 1] + (
        [torch.cat([gap.flatten() for gap in singles])] if singles else []
    )
    return any(gap.mean() > _WEIGHT_CHANGE for gap in plates)


def _listed(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(f"'{name}'" for name in names[:most]) + (" and others" if len(names) > most else "")
