"""Multistart search for the highest of many optima, such as a frequency or the place of a peak has."""

import torch
from torch import Tensor

from torch_mccavi.inference.density.multimodality import LINE_POINTS, MOST_STARTS, PRIOR_SPREAD, SEARCH_STEPS
from torch_mccavi.inference.density.optimise import maximise
from torch_mccavi.inference.exact.budget import BRIEF_SECONDS
from torch_mccavi.inference.large.marginal import CHAINS
from torch_mccavi.inference.large.plan import Plan
from torch_mccavi.inference.large.starts import prior_moments
from torch_mccavi.kernels.vector import normal_like, uniform_like

_MOST_SCANNED = 24  # Coordinates.
_LEAST_STARTS = 16
_DIP = 0.5  # In log-density.
_OTHERS_REDRAWN = 0.2  # The chance that a start also redraws a coordinate that showed no dip.
_NEAR = 10.0  # In sds: a short optimisation ends this close to its peak.


def multimodal_coordinates(plan: Plan, parameters: Tensor) -> Tensor:
    """A mask of those along which the log joint dips and rises again. The smallest variables are scanned."""
    density, loc = plan.whole, parameters[0]
    sizes = {name: torch.full(shape, shape.numel()) for name, shape in density.layout.shapes.items()}
    centre, spread = prior_moments(plan)
    grid = PRIOR_SPREAD * torch.special.ndtri((torch.arange(LINE_POINTS).to(loc) + 0.5) / LINE_POINTS)
    multimodal = torch.zeros_like(loc, dtype=torch.bool)
    for index in density.layout.pack(sizes).argsort(stable=True)[:_MOST_SCANNED].tolist():
        line = loc.repeat(LINE_POINTS + 1, 1)
        line[1:, index] = centre[index] + spread[index] * grid
        heights = density.value(line)[line[:, index].argsort()]
        heights = heights[heights.isfinite()]
        rims = heights.cummax(0).values.minimum(heights.flip(0).cummax(0).values.flip(0))
        multimodal[index] = (heights < rims - _DIP).any()
    return multimodal


def best_starts(plan: Plan, parameters: Tensor, multimodal: Tensor, generator: torch.Generator) -> Tensor:
    """Starts, from many short optimisations: the highest peak, the highest elsewhere, and the second highest.

    The last finds the best optimum again only if that was reached twice.
    """
    density, (loc, log_scale) = plan.whole, parameters
    centre, spread = prior_moments(plan)
    scale, before = log_scale.exp().minimum(spread.where(spread > 0, 1.0) / _NEAR), density.seconds
    density.value_and_gradient(loc.expand(CHAINS, -1))
    batches = int(BRIEF_SECONDS / SEARCH_STEPS / (density.seconds - before))
    rows = loc.expand(min(max(CHAINS * batches, _LEAST_STARTS), MOST_STARTS), -1)
    redrawn = multimodal | ~multimodal.any() | (uniform_like(rows, generator) < _OTHERS_REDRAWN)
    begun = (centre + PRIOR_SPREAD * spread * normal_like(rows, generator)).where(redrawn, rows)
    peaks, heights = maximise(density.value_and_gradient, begun, scale, SEARCH_STEPS)
    peaks = peaks[heights.argsort(descending=True)] / scale
    elsewhere = peaks[((peaks - peaks[0]).abs() > _NEAR).any(1)]
    chosen = torch.cat([peaks[:1], elsewhere[:1], peaks[1:2]]) * scale
    return torch.stack([chosen, (scale / _NEAR).log().expand_as(chosen)], 1)
