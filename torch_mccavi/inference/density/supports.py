"""Supports that torch lacks or maps inexactly, with their maps from real space."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import ComposeTransform, StickBreakingTransform, Transform, biject_to, constraints
from torch.distributions.constraints import Constraint
from torch.nn.functional import logsigmoid, pad


def innermost(support: Any) -> Any:
    """Without the wrappers that only make dimensions dependent."""
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def support_limits(support: Any) -> tuple[Any, Any] | None:
    """The elementwise bounds of an interval, half-line or range of integers; None for other supports."""
    support = innermost(support)
    if support is constraints.boolean:
        return 0, 1
    if isinstance(support, constraints.multinomial):
        return None
    if (
        hasattr(support, "lower_bound")
        or hasattr(support, "upper_bound")
        or type(support).__name__ == "_Integer"
    ):
        return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return None


def is_box(support: Any) -> bool:
    """Whether each element has an interval or half-line of its own."""
    if isinstance(support := innermost(support), Image):
        return support.transform.domain.event_dim == 0 and is_box(support.base)
    return not support.is_discrete and support_limits(support) is not None


def is_simplex(support: Any) -> bool:
    return isinstance(innermost(support), type(constraints.simplex))


def natural_coordinates(value: Tensor, support: Constraint) -> Tensor:
    """Of a box or a simplex: the value itself, without the last share of a simplex."""
    return value[..., :-1] if is_simplex(support) else value


def completed(coordinates: Tensor, support: Constraint) -> Tensor:
    """The value that has these natural coordinates."""
    if is_simplex(support):
        return torch.cat([coordinates, 1 - coordinates.sum(-1, keepdim=True)], -1)
    return coordinates


def support_margins(value: Tensor, support: Constraint) -> Tensor:
    """The distances to the sides of a box or a simplex, as a vector."""
    if is_simplex(support):
        return value.flatten()
    ends = [biject_to(support)(torch.full_like(value, end)) for end in (-math.inf, math.inf)]
    return torch.stack([value - torch.minimum(*ends), torch.maximum(*ends) - value]).flatten()


class Image(Constraint):
    """What a bijection makes of a `base` support."""

    def __init__(self, base: Constraint, transform: Transform) -> None:
        self.base, self.transform = base, transform
        self.is_discrete = base.is_discrete
        self._extra_dims = max(transform.domain.event_dim - base.event_dim, 0)
        self.event_dim = (
            base.event_dim + self._extra_dims + transform.codomain.event_dim - transform.domain.event_dim
        )

    def check(self, value: Tensor) -> Tensor:
        return constraints.independent(self.base, self._extra_dims).check(self.transform.inv(value))

    def __repr__(self) -> str:
        return f"{type(self.transform).__name__} of {self.base}"


@biject_to.register(Image)
def _to_image(support: Image) -> Transform:
    return ComposeTransform([biject_to(support.base), support.transform])


class Simplex(type(constraints.simplex)):  # type: ignore[misc]
    """The simplex, for shares that may be very small. `concentration` is that of its Dirichlet prior."""

    def __init__(self, concentration: Tensor | None = None) -> None:
        self.concentration = concentration


def stick_offsets(x: Tensor) -> Tensor:
    """What a simplex's unconstrained value adds to the logit of each break, so that 0 is its centre."""
    return torch.arange(x.shape[-1], 0, -1, dtype=x.dtype, device=x.device).log()


class _StickBreaking(StickBreakingTransform):
    """Torch's map, in logarithms. Torch's own loses any share below 1e-16 of the one before it."""

    def __init__(self, concentration: Tensor | None) -> None:
        super().__init__()
        self.concentration = concentration

    def _log_shares(self, x: Tensor) -> Tensor:
        x = x - stick_offsets(x)
        taken = logsigmoid(x)
        return pad(taken, (0, 1)) + pad((taken - x).cumsum(-1), (1, 0))

    @staticmethod
    def _floor(x: Tensor) -> float:
        return 0.9 * math.log(torch.finfo(x.dtype).tiny)  # So that gradients in a share stay finite.

    def _call(self, x: Tensor) -> Tensor:
        return self._log_shares(x).clamp(min=self._floor(x)).exp()

    def _inverse(self, y: Tensor) -> Tensor:
        logs = y.clamp(min=math.exp(self._floor(y))).log()
        later = y[..., 1:].clamp(min=math.exp(self._floor(y))).flip(-1).cumsum(-1).flip(-1)
        return logs[..., :-1] - later.log() + stick_offsets(later)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        logs = self._log_shares(x)
        if self.concentration is not None:  # What the prior's density misses in a share that underflows.
            logs = logs + (self.concentration - 1) * (logs - self._floor(x)).clamp(max=0)
        return logs.sum(-1)


@biject_to.register(Simplex)
def _to_simplex(support: Simplex) -> Transform:
    return _StickBreaking(support.concentration)
