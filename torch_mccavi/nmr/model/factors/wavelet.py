"""The sampled block q(ϑ, τ): wavelet coefficients whose signal stays above the bound."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.distributions import sample_truncated_normal
from torch_mccavi.factors import SampledFactor, Statistics, Step
from torch_mccavi.nmr.model.collapsed import Posterior
from torch_mccavi.nmr.model.compiled import bridge
from torch_mccavi.nmr.model.wavelets import BAND_OF_SLOT, REACH, TILE, tile_basis, tile_supports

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
        self._classes = [
            (
                torch.from_numpy(index).to(signal.device),
                torch.from_numpy(at).to(signal.device),
                torch.from_numpy(wavelet).to(signal),
            )
            for index, at, wavelet in ([] if problem.compiled else independent_classes(signal.shape[1]))
        ]

    def initial_statistics(self) -> Statistics:
        gap = self.initial_variance.ne(0).sum(1).to(self.bound.dtype) / self.posterior.bound_precision
        return {
            "wavelet": self.coefficients.clone(),
            "wavelet_variance": self.initial_variance,
            "bound_gap": gap,
        }

    def _sweep(
        self, mean: Tensor, sd: Tensor, bound_sd: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """One sweep in torch; returns each coefficient's estimate of its mean and variance."""
        level = self.posterior.bound_level
        signal = self.posterior.problem.transform.inverse(self.coefficients)
        ceiling = torch.minimum(level, signal)
        self.bound = sample_truncated_normal(
            level, bound_sd[:, None], torch.full_like(level, -torch.inf), ceiling, generator=generator
        )
        slack, clear = signal - self.bound, torch.zeros_like(mean)
        for index, covered, wavelet in self._classes:
            room, old, centre, scale = (
                slack[:, covered],
                self.coefficients[:, index],
                mean[:, index],
                sd[:, index],
            )
            # The reciprocal of how far the coefficient can fall (if positive) or rise before a point binds.
            pressure = wavelet / room.clamp_min(1e-30)
            low, high = old - 1 / pressure.amax(2), old - 1 / pressure.amin(2)
            new = sample_truncated_normal(centre, scale, low, high, generator=generator)
            slack[:, covered] = room + (new - old)[..., None] * wavelet
            self.coefficients[:, index] = new
            clear[:, index] = (torch.minimum(centre - low, high - centre) > CLEAR_SD * scale).to(clear.dtype)
        return torch.where(clear > 0, mean, self.coefficients), clear * sd.square()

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
        if posterior.problem.compiled:
            state = self.coefficients, self.bound, transform.inverse(self.coefficients)
            offset, square, gap = bridge.wavelet_sweeps(
                (*state, mean, sd, posterior.bound_level), float(bound_sd), CLEAR_SD, step
            )
        else:
            offset, square, gap = torch.zeros_like(mean), torch.zeros_like(mean), torch.zeros_like(bound_sd)
            for _ in range(step.size):
                estimate, variance = self._sweep(mean, sd, bound_sd, step.generator)
                offset += (estimate - mean) / step.size
                square += ((estimate - mean).square() + variance) / step.size
                gap += (self.bound - posterior.bound_level).square().sum(1) / step.size
        variance = (square - offset.square()).clamp_min(0)
        return {"wavelet": mean + offset, "wavelet_variance": variance, "bound_gap": gap}

    def draw(self, current: Statistics, step: Step) -> Statistics:
        gap = self.update(current, step._replace(size=1))["bound_gap"]
        return {
            "wavelet": self.coefficients.clone(),
            "wavelet_variance": torch.zeros_like(self.bound),
            "bound_gap": gap,
        }
