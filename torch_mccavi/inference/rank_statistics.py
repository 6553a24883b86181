"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al., 2021).

Both take draws of shape (chains, draws, ...) and give NaN for a constant or too short a chain.
"""

import math

import torch
from torch import Tensor

_MIN_DRAWS = 4


def _split(draws: Tensor) -> Tensor:
    half = draws.shape[1] // 2
    return torch.cat([draws[:, :half], draws[:, -half:]]).double()


def _normal_scores(draws: Tensor) -> Tensor:
    """Replace draws by the normal quantiles of their pooled ranks; ties share a rank."""
    pooled = draws.flatten(0, 1).reshape(draws.shape[0] * draws.shape[1], -1).T.contiguous()
    ordered = pooled.sort().values
    ranks = (
        torch.searchsorted(ordered, pooled) + torch.searchsorted(ordered, pooled, right=True) + 1
    ).double() / 2
    return torch.special.ndtri((ranks - 3 / 8) / (pooled.shape[1] + 1 / 4)).T.reshape(draws.shape)


def _variances(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Within chains, and pooled."""
    length = draws.shape[1]
    within = draws.var(1).mean(0)
    return within, within * (length - 1) / length + draws.mean(1).var(0)


def r_hat(draws: Tensor) -> Tensor:
    """Rank-normalised split R-hat, which is near 1 if the chains agree in both location and scale.

    Args:
        draws: Of shape (chains, draws, ...).

    Returns:
        One value for each element; NaN where it is constant, or a chain has fewer than 4 draws.
    """
    if draws.shape[1] < _MIN_DRAWS:
        return torch.full(draws.shape[2:], math.nan, dtype=torch.float64, device=draws.device)
    halves = _split(draws)
    folded = (halves - halves.flatten(0, 1).median(0).values).abs()
    bulk, tail = (
        pooled / within for within, pooled in (_variances(_normal_scores(x)) for x in (halves, folded))
    )
    return torch.fmax(bulk, tail).sqrt()


def effective_sample_size(draws: Tensor) -> Tensor:
    """Bulk effective sample size: how many independent draws would estimate the centre as well.

    Args:
        draws: Of shape (chains, draws, ...).

    Returns:
        One value for each element; NaN where it is constant, or a chain has fewer than 4 draws.
    """
    if draws.shape[1] < _MIN_DRAWS:
        return torch.full(draws.shape[2:], math.nan, dtype=torch.float64, device=draws.device)
    scores = _normal_scores(_split(draws))
    chains, length = scores.shape[:2]
    spectrum = torch.fft.rfft(scores - scores.mean(1, keepdim=True), n=2 * length, dim=1)
    autocovariance = torch.fft.irfft(spectrum.abs().square(), dim=1)[:, :length].mean(0) / length
    within, pooled = _variances(scores)
    correlation = 1 - (within - autocovariance) / pooled
    correlation[0] = 1.0
    # Geyer's rule: sums of neighbouring lags are positive and falling until noise takes over.
    pairs = correlation[: length - length % 2].unflatten(0, (-1, 2)).sum(1)
    autocorrelation_time = 2 * pairs.cummin(0).values.clamp(min=0).sum(0) - 1
    return chains * length / autocorrelation_time.clamp(min=1 / math.log10(chains * length))
