"""The common ground of kernels that move each unit's variables as one real vector."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_mccavi.kernels.adaptation import Geometry
from torch_mccavi.kernels.base import ChainState, Kernel, KernelInfo, Target, Values

LogDensity = Callable[[Tensor], Tensor]


def pack(values: Values, leading: torch.Size) -> Tensor:
    """Join variables of shape (*leading, ...) into one tensor of shape (*leading, size)."""
    parts = [value.reshape(*leading, -1) for value in values.values()]
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def unpack(position: Tensor, like: Values) -> dict[str, Tensor]:
    """Undo `pack`. The number of chains may differ from that of `like`."""
    kept = position.dim() - 1
    parts = position.split([math.prod(value.shape[kept:]) for value in like.values()], -1)
    return {
        name: part.reshape(-1, *value.shape[1:])
        for (name, value), part in zip(like.items(), parts, strict=True)
    }


def normal_like(tensor: Tensor, generator: torch.Generator) -> Tensor:
    # Single-precision noise is several times cheaper on a CPU and as good for a proposal.
    noise = torch.randn(tensor.shape, dtype=torch.float32, device=tensor.device, generator=generator)
    return noise.to(tensor.dtype)


def uniform_like(tensor: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(tensor.shape, dtype=tensor.dtype, device=tensor.device, generator=generator)


def accept_or_reject(
    current: tuple[Tensor, Tensor],
    proposed: tuple[Tensor, Tensor],
    log_ratio: Tensor,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    """Choose between (position, log-density) pairs; also returns the acceptance probability."""
    probability = log_ratio.clamp(max=0).exp().nan_to_num(0.0)
    accepted = uniform_like(probability, generator) < probability
    position = torch.where(accepted.unsqueeze(-1), proposed[0], current[0])
    return position, torch.where(accepted, proposed[1], current[1]), probability


def nan_share(log_density: Tensor) -> Tensor:
    return log_density.isnan().to(log_density.dtype).mean()


class VectorKernel(Kernel):
    """Moves the named variables, or all of them, and learns their covariance during burn-in."""

    def __init__(self, *variables: str, scale: float = 1.0) -> None:
        super().__init__()
        self.variables = variables
        self.geometry = Geometry(scale)

    def move(
        self,
        position: Tensor,
        current: Tensor,
        log_density: LogDensity,
        generator: torch.Generator,
        adapt: bool,
    ) -> tuple[Tensor, Tensor, KernelInfo]:
        """Return the next position, its log-density and the diagnostics."""
        raise NotImplementedError

    def forward(
        self, state: ChainState, target: Target, generator: torch.Generator, *, adapt: bool = False
    ) -> tuple[ChainState, KernelInfo]:
        current = target.log_density(state.values) if state.log_density is None else state.log_density
        moving = {name: state.values[name] for name in self.variables or state.values}

        def log_density(position: Tensor) -> Tensor:
            return target.log_density({**state.values, **unpack(position, moving)})

        position = pack(moving, current.shape)
        self.geometry.start(position)
        position, current, info = self.move(position, current, log_density, generator, adapt)
        if adapt:
            self.geometry.update(position)
        return ChainState({**state.values, **unpack(position, moving)}, current), info
