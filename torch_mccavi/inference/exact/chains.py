"""Where the chains are."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mccavi.kernels.vector import uniform_like


@dataclass
class Chains:
    position: Tensor
    held: dict[str, Tensor]
    density: Tensor
    slope: Tensor | None = None
    """The gradient, if it is known."""

    def take(self, index: Tensor) -> "Chains":
        held = {name: value[index] for name, value in self.held.items()}
        return Chains(self.position[index], held, self.density[index])

    def accept(
        self,
        position: Tensor,
        density: Tensor,
        log_ratio: Tensor,
        generator: torch.Generator,
        slope: Tensor | None = None,
    ) -> Tensor:
        """A Metropolis step. Returns each chain's acceptance probability."""
        probability = log_ratio.clamp(max=0).exp().nan_to_num(0.0)
        accepted = uniform_like(probability, generator) < probability
        self.density = density.where(accepted, self.density)
        self.position = position.where(accepted.unsqueeze(-1), self.position)
        if slope is not None and self.slope is not None:
            self.slope = slope.where(accepted.unsqueeze(-1), self.slope)
        else:
            self.slope = None
        return probability
