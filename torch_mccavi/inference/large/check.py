"""The check of a corrected fit against the exact joint, and the draws that replace the fit if it fails."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.traced import jacobian_term
from torch_mccavi.inference.exact.budget import EARLY_SHARE, LONG_SECONDS, TUNING_SHARE, Budget, Watcher
from torch_mccavi.inference.exact.chains import ThinnedDraws
from torch_mccavi.inference.exact.moves.hamiltonian import MAX_STEPS
from torch_mccavi.inference.exact.sampler import SHORT_WINDOWS, WINDOWS
from torch_mccavi.inference.large.hamiltonian import PreconditionedHMC, standard_density
from torch_mccavi.inference.large.marginal import CHAINS, POSITION, recorded
from torch_mccavi.inference.large.plan import Plan
from torch_mccavi.inference.large.plate import Density, Integrated
from torch_mccavi.inference.large.response import Response
from torch_mccavi.inference.mixing import (
    LEAST_ESS,
    MORE_EFFORT,
    MOST_RETUNINGS,
    POOR_EFFICIENCY,
    TAIL,
    TOLERATED_DIVERGENCES,
    WANTED_ESS,
    Mixing,
    divergence_complaint,
    further_iterations,
    judge_mixing,
)
from torch_mccavi.inference.rank_statistics import effective_sample_size
from torch_mccavi.inference.sizes import PROBES
from torch_mccavi.inference.tracing.graph import depends_on
from torch_mccavi.kernels.vector import normal_like

_LEAST_GRADIENTS = 4000  # The budget allows at least so many.
_FIRST_TRY = 6.0  # The budget where the samplers of small models can follow.
_MEAN_ERROR, _SD_ERROR, _END_ERROR = 0.15, 0.08, 0.2  # Tolerated, in sds. The last is of an interval's end.
_OWN_DRAWS, _OWN_ROUNDS = 32, 4  # From the fit itself.
_WARM_UP = 30  # Iterations.
_WATCHED = 64  # Elements of an array.
_LEAST_ELEMENT_ESS = 100  # For the worst element of a larger array, whose median has LEAST_ESS.
_PATIENCE = 2.5  # The check ends if even all its draws would leave this many times the error allowed.
_LEAST_STEP = 0.2  # As a share of the step that suits a normal.


class Outcome(NamedTuple):
    error: float
    """The corrected fit's worst error, with two standard errors added, as a share of what is tolerated."""
    chains: Tensor | None = None
    """Positions of shape (chains, draws, coordinates), if they replace the fit."""
    problems: Sequence[str] = ()
    cautions: Sequence[str] = ()


def _errors(standard: Tensor, residual: Tensor) -> Tensor:
    """Terms whose means are the errors of a normal fit's mean, sd and interval ends, by Stein's identity.

    The residual is the exact gradient less the fit's own, times the covariance. It vanishes if the fit is
    right, so a few draws tell what thousands would by their moments.
    """
    stretch = standard * residual / 2
    z = NormalDist().inv_cdf(1 - TAIL)
    ends = residual * (1 + (z**2 - 1) / 6 * (standard.square() - 1))  # The Cornish-Fisher term for skew.
    lower, upper = ((ends + each * stretch) / _END_ERROR for each in (-z, z))
    return torch.stack([residual / _MEAN_ERROR, stretch / _SD_ERROR, lower, upper], 1)


