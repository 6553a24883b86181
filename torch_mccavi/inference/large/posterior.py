"""What a large fit reports: MC-CAVI's corrected factors, or exact chains if those fail the check."""

import math
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property, partial

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.labels import relabelling_caution
from torch_mccavi.inference.diagnosis import ExactDraws
from torch_mccavi.inference.exact.budget import Watcher
from torch_mccavi.inference.exact.continuation import continue_particles
from torch_mccavi.inference.large.ascent import Ascent
from torch_mccavi.inference.large.check import Check, Outcome
from torch_mccavi.inference.large.draws import Draws, of_chains, of_response
from torch_mccavi.inference.large.family import Quantiles
from torch_mccavi.inference.large.response import Response, from_root, independent, linear_response
from torch_mccavi.inference.mixing import listed
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.posterior import VariationalPosterior
from torch_mccavi.inference.rank_statistics import effective_sample_size, r_hat
from torch_mccavi.inference.sizes import USUAL_CHAINS
from torch_mccavi.kernels.vector import normal_like

_RESPONSE_PAIRS = 2
_ELBO_DRAWS = 64
_VALIDATED_DRAWS = 2


class LargePosterior(VariationalPosterior):
    def __init__(self, model: Model, ascent: Ascent, seed: int) -> None:
        self.ascent, self.plan, self.joint = ascent, ascent.plan, ascent.plan.whole.joint
        super().__init__(model, seed, self.joint.device)
        self.outcome: Outcome | None = None
        """None until the fit has been checked."""
        self.problems: list[str] = []
        self.cautions: list[str] = []
        self._at_optimum = True
        self._review_search()

    def _own_generator(self, use: int) -> torch.Generator:
        """On the device of the fit, which need not be that of the model."""
        device = self.ascent.origin.device
        return torch.Generator("cpu" if device.type == "meta" else device).manual_seed(
            self._generator(use).initial_seed()
        )

    @cached_property
    def _factors(self) -> Response:
        if self.plan.full_rank:
            return from_root(self.ascent.full_rank.mean, self.ascent.full_rank.root)
        loc, log_scale = self.ascent.parameters_now
        return independent(Quantiles(loc, log_scale.exp(), self.ascent.elbo.gamma))

    @cached_property
    def _corrected(self) -> Response:
        if self.plan.full_rank:
            return self._factors
        elbo = self.ascent.elbo
        elbo = elbo._replace(signs=elbo.signs[:_RESPONSE_PAIRS])
        with torch.no_grad():
            response, least = linear_response(
                elbo, self.ascent.parameters_now, self._factors.quantiles, self._own_generator(2)
            )
        self._at_optimum = least.is_meta or bool(least > 0)
        return response

    def _draws_of(self, response: Response) -> Draws:
        return Draws(self.ascent, of_response(response.to(self.joint.device)), partial(self._generator, 1))

    @cached_property
    def _uncorrected(self) -> Draws:
        return self._draws_of(self._factors)

    @cached_property
    def _answer(self) -> Draws:
        if self.outcome and (chains := self.outcome.chains) is not None:
            return Draws(
                self.ascent, of_chains(chains), partial(self._generator, 1), chains.shape[:2].numel()
            )
        if self._corrected is self._factors:
            return self._uncorrected
        if self._at_optimum:
            return self._draws_of(self._corrected)
        warnings.warn(
            "No corrected sd, only the mean-field one: the factors have no single optimum", stacklevel=2
        )
        return self._uncorrected

    @property
    def answered_by(self) -> str:
        return "mcmc" if self.outcome and self.outcome.chains is not None else "mccavi"

    @property
    def unchecked(self) -> bool:
        return self.outcome is None

    def _review_search(self) -> None:
        """Say what the starts showed of other optima."""
        progress, labels = self.ascent.progress, self.plan.labels
        names = listed(list(self.plan.rest.layout.shapes))
        if labels and (labels.exchangeable or progress.tied == 2):
            self.cautions.append(relabelling_caution(labels.axes))
        elif progress.tied == 2:
            self.cautions.append(f"The components in {names} can change places. One labelling is reported")
        if progress.tied == 1 or not progress.confirmed:
            self.problems.append(
                f"The posterior of {names} has several modes, and the fit describes one; "
                "add constraints or priors that identify the model"
            )

    @torch.no_grad()
    def check(self, effort: float, watcher: Watcher) -> ExactDraws | None:
        """Returns draws by the samplers of small models, if a problem remains and they can be afforded."""
        check = Check(self.plan, self.ascent.density, self._corrected, self._own_generator(3))
        self.outcome = check.run(effort, watcher, settled=bool(self.ascent.settled) and self._at_optimum)
        self.problems += self.outcome.problems
        self.cautions += self.outcome.cautions
        self.joint.validate(self._answer.draws(_VALIDATED_DRAWS, self.joint.variables))
        if not self.problems or not self.plan.continuable or watcher(0.0):
            return None
        particles = self.joint.unconstrain(self._answer.draws(USUAL_CHAINS, self.joint.variables))
        return continue_particles(
            self.plan.structure, particles, self._generator(4).initial_seed(), effort, watcher
        )

    @property
    def names(self) -> list[str]:
        return list(self.joint.at_start.values)

    def _sample(self, count: int, generator: torch.Generator) -> Statistics:
        return self._answer.draws(count)

    @cached_property
    def chains(self) -> Statistics:
        return {name: value[None] for name, value in self._answer.draws(self._answer.usual_count).items()}

    def draws(self, count: int | None) -> dict[str, Tensor]:
        return self._answer.draws(count or self._answer.usual_count)

    def uncorrected_draws(self, count: int | None) -> dict[str, Tensor]:
        return self._uncorrected.draws(count or self._uncorrected.usual_count)

    def reports_mean_of(self, name: str) -> bool:
        return name in self.joint.at_start.values

    def mean(self, name: str) -> Tensor:
        return self._answer.moments(name).mean

    def sd(self, name: str) -> Tensor:
        return self._answer.moments(name).sd

    def interval(self, name: str) -> tuple[Tensor, Tensor]:
        return self._answer.moments(name)[2:]

    def uncorrected_mean(self, name: str) -> Tensor:
        return self._uncorrected.moments(name).mean

    def uncorrected_sd(self, name: str) -> Tensor:
        return self._uncorrected.moments(name).sd

    @torch.no_grad()
    def elbo(self) -> float | None:
        factors = self._factors
        white = normal_like(factors.quantiles.loc.expand(_ELBO_DRAWS // 2, -1), self._own_generator(5))
        white = torch.cat([white, -white])
        positions, derivatives, _ = factors.quantiles(factors.metric.stretch(white))
        entropy = derivatives.log().sum(1) + (white.square() + math.log(2 * math.pi)).sum(1) / 2
        return float((self.ascent.density.value(positions) + entropy).mean() + factors.metric.sds.log().sum())

    def diagnosis(self) -> tuple[list[str], list[str]]:
        if self.outcome is None:
            return [
                *self.problems,
                "The fit has not been checked against the exact joint; fit with `effort=1`",
            ], self.cautions
        verdict = (
            "The corrected mean-field answer passed the check on the exact joint, "
            f"with at most {self.outcome.error:.0%} of the error allowed"
            if self.outcome.chains is None
            else "The corrected mean-field answer did not pass the check; that of the exact joint is reported"
        )
        return list(self.problems), [*self.cautions, verdict]

    def diagnostic_columns(self, name: str) -> Statistics:
        columns = {"mean_mean_field": self.uncorrected_mean(name), "sd_mean_field": self.uncorrected_sd(name)}
        nothing = torch.full_like(self.mean(name), math.nan)
        columns |= dict.fromkeys(["r_hat", "ess"], nothing)
        if self.outcome and (chains := self.outcome.chains) is not None and name not in self._answer.follow:
            own = self._answer.draws(chains.shape[:2].numel(), [name])[name].unflatten(0, chains.shape[:2])
            columns |= {"r_hat": r_hat(own), "ess": effective_sample_size(own)}
        exact = (self.mean(name), self.sd(name)) if self.answered_by == "mcmc" else (nothing, nothing)
        return {"mean_exact": exact[0], "sd_exact": exact[1], **columns}


class FactorMeans(Mapping[str, Tensor]):
    """The `statistics` of a large fit. Each is computed when it is read."""

    def __init__(self, posterior: LargePosterior) -> None:
        self._posterior = posterior
        self._names = list(posterior.joint.variables)
        self._squares = {f"{name}_squared": name for name in self._names}

    def __contains__(self, name: object) -> bool:
        return name in self._names or name in self._squares

    def __getitem__(self, name: str) -> Tensor:
        if name in self._names:
            return self._posterior.uncorrected_mean(name)
        return (
            self[self._squares[name]].square() + self._posterior.uncorrected_sd(self._squares[name]).square()
        )

    def __iter__(self) -> Iterator[str]:
        return iter([*self._names, *self._squares])

    def __len__(self) -> int:
        return 2 * len(self._names)
