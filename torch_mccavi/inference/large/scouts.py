"""The search for the highest of many optima, as a frequency or the place of a peak has."""

import torch
from torch import Tensor

from torch_mccavi.inference.density.ascent import ascend
from torch_mccavi.inference.large.plan import Plan
from torch_mccavi.inference.large.starts import prior_moments
from torch_mccavi.kernels.vector import normal_like, uniform_like

_MOST_SCANNED, _SCAN_POINTS = 24, 16
_REACH = 1.5  # In prior scales.
_DIP = 0.5  # In log-density.
_STEPS, _SECONDS, _LEAST_SCOUTS, _MOST_SCOUTS = 25, 3.0, 16, 512
_OTHERS_REDRAWN = 0.2
_NEAR = 10.0  # In sds.


def rugged_coordinates(plan: Plan, parameters: Tensor) -> Tensor:
    """A mask of those along which the log joint dips and rises again. The smallest variables are scanned."""
    density, loc = plan.whole, parameters[0]
    sizes = {name: torch.full(shape, shape.numel()) for name, shape in density.layout.shapes.items()}
    centre, spread = prior_moments(plan)
    grid = _REACH * torch.special.ndtri((torch.arange(_SCAN_POINTS).to(loc) + 0.5) / _SCAN_POINTS)
    rugged = torch.zeros_like(loc, dtype=torch.bool)
    for index in density.layout.pack(sizes).argsort(stable=True)[:_MOST_SCANNED].tolist():
        line = loc.repeat(_SCAN_POINTS + 1, 1)
        line[1:, index] = centre[index] + spread[index] * grid
        heights = density.value(line)[line[:, index].argsort()]
        heights = heights[heights.isfinite()]
        rims = heights.cummax(0).values.minimum(heights.flip(0).cummax(0).values.flip(0))
        rugged[index] = (heights < rims - _DIP).any()
    return rugged


def scout(plan: Plan, parameters: Tensor, rugged: Tensor, generator: torch.Generator) -> Tensor:
    """Starts from many short climbs: the highest peak, the highest elsewhere, and the second highest.

    The last finds the best optimum again only if that was reached twice.
    """
    density, (loc, log_scale) = plan.whole, parameters
    centre, spread = prior_moments(plan)
    scale, before = log_scale.exp().minimum(spread.where(spread > 0, 1.0) / _NEAR), density.seconds
    density.value_and_gradient(loc.expand(4, -1))
    count = int(4 * _SECONDS / _STEPS / (density.seconds - before))
    rows = loc.expand(min(max(count // 4 * 4, _LEAST_SCOUTS), _MOST_SCOUTS), -1)
    redrawn = rugged | ~rugged.any() | (uniform_like(rows, generator) < _OTHERS_REDRAWN)
    begun = (centre + _REACH * spread * normal_like(rows, generator)).where(redrawn, rows)

    def climb(white: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = density.value_and_gradient(white * scale)
        return value, gradient * scale

    peaks, heights = ascend(climb, begun / scale, _STEPS, tolerance=0.05)
    peaks = peaks[heights.argsort(descending=True)]
    elsewhere = peaks[((peaks - peaks[0]).abs() > _NEAR).any(1)]
    chosen = torch.cat([peaks[:1], elsewhere[:1], peaks[1:2]]) * scale
    return torch.stack([chosen, (scale / _NEAR).log().expand_as(chosen)], 1)
