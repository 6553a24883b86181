"""HMC on the exact joint, preconditioned by the corrected fit."""

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.scales import shrink_until_valid
from torch_mccavi.inference.exact.chains import Chains
from torch_mccavi.inference.exact.moves.hamiltonian import AdaptiveHMC
from torch_mccavi.inference.large.marginal import CHAINS, POSITION, Marginal
from torch_mccavi.inference.large.plate import Density
from torch_mccavi.inference.large.response import Response
from torch_mccavi.kernels.vector import normal_like

_GRADIENT_ERROR = 0.05  # In sds. Up to this, the inner leapfrog steps use single precision.


def standard_density(density: Density, response: Response, standard: Tensor) -> tuple[Tensor, Tensor]:
    """The exact log-density and its gradient, at values that the factors' quantiles are applied to."""
    positions, derivatives, log_derivatives = response.quantiles(standard)
    value, gradient = density.value_and_gradient(positions)
    return value + derivatives.log().sum(1), torch.addcmul(log_derivatives, gradient, derivatives)


class PreconditionedHMC(AdaptiveHMC):
    """Its `chains` start at draws of the fit, and move in the standard values of the factors."""

    def __init__(self, density: Density, response: Response, generator: torch.Generator) -> None:
        loc = response.quantiles.loc
        super().__init__(response.metric, len(loc))
        self.density, self.response, self.generator = density, response, generator
        start = {POSITION: self.metric.stretch(normal_like(loc.expand(CHAINS, -1), generator))}
        shrink_until_valid(
            start, {POSITION: 0 * loc}, lambda x: self._value_and_gradient(x[POSITION], {})[0].isfinite()
        )
        value, gradient = self._value_and_gradient(start[POSITION], {})
        self.chains = Chains(start[POSITION], {}, value, gradient)
        # Only the end of a trajectory decides its acceptance, so the steps between need not be precise.
        self._inner = response.to(torch.float32) if isinstance(density, Marginal) else response
        error = self.metric.stretch(self._inner_gradient(start[POSITION], {}).double() - gradient)
        if not error.norm(dim=1).max() < _GRADIENT_ERROR:
            self._inner = response

    def _value_and_gradient(self, position: Tensor, held: Statistics) -> tuple[Tensor, Tensor]:
        return standard_density(self.density, self.response, position)

    def _inner_gradient(self, position: Tensor, held: Statistics) -> Tensor:
        positions, derivatives, log_derivatives = self._inner.quantiles(position.to(self._inner.metric.sds))
        return torch.addcmul(log_derivatives, self.density.gradient(positions), derivatives)

    def _velocity(self, momentum: Tensor) -> Tensor:
        return self._inner.metric.stretch(momentum.to(self._inner.metric.sds), 2)

    @property
    def failed_share(self) -> float:
        """No other move crosses a discontinuity here, so it counts as a divergence."""
        return self.divergent_share + self.discontinuous_share

    def advance(self, *, adapt: bool = False) -> None:
        self.move(self.chains, self.generator, adapt=adapt)
