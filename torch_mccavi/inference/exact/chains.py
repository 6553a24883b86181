"""Where the chains are, and where they have been."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.sizes import KEPT_ELEMENTS, MOST_DRAWS
from torch_mccavi.kernels.vector import uniform_like


@dataclass
class Chains:
    position: Tensor
    held: dict[str, Tensor]
    density: Tensor
    gradient: Tensor | None = None
    """None if it is out of date."""

    def take(self, index: Tensor) -> "Chains":
        held = {name: value[index] for name, value in self.held.items()}
        return Chains(self.position[index], held, self.density[index])

    def accept(
        self,
        position: Tensor,
        density: Tensor,
        log_ratio: Tensor,
        generator: torch.Generator,
        gradient: Tensor | None = None,
    ) -> Tensor:
        """A Metropolis step. Returns each chain's acceptance probability."""
        probability = log_ratio.clamp(max=0).exp().nan_to_num(0.0)
        accepted = uniform_like(probability, generator) < probability
        self.density = density.where(accepted, self.density)
        self.position = position.where(accepted.unsqueeze(-1), self.position)
        if gradient is not None and self.gradient is not None:
            self.gradient = gradient.where(accepted.unsqueeze(-1), self.gradient)
        else:
            self.gradient = None
        return probability


class ThinnedDraws:
    """Draws of `size` elements each. When the store is full, every other one is dropped."""

    def __init__(self, size: int, chains: int, least: int) -> None:
        self.iterations, self.stride, self._stored = 0, 1, 0
        self._room = max(least, min(2 * MOST_DRAWS, KEPT_ELEMENTS // size)) // chains
        self._values: dict[str, Tensor] = {}  # Allocated once, as many small tensors would fragment the heap.

    def make_room(self, iterations: int) -> None:
        while (self.iterations + iterations) // self.stride > self._room:
            self.stride, self._stored = 2 * self.stride, self._stored // 2
            for value in self._values.values():
                value[: self._stored] = value[1 : 2 * self._stored : 2].clone()

    def count(self) -> bool:
        """Count an iteration, and say whether its draws are to be stored."""
        self.iterations += 1
        return self.iterations % self.stride == 0

    def store(self, draws: Statistics) -> None:
        """They have shape (iterations, chains, ...)."""
        self._values = self._values or {
            name: x.new_empty(self._room, *x.shape[1:]) for name, x in draws.items()
        }
        for name, value in draws.items():
            self._values[name][self._stored : self._stored + len(value)] = value
        self._stored += len(value)

    def by_chain(self) -> dict[str, Tensor]:
        return {name: value[: self._stored].transpose(0, 1) for name, value in self._values.items()}
