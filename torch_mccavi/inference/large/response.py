"""Linear response: the covariance that the factors leave out, from products with the ELBO's Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.inference.density.scales import DIFFERENCE_STEP
from torch_mccavi.inference.exact.moves.metric import Metric
from torch_mccavi.inference.large.family import ELBO, Quantiles
from torch_mccavi.inference.sizes import KEPT_ELEMENTS

_DEPTH, _MOST_SEEDS, _RANDOM_SEEDS = 10, 40, 2  # Of the Krylov space.
_MOST_PRODUCTS = 200
_NEGLIGIBLE = 0.1  # The log of an sd along an axis.
_TINY = 1e-8


class Response(NamedTuple):
    """A corrected fit: a Gaussian copula with a low-rank correction, and the factors as its marginals."""

    quantiles: Quantiles
    metric: Metric
    """Of the standard values that `quantiles` takes, so its own scale is 1."""

    @classmethod
    def along(cls, quantiles: Quantiles, axes: Tensor, sds: Tensor) -> "Response":
        return cls(quantiles, Metric(sds.new_ones(()), axes, sds))

    @property
    def sd(self) -> Tensor:
        """Of each coordinate, in units of its factor's own."""
        return (1 + (self.metric.sds.square() - 1) @ self.metric.axes.square()).clamp(min=_TINY).sqrt()

    def positions(self, white: Tensor) -> Tensor:
        return self.quantiles(self.metric.stretch(white))[0]

    def trimmed(self) -> "Response":
        """Without the axes along which the correction is negligible."""
        kept = self.metric.sds.log().abs() > _NEGLIGIBLE
        return self.along(self.quantiles, self.metric.axes[kept], self.metric.sds[kept])

    def to(self, where: torch.device | torch.dtype) -> "Response":
        old, metric = self.quantiles, Metric(*(each.to(where) for each in self.metric))
        return Response(
            Quantiles(old.loc.to(where), old.scale.to(where), old.gamma.to(metric.axes.device)), metric
        )


def independent(quantiles: Quantiles) -> Response:
    return Response(quantiles, Metric.diagonal(torch.ones_like(quantiles.loc)))


def from_root(mean: Tensor, root: Tensor) -> Response:
    """The normal distribution with the covariance `root @ root.T`."""
    scale = root.norm(dim=1)
    axes, sds, _ = torch.linalg.svd((root / scale[:, None]).nan_to_num(0.0))
    return Response.along(Quantiles(mean, scale, mean.new_zeros(0, dtype=torch.long)), axes.T, sds)


def _ritz_pairs(product: Callable[[Tensor], Tensor], seeds: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of a matrix within the Krylov space of `seeds`, by band Lanczos."""
    basis, projected = seeds.new_zeros(count, seeds.shape[1]), seeds.new_zeros(count, count)
    pending = list(seeds)
    for index in range(count):
        vector, earlier = pending.pop(0), basis[:index]
        for _ in range(2):  # Gram-Schmidt twice, since once leaves too much rounding error.
            vector = vector - earlier @ vector @ earlier
            vector = (vector / vector.norm()).nan_to_num(0.0)
        basis[index] = vector
        pending.append(product(vector).nan_to_num(0.0, 0.0, 0.0))
        projected[index] = basis @ pending[-1]
    values, vectors = torch.linalg.eigh(projected)
    return values, vectors.T @ basis


def linear_response(
    elbo: ELBO, parameters: Tensor, quantiles: Quantiles, generator: torch.Generator
) -> tuple[Response, Tensor]:
    """The corrected fit, and its least curvature, which is negative unless the factors are at an optimum.

    The response of each small variable is solved for, as is that of the mean of each large one.
    """
    scale, at_optimum = quantiles.scale, elbo(parameters)[1]
    zero, size = torch.zeros_like(scale), len(scale)

    def curvature(loc: Tensor, log_scale: Tensor) -> Tensor:
        return (
            at_optimum - elbo(parameters + DIFFERENCE_STEP * torch.stack([loc, log_scale]))[1]
        ) / DIFFERENCE_STEP

    def product(vector: Tensor) -> Tensor:
        direct = curvature(scale * vector, zero)
        # The factors' scales respond too. The ELBO's curvature in the log of each is about 2.
        return scale * (direct[0] - curvature(zero, direct[1] / 2)[0])

    spans: list[tuple[int, int]] = []
    start = 0
    for shape in elbo.density.layout.shapes.values():
        length = shape.numel()
        singly = length <= _MOST_SEEDS - len(spans)
        spans += [(start + i, start + i + 1) for i in range(length)] if singly else [(start, start + length)]
        start += length
    places = torch.arange(size, device=scale.device)
    seeds = [((places >= low) & (places < high)) / scale for low, high in spans[:_MOST_SEEDS]]
    noise = torch.randn(_RANDOM_SEEDS, size, dtype=scale.dtype, device=scale.device, generator=generator)
    count = min(_DEPTH * (len(seeds) + _RANDOM_SEEDS), _MOST_PRODUCTS, max(KEPT_ELEMENTS // size, 30), size)
    curvatures, axes = _ritz_pairs(product, torch.stack([*seeds, *noise]), count)
    # Where some curvature is negative, none that is smaller in size can be believed.
    sds = curvatures.maximum(-curvatures[0]).clamp(min=_TINY).rsqrt()
    return Response.along(quantiles, axes, sds.where((curvatures[0] > 0) | (sds < 1), 1.0)), curvatures[0]
