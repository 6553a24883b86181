"""A logarithmic barrier at a model's constraints. It keeps a mode about as far inside as the mean is."""

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.layout import Layout
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.density.optimise import NEWTON_STEPS
from torch_mccavi.inference.density.scales import HALVINGS
from torch_mccavi.inference.sizes import KEPT_ELEMENTS, MAX_MATRIX

_STEPS_A_WEIGHT, _WEIGHT_DECAY = 3, 0.1  # Along the central path.
_PROJECTIONS, _OVER_RELAXATION = 12, 1.1


def is_inside(log_joint: LogJoint, free: Statistics) -> Tensor:
    """Which rows are strictly inside the model's constraints."""
    region = log_joint.region
    assert region is not None
    return log_joint.map(lambda row: (region.margins(row, {}) > 0).all(), free)


def projected_inside(log_joint: LogJoint, free: Statistics) -> Statistics:
    """The rows, after some over-relaxed gradient projections toward the feasible region."""
    region, moved = log_joint.region, dict(free)
    assert region is not None
    layout = Layout(log_joint.start, region.names)
    for _ in range(_PROJECTIONS):
        with torch.enable_grad():
            position = layout.pack(moved).clone().requires_grad_()
            margins = log_joint.map(lambda row: region.margins(row, {}), moved | layout.split(position))
            violation = margins.clamp(max=0).square().sum(1, keepdim=True)
            if not (violation.requires_grad and (violation > 0).any()):
                break
            gradient = torch.autograd.grad(violation.sum() / 2, position)[0]
        step = _OVER_RELAXATION * violation * gradient / gradient.square().sum(1, keepdim=True)
        moved |= layout.split((position - step.nan_to_num(0.0, 0.0, 0.0)).detach())
    return moved


def barrier(log_joint: LogJoint, free: Statistics) -> Tensor:
    """The weighted sum of the logarithms of the margins, for each row."""
    region = log_joint.region
    assert region is not None
    # Data can make many more constraints than dimensions, of which only a few are active.
    weight = min(1.0, 2 * sum(log_joint.start[name].numel() for name in region.names) / len(region))
    return weight * log_joint.map(lambda row: region.margins(row, {}).log().sum(), free)


def barrier_mode(log_joint: LogJoint, point: Statistics) -> tuple[Statistics, Statistics] | None:
    """The mode in the variables that constraints read, given the rest, and each one's conditional sd there.

    An interior-point method: Newton's steps follow the central path as the barrier weakens. A method
    without curvature would stall against the first constraint that it met.
    """
    assert log_joint.region is not None
    layout = Layout(point, log_joint.region.names)
    position, size = layout.pack(point), layout.size
    if size > MAX_MATRIX or size * (log_joint.size + len(log_joint.region)) > KEPT_ELEMENTS:
        return None

    def objective(rows: Tensor, weight: float) -> Tensor:
        free = {name: x.expand(len(rows), *x.shape) for name, x in point.items()} | layout.split(rows)
        return log_joint.total(free, {}) + weight * barrier(log_joint, free)

    weight, steps = max(1.0, abs(float(objective(position[None], 0.0))) / size), 0
    lengths = position.new_tensor([0.0, *(2 / 2**power for power in range(HALVINGS))]).unsqueeze(-1)
    for _ in range(NEWTON_STEPS):
        try:
            with torch.enable_grad():
                rows = position.expand(size, size).clone().requires_grad_()
                gradients = torch.autograd.grad(objective(rows, weight).sum(), rows, create_graph=True)[0]
                curvature = -torch.autograd.grad(gradients.trace(), rows)[0]
            scale = curvature.diagonal().abs().rsqrt().nan_to_num(1.0, 1.0)
            values, axes = torch.linalg.eigh(scale[:, None] * curvature * scale)
        except RuntimeError:  # Some operation has no second derivative, or gave NaN.
            return None
        step = scale * (axes @ ((scale * gradients[0].detach()) @ axes / values.abs().clamp(min=1e-12)))
        step = step.nan_to_num(0.0, 0.0, 0.0)
        values_along = objective(position + lengths * step, weight).nan_to_num(
            -torch.inf, -torch.inf, -torch.inf
        )
        position, steps = position + lengths[values_along.argmax()] * step, steps + 1
        settled = not values_along.max() - values_along[0] > weight / 2  # What one sd is worth.
        if settled and weight == 1:
            break
        if settled or steps >= _STEPS_A_WEIGHT:
            weight, steps = max(1.0, _WEIGHT_DECAY * weight), 0
    return layout.split(position), layout.split(scale)
