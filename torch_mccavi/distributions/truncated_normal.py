"""A truncated normal that stays correct far into a tail and on tiny intervals.

Everything is computed in float64 and returned in the parameters' dtype. Nothing branches on a
tensor's value, so no call waits for the device.
"""

import functools
import math
import sys
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import broadcast_all

_SQRT_HALF = math.sqrt(0.5)
_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_FAR_TAIL = 35.0  # The normal cdf underflows a little beyond this many standard deviations.
_TINY_WIDTH = 1e-7  # Below this width the density is flat and a difference of cdfs has few digits left.
_UNBOUNDED = 40.0  # A bound this far beyond the mode is as good as none.


def sample_truncated_normal(
    loc: Tensor,
    scale: Tensor | float,
    low: Tensor | float,
    high: Tensor | float,
    *,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Draw from a truncated normal by inverting its cdf, without building a distribution.

    Args:
        loc: The mean before truncation. It sets the dtype and device of the result.
        scale: The standard deviation before truncation.
        low: The lower bound, which may be -inf.
        high: The upper bound, which may be inf. The bounds are not checked.
        generator: The source of randomness; by default torch's global one.

    Returns:
        One draw for each element of the broadcast arguments.
    """
    dtype = loc.dtype
    loc, scale, low, high = (
        value.double() if isinstance(value, Tensor) else loc.new_full((), value, dtype=torch.float64)
        for value in (loc, scale, low, high)
    )
    below, above = (low - loc) / scale, (high - loc) / scale
    mirrored = below > -above  # The cdf keeps its digits only in the left tail.
    left, right = torch.minimum(below, -above), torch.minimum(above, -below)
    signed_scale = torch.where(mirrored, -scale, scale)
    uniform = torch.rand(left.shape, dtype=torch.float64, device=loc.device, generator=generator)
    uniform = uniform.clamp_(min=2.0**-53)
    quantile = torch.lerp(torch.erfc(left * -_SQRT_HALF), torch.erfc(right * -_SQRT_HALF), uniform)
    inverted = torch.addcmul(loc, signed_scale, torch.special.ndtri(quantile.mul_(0.5)))

    # Where inversion fails, the distance t from the nearer bound has survival exp(-rate t - t²/2).
    width = (high - low) / scale
    depth = (-right).clamp_(min=_FAR_TAIL)
    rate = depth + depth.reciprocal()
    energy = torch.log1p(uniform * torch.expm1(-width * torch.add(rate, width, alpha=0.5))).mul_(-2)
    distance = energy / (rate + torch.addcmul(energy, rate, rate).sqrt_())
    from_bound = torch.addcmul(torch.where(mirrored, low, high), signed_scale, distance, value=-1)

    value = torch.where((right < -_FAR_TAIL) | (width < _TINY_WIDTH), from_bound, inverted)
    return value.clamp(low, high).to(dtype)


class _Interval(NamedTuple):
    """A finite interval in standard units, mirrored if need be so that its midpoint is not positive."""

    right: Tensor
    width: Tensor
    mirrored: Tensor


def _standardise(loc: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> _Interval:
    # Infinities are replaced before any arithmetic, or they would turn gradients into NaN.
    no_low, no_high = low.isinf(), high.isinf()
    low, high = low.masked_fill(no_low, 0.0), high.masked_fill(no_high, 0.0)
    below, above = (low - loc) / scale, (high - loc) / scale
    below = torch.where(no_low, above.clamp(max=0) - _UNBOUNDED, below)
    above = torch.where(no_high, below.clamp(min=0) + _UNBOUNDED, above)
    mirrored = below > -above
    width = torch.where(no_low | no_high, above - below, (high - low) / scale)
    return _Interval(torch.where(mirrored, -below, above), width, mirrored)


def _log_cdf(value: Tensor) -> Tensor:
    """`torch.special.log_ndtr`, from operations that `vmap` can batch."""
    scaled = value.clamp(max=9.0) * -_SQRT_HALF
    return (0.5 * torch.special.erfcx(scaled)).log() - scaled.square()


def _log_mass(interval: _Interval) -> Tensor:
    right, width, _ = interval
    middle_squared = (right - 0.5 * width).square()
    narrow = width.square() * (1 + middle_squared) < 1e-6
    by_midpoint = width.log() - 0.5 * middle_squared + width.square() * (middle_squared - 1) / 24
    log_right = _log_cdf(right)
    gap = (_log_cdf(right - width) - log_right).masked_fill(narrow, -1.0)
    return torch.where(narrow, by_midpoint - _LOG_SQRT_2PI, log_right + (-gap.expm1()).log())


@functools.cache
def _legendre_rule() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(64)
    return (nodes + 1) / 2, np.log(weights)


class TruncatedNormal(Distribution):
    """A normal distribution restricted to an interval. It computes in float64 whatever its dtype.

    Once Pyro has been imported, instances are also Pyro distributions and work in `pyro.sample`.

    Args:
        loc: The mean before truncation.
        scale: The standard deviation before truncation.
        low: The lower bound, which may be -inf.
        high: The upper bound, which may be inf.
        validate_args: Whether to check the arguments, as for any torch distribution.

    Raises:
        ValueError: If arguments are validated, and `scale` is not positive or `low` is not below `high`.

    Examples:
        >>> half_normal = TruncatedNormal(0.0, 1.0, low=0.0)
        >>> round(float(half_normal.mean), 3)
        0.798
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "low": constraints.dependent(is_discrete=False, event_dim=0),
        "high": constraints.dependent(is_discrete=False, event_dim=0),
    }
    has_rsample = True

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Pyro's plates only broadcast its own classes, and importing it would slow every other user.
        if cls is TruncatedNormal and "pyro" in sys.modules:
            return object.__new__(_pyro_flavour())
        return object.__new__(cls)

    def __init__(
        self,
        loc: Tensor | float,
        scale: Tensor | float,
        low: Tensor | float = -math.inf,
        high: Tensor | float = math.inf,
        validate_args: bool | None = None,
    ) -> None:
        self._given = (loc, scale, low, high)
        self.loc, self.scale, self.low, self.high = broadcast_all(loc, scale, low, high)
        super().__init__(self.loc.shape, validate_args=validate_args)
        if self._validate_args and not (self.low < self.high).all():
            raise ValueError("TruncatedNormal needs low < high")

    def __reduce__(self) -> tuple[Any, ...]:
        return TruncatedNormal, (self.loc, self.scale, self.low, self.high, self._validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "TruncatedNormal":
        new = object.__new__(type(self)) if _instance is None else _instance
        new._given = self._given
        for name in self.arg_constraints:
            setattr(new, name, getattr(self, name).expand(batch_shape))
        Distribution.__init__(new, torch.Size(batch_shape), validate_args=False)
        new._validate_args = self._validate_args
        return new

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        no_low, no_high = (_is_infinite(bound) for bound in self._given[2:])
        if no_low:
            return constraints.real if no_high else constraints.less_than(self.high)
        return constraints.greater_than_eq(self.low) if no_high else constraints.interval(self.low, self.high)

    def _parameters(self) -> tuple[Tensor, ...]:
        """In float64 and not broadcast, so that what a whole plate shares is worked on once."""
        return tuple(
            value.double()
            if isinstance(value, Tensor)
            else torch.full((), value, dtype=self.loc.dtype, device=self.loc.device).double()
            for value in self._given
        )

    def sample(self, sample_shape: Any = (), *, generator: torch.Generator | None = None) -> Tensor:
        with torch.no_grad():
            loc = self.loc.expand(self._extended_shape(sample_shape))
            return sample_truncated_normal(loc, self.scale, self.low, self.high, generator=generator)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        value = self.sample(sample_shape)
        if not any(getattr(self, name).requires_grad for name in self.arg_constraints):
            return value
        # Implicit reparameterisation: the draw moves so that its cdf stays fixed.
        cdf = self.cdf(value)
        return value - (cdf - cdf.detach()) / self.log_prob(value).detach().exp()

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density, which is -inf outside the bounds."""
        loc, scale, low, high = self._parameters()
        log_normaliser = _log_mass(_standardise(loc, scale, low, high)) + scale.log() + _LOG_SQRT_2PI
        log_density = -0.5 * ((value.double() - loc) / scale).square() - log_normaliser
        outside = (value < self.low) | (value > self.high)
        return torch.where(outside, -math.inf, log_density).to(
            torch.promote_types(self.loc.dtype, value.dtype)
        )

    def cdf(self, value: Tensor) -> Tensor:
        loc, scale, low, high = self._parameters()
        inside = (value > self.low) & (value < self.high)
        part = _standardise(loc, scale, low, torch.where(inside, value.double(), high))
        share = (_log_mass(part) - _log_mass(_standardise(loc, scale, low, high))).exp()
        return (share * (value > self.low)).to(self.loc.dtype)

    def _moments(self) -> tuple[Tensor, Tensor]:
        """Mean and variance by quadrature; the closed forms cancel to nothing in a tail."""
        loc, scale, low, high = self._parameters()
        right, width, mirrored = _standardise(loc, scale, low, high)
        top = right.clamp(max=9.0)
        reach = top + (top.clamp(max=0).square() + 81).sqrt()
        nodes, log_weights = (torch.as_tensor(rule, device=loc.device) for rule in _legendre_rule())
        distance = torch.minimum(width - (right - top), reach).unsqueeze(-1) * nodes
        weights = (log_weights + distance * (top.unsqueeze(-1) - 0.5 * distance)).softmax(-1)
        mean_distance = (weights * distance).sum(-1)
        variance = (weights * (distance - mean_distance.unsqueeze(-1)).square()).sum(-1)
        mean = loc + torch.where(mirrored, -scale, scale) * (top - mean_distance)
        return mean.clamp(low, high).expand(self.batch_shape), (variance * scale**2).expand(self.batch_shape)

    @property
    def mean(self) -> Tensor:
        return self._moments()[0].to(self.loc.dtype)

    @property
    def variance(self) -> Tensor:
        return self._moments()[1].to(self.loc.dtype)

    @property
    def mode(self) -> Tensor:
        return self.loc.clamp(self.low, self.high)

    def entropy(self) -> Tensor:
        loc, scale, low, high = self._parameters()
        mean, variance = self._moments()
        energy = 0.5 * (variance + (mean - loc).square()) / scale.square()
        log_mass = _log_mass(_standardise(loc, scale, low, high))
        return (energy + log_mass + scale.log() + _LOG_SQRT_2PI).to(self.loc.dtype)


def _is_infinite(bound: Tensor | float) -> bool:
    if not isinstance(bound, Tensor):
        return math.isinf(bound)
    try:
        return bool(bound.isinf().all())
    except RuntimeError:  # Under vmap the bound is a function of latent variables, and so finite.
        return False


@functools.cache
def _pyro_flavour() -> Any:
    from pyro.distributions.torch_distribution import TorchDistributionMixin

    return type("TruncatedNormal", (TruncatedNormal, TorchDistributionMixin), {})
