"""Independence and random-walk Metropolis from a fitted Gaussian, for few dimensions and between modes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.inference.density.multimodality import APART, VALLEY_DEPTH
from torch_mccavi.inference.density.scales import FIRST_SCALE
from torch_mccavi.inference.exact.chains import Chains
from torch_mccavi.inference.exact.target import JointDensity
from torch_mccavi.kernels.vector import normal_like, uniform_like

LOGISTIC_SCALE = math.sqrt(3) / math.pi  # A logistic proposal of this scale has unit variance.
_DEGREES = 6
_WIDE_SHARE, _WIDENING = 0.12, 4.0  # A defensive component reaches a long tail that the fit has not seen.
_WALK_ACCEPTANCE = 0.3


class Gaussian(NamedTuple):
    centre: Tensor
    root: Tensor


def fit_gaussian(positions: Tensor, ridge: float = 1e-9) -> Gaussian:
    """To draws of shape (draws, ..., size). `ridge` times its diagonal is added to the covariance."""
    offsets = positions - (centre := positions.mean(0))
    covariance = torch.einsum("c...i,c...j->...ij", offsets, offsets) / len(positions)
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    diagonal = variance.where(variance > 1e-24, FIRST_SCALE**2).diag_embed()
    root, failed = torch.linalg.cholesky_ex(covariance + ridge * diagonal)
    too_few = len(positions) < 3 * centre.shape[-1]
    return Gaussian(centre, diagonal.sqrt() if failed.any() or too_few else root)


def walk_scale(size: int) -> float:
    """Near the optimal step of a random walk, in sds."""
    return 2 / math.sqrt(size)


class Independence:
    """Proposes from an equal mixture of Student t distributions, one for each mode."""

    def __init__(self, target: JointDensity, components: Sequence[Gaussian]) -> None:
        self.target, self.components = target, components
        self.acceptances: list[float] = []
        """Of each iteration since it was last cleared."""

    @property
    def acceptance(self) -> float:
        return sum(self.acceptances) / max(len(self.acceptances), 1)

    def _log_proposal(self, position: Tensor, wide: bool) -> Tensor:
        parts = []
        for centre, root in self.components:
            distance = torch.linalg.solve_triangular(root, (position - centre).T, upper=False).square().sum(0)
            volume = root.diagonal().log().sum()
            for share, width in ((1 - _WIDE_SHARE, 1.0), (_WIDE_SHARE, _WIDENING))[: 1 + wide]:
                tail = -0.5 * (_DEGREES + len(centre)) * torch.log1p(distance / (_DEGREES * width**2))
                parts.append(tail - volume + math.log(share / width ** len(centre)))
        return torch.stack(parts).logsumexp(0)

    def move(self, chains: Chains, generator: torch.Generator, *, wide: bool) -> None:
        """Unless `wide`, it stays near its centres, as a warm-up must if it is to learn one mode."""
        uniforms = uniform_like(chains.density.expand(_DEGREES // 2 + 2, -1), generator)
        chi_squared = -2 * (1 - uniforms[2:]).prod(0).log()
        chi_squared = chi_squared.where(
            uniforms[1] >= _WIDE_SHARE * wide, chi_squared / _WIDENING**2
        ).unsqueeze(-1)
        white = normal_like(chains.position, generator) * (_DEGREES / chi_squared).sqrt()
        each = torch.stack([torch.addmm(centre, white, root.T) for centre, root in self.components])
        position = each[(uniforms[0] * len(each)).long(), torch.arange(len(white), device=white.device)]
        density = self.target.log_density(position, chains.held)
        if not wide:
            density = density.masked_fill(white.norm(dim=1) > math.sqrt(white.shape[1]) + APART, -math.inf)
        if density.max() > chains.density.max() + VALLEY_DEPTH:  # Such a rise may be rounding error.
            density = self.target.without_rounding(position, density, chains.held)
        old, new = self._log_proposal(torch.cat([chains.position, position]), wide).chunk(2)
        probability = chains.accept(position, density, density - chains.density + old - new, generator)
        self.acceptances.append(float(probability.mean()))


class RandomWalk:
    def __init__(self, target: JointDensity) -> None:
        self.target = target
        self.step = walk_scale(target.size)

    def move(self, chains: Chains, root: Tensor, generator: torch.Generator, *, adapt: bool) -> None:
        noise = normal_like(chains.position[:, : root.shape[1]], generator)
        position = torch.addmm(chains.position, noise, root.T, alpha=self.step)
        density = self.target.log_density(position, chains.held)
        probability = chains.accept(position, density, density - chains.density, generator)
        if adapt:
            self.step *= math.exp(float(probability.mean()) - _WALK_ACCEPTANCE)
