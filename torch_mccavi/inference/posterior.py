"""What stands behind a result: chains of draws, or a fitted variational family. All of it is lazy."""

import warnings
from functools import cached_property

import torch
from torch import Tensor

from torch_mccavi.factors import ClosedFormFactor, Statistics
from torch_mccavi.factors.base import squared
from torch_mccavi.inference.diagnostics import effective_sample_size, r_hat
from torch_mccavi.inference.linear_response import NoLinearResponse
from torch_mccavi.inference.model import Model

_MAX_R_HAT = 1.05
_DEFAULT_DRAWS = 2000


class PosteriorDraws:
    """Summaries from draws; subclasses replace those that they know better."""

    def __init__(self, model: Model | None) -> None:
        self.model = model

    @property
    def chains(self) -> Statistics:
        """Draws of shape (chains, draws, ...), derived quantities included."""
        raise NotImplementedError

    @cached_property
    def pooled(self) -> dict[str, Tensor]:
        return {name: value.flatten(0, 1) for name, value in self.chains.items()}

    def draws(self, count: int | None) -> dict[str, Tensor]:
        if count is None:
            return dict(self.pooled)
        return {
            name: value[torch.arange(count, device=value.device) * len(value) // count]
            for name, value in self.pooled.items()
        }

    def mean(self, name: str) -> Tensor:
        return self.pooled[name].double().mean(0)

    def uncorrected_sd(self, name: str) -> Tensor:
        return self.pooled[name].double().std(0)

    def sd(self, name: str) -> Tensor:
        return self.uncorrected_sd(name)

    def columns(self, name: str) -> Statistics:
        """Further columns of the summary."""
        return {}

    def elbo(self) -> float | None:
        return None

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

    def mixed(self, batch_shape: torch.Size) -> Tensor:
        """Whether every R-hat of a problem is small. A constant has none, and is passed over."""
        each = [r_hat(value).reshape(*batch_shape, -1) for value in self._chains.values()]
        values = torch.cat(each, -1)
        return ~(values > _MAX_R_HAT).any(-1) & values.isfinite().any(-1)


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
        return self._one_chain(_DEFAULT_DRAWS)

    def draws(self, count: int | None) -> dict[str, Tensor]:
        if count is None:
            return dict(self.pooled)
        return {name: value[0] for name, value in self._one_chain(count).items()}

    def columns(self, name: str) -> Statistics:
        return {"sd_mean_field": self.uncorrected_sd(name)}


class MeanFieldPosterior(VariationalPosterior):
    """The factors at the averaged statistics."""

    def __init__(self, model: Model, expected: Statistics, seed: int, device: torch.device) -> None:
        super().__init__(model, seed, device)
        self.expected = expected

    def _sample(self, count: int, generator: torch.Generator) -> Statistics:
        return self.fitted.sample(self.expected, count, generator)

    def mean(self, name: str) -> Tensor:
        return self.expected[name] if name in self.expected else super().mean(name)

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
    def _variance_ratios(self) -> Statistics:
        try:
            with torch.no_grad():
                return self.fitted.linear_response(self.expected, self.pooled, self._generator(2))
        except NoLinearResponse as reason:
            warnings.warn(f"No corrected sd, only the mean-field one: {reason}", stacklevel=2)
            return {}

    def sd(self, name: str) -> Tensor:
        return self.uncorrected_sd(name) * self._variance_ratios.get(name, torch.nan) ** 0.5

    def elbo(self) -> float | None:
        with torch.no_grad():
            return self.fitted.elbo(self.expected, self.pooled, self._generator(3))
