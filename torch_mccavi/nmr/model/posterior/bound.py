"""The lower bound on the wavelet residual: ξ ≥ τ, with τ ≤ h and normal around h."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

BASELINE_REACH = 24
"""Points on each side among which the lowest is taken for baseline."""
BLOCK = 4
"""Baselines are worked out for blocks of this many points, which is much cheaper."""


def highest(values: Tensor, reach: int) -> Tensor:
    """The running maximum of (B, n)."""
    return max_pool1d(values, 2 * reach + 1, 1, reach)


def _lowest_by_block(values: Tensor, reach: int) -> Tensor:
    return -highest(-values.unflatten(1, (-1, BLOCK)).amin(2), reach // BLOCK)


def opening(values: Tensor, reach: int) -> Tensor:
    """What is left when every peak narrower than twice `reach` is cut off."""
    return highest(_lowest_by_block(values, reach), reach // BLOCK).repeat_interleave(BLOCK, 1)


def local_floor(data: Tensor, signal: Tensor) -> Tensor:
    """A low estimate of the baseline under the residual: the data's lowest nearby, less the templates' tails.

    A bound at zero would say nothing on top of a hump, and would be wrong where the baseline is negative.
    """
    return _lowest_by_block(data, BASELINE_REACH).repeat_interleave(BLOCK, 1) - opening(
        signal, BASELINE_REACH
    )


def log_weight(residual: Tensor, level: Tensor, precision: Tensor) -> Tensor:
    """What is left of τ at each point when it is integrated out, up to a constant."""
    return torch.special.log_ndtr((residual - level).clamp_max(0) * precision.sqrt())


def hazard(depth: Tensor) -> Tensor:
    """The standard normal's density over its tail area."""
    return math.sqrt(2 / math.pi) / torch.special.erfcx(depth * math.sqrt(0.5))


def gradient_and_curvature(
    residual: Tensor, level: Tensor, precision: Tensor, blur: Tensor
) -> tuple[Tensor, Tensor]:
    """Of `log_weight`, with its kink at h smoothed over the width `blur`."""
    depth, root = level - residual, precision.sqrt()
    gradient, below = root * hazard(depth.clamp_min(0) * root), torch.sigmoid(depth / blur)
    return gradient * below, below * (precision + gradient * (1 - below) / blur)
