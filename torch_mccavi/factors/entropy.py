"""The entropy of a density known up to a constant."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_mccavi.factors.base import Statistics
from torch_mccavi.kernels.vector import pack, uniform_like, unpack

_PROPOSALS = 4096
_CHUNK = 100
_MIN_EFFECTIVE_DRAWS = 50


def estimate_entropy(
    log_density: Callable[[Statistics], Tensor], draws: Statistics, generator: torch.Generator
) -> Tensor | None:
    """Importance sampling from a Gaussian fitted to each unit of `draws`.

    Returns None if the weights are too uneven to trust, as they are in many dimensions.
    """
    units = log_density({name: value[:2] for name, value in draws.items()}).shape[1:]
    position = pack(draws, torch.Size((len(next(iter(draws.values()))), *units)))
    size = position.shape[-1]
    if size > len(position) // 10:
        return None
    mean = position.mean(0)
    covariance = torch.einsum("c...i,c...j->...ij", position - mean, position - mean) / len(position)
    # Widened, by less in more dimensions, to cover the target's tails.
    root, failed = torch.linalg.cholesky_ex(covariance * (1 + 1 / math.sqrt(size)))
    if failed.any():
        return None
    # Sobol points, shifted at random for each unit, are far more even than independent draws.
    points = torch.quasirandom.SobolEngine(size).draw(_PROPOSALS, dtype=mean.dtype).to(mean.device)
    points = (points.reshape(_PROPOSALS, *[1] * len(units), size) + uniform_like(mean, generator)) % 1
    white = torch.special.ndtri(points.clamp(min=1e-12))
    proposals = mean + torch.einsum("...ij,c...j->c...i", root, white)
    log_proposal = -0.5 * (white.square().sum(-1) + size * math.log(2 * math.pi))
    log_proposal = log_proposal - root.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def evaluate(rows: Tensor) -> Tensor:
        return torch.cat([log_density(unpack(chunk, draws)) for chunk in rows.split(_CHUNK)])

    target = evaluate(proposals)
    target = target.masked_fill(target.isnan(), -math.inf)
    weights = (target - log_proposal).softmax(0)
    if not weights.square().sum(0).mean() < 1 / _MIN_EFFECTIVE_DRAWS:
        return None
    log_normaliser = (target - log_proposal).logsumexp(0) - math.log(_PROPOSALS)
    # At the same draws as the ELBO's log joint, so that their noise cancels.
    return (log_normaliser - evaluate(position).mean(0)).sum()
