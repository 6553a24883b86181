"""The sampled block q(ϑ, τ): wavelet coefficients whose signal stays above the bound."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_mccavi.distributions import sample_truncated_normal
from torch_mccavi.factors import SampledFactor, Statistics, Step
from torch_mccavi.nmr.model.bases.wavelets import REACH, TILE
from torch_mccavi.nmr.model.posterior.bound import hazard
from torch_mccavi.nmr.model.posterior.collapsed import Posterior


def independent_cells(points: int) -> list[tuple[NDArray[np.int64], NDArray[np.bool_]]]:
    """Two ways to cut the axis into cells: each point's cell, and whether its coefficient's wavelet stays
    inside that cell. Between them they cover every coefficient."""
    tiles = points // TILE
    cells = max(tiles // (4 * REACH), 1)
    cell = np.arange(tiles) * cells // tiles
    inside = (np.roll(cell, REACH) == cell) & (np.roll(cell, -REACH) == cell)
    return [(np.roll(cell, by).repeat(TILE), np.roll(inside, by).repeat(TILE)) for by in (0, 2 * REACH)]


class _BoundTerms(NamedTuple):
    """The bound's effect at each point, with τ integrated out."""

    log_weight: Tensor
    gradient: Tensor
    gap: Tensor
    """E (τ − h)² over its prior variance."""


class WaveletFactor(SampledFactor):
    """Metropolis-adjusted Langevin steps for ϑ with τ integrated out. A draw adds τ given ϑ.

    Without the bound the coefficients are independent normals, which the proposal draws from exactly, so it
    can move hundreds at once. The averages use Stein's identity, E ϑ = mean + variance × E ∇ log weight,
    and so carry Monte Carlo noise only where the constraint acts.
    """

    coefficients: Tensor
    bound: Tensor
    initial_variance: Tensor

    def __init__(
        self, posterior: Posterior, coefficients: Tensor, variance: Tensor, *, accelerate: bool
    ) -> None:
        super().__init__()
        self.posterior, self.accelerate = posterior, accelerate
        problem = posterior.problem
        self.register_buffer("coefficients", coefficients.clone())
        self.register_buffer(
            "bound", torch.minimum(posterior.bound_level, problem.transform.inverse(coefficients))
        )
        self.register_buffer("initial_variance", variance.clone())
        cuts = independent_cells(coefficients.shape[1])
        self._cells = int(cuts[0][0].max()) + 1
        self._cuts = [
            (problem.tensor(cell).expand_as(coefficients), problem.tensor(inside)) for cell, inside in cuts
        ]
        self._turn = 0

    def initial_statistics(self) -> Statistics:
        return {
            "wavelet": self.coefficients.clone(),
            "wavelet_variance": self.initial_variance,
            "bound_gap": self.initial_variance.ne(0).sum(1).to(self.bound.dtype),
        }

    def _bound_terms(self, coefficients: Tensor, root: Tensor) -> _BoundTerms:
        signal = self.posterior.problem.transform.inverse(coefficients)
        depth = (self.posterior.bound_level - signal).clamp_min(0) * root
        rate = hazard(depth)
        return _BoundTerms(-rate.log() - depth.square() / 2, rate * root * (depth > 0), 1 + depth * rate)

    def update(self, expected: Statistics, step: Step) -> Statistics:
        posterior, transform = self.posterior, self.posterior.problem.transform
        share, noise_precision = 1 / (1 + expected["shrinkage"]), expected["noise_precision"][:, None]
        mean = share * transform.forward(posterior.problem.data - expected["signal"])
        sd, root = (share / noise_precision).sqrt(), (noise_precision * posterior.bound_precision).sqrt()
        # Crank-Nicolson: the more precise the bound, the more of its old value a coefficient keeps.
        moved = 1 / (1 + share * posterior.bound_precision.amax(1, keepdim=True))
        kept, fresh = 1 - moved, (moved * (2 - moved)).sqrt()
        # The templates' Newton move is a joint one: the wavelets follow at once.
        restart = self.accelerate and step.burn_in
        z = torch.zeros_like(mean) if restart else (self.coefficients - mean) / sd
        now = self._bound_terms(torch.addcmul(mean, sd, z), root)
        drift = sd * transform.forward(now.gradient)
        first, second, gap = (torch.zeros_like(mean) for _ in range(3))
        for _ in range(step.size):
            self._turn = 1 - self._turn
            cell, inside = self._cuts[self._turn]
            noise = torch.randn(z.shape, generator=step.generator, dtype=torch.float32, device=z.device).to(
                z.dtype
            )
            new_z = torch.where(inside, kept * z + moved * drift + fresh * noise, z)
            new = self._bound_terms(torch.addcmul(mean, sd, new_z), root)
            back = (z - kept * new_z - moved * sd * transform.forward(new.gradient)) / fresh
            squares = (z.square() - new_z.square() + noise.square() - back.square()) * inside
            log_ratio = z.new_zeros(len(z), self._cells).scatter_add_(
                1, cell, new.log_weight - now.log_weight + squares / 2
            )
            uniform = torch.rand(log_ratio.shape, generator=step.generator, dtype=z.dtype, device=z.device)
            taken = (uniform.log() < log_ratio).gather(1, cell)
            z = torch.where(taken, new_z, z)
            now = _BoundTerms(*(torch.where(taken, *pair) for pair in zip(new, now, strict=True)))
            drift = sd * transform.forward(now.gradient)
            first, second, gap = first + drift, torch.addcmul(second, z, drift), gap + now.gap
        self.coefficients = torch.addcmul(mean, sd, z)
        first = first / step.size
        return {
            "wavelet": torch.addcmul(mean, sd, first),
            "wavelet_variance": sd.square() * (1 + second / step.size - first.square()).clamp(0, 1),
            "bound_gap": gap.sum(1) / (step.size * noise_precision[:, 0]),
        }

    def draw(self, current: Statistics, step: Step) -> Statistics:
        self.update(current, step._replace(size=len(self._cuts)))
        level, precision = self.posterior.bound_level, self.posterior.bound_precision
        ceiling = torch.minimum(level, self.posterior.problem.transform.inverse(self.coefficients))
        sd = (current["noise_precision"][:, None] * precision).rsqrt()
        self.bound = sample_truncated_normal(level, sd, -math.inf, ceiling, generator=step.generator)
        return {
            "wavelet": self.coefficients.clone(),
            "wavelet_variance": torch.zeros_like(self.bound),
            "bound_gap": (precision * (self.bound - level).square()).sum(1),
        }
