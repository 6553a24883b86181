"""Metropolis moves from a fitted shape. In a few dimensions they need no gradient, and jump between modes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.inference.exact.chains import Chains
from torch_mccavi.inference.exact.target import JointDensity
from torch_mccavi.kernels.vector import normal_like, uniform_like

_DEGREES = 6
_WIDE_SHARE, _WIDENING = 0.12, 4.0  # Some proposals reach a long tail that the fit has not seen.
_REACH = 3.0  # In sds, beyond the typical distance.
_WALK_ACCEPTANCE = 0.3
_LEAP = 5.0  # In log-density, above every chain. Such a proposal is checked.


class Ellipsoid(NamedTuple):
    centre: Tensor
    root: Tensor


def fit_ellipsoid(positions: Tensor) -> Ellipsoid:
    centre = positions.mean(0)
    covariance = (positions - centre).T @ (positions - centre) / len(positions)
    variance = covariance.diagonal().where(covariance.diagonal() > 1e-24, 1e-4)
    root, failed = torch.linalg.cholesky_ex(covariance + 1e-9 * variance.diag())
    too_few = len(positions) < 3 * len(centre)
    return Ellipsoid(centre, variance.sqrt().diag() if failed or too_few else root)


class Independence:
    """Proposes from an equal mixture of Student t distributions, one for each mode."""

    def __init__(self, target: JointDensity, shapes: Sequence[Ellipsoid]) -> None:
        self.target, self.shapes = target, shapes
        self.acceptance = 0.0
        """A running mean."""

    def _log_proposal(self, position: Tensor, wide: bool) -> Tensor:
        parts = []
        for centre, root in self.shapes:
            distance = torch.linalg.solve_triangular(root, (position - centre).T, upper=False).square().sum(0)
            volume = root.diagonal().log().sum()
            for share, width in ((1 - _WIDE_SHARE, 1.0), (_WIDE_SHARE, _WIDENING))[: 1 + wide]:
                tail = -0.5 * (_DEGREES + len(centre)) * torch.log1p(distance / (_DEGREES * width**2))
                parts.append(tail - volume + math.log(share / width ** len(centre)))
        return torch.stack(parts).logsumexp(0)

    def move(self, chains: Chains, generator: torch.Generator, *, wide: bool) -> None:
        """Unless `wide`, it stays near its shapes, as a warm-up must if it is to learn one mode."""
        uniforms = uniform_like(chains.density.expand(_DEGREES // 2 + 2, -1), generator)
        chi_squared = -2 * (1 - uniforms[2:]).prod(0).log()
        chi_squared = chi_squared.where(
            uniforms[1] >= _WIDE_SHARE * wide, chi_squared / _WIDENING**2
        ).unsqueeze(-1)
        white = normal_like(chains.position, generator) * (_DEGREES / chi_squared).sqrt()
        each = torch.stack([torch.addmm(centre, white, root.T) for centre, root in self.shapes])
        position = each[(uniforms[0] * len(each)).long(), torch.arange(len(white), device=white.device)]
        density = self.target.log_density(position, chains.held)
        if not wide:
            density = density.masked_fill(white.norm(dim=1) > math.sqrt(white.shape[1]) + _REACH, -math.inf)
        if density.max() > chains.density.max() + _LEAP:
            density = self.target.without_rounding(position, density, chains.held)
        old, new = self._log_proposal(torch.cat([chains.position, position]), wide).chunk(2)
        probability = chains.accept(position, density, density - chains.density + old - new, generator)
        self.acceptance += 0.3 * (float(probability.mean()) - self.acceptance)


class RandomWalk:
    def __init__(self, target: JointDensity) -> None:
        self.target = target
        self.step = 2 / math.sqrt(target.size)

    def move(self, chains: Chains, root: Tensor, generator: torch.Generator, *, adapt: bool) -> None:
        noise = normal_like(chains.position[:, : root.shape[1]], generator)
        position = torch.addmm(chains.position, noise, root.T, alpha=self.step)
        density = self.target.log_density(position, chains.held)
        probability = chains.accept(position, density, density - chains.density, generator)
        if adapt:
            self.step *= math.exp(float(probability.mean()) - _WALK_ACCEPTANCE)
