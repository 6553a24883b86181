"""The posterior behind a result: chains of draws, or a fitted variational family. It is computed lazily."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.errors import InputError, ModelError
from torch_mccavi.factors import ClosedFormFactor, Statistics
from torch_mccavi.factors.base import squared
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.diagnosis import ExactDraws
from torch_mccavi.inference.linear_response import NoLinearResponse
from torch_mccavi.inference.mixing import MAX_R_HAT, TAIL, Mixing, judge_mixing
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.rank_statistics import effective_sample_size, r_hat
from torch_mccavi.inference.sizes import MOST_DRAWS, USUAL_DRAWS

_AGREEING_MEAN, _AGREEING_SD = 0.25, 0.15  # In sds, and as a share, beyond Monte Carlo error.


def central_interval(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Of each element, on the CPU."""
    ranks = [round(share * (len(draws) - 1)) for share in (TAIL, 1 - TAIL)]
    ends = np.partition(draws.detach().double().cpu().numpy(), ranks, axis=0)[ranks]
    lower, upper = torch.from_numpy(ends)
    return lower, upper


class PosteriorDraws:
    """Summaries from draws; subclasses replace those that they know better."""

    def __init__(self, model: Model | None) -> None:
        self.model = model

    @property
    def answered_by(self) -> str | None:
        """The method behind the means and sds, if it is not the trainer's own."""
        return None

    @property
    def unchecked(self) -> bool:
        """Whether the summary could have been checked against the exact joint, and was not."""
        return False

    @property
    def chains(self) -> Statistics:
        """Draws of shape (chains, draws, ...), derived quantities included."""
        raise NotImplementedError

    @cached_property
    def pooled(self) -> dict[str, Tensor]:
        return {name: value.flatten(0, 1) for name, value in self.chains.items()}

    @property
    def names(self) -> list[str]:
        """Of the variables and derived quantities."""
        return list(self.chains)

    @cached_property
    def log_joint(self) -> LogJoint | None:
        return None if self.model is None else self.model.log_joint_of(self.chains)

    def draws(self, count: int | None) -> dict[str, Tensor]:
        if count is None:
            return dict(self.pooled)
        return {
            name: value[torch.arange(count, device=value.device) * len(value) // count]
            for name, value in self.pooled.items()
        }

    def uncorrected_draws(self, count: int | None) -> dict[str, Tensor]:
        return self.draws(count)

    def uncorrected_mean(self, name: str) -> Tensor:
        return self.pooled[name].double().mean(0)

    def reports_mean_of(self, name: str) -> bool:
        """Whether `mean` improves on the trainer's own average."""
        return False

    def mean(self, name: str) -> Tensor:
        return self.uncorrected_mean(name)

    def uncorrected_sd(self, name: str) -> Tensor:
        return self.pooled[name].double().std(0)

    def sd(self, name: str) -> Tensor:
        return self.uncorrected_sd(name)

    def interval(self, name: str) -> tuple[Tensor, Tensor]:
        """Quantiles of the draws themselves, so that no bound of any support is crossed."""
        if name not in self.pooled:
            raise InputError(f"There are no draws of '{name}'; read it with mean() or in `statistics`")
        return central_interval(self.pooled[name])

    def columns(self, name: str) -> Statistics:
        """Further columns of the summary."""
        return {}

    def elbo(self) -> float | None:
        return None

    def diagnosis(self) -> tuple[list[str], list[str]]:
        """Problems and notes."""
        return [
            "This family has not been compared with the exact joint; run MCCAVITrainer or MCMCTrainer"
        ], []

    def diagnostic_columns(self, name: str) -> Statistics:
        return {}

    def _with_derived(self, chains: Statistics) -> Statistics:
        if self.model is None or not chains:
            return chains
        leading = next(iter(chains.values())).shape[:2]
        derived = self.model.derived({name: value.flatten(0, 1) for name, value in chains.items()})
        return {**chains, **{name: value.unflatten(0, leading) for name, value in derived.items()}}


class ChainPosterior(PosteriorDraws):
    def __init__(self, model: Model | None, chains: Statistics) -> None:
        super().__init__(model)
        self._chains = chains

    @cached_property
    def chains(self) -> Statistics:
        return self._with_derived(self._chains)

    def columns(self, name: str) -> Statistics:
        return {"r_hat": r_hat(self.chains[name]), "ess": effective_sample_size(self.chains[name])}

    diagnostic_columns = columns

    def diagnosis(self) -> tuple[list[str], list[str]]:
        mixing = judge_mixing(self.chains)
        return [] if mixing.mixed else [f"{mixing.complaint()}; run them for longer"], []

    def mixed(self, batch_shape: torch.Size) -> Tensor:
        """Whether every R-hat of a problem is small. A constant has none, and is passed over."""
        each = [r_hat(value).reshape(*batch_shape, -1) for value in self._chains.values()]
        values = torch.cat(each, -1)
        return ~(values > MAX_R_HAT).any(-1) & values.isfinite().any(-1)


class VariationalPosterior(PosteriorDraws):
    """A family that can be drawn from afresh. Each use has its own seed, so order does not matter."""

    def __init__(self, model: Model, seed: int, device: torch.device) -> None:
        super().__init__(model)
        self.fitted = model
        self._seed, self._device = seed, device

    def _generator(self, use: int) -> torch.Generator:
        return torch.Generator(self._device).manual_seed((self._seed + use * 0x9E3779B97F4A7C15) % 2**63)

    def _sample(self, count: int, generator: torch.Generator) -> Statistics:
        raise NotImplementedError

    def _one_chain(self, count: int) -> Statistics:
        with torch.no_grad():
            draws = self._sample(count, self._generator(1))
            return self._with_derived({name: value.unsqueeze(0) for name, value in draws.items()})

    @cached_property
    def chains(self) -> Statistics:
        return self._one_chain(USUAL_DRAWS)

    def draws(self, count: int | None) -> dict[str, Tensor]:
        if count is None:
            return dict(self.pooled)
        return {name: value[0] for name, value in self._one_chain(count).items()}

    def columns(self, name: str) -> Statistics:
        return {"sd_mean_field": self.uncorrected_sd(name)}


class _Factors(VariationalPosterior):
    """The factors at the averaged statistics. Only `sd` is corrected."""

    def __init__(self, model: Model, expected: Statistics, seed: int, device: torch.device) -> None:
        super().__init__(model, seed, device)
        self.expected = expected

    def _sample(self, count: int, generator: torch.Generator) -> Statistics:
        return self.fitted.sample(self.expected, count, generator)

    def uncorrected_mean(self, name: str) -> Tensor:
        return self.expected[name] if name in self.expected else super().uncorrected_mean(name)

    def uncorrected_sd(self, name: str) -> Tensor:
        for _, factor in self.fitted.named_factors():
            if isinstance(factor, ClosedFormFactor) and factor.variable == name:
                return factor(self.expected).variance.sqrt()
        if name in self.expected and squared(name) in self.expected:
            mean, second = self.expected[name], self.expected[squared(name)]
            variance = second - mean.square()
            if (
                name not in self.fitted.variables
                or (variance > 1e4 * torch.finfo(mean.dtype).eps * second).all()
            ):
                return variance.clamp(min=0).sqrt()
        return super().uncorrected_sd(name)

    @cached_property
    def variance_ratios(self) -> Statistics:
        try:
            with torch.no_grad():
                return self.fitted.linear_response(self.expected, self.pooled, self._generator(2))
        except NoLinearResponse as reason:
            warnings.warn(f"No corrected sd, only the mean-field one: {reason}", stacklevel=2)
            return {}

    def sd(self, name: str) -> Tensor:
        return self.uncorrected_sd(name) * self.variance_ratios.get(name, torch.nan) ** 0.5

    def elbo(self) -> float | None:
        with torch.no_grad():
            return self.fitted.elbo(self.expected, self.pooled, self._generator(3))


class MeanFieldPosterior(PosteriorDraws):
    """MC-CAVI's means, sds by linear response, and draws from continuing the fit on the exact joint."""

    def __init__(
        self,
        model: Model,
        expected: Statistics,
        seed: int,
        device: torch.device,
        continuation: Callable[..., ExactDraws],
    ) -> None:
        super().__init__(model)
        self.factors: PosteriorDraws = _Factors(model, expected, seed, device)
        self.continuation = continuation

    @cached_property
    def exact(self) -> ExactDraws:
        try:
            return self.continuation()
        except ModelError as error:
            reason = (
                f"The draws and intervals are the mean-field ones, as the factors cannot run as MCMC: {error}"
            )
            return ExactDraws(self.factors.chains, Mixing(), [reason])

    @cached_property
    def chains(self) -> Statistics:
        problems, _ = self.diagnosis()
        for message in (*problems, *self.exact.cautions):
            warnings.warn(message, stacklevel=2)
        return self.exact.chains

    @property
    def names(self) -> list[str]:
        return self.factors.names

    def draws(self, count: int | None) -> dict[str, Tensor]:
        available = min((len(value) for value in self.pooled.values()), default=1)
        return super().draws(count or min(MOST_DRAWS, available))

    def uncorrected_draws(self, count: int | None) -> dict[str, Tensor]:
        return self.factors.uncorrected_draws(count)

    def uncorrected_mean(self, name: str) -> Tensor:
        return self.factors.uncorrected_mean(name)

    def uncorrected_sd(self, name: str) -> Tensor:
        return self.factors.uncorrected_sd(name)

    def sd(self, name: str) -> Tensor:
        return self.factors.sd(name)

    def columns(self, name: str) -> Statistics:
        return self.factors.columns(name)

    def elbo(self) -> float | None:
        return self.factors.elbo()

    def _exact_moments(self, name: str) -> tuple[Tensor, Tensor]:
        sd, mean = torch.std_mean(self.exact.chains[name].double(), (0, 1))
        return mean, sd

    def _disagreeing(self, mean: Callable[[str], Tensor], sd: Callable[[str], Tensor]) -> list[str]:
        """The variables whose moments differ from those of the exact joint."""
        noise, found = 3 / math.sqrt(self.exact.mixing.ess), []
        for name in self.exact.chains:
            exact_mean, exact_sd = self._exact_moments(name)
            off = (mean(name) - exact_mean).abs() > (_AGREEING_MEAN + noise) * exact_sd
            off |= (sd(name) - exact_sd).abs() > (_AGREEING_SD + noise) * exact_sd
            if (off & (exact_sd > 1e-12 * exact_mean.abs())).any():
                found.append(name)
        return found

    def diagnosis(self) -> tuple[list[str], list[str]]:
        problems = list(self.exact.problems)
        if not problems and (names := self._disagreeing(self.mean, self.sd)):
            problems.append(
                f"The mean or sd of {', '.join(names)} differs from that of the exact joint; "
                "use `draws()`, or put strongly dependent variables in one factor"
            )
        return problems, list(self.exact.cautions)

    def diagnostic_columns(self, name: str) -> Statistics:
        chains = self.exact.chains[name]
        mean, sd = self._exact_moments(name)
        return {
            "mean_exact": mean,
            "sd_exact": sd,
            "mean_mean_field": self.uncorrected_mean(name),
            "sd_mean_field": self.uncorrected_sd(name),
            "r_hat": r_hat(chains),
            "ess": effective_sample_size(chains),
        }


class UncheckedPosterior(MeanFieldPosterior):
    """Its summary needs no chains: an interval is that of the factor, stretched by linear response."""

    factors: _Factors

    @property
    def unchecked(self) -> bool:
        return True

    def _stretched(self, name: str, draws: Tensor) -> Tensor:
        ratio = self.factors.variance_ratios.get(name, draws.new_ones(())).nan_to_num(1.0)
        if draws.shape[1:] != ratio.shape:  # As on a simplex.
            ratio = ratio.mean()
        return torch.lerp(draws.double().mean(0), draws.double(), ratio.sqrt().double())

    @cached_property
    def _widened(self) -> Statistics:
        """A variable is stretched in unconstrained space, so that it stays within its support."""
        pooled = self.factors.pooled
        joint = self.factors.fitted.log_joint_of(pooled)
        assert joint is not None
        discrete = {name: pooled[name] for name in joint.at_start.limits}
        free = {x: self._stretched(x, y) for x, y in joint.unconstrain(pooled).items() if x not in discrete}
        values = joint.evaluate(free, discrete, ()).values
        return {x: values[x] if x in joint.variables else self._stretched(x, y) for x, y in pooled.items()}

    def interval(self, name: str) -> tuple[Tensor, Tensor]:
        return central_interval(self._widened[name]) if name in self.names else super().interval(name)


class ContinuedPosterior(MeanFieldPosterior):
    """All from the exact joint. The mean-field answer remains as the uncorrected one."""

    def __init__(self, factors: PosteriorDraws, exact: ExactDraws, *, settled: bool) -> None:
        PosteriorDraws.__init__(self, factors.model)
        self.factors, self.exact, self.chains, self._settled = factors, exact, exact.chains, settled

    @property
    def answered_by(self) -> str:
        return "mcmc"

    @property
    def names(self) -> list[str]:
        return list(self.chains)

    def reports_mean_of(self, name: str) -> bool:
        return name in self.chains

    def mean(self, name: str) -> Tensor:
        return self._exact_moments(name)[0]

    def sd(self, name: str) -> Tensor:
        return self._exact_moments(name)[1] if name in self.chains else super().sd(name)

    def diagnosis(self) -> tuple[list[str], list[str]]:
        notes = list(self.exact.cautions)
        if not self._settled:
            notes.append("The mean-field iterations were cut short, so their own figures are rough")
        if names := self._disagreeing(self.uncorrected_mean, self.uncorrected_sd):
            notes.append(
                f"The mean-field answer is off for {', '.join(names)}; that of the exact joint is reported"
            )
        return list(self.exact.problems), notes
