"""Linear response: the covariance that the factors leave out, from products with the ELBO's Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.inference.large.family import Objective, Quantiles

_STEP = 0.05  # In sds.
_DEPTH, _MOST_SEEDS, _RANDOM_SEEDS = 10, 40, 2
_MOST_PRODUCTS, _MOST_ELEMENTS = 200, 15_000_000
_NEGLIGIBLE = 0.1  # The log of a stretch.
_SOFTEST = 1e-8


class Response(NamedTuple):
    """A corrected fit: standard normals are stretched along a few axes, and mapped to the factors."""

    quantiles: Quantiles
    axes: Tensor
    """Orthonormal rows."""
    stretches: Tensor
    """The sd along each."""

    def stretch(self, white: Tensor, power: float = 1.0) -> Tensor:
        if not len(self.axes):
            return white
        return torch.addmm(white, white @ self.axes.T * (self.stretches**power - 1), self.axes)

    @property
    def sd(self) -> Tensor:
        """Of each coordinate, in units of its factor's own."""
        return (1 + (self.stretches.square() - 1) @ self.axes.square()).clamp(min=_SOFTEST).sqrt()

    def positions(self, white: Tensor) -> Tensor:
        return self.quantiles(self.stretch(white))[0]

    def trimmed(self) -> "Response":
        """Without the axes that are hardly stretched."""
        kept = self.stretches.log().abs() > _NEGLIGIBLE
        return Response(self.quantiles, self.axes[kept], self.stretches[kept])

    def to(self, where: torch.device | torch.dtype) -> "Response":
        old, axes = self.quantiles, self.axes.to(where)
        quantiles = Quantiles(old.loc.to(where), old.scale.to(where), old.gamma.to(axes.device))
        return Response(quantiles, axes, self.stretches.to(where))


def independent(quantiles: Quantiles) -> Response:
    loc = quantiles.loc
    return Response(quantiles, loc.new_zeros(0, len(loc)), loc.new_zeros(0))


def from_root(mean: Tensor, root: Tensor) -> Response:
    """The normal distribution with the covariance `root @ root.T`."""
    scale = root.norm(dim=1)
    axes, stretches, _ = torch.linalg.svd((root / scale[:, None]).nan_to_num(0.0))
    return Response(Quantiles(mean, scale, mean.new_zeros(0, dtype=torch.long)), axes.T, stretches)


def _ritz_pairs(product: Callable[[Tensor], Tensor], seeds: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of a matrix within the Krylov space of `seeds`, by band Lanczos."""
    basis, projected = seeds.new_zeros(count, seeds.shape[1]), seeds.new_zeros(count, count)
    pending = list(seeds)
    for index in range(count):
        vector, earlier = pending.pop(0), basis[:index]
        for _ in range(2):  # Once leaves too much rounding.
            vector = vector - earlier @ vector @ earlier
            vector = (vector / vector.norm()).nan_to_num(0.0)
        basis[index] = vector
        pending.append(product(vector).nan_to_num(0.0, 0.0, 0.0))
        projected[index] = basis @ pending[-1]
    values, vectors = torch.linalg.eigh(projected)
    return values, vectors.T @ basis


def linear_response(
    objective: Objective, parameters: Tensor, quantiles: Quantiles, generator: torch.Generator
) -> tuple[Response, Tensor]:
    """The corrected fit, and its least curvature, which is negative unless the factors are at an optimum.

    The response of each small variable is solved for, as is that of the mean of each large one.
    """
    scale, at_optimum = quantiles.scale, objective(parameters)[1]
    zero, size = torch.zeros_like(scale), len(scale)

    def fall(loc: Tensor, log_scale: Tensor) -> Tensor:
        return (at_optimum - objective(parameters + _STEP * torch.stack([loc, log_scale]))[1]) / _STEP

    def product(vector: Tensor) -> Tensor:
        direct = fall(scale * vector, zero)
        # The factors' scales respond too. The ELBO's curvature in the log of each is about 2.
        return scale * (direct[0] - fall(zero, direct[1] / 2)[0])

    spans: list[tuple[int, int]] = []
    start = 0
    for shape in objective.density.layout.shapes.values():
        length = shape.numel()
        singly = length <= _MOST_SEEDS - len(spans)
        spans += [(start + i, start + i + 1) for i in range(length)] if singly else [(start, start + length)]
        start += length
    places = torch.arange(size, device=scale.device)
    seeds = [((places >= low) & (places < high)) / scale for low, high in spans[:_MOST_SEEDS]]
    noise = torch.randn(_RANDOM_SEEDS, size, dtype=scale.dtype, device=scale.device, generator=generator)
    count = min(_DEPTH * (len(seeds) + _RANDOM_SEEDS), _MOST_PRODUCTS, max(_MOST_ELEMENTS // size, 30), size)
    curvatures, axes = _ritz_pairs(product, torch.stack([*seeds, *noise]), count)
    # Where some curvature is negative, none that is smaller in size can be believed.
    stretches = curvatures.maximum(-curvatures[0]).clamp(min=_SOFTEST).rsqrt()
    return Response(quantiles, axes, stretches.where((curvatures[0] > 0) | (stretches < 1), 1.0)), curvatures[
        0
    ]
