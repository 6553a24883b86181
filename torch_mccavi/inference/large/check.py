"""The check of a corrected fit against the exact joint, and the draws that replace the fit if it fails."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.traced import jacobian_term
from torch_mccavi.inference.exact.budget import Budget, Watcher
from torch_mccavi.inference.large.hamiltonian import CHAINS, MOST_STEPS, Chains, standard_density
from torch_mccavi.inference.large.marginal import POSITION, recorded
from torch_mccavi.inference.large.plan import Plan
from torch_mccavi.inference.large.plate import Density, Integrated
from torch_mccavi.inference.large.response import Response
from torch_mccavi.inference.mixing import LEAST_ESS, Mixing, judge_mixing
from torch_mccavi.inference.rank_statistics import effective_sample_size
from torch_mccavi.inference.tracing.graph import depends_on
from torch_mccavi.kernels.vector import normal_like

_LEAST_SECONDS, _LEAST_GRADIENTS = 24.0, 4000  # The budget is the greater, in nominal seconds.
_FIRST_TRY = 6.0  # The budget where the samplers of small models can follow.
_SLOWEST = 2.5  # CPU seconds for each nominal one, beyond which the clock ends the check.
_TOLERANCES = (0.15, 0.08, 0.2, 0.2)  # Of a mean, an sd and the ends of a 95% interval, in sds.
_FIT_DRAWS = (32, 32, 64)
_TUNING, _WARM_UP, _CHECKED = 10, 30, (12, 12, 24, 48, 96)  # Iterations.
_WATCHED = 64  # Elements of an array.
_LEAST_ELEMENT_ESS = 100  # For the worst element of a larger array, whose median has LEAST_ESS.
_KEPT_ELEMENTS, _KEPT_DRAWS = 15_000_000, 8000
_POOR_EFFICIENCY, _MOST_LENGTHENINGS = 0.05, 3
_TOLERATED_DIVERGENCES = 0.01
_SPARE_DRAWS, _SPARE_SHARE = 2.5, 0.3  # Mixed chains run on to so many times the least, within this share.
_LEAST_STEP = 0.2
_OUTERMOST = 8
_MORE_EFFORT = "raise `effort` in MCCAVITrainer"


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
    ends = residual * (
        1 + (1.96**2 - 1) / 6 * (standard.square() - 1)
    )  # With the skew, after Cornish and Fisher.
    errors = torch.stack([residual, stretch, ends - 1.96 * stretch, ends + 1.96 * stretch], 1)
    return errors / errors.new_tensor(_TOLERANCES)[:, None]


class _Store:
    """Draws, thinned to fit. They have one block of memory, as many small ones would fragment the heap."""

    def __init__(self) -> None:
        self.count, self._stride = 0, 1
        self._values: dict[str, Tensor] = {}

    def add(self, draws: Statistics) -> None:
        size = sum(each.numel() for each in draws.values())
        room = 2 * max(min(_KEPT_DRAWS // CHAINS, _KEPT_ELEMENTS // size) // 2, 10)
        self._values = self._values or {name: x.new_empty(room, *x.shape) for name, x in draws.items()}
        if self.count == room * self._stride:
            self._stride *= 2
            for value in self._values.values():
                value[: room // 2] = value[1::2].clone()
        self.count += 1
        for name, value in draws.items() if self.count % self._stride == 0 else ():
            self._values[name][self.count // self._stride - 1] = value

    @property
    def chains(self) -> Statistics:
        return {name: x[: self.count // self._stride].transpose(0, 1) for name, x in self._values.items()}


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
        # Without a likelihood to watch, the components have to speak for themselves.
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

    def _note(self, standard: Tensor, gradient: Tensor) -> Tensor:
        """Add draws to the evidence on the fit's errors, and return their residuals."""
        residual = standard + self.response.stretch(gradient, 2)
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
        for count in _FIT_DRAWS:
            standard = response.stretch(normal_like(self._sd.expand(count, -1), self.generator))
            value, gradient = standard_density(self.density, response, standard)
            residual = response.stretch(self._note(standard, gradient), -1)
            log_weights = value + response.stretch(standard, -1).square().sum(1) / 2
            # Poincaré's inequality, with room for chance. It fails at a jump, which no gradient shows.
            roughness = residual.square().sum(1).mean()
            self._smooth = bool(log_weights.var() < 2 * roughness + _TOLERANCES[1] ** 2)
            if not (self._smooth and roughness < 1):
                return math.inf
            least, most = self._error()
            if most <= 1 or least > 1 or self._has_used(1.0):
                break
        return most

    def run(self, effort: float, watcher: Watcher, *, settled: bool) -> Outcome:
        self.density.gradient(self.response.quantiles.loc[None])
        gradient = self.density.seconds - self._began
        seconds = _FIRST_TRY if self.plan.continuable else max(_LEAST_SECONDS, _LEAST_GRADIENTS * gradient)
        limit = effort * seconds
        self.budget = Budget(limit, watcher, cpu_seconds=_SLOWEST * limit)
        if settled and self.plan.joined and (error := self._by_own_draws()) <= 1:
            return Outcome(error)
        self._sums, self._shifts, error = [], [], math.inf
        chains = Chains(self.density, self.response.trimmed(), self.generator)
        first_step = chains.step
        for index in range(_TUNING):
            if not self._has_used(1.0):
                chains.advance(adaptation=1.5 / (1 + index / 3), most_steps=12)
        for length in _CHECKED if settled and self._smooth else ():
            before = chains.standard
            for _ in range(length):
                if self._has_used(1.0):
                    return self._draw(chains, error)
                chains.advance()
                self._note(chains.standard, chains.gradient)
            least, error = self._error()
            moving = bool((chains.standard != before).any(1).all()) and not chains.divergences
            # Only a fit that is right lets the chains take long steps.
            if error <= 1 and moving and chains.step > _LEAST_STEP * first_step:
                return Outcome(error)
            # Noise falls with the root of the number of draws, which may not be enough.
            if least > 1 or error > 2.5 * math.sqrt(CHAINS * sum(_CHECKED) / float(self._sums[0])):
                break
        return self._draw(chains, max(error, 1.0))

    def _warm_up(self, chains: Chains) -> None:
        """Trajectories are made as long as the wider directions turn out to need."""
        visited = [chains.standard]
        for index in range(_WARM_UP):
            if not self._has_used(0.5):
                chains.advance(adaptation=0.6 / (1 + index / 10))
                visited.append(chains.standard)
        spread = chains.response.stretch(torch.cat(visited), -1).std(0)
        wide = float(
            spread.max() if self.plan.joined else spread.kthvalue(math.ceil(0.9 * len(spread))).values
        )
        chains.duration, chains.divergences = max(chains.duration, math.pi / 2 * wide), 0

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

    def _draw(self, chains: Chains, error: float) -> Outcome:
        self._warm_up(chains)
        seen, kept = _Store(), _Store()
        wanted, lengthenings, share = LEAST_ESS // CHAINS, _MOST_LENGTHENINGS, 1.0
        while True:
            while seen.count < wanted and (seen.count < 4 or not self._has_used(share)):
                chains.advance(most_steps=2 if self._has_used(1.0) else MOST_STEPS)
                seen.add(self._observe(chains.standard))
                kept.add({POSITION: self.response.quantiles(chains.standard)[0]})
            mixing, shortfall = self._judge(seen.chains, positions := kept.chains[POSITION])
            share = _SPARE_SHARE if mixing.mixed else 1.0
            if self._has_used(share) or (mixing.mixed and _SPARE_DRAWS * shortfall <= 1):
                break
            slow = shortfall * _POOR_EFFICIENCY * CHAINS * seen.count > LEAST_ESS
            if mixing.mixed:
                wanted = math.ceil(1.1 * _SPARE_DRAWS * shortfall * seen.count)
            elif slow and lengthenings and not self._has_used(0.5):
                chains.duration, lengthenings = 2 * chains.duration, lengthenings - 1
                self._warm_up(chains)
                seen, kept, wanted = _Store(), _Store(), LEAST_ESS // CHAINS
            else:
                wanted = math.ceil(seen.count * min(max(shortfall, 1.15), 1.5))
        whole = self.plan.rest.layout.split(positions)
        components = judge_mixing({name: whole[name] for name in self._apart}, least_ess=_LEAST_ELEMENT_ESS)
        problems, cautions = [], []
        if not mixing.mixed or seen.count < LEAST_ESS // CHAINS:
            complaint = (
                mixing.complaint() if mixing.unmixed else "The chains on the exact joint were cut short"
            )
            problems.append(f"{complaint}; try firmer priors or another parameterisation, or {_MORE_EFFORT}")
        if (share := chains.divergences / (CHAINS * seen.count)) > _TOLERATED_DIVERGENCES:
            problems.append(
                f"{share:.0%} of trajectories diverge, so the chains miss a narrow part of the posterior: "
                "try the non-centred form, or firmer priors"
            )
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


def _reaches(density: Integrated, positions: Tensor) -> bool:
    """Whether the units' points still give the right density at the outermost draws."""
    white = (positions - positions.mean(0)) / positions.std(0)
    outermost = positions[white.abs().argmax(0)[:_OUTERMOST]]
    rows = torch.cat([positions.mean(0, keepdim=True), outermost])
    gaps = torch.cat([density.refitted(row).value(row[None]) for row in rows]) - density.value(rows)
    return bool((gaps - gaps[0]).abs().max() < 1)


def _some(value: Tensor) -> Tensor:
    """At most `_WATCHED` elements, spread by the golden ratio so that they fall in no one row or column."""
    flat = value.reshape(-1).double()
    if len(flat) <= _WATCHED:
        return flat
    return flat[
        (
            torch.arange(_WATCHED, dtype=torch.float64, device=flat.device) * 0.6180339887 % 1 * len(flat)
        ).long()
    ]
