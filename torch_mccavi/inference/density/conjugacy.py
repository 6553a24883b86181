"""Finds, by evaluating it, whether the conditional of a variable is in a family that can be drawn from."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_mccavi.inference.density.scales import FIRST_SCALE

_REACH = 3.0  # How far from the rough fit, in sds, and from zero, a family is tested.
_TOLERANCE = 1e-8


class Family(NamedTuple):
    """Densities exp(a f(u) + b g(u)) of an unconstrained value u."""

    kind: str
    power: float = 1.0
    """For the gamma kind, exp(power u) has the gamma distribution."""

    def features(self, value: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
        if self.kind == "beta":
            return logsigmoid(value), logsigmoid(-value)
        offset = value - centre
        return (
            (offset, -offset.square())
            if self.kind == "normal"
            else (self.power * offset, -(self.power * offset).exp())
        )


# A rate or precision, a variance, and a standard deviation have the powers 1, -1 and -2.
_FAMILIES = (Family("normal"), *(Family("gamma", power) for power in (1.0, -1.0, -2.0)), Family("beta"))


class Conjugate:
    """Three values of the log-density, at `points`, give the two natural parameters of each element."""

    def __init__(self, family: Family, centre: Tensor, scale: Tensor) -> None:
        self.family, self.centre = family, centre
        # Close points would lose the parameters to rounding, and far ones overflow an exponential.
        self.scale = scale.clamp(FIRST_SCALE, None if family.kind == "normal" else 1.0)
        self.points = torch.stack([centre - self.scale, centre, centre + self.scale])
        features = torch.stack(family.features(self.points, centre), -1)
        self._solver = torch.linalg.inv_ex((features[1:] - features[0]).movedim(0, -2)).inverse

    def _parameters(self, densities: Tensor) -> tuple[Tensor, ...]:
        gains = (densities[1:] - densities[0]).movedim(0, -1)
        return (self._solver * gains.unsqueeze(-2)).sum(-1).unbind(-1)

    def explains(self, densities: Tensor, points: Tensor, at_points: Tensor) -> bool:
        first, second = self._parameters(densities)
        f, g = self.family.features(torch.cat([self.points[:1], points]), self.centre)
        predicted = densities[0] + first * (f[1:] - f[0]) + second * (g[1:] - g[0])
        size = 1 + at_points.abs() + densities.abs().amax(0)
        return bool((((predicted - at_points).abs() <= _TOLERANCE * size) & at_points.isfinite()).all())

    def draw(self, densities: Tensor, count: int, generator: torch.Generator) -> Tensor | None:
        """None if the densities are those of no proper distribution."""
        first, second = (part.expand(count, *part.shape) for part in self._parameters(densities))
        if self.family.kind == "normal":
            noise = torch.randn(first.shape, dtype=first.dtype, device=first.device, generator=generator)
            value = self.centre + first / (2 * second) + noise * (2 * second).rsqrt()
        elif not ((first > 0) & (second > 0)).all():
            return None
        elif self.family.kind == "gamma":
            value = self.centre + (_log_gamma(first, generator) - second.log()) / self.family.power
        else:
            value = _log_gamma(first, generator) - _log_gamma(second, generator)
        return value if value.isfinite().all() else None


def _log_gamma(concentration: Tensor, generator: torch.Generator) -> Tensor:
    return torch._standard_gamma(concentration, generator=generator).log()


def find_conjugate(
    log_density: Callable[[Tensor], Tensor], centre: Tensor, scale: Tensor
) -> Conjugate | None:
    """`log_density` maps points, stacked like `centre`, to the density of each element."""
    evaluated: dict[bool, tuple[Tensor, Tensor]] = {}
    for family in _FAMILIES:
        candidate, normal = Conjugate(family, centre, scale), family.kind == "normal"
        if normal not in evaluated:
            # The points about zero show a kink or a bound that the rough fit is far from.
            offsets = _REACH * candidate.scale, candidate.scale / _REACH
            tests = [
                x
                for sign in (-1, 1)
                for x in (*(centre + sign * y for y in offsets), 0 * centre + sign * _REACH)
            ]
            points = torch.cat([candidate.points, torch.stack(tests)])
            evaluated[normal] = points, log_density(points)
        points, densities = evaluated[normal]
        if candidate.explains(densities[:3], points[3:], densities[3:]):
            return candidate
    return None
