"""Chains of HMC on the exact joint, in coordinates in which the corrected fit is standard normal."""

import math

import torch
from torch import Tensor

from torch_mccavi.inference.large.marginal import Marginal
from torch_mccavi.inference.large.plate import Density
from torch_mccavi.inference.large.response import Response
from torch_mccavi.kernels.vector import normal_like, uniform_like

CHAINS = 4
_ACCEPTANCE = 0.78
MOST_STEPS = 128
_DIVERGENCE = 1000.0
_ROUNDING = 0.05  # The error of a gradient in single precision, in sds, up to which it steers as well.


def standard_density(density: Density, response: Response, standard: Tensor) -> tuple[Tensor, Tensor]:
    """The exact log-density and its gradient, at values that the factors' quantiles are applied to."""
    positions, slopes, bends = response.quantiles(standard)
    value, gradient = density.value_and_gradient(positions)
    return value + slopes.log().sum(1), torch.addcmul(bends, gradient, slopes)


class Chains:
    def __init__(self, density: Density, response: Response, generator: torch.Generator) -> None:
        self.density, self.response, self.generator = density, response, generator
        loc = response.quantiles.loc
        self.standard = response.stretch(normal_like(loc.expand(CHAINS, -1), generator))
        for shrinkage in (0.3, 0.0):
            possible = standard_density(density, response, self.standard)[0].isfinite()
            self.standard = self.standard.where(possible[:, None], shrinkage * self.standard)
        self.value, self.gradient = standard_density(density, response, self.standard)
        self.step, self.duration = min(1.2 * len(loc) ** -0.25, 0.8), math.pi / 2
        self.divergences = 0
        # Only the end of a trajectory decides its acceptance, so the steps between need not be precise.
        self._rough = response.to(torch.float32)
        error = (
            response.stretch(self._force(self.standard.float()).double() - self.gradient)
            if isinstance(density, Marginal)
            else None
        )
        if error is None or not error.norm(dim=1).max() < _ROUNDING:
            self._rough = response

    def _force(self, standard: Tensor) -> Tensor:
        positions, slopes, bends = self._rough.quantiles(standard)
        return torch.addcmul(bends, self.density.gradient(positions), slopes)

    def advance(self, *, adaptation: float = 0.0, most_steps: int = MOST_STEPS) -> None:
        """`adaptation` is the rate at which the step follows the acceptance."""
        response, rough, generator = self.response, self._rough, self.generator
        steps = min(math.ceil(self.duration / self.step), most_steps)
        step = self.duration / steps if steps < most_steps and not adaptation else self.step
        lengths = step * (0.7 + 0.5 * uniform_like(self.standard[:, :1], generator))
        white = normal_like(self.standard, generator)
        momentum = torch.addcmul(response.stretch(white, -1), lengths / 2, self.gradient)
        standard, dtype = self.standard, rough.axes.dtype
        for index in range(steps):
            standard = torch.addcmul(standard, lengths, rough.stretch(momentum.to(dtype), 2))
            if index < steps - 1:
                momentum.addcmul_(lengths, self._force(standard.to(dtype)))
        value, gradient = standard_density(self.density, response, standard)
        final = response.stretch(torch.addcmul(momentum, lengths / 2, gradient))
        gain = (value - self.value + (white.square() - final.square()).sum(1) / 2).nan_to_num(
            -math.inf, -math.inf
        )
        probability = gain.clamp(max=0).exp()
        accepted = uniform_like(probability, generator) < probability
        self.standard = standard.where(accepted[:, None], self.standard)
        self.value, self.gradient = (
            value.where(accepted, self.value),
            gradient.where(accepted[:, None], self.gradient),
        )
        if adaptation:
            self.step = min(self.step * math.exp(adaptation * (float(probability.mean()) - _ACCEPTANCE)), 1.0)
        else:
            self.divergences += int((gain < -_DIVERGENCE).sum())
