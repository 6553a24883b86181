"""L-BFGS for many starting points in step, at one gradient an iteration."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

_MEMORY = 5
_FLAT = 1e-3  # A step that is expected to gain less than this, in log-density, is not worth taking.


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.vecdot(first, second).unsqueeze(-1)


def ascend(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    position: Tensor,
    iterations: int,
    tolerance: float = _FLAT,
) -> tuple[Tensor, Tensor]:
    """Climb from each row of `position`; `function` gives values and gradients. The first step is 1 long."""
    value, slope = function(position)
    value = value.nan_to_num(-torch.inf, neginf=-torch.inf).unsqueeze(-1)
    scale = 1 / slope.norm(dim=-1, keepdim=True).clamp(min=1.0)
    length = torch.ones_like(scale)
    history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)
    for _ in range(iterations):
        direction, weights = slope, []
        for step, change, inverse in reversed(history):
            weights.append(inverse * _dot(step, direction))
            direction = direction - weights[-1] * change
        direction = scale * direction
        for (step, change, inverse), weight in zip(history, reversed(weights), strict=True):
            direction = direction + (weight - inverse * _dot(change, direction)) * step
        step = (length * direction).nan_to_num(0.0, 0.0, 0.0)
        if not (_dot(step, slope) > tolerance).any():
            break
        new_value, new_slope = function(position + step)
        better = (new_value.unsqueeze(-1) > value) & new_value.isfinite().unsqueeze(-1)
        change = slope - new_slope
        curvature = _dot(step, change)
        concave = better & (curvature > 0) & _dot(change, change).isfinite()
        history.append((step, change.where(concave, 0.0), (1 / curvature).where(concave, 0.0)))
        scale = (curvature / _dot(change, change)).where(concave, scale)
        length = torch.where(
            concave, (4 * length).clamp(max=1.0), torch.where(better, 3 * length, length / 5)
        )
        position, slope = (position + step).where(better, position), new_slope.where(better, slope)
        value = new_value.unsqueeze(-1).where(better, value)
    return position, value.squeeze(-1)
