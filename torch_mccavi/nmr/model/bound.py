"""The lower bound on the wavelet residual: ξ ≥ τ, with τ ≤ h and normal around h."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from torch_mccavi.nmr.model.knobs import kn

BASELINE_POINTS = kn("half", 40)
TOLERATED_MISFIT = kn("hm", 0.1)
"""A real peak may fall this far short of its template without pressing on the bound."""


def _opening(signal: Tensor) -> Tensor:
    def dilate(values: Tensor) -> Tensor:
        return max_pool1d(values[:, None], 2 * BASELINE_POINTS + 1, 1, BASELINE_POINTS)[:, 0]

    return dilate(-dilate(-signal))


def local_floor(data: Tensor, signal: Tensor) -> Tensor:
    """The baseline under the residual. A bound at zero would say nothing on top of a hump, and would be
    wrong where the baseline is negative."""
    return _opening(data) - _opening(signal) - TOLERATED_MISFIT * signal.abs()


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
