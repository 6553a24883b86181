"""The sampled block q(ϑ, τ): wavelet coefficients whose signal stays above the bound."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.distributions import sample_truncated_normal
from torch_mccavi.factors import SampledFactor, Statistics, Step
from torch_mccavi.nmr.model.backends import has_twin
from torch_mccavi.nmr.model.bases.wavelets import BAND_OF_SLOT, REACH, TILE, tile_basis, tile_supports
from torch_mccavi.nmr.model.posterior.collapsed import Posterior
from torch_mccavi.nmr.model.setup.problem import Problem

CLEAR_SD = 5.0
"""A conditional whose limits are this many sd away counts as an untruncated normal."""


@cache
def independent_classes(points: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Sets of coefficients of one level that share no point: their indices, points and common wavelet."""
    classes = []
    firsts, ends = tile_supports().T
    for band in np.unique(BAND_OF_SLOT):
        slots = np.flatnonzero(band == BAND_OF_SLOT)
        first, end, spacing = firsts[slots[0]], ends[slots[0]], TILE // len(slots)
        index = (np.arange(0, points, TILE)[:, None] + slots).ravel()
        # Runs of at least one support's length, so that equal places in them are far enough apart.
        runs = np.array_split(np.arange(len(index)), max(len(index) // -(-(end - first) // spacing), 1))
        for place in range(len(runs[0])):
            chosen = np.array([run[place] for run in runs if place < len(run)])
            covered = (spacing * chosen[:, None] + np.arange(first, end) - REACH * TILE) % points
            classes.append((index[chosen], covered, tile_basis()[slots[0], first:end]))
    return classes


@has_twin
def wavelet_sweeps(
    problem: Problem, state: tuple[Tensor, ...], bound_sd: Tensor, clear_sd: float, step: Step
) -> tuple[Tensor, Tensor, Tensor]:
    """Averages of each coefficient's offset from `mean`, of its square, and of Σ (τ − h)².

    The coefficients and the bound are moved in place.
    """
    coefficients, bound, mean, sd, level = state
    classes = [
        (
            torch.from_numpy(index).to(mean.device),
            torch.from_numpy(at).to(mean.device),
            torch.from_numpy(wavelet).to(mean),
        )
        for index, at, wavelet in independent_classes(mean.shape[1])
    ]
    offset, square, gap = torch.zeros_like(mean), torch.zeros_like(mean), torch.zeros_like(bound_sd)
    for _ in range(step.size):
        signal = problem.transform.inverse(coefficients)
        floor, ceiling = torch.full_like(level, -torch.inf), torch.minimum(level, signal)
        bound.copy_(
            sample_truncated_normal(level, bound_sd[:, None], floor, ceiling, generator=step.generator)
        )
        slack, clear = signal - bound, torch.zeros_like(mean)
        for index, covered, wavelet in classes:
            room, old, centre, scale = slack[:, covered], coefficients[:, index], mean[:, index], sd[:, index]
            # The reciprocal of how far the coefficient can fall (if positive) or rise before a point binds.
            pressure = wavelet / room.clamp_min(1e-30)
            low, high = old - 1 / pressure.amax(2), old - 1 / pressure.amin(2)
            new = sample_truncated_normal(centre, scale, low, high, generator=step.generator)
            slack[:, covered] = room + (new - old)[..., None] * wavelet
            coefficients[:, index] = new
            clear[:, index] = (torch.minimum(centre - low, high - centre) > clear_sd * scale).to(clear.dtype)
        change = torch.where(clear > 0, mean, coefficients) - mean
        offset += change / step.size
        square += (change.square() + clear * sd.square()) / step.size
        gap += (bound - level).square().sum(1) / step.size
    return offset, square, gap


class WaveletFactor(SampledFactor):
    """Gibbs sweeps over τ and then each coefficient.

    Where the bound is out of reach a coefficient's conditional mean and variance stand in for its draw, so
    the averages carry Monte Carlo noise only where the constraint acts.
    """

    coefficients: Tensor
    bound: Tensor
    initial_variance: Tensor
    last_signal: Tensor

    def __init__(
        self,
        posterior: Posterior,
        coefficients: Tensor,
        variance: Tensor,
        signal: Tensor,
        *,
        accelerate: bool,
    ) -> None:
        super().__init__()
        self.posterior, self.accelerate = posterior, accelerate
        problem = posterior.problem
        self.register_buffer("coefficients", coefficients.clone())
        self.register_buffer(
            "bound", torch.minimum(posterior.bound_level, problem.transform.inverse(coefficients))
        )
        self.register_buffer("initial_variance", variance.clone())
        self.register_buffer("last_signal", signal.clone())

    def initial_statistics(self) -> Statistics:
        gap = self.initial_variance.ne(0).sum(1).to(self.bound.dtype) / self.posterior.bound_precision
        return {
            "wavelet": self.coefficients.clone(),
            "wavelet_variance": self.initial_variance,
            "bound_gap": gap,
        }

    def update(self, expected: Statistics, step: Step) -> Statistics:
        posterior, transform = self.posterior, self.posterior.problem.transform
        share, noise_precision = 1 / (1 + expected["shrinkage"]), expected["noise_precision"]
        mean = share * transform.forward(posterior.problem.data - expected["signal"])
        sd = (share / noise_precision[:, None]).sqrt()
        bound_sd = (noise_precision * posterior.bound_precision).rsqrt()
        if self.accelerate and step.burn_in:
            # The wavelets' half of the joint move; the sweep then starts by drawing τ beneath them.
            self.coefficients = self.coefficients + share * transform.forward(
                self.last_signal - expected["signal"]
            )
            self.last_signal = expected["signal"].clone()
        state = self.coefficients, self.bound, mean, sd, posterior.bound_level
        offset, square, gap = wavelet_sweeps(posterior.problem, state, bound_sd, CLEAR_SD, step)
        variance = (square - offset.square()).clamp_min(0)
        return {"wavelet": mean + offset, "wavelet_variance": variance, "bound_gap": gap}

    def draw(self, current: Statistics, step: Step) -> Statistics:
        gap = self.update(current, step._replace(size=1))["bound_gap"]
        return {
            "wavelet": self.coefficients.clone(),
            "wavelet_variance": torch.zeros_like(self.bound),
            "bound_gap": gap,
        }
