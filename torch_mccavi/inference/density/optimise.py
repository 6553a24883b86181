"""L-BFGS for a batch of starting points at one gradient an iteration, and the uses that it is put to."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mccavi.inference.density.scales import FIRST_SCALE

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Gives the value and the gradient at each row."""

NEWTON_STEPS = 60  # The most that Newton's or the Gauss-Newton method takes.
ROUGH_GAIN = 0.05  # In log-density. A search for a start or a mode ends when a step gains less.
LENGTH_FACTOR = 4.0  # By which a line search lengthens or shortens a step.
NEGLIGIBLE_CHANGE = 1e-4  # In a parameter that is learned, or in its objective.
_MEMORY = 8
_M_STEP_GRADIENTS = 6


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.linalg.vecdot(first, second).unsqueeze(-1)


class LBFGS(NamedTuple):
    """The state of a maximisation. No value is read on the host: a failed step only shortens the next."""

    position: Tensor
    value: Tensor
    gradient: Tensor
    scale: Tensor
    """Times the preconditioner, it is the first guess at the inverse Hessian."""
    length: Tensor
    steps: Sequence[Tensor] | Tensor = ()
    changes: Sequence[Tensor] | Tensor = ()
    """How far the gradient fell over each of the latest `steps`."""

    def step(self, preconditioner: Any = 1.0) -> Tensor:
        """The next one to try, by the two-loop recursion."""
        history = [
            (step, change, (1 / _dot(step, change)).nan_to_num(0.0, 0.0, 0.0))
            for step, change in zip(self.steps, self.changes, strict=True)
        ]
        direction, weights = self.gradient.clone(), []
        for step, change, inverse in reversed(history):
            weights.append(inverse * _dot(step, direction))
            direction.addcmul_(change, weights[-1], value=-1)
        direction *= self.scale * preconditioner
        for (step, change, inverse), weight in zip(history, reversed(weights), strict=True):
            direction.addcmul_(step, weight - inverse * _dot(change, direction))
        return (self.length * direction).nan_to_num(0.0, 0.0, 0.0)

    def after(self, step: Tensor, objective: Objective, preconditioner: Any = 1.0) -> "LBFGS":
        """The state once `step` has been tried."""
        value, gradient = objective(position := self.position + step)
        change = self.gradient - gradient
        curvature, size = _dot(step, change), _dot(preconditioner * change, change)
        better = ((value > self.value) & value.isfinite()).unsqueeze(-1) & size.isfinite()
        concave = better & (curvature > 0)
        length = torch.where(better, self.length * LENGTH_FACTOR, self.length / LENGTH_FACTOR)
        return LBFGS(
            position.where(better, self.position),
            value.where(better.squeeze(-1), self.value),
            gradient.where(better, self.gradient),
            (curvature / size).where(concave, self.scale),
            length.clamp(max=1.0).where(concave, length),
            [*self.steps, step.where(concave, 0.0)][-_MEMORY:],
            [*self.changes, change.where(concave, 0.0)][-_MEMORY:],
        )


def maximise(
    objective: Objective, start: Tensor, scale: Tensor | float, steps: int, tolerance: float = ROUGH_GAIN
) -> tuple[Tensor, Tensor]:
    """The local maximum from each row of `start`, and its value. The first step is at most `scale` long."""
    value, gradient = objective(start)
    first = 1 / (gradient * scale).norm(dim=-1, keepdim=True).clamp(min=1.0)
    value = value.nan_to_num(-torch.inf, neginf=-torch.inf)
    state, preconditioner = LBFGS(start, value, gradient, first, torch.ones_like(first)), scale**2
    for _ in range(steps):
        step = state.step(preconditioner)
        if not (_dot(step, state.gradient) > tolerance).any():
            break
        state = state.after(step, objective, preconditioner)
    return state.position, state.value


def m_step(objective: Objective, parameters: Tensor) -> Tensor:
    """A partial M step of Monte Carlo EM, for one row of parameters."""
    return maximise(objective, parameters, FIRST_SCALE, _M_STEP_GRADIENTS, NEGLIGIBLE_CHANGE)[0]
