"""Named variables as one vector."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics


class Layout:
    """Packs the variables `names`, shaped as in `like`, along a last dimension. Leading ones are kept."""

    def __init__(self, like: Statistics, names: Iterable[str]) -> None:
        self.shapes = {name: like[name].shape for name in names}
        self._sizes = [shape.numel() for shape in self.shapes.values()]
        self.size = sum(self._sizes)

    def split(self, position: Tensor) -> dict[str, Tensor]:
        parts = position.split(self._sizes, -1) if self.shapes else ()
        return {
            name: part.reshape(position.shape[:-1] + shape)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def pack(self, values: Statistics) -> Tensor:
        parts = [(values[name], len(shape)) for name, shape in self.shapes.items()]
        flat = [x.reshape(*x.shape[: x.dim() - own], -1) for x, own in parts]
        return flat[0] if len(flat) == 1 else torch.cat(flat, -1)

    def mask(self, names: Iterable[str], device: torch.device) -> Tensor:
        """Which coordinates belong to `names`."""
        found = torch.zeros(self.size, dtype=torch.bool, device=device)
        parts = self.split(found)
        for name in names:
            parts[name].fill_(True)
        return found
