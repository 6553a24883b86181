"""The template parameters' posterior precision, JᵀΛJ plus the prior's diagonal, as a Cholesky factor L."""

from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mccavi.nmr.model.bases.layout import AREA, PER_MULTIPLET, SHARED
from torch_mccavi.nmr.model.compiled import skyline
from torch_mccavi.nmr.model.compiled.skyline import JITTER
from torch_mccavi.nmr.model.compiled.views import arrays, batched
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.linearisation import Linearisation
from torch_mccavi.nmr.model.signal.templates import add_rows


class Cholesky(Protocol):
    """Both methods take and give K vectors, (B, K, P)."""

    def forward(self, vectors: Tensor) -> Tensor:
        """L⁻¹ x, whose squared length is the variance along x."""

    def backward(self, vectors: Tensor) -> Tensor:
        """L⁻ᵀ z, which turns standard normals into draws and completes a solve."""


class _Dense:
    def __init__(self, matrix: Tensor) -> None:
        self._lower = torch.linalg.cholesky_ex(matrix).L

    def forward(self, vectors: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower, vectors.mT, upper=False).mT

    def backward(self, vectors: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower.mT, vectors.mT, upper=True).mT


class _Skyline:
    def __init__(self, linear: Linearisation, weights: Tensor, prior_precision: Tensor) -> None:
        problem, root, start = linear.problem, weights.sqrt(), linear.windows.start
        allowance = (problem.split(prior_precision)[1] / linear.scale.square()).flatten(1)
        columns = skyline.weigh_columns(*arrays(linear.local, start, root, allowance))
        shared = torch.stack([problem.transform.forward(linear.shared), linear.shared], 2) * root[:, None]
        rest = arrays(shared, start, linear.scale.flatten(1), linear.area, problem.owner, prior_precision)
        self._factor = skyline.factorise(*columns, *rest)

    def forward(self, vectors: Tensor) -> Tensor:
        return batched(skyline.forward(self._factor, *arrays(vectors)))

    def backward(self, vectors: Tensor) -> Tensor:
        return batched(skyline.backward(self._factor, *arrays(vectors)))


def _weighted_products(linear: Linearisation, weights: Tensor, out: Tensor) -> None:
    """Add the products of the rows of `local` and `shared` to `out`. `weights` is (B, 2, n)."""
    problem, start = linear.problem, linear.windows.start
    length, edge, root = len(problem.window), problem.multiplets * PER_MULTIPLET, weights.sqrt()

    def cut(values: Tensor) -> Tensor:
        points = linear.windows.points[:, None].expand(-1, values.shape[1], -1)
        return values.gather(2, points).unflatten(2, (-1, length)).transpose(1, 2)

    local = torch.stack([problem.transform.forward_window(linear.local), linear.local], 3)
    local *= cut(root)[:, :, None]
    shared = torch.stack([problem.transform.forward(linear.shared), linear.shared], 2) * root[:, None]
    cross = torch.add(
        *(own @ cut(whole).mT for own, whole in zip(local.unbind(3), shared.unbind(2), strict=True))
    )
    out[:, :edge, edge:] = cross.flatten(1, 2)
    out[:, edge:, :edge] = cross.flatten(1, 2).mT
    out[:, edge:, edge:] = shared.flatten(2) @ shared.flatten(2).mT
    # Each block of the axis is one dense product. Places outside a window read the zeros at its ends.
    local = pad(local, (1, 1)).flatten(2, 3)
    place = torch.arange(problem.data.shape[1], device=start.device)
    first = start[..., None, None] - 1
    for points, near in problem.layout.blocks:
        index = (place[points] - first[:, near]).clamp_(0, length + 1).expand(-1, -1, 2 * PER_MULTIPLET, -1)
        rows = local[:, near].gather(3, index).view(len(start), -1, 2 * index.shape[3])
        block = slice(near.start * PER_MULTIPLET, near.stop * PER_MULTIPLET)
        out[:, block, block].add_(rows @ rows.mT)


def factorise(problem: Problem, linear: Linearisation, weights: Tensor, prior_precision: Tensor) -> Cholesky:
    """`weights` (B, 2, n) holds Λ: a weight on each wavelet coefficient, and one on each point."""
    if problem.compiled:
        return _Skyline(linear, weights, prior_precision)
    count, size = problem.metabolites, prior_precision.shape[1]
    matrix = linear.scale.new_zeros(len(weights), size, size)
    _weighted_products(linear, weights, matrix[:, count:, count:])
    areas, area = slice(count + AREA, size - SHARED, PER_MULTIPLET), linear.area[..., None]
    matrix[:, :count] = add_rows(matrix[:, areas] * area, problem.owner, count)
    matrix[:, :, :count] = add_rows(matrix[:, :, areas].mT * area, problem.owner, count).mT
    scale = pad(linear.scale.flatten(1), (count, SHARED), value=1.0)
    matrix.mul_(scale[:, None]).mul_(scale[..., None])
    matrix.diagonal(dim1=1, dim2=2).mul_(1 + JITTER).add_(prior_precision)
    return _Dense(matrix)
