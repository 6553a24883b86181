"""A logarithmic barrier at a model's walls. It keeps a mode about as far from a wall as the mean is."""

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.kernels.vector import pack, unpack

_MAX_SIZE, _MAX_ELEMENTS = 1000, 20_000_000  # Of a Hessian's side, and of the evaluations behind it.
_STEPS, _STEPS_A_WEIGHT = 60, 3
_EASING = 0.1
_PUSHES, _OVERSHOOT = 12, 1.1
_LENGTHS = [2.0**-power for power in range(-1, 15)]
_SETTLED = 0.5  # The gain of a step, relative to the barrier's weight.


def is_inside(log_joint: LogJoint, free: Statistics) -> Tensor:
    """Which rows are strictly inside the model's walls."""
    walls = log_joint.walls
    assert walls is not None
    return log_joint.map(lambda row: (walls.margins(row, {}) > 0).all(), free)


def pushed_inside(log_joint: LogJoint, free: Statistics) -> Statistics:
    """The rows, after some steps of steepest descent on how far they are beyond the walls."""
    walls, moved = log_joint.walls, dict(free)
    assert walls is not None
    for _ in range(_PUSHES):
        like = {name: moved[name] for name in walls.names}
        with torch.enable_grad():
            position = pack(like, like[walls.names[0]].shape[:1]).clone().requires_grad_()
            margins = log_joint.map(lambda row: walls.margins(row, {}), moved | unpack(position, like))
            beyond = margins.clamp(max=0).square().sum(1, keepdim=True)
            if not (beyond.requires_grad and (beyond > 0).any()):
                break
            slope = torch.autograd.grad(beyond.sum() / 2, position)[0]
        step = _OVERSHOOT * beyond * slope / slope.square().sum(1, keepdim=True)
        moved |= unpack((position - step.nan_to_num(0.0, 0.0, 0.0)).detach(), like)
    return moved


def barrier(log_joint: LogJoint, free: Statistics) -> Tensor:
    """For each row."""
    walls = log_joint.walls
    assert walls is not None
    # Of many more walls than dimensions, as data make them, only a few bind.
    weight = min(1.0, 2 * sum(log_joint.start[name].numel() for name in walls.names) / len(walls))
    return weight * log_joint.map(lambda row: walls.margins(row, {}).log().sum(), free)


def walled_mode(log_joint: LogJoint, point: Statistics) -> tuple[Statistics, Statistics] | None:
    """The mode in the variables that walls read, given the rest, and each one's conditional sd there.

    Newton's method follows the central path, from a barrier so strong that no wall is near. A method without
    curvature would stall against the first wall that it met.
    """
    assert log_joint.walls is not None
    like = {name: point[name][None] for name in log_joint.walls.names}
    position = pack(like, torch.Size([1]))[0]
    size = len(position)
    if size > _MAX_SIZE or size * (log_joint.size + len(log_joint.walls)) > _MAX_ELEMENTS:
        return None

    def height(rows: Tensor, weight: float) -> Tensor:
        free = {name: x.expand(len(rows), *x.shape) for name, x in point.items()}
        free |= unpack(rows, {name: free[name] for name in like})
        return log_joint.total(free, {}) + weight * barrier(log_joint, free)

    weight, steps = max(1.0, abs(float(height(position[None], 0.0))) / size), 0
    lengths = position.new_tensor([0.0, *_LENGTHS]).unsqueeze(-1)
    for _ in range(_STEPS):
        try:
            with torch.enable_grad():
                rows = position.expand(size, size).clone().requires_grad_()
                slopes = torch.autograd.grad(height(rows, weight).sum(), rows, create_graph=True)[0]
                curvature = -torch.autograd.grad(slopes.trace(), rows)[0]
            scale = curvature.diagonal().abs().rsqrt().nan_to_num(1.0, 1.0)
            values, axes = torch.linalg.eigh(scale[:, None] * curvature * scale)
        except RuntimeError:  # Some operation has no second derivative, or gave NaN.
            return None
        step = scale * (axes @ ((scale * slopes[0].detach()) @ axes / values.abs().clamp(min=1e-12)))
        step = step.nan_to_num(0.0, 0.0, 0.0)
        heights = height(position + lengths * step, weight).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        position, steps = position + lengths[heights.argmax()] * step, steps + 1
        settled = not heights.max() - heights[0] > _SETTLED * weight
        if settled and weight == 1:
            break
        if settled or steps >= _STEPS_A_WEIGHT:
            weight, steps = max(1.0, _EASING * weight), 0
    loc, spread = ({name: x[0] for name, x in unpack(each[None], like).items()} for each in (position, scale))
    return loc, spread