class Check:
    def __init__(self, plan: Plan, density: Density, response: Response, generator: torch.Generator) -> None:
        self.plan, self.density, self.generator = plan, density, generator
        self.response, self._sd, self._began = response, response.sd, density.seconds
        joint = self.joint = plan.whole.joint
        traced = self._traced = joint.traced
        assert traced is not None
        own, hidden = (
            plan.rest.layout.shapes,
            [x for x in joint.variables if x not in plan.rest.layout.shapes],
        )
        self._labelled = [name for name in own if plan.labels and name in plan.labels.axes]
        derived = {name: x for name, x in traced.values.items() if name not in joint.variables}
        self._derived = list(derived)
        # No relabelling changes the likelihood of an observation.
        priors = {*joint.variables, *map(jacobian_term, joint.variables)}
        terms = {
            f"the density of {x}": y for x, y in traced.terms.items() if self._labelled and x not in priors
        }
        self._watched = {
            name: node
            for name, node in (derived | terms).items()
            if not isinstance(node, Tensor) and not any(depends_on(node, traced.free[x]) for x in hidden)
        }
        # Without a likelihood to watch, the components themselves are judged.
        self._apart = self._labelled if set(self._watched) - set(self._derived) else []
        self._watch = recorded(joint, lambda rows: torch.vmap(self._watch_one)(rows[POSITION]))
        self._sums: list[Tensor] = []
        self._shifts: list[Tensor] = []
        self._smooth = True

    def _watch_one(self, position: Tensor) -> Statistics:
        assert self._traced is not None
        free = self.plan.rest.layout.split(position)
        compute = self._traced.evaluator(free, {})
        return {
            name: _some(x) for name, x in (free | {x: compute(y) for x, y in self._watched.items()}).items()
        }

    def _observe(self, standard: Tensor) -> Statistics:
        return self._watch({POSITION: self.response.quantiles(standard)[0]})

    def _has_used(self, share: float) -> bool:
        self.budget.spent = self.density.seconds - self._began
        return self.budget.has_used(share)

    def _add_evidence(self, standard: Tensor, gradient: Tensor) -> Tensor:
        """Add draws to the evidence on the fit's errors, and return their residuals."""
        residual = standard + self.response.metric.stretch(gradient, 2)
        errors = _errors(standard / self._sd, residual / self._sd)
        parts = [errors.new_full((), len(errors)), errors.sum(0), errors.square().sum(0)]
        self._sums = [x + y for x, y in zip(self._sums, parts, strict=True)] if self._sums else parts
        if derived := [name for name in self._derived if name in self._watched]:
            seen = self._observe(standard), self._observe(standard + residual)
            self._shifts.append(torch.stack([torch.cat([each[x] for x in derived], 1) for each in seen]))
        return residual

    def _error(self) -> tuple[float, float]:
        """The worst error less three standard errors, and plus two."""
        count, total, squares = self._sums
        if self._shifts:
            values, shifted = torch.cat(self._shifts, 1)
            sd = values.std(0).clamp(min=1e-10 * values.abs().amax(0) + 1e-300)
            errors = _errors((values - values.mean(0)) / sd, (shifted - values) / sd)
            # A draw of a derived quantity is as skewed as it should be, so only its moments are tested.
            errors[:, 2:] = 0
            total, squares = (
                torch.cat([total, errors.sum(0)], 1),
                torch.cat([squares, errors.square().sum(0)], 1),
            )
        mean = (total / count).abs()
        noise = ((squares / count - mean.square()).clamp(min=0) / (count - 1)).sqrt()
        least, most = ((mean + each * noise).nan_to_num(math.inf).max() for each in (-3, 2))
        return float(least), float(most)

    def _by_own_draws(self) -> float:
        """Where the fit is close in every direction at once, its own draws can stand for exact ones."""
        response, most = self.response, math.inf
        for _ in range(_OWN_ROUNDS):
            standard = response.metric.stretch(normal_like(self._sd.expand(_OWN_DRAWS, -1), self.generator))
            value, gradient = standard_density(self.density, response, standard)
            residual = response.metric.stretch(self._add_evidence(standard, gradient), -1)
            log_weights = value + response.metric.stretch(standard, -1).square().sum(1) / 2
            # Poincaré's inequality, with a margin for noise. It fails at a jump, which no gradient shows.
            fisher_divergence = residual.square().sum(1).mean()
            self._smooth = bool(log_weights.var() < 2 * fisher_divergence + _SD_ERROR**2)
            if not (self._smooth and fisher_divergence < 1):
                return math.inf
            least, most = self._error()
            if most <= 1 or least > 1 or self._has_used(1.0):
                break
        return most

    def run(self, effort: float, watcher: Watcher, *, settled: bool) -> Outcome:
        self.density.gradient(self.response.quantiles.loc[None])
        gradient = self.density.seconds - self._began
        seconds = max(LONG_SECONDS, _LEAST_GRADIENTS * gradient)
        self.budget = Budget(effort * (_FIRST_TRY if self.plan.continuable else seconds), watcher)
        if settled and self.plan.full_rank and (error := self._by_own_draws()) <= 1:
            return Outcome(error)
        self._sums, self._shifts, error = [], [], math.inf
        hmc = PreconditionedHMC(self.density, self.response.trimmed(), self.generator)
        chains, first_step, windows = hmc.chains, hmc.step, WINDOWS[SHORT_WINDOWS:]
        for _ in range(sum(WINDOWS[:SHORT_WINDOWS])):
            if not self._has_used(1.0):
                hmc.advance(adapt=True)
        hmc.max_steps = MAX_STEPS
        hmc.reset_counts()
        for length in windows if settled and self._smooth else ():
            before = chains.position
            for _ in range(length):
                if self._has_used(1.0):
                    return self._draw(hmc, error)
                hmc.advance()
                assert chains.gradient is not None
                self._add_evidence(chains.position, chains.gradient)
            least, error = self._error()
            moving = bool((chains.position != before).any(1).all()) and not hmc.failed_share
            # Only a fit that is right lets the chains take long steps.
            if error <= 1 and moving and hmc.step > _LEAST_STEP * first_step:
                return Outcome(error)
            # Noise falls with the root of the number of draws.
            if least > 1 or error > _PATIENCE * math.sqrt(CHAINS * sum(windows) / float(self._sums[0])):
                break
        return self._draw(hmc, max(error, 1.0))

    def _warm_up(self, hmc: PreconditionedHMC) -> tuple[ThinnedDraws, ThinnedDraws]:
        """Suit the duration to the wider directions. Returns stores for observations and positions."""
        visited = [hmc.chains.position]
        for _ in range(_WARM_UP):
            if not self._has_used(TUNING_SHARE):
                hmc.advance(adapt=True)
                visited.append(hmc.chains.position)
        spread = hmc.metric.stretch(torch.cat(visited), -1).std(0)
        wide = spread.max() if self.plan.full_rank else spread.kthvalue(math.ceil(0.9 * len(spread))).values
        hmc.duration = max(hmc.duration, math.pi / 2 * float(wide))
        hmc.reset_counts()
        watched = sum(each[0].numel() for each in self._observe(hmc.chains.position).values())
        seen, kept = (ThinnedDraws(size, CHAINS, _LEAST_ELEMENT_ESS) for size in (watched, len(spread)))
        return seen, kept

    def _judge(self, watched: Statistics, kept: Tensor) -> tuple[Mixing, float]:
        """The mixing of all but the components, and how many times more draws are wanted."""
        whole = self.plan.rest.layout.split(kept)
        # What is small and reported needs the full sample size, and so does the typical element of an array.
        precise, rough, typical = {}, {}, {}
        for name, value in watched.items():
            reported, small = name in whole or name in self._derived, value.shape[2] < _WATCHED
            if name in self._apart:
                continue
            if reported and small:
                precise[name] = value.squeeze(2)
            elif reported or small:
                rough[name] = whole.get(name, value.squeeze(2))
            if not small:
                typical[name] = float(effective_sample_size(value).nanmedian().nan_to_num(math.inf))
        least = min(_LEAST_ELEMENT_ESS, kept.shape[:2].numel() / 4)
        first, second = judge_mixing(precise), judge_mixing(rough, least_ess=least)
        ess = min([first.ess, *typical.values()])
        unmixed = (*first.unmixed, *(name for name, x in typical.items() if x < LEAST_ESS), *second.unmixed)
        mixing = Mixing(max(first.r_hat, second.r_hat), min(ess, second.ess), unmixed=unmixed)
        return mixing, max(LEAST_ESS / ess, least / second.ess)

    def _draw(self, hmc: PreconditionedHMC, error: float) -> Outcome:
        seen, kept = self._warm_up(hmc)
        wanted, retunings, share = LEAST_ESS // CHAINS, MOST_RETUNINGS, 1.0
        while True:
            while seen.iterations < wanted and (seen.iterations < 4 or not self._has_used(share)):
                hmc.max_steps = 2 if self._has_used(1.0) else MAX_STEPS
                hmc.advance()
                _add(seen, self._observe(hmc.chains.position))
                _add(kept, {POSITION: self.response.quantiles(hmc.chains.position)[0]})
            mixing, shortfall = self._judge(seen.by_chain(), positions := kept.by_chain()[POSITION])
            slow = LEAST_ESS / shortfall < POOR_EFFICIENCY * CHAINS * seen.iterations
            share, shortfall = (
                (EARLY_SHARE, shortfall * WANTED_ESS / LEAST_ESS) if mixing.mixed else (1.0, shortfall)
            )
            if self._has_used(share) or (mixing.mixed and shortfall <= 1):
                break
            if slow and not mixing.mixed and retunings and not self._has_used(TUNING_SHARE):
                hmc.duration, retunings = 2 * hmc.duration, retunings - 1
                (seen, kept), wanted = self._warm_up(hmc), LEAST_ESS // CHAINS
            else:
                wanted += further_iterations(wanted, shortfall)
        whole = self.plan.rest.layout.split(positions)
        components = judge_mixing({name: whole[name] for name in self._apart}, least_ess=_LEAST_ELEMENT_ESS)
        problems, cautions = [], []
        if not mixing.mixed or seen.iterations < LEAST_ESS // CHAINS:
            complaint = (
                mixing.complaint() if mixing.unmixed else "The chains on the exact joint were cut short"
            )
            problems.append(f"{complaint}; try firmer priors or another parameterisation, or {MORE_EFFORT}")
        if hmc.failed_share > TOLERATED_DIVERGENCES:
            problems.append(divergence_complaint(hmc.failed_share, list(whole)))
        if isinstance(self.density, Integrated) and not _reaches(self.density, positions.flatten(0, 1)):
            units = ", ".join(self.density.plate.layout.shapes)
            problems.append(
                f"The units of {units} vary too much over the posterior to be integrated out: "
                "try the non-centred form, or firmer priors"
            )
        if mixing.mixed and not components.mixed:
            cautions.append(
                "What no relabelling changes has converged, but the single elements of "
                f"{', '.join(self._labelled)} are rough (R-hat up to {components.r_hat:.2f}); "
                "report their products with `pyro.deterministic`"
            )
        return Outcome(error, positions, problems, cautions)


def _add(draws: ThinnedDraws, values: Statistics) -> None:
    draws.make_room(1)
    if draws.count():
        draws.store({name: value[None] for name, value in values.items()})


def _reaches(density: Integrated, positions: Tensor) -> bool:
    """Whether the units' points still give the right density at the outermost draws."""
    white = (positions - positions.mean(0)) / positions.std(0)
    outermost = positions[white.abs().argmax(0)[:PROBES]]
    rows = torch.cat([positions.mean(0, keepdim=True), outermost])
    gaps = torch.cat([density.refitted(row).value(row[None]) for row in rows]) - density.value(rows)
    return bool((gaps - gaps[0]).abs().max() < 1)


def _some(value: Tensor) -> Tensor:
    """At most `_WATCHED` elements, spread by the golden ratio so that they fall in no one row or column."""
    flat = value.reshape(-1).double()
    if len(flat) <= _WATCHED:
        return flat
    turns = torch.arange(_WATCHED, dtype=torch.float64, device=flat.device) * (1 + math.sqrt(5)) / 2
    return flat[(turns.frac() * len(flat)).long()]
