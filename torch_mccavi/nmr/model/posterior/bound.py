"""The lower bound on the wavelet residual: ξ ≥ τ, with τ ≤ h and normal around h."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

BASELINE_REACH = 24
"""Points on each side among which the lowest is taken for baseline."""
MISFIT_AT_PEAK, MISFIT_NEAR_PEAK = 0.03, 0.012
"""The share of a template's height by which a real peak may fall short of it, at a point and around it."""


def _highest(values: Tensor) -> Tensor:
    return max_pool1d(values[:, None], 2 * BASELINE_REACH + 1, 1, BASELINE_REACH)[:, 0]


def local_floor(data: Tensor, signal: Tensor) -> Tensor:
    """A cautious baseline under the residual.

    A bound at zero would say nothing on top of a hump, and would be wrong where the baseline is negative.
    """
    tails = _highest(-_highest(-signal))
    return -_highest(-data) - tails - MISFIT_AT_PEAK * signal.abs() - MISFIT_NEAR_PEAK * _highest(signal)


def log_weight(residual: Tensor, level: Tensor, precision: Tensor) -> Tensor:
    """What is left of τ at each point when it is integrated out, up to a constant."""
    return torch.special.log_ndtr((residual - level).clamp_max(0) * precision.sqrt())


def push(residual: Tensor, level: Tensor, precision: Tensor | float) -> tuple[Tensor, Tensor]:
    """The slope and curvature of `log_weight`, with its kink at h blurred by the noise."""
    depth = level - residual
    hazard = (2 * precision / math.pi) ** 0.5 / torch.special.erfcx(
        depth.clamp_min(0) * (precision / 2) ** 0.5
    )
    below = torch.sigmoid(depth)
    return hazard * below, below * (precision + hazard * (1 - below))
