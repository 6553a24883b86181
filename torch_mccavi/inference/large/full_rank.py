"""One full-rank normal factor for all the variables outside the plates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.inference.density.optimise import LENGTH_FACTOR
from torch_mccavi.inference.density.scales import LEAST_CURVATURE
from torch_mccavi.inference.large.plate import Density

_SKEW = 2.0  # The log-density at the mean may lie so far below that at the mode.
_SETTLED_STEP, _SETTLED_VARIANCE = 0.1, 2.0  # In sds, and as a ratio.


class FullRank(NamedTuple):
    mean: Tensor
    root: Tensor
    """Of the covariance. The units' factors follow the mean, so their linear response is included."""
    moved: Tensor
    """The largest change of a mean in the latest update, in sds."""
    settled: Tensor

    @classmethod
    def start(cls, mean: Tensor, scale: Tensor) -> "FullRank":
        return cls(mean, scale.diag(), mean.new_full((), math.inf), mean.new_zeros((), dtype=torch.bool))

    def updated(self, density: Density) -> "FullRank":
        """Newton's step on the ELBO, from sigma points. They are exact if the log-density is cubic."""
        mean, root = self.mean, self.root
        value, central = density.value_and_gradient(mean[None])
        above, below = (density.gradient(torch.cat([mean + root.T, mean - root.T])) @ root).chunk(2)
        skew = ((above + below) / 2 - central @ root).sum(0)
        usable = skew.isfinite().all()
        hessian = (below - above).where(usable, 0.0)
        curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 4)
        whitening = axes * curvatures.abs().clamp(min=LEAST_CURVATURE).rsqrt()
        # A large correction for skew means that the factor is still far too wide.
        skew = skew @ whitening
        white = (central[0] @ root @ whitening + skew / (skew.norm() / _SKEW).clamp(min=1.0)).where(
            usable, 0.0
        )
        root = (root @ whitening).where(usable, root / LENGTH_FACTOR)
        lengths = [1.0, LENGTH_FACTOR, 1 / LENGTH_FACTOR, 1 / LENGTH_FACTOR**2]
        steps = mean.new_tensor(lengths)[:, None] * (root @ white)
        gains = (density.value(mean + steps) - value).nan_to_num(-math.inf)
        gains[0] += _SKEW
        step = steps.index_select(0, gains.argmax()[None])[0].where(gains.max() > 0, 0.0)
        moved = (steps[0].abs() / root.norm(dim=1)).max()
        steady = (curvatures[0] > 1 / _SETTLED_VARIANCE) & (curvatures[-1] < _SETTLED_VARIANCE)
        return FullRank(mean + step, root, moved, steady & (moved < _SETTLED_STEP))
