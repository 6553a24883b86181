"""The template parameters' posterior precision, JᵀΛJ plus the prior's diagonal, as a Cholesky factor L."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mccavi.nmr.model.bases.layout import AREA, PER_MULTIPLET, SHARED
from torch_mccavi.nmr.model.compiled import skyline
from torch_mccavi.nmr.model.compiled.skyline import JITTER
from torch_mccavi.nmr.model.compiled.tiles import window_coefficients
from torch_mccavi.nmr.model.compiled.views import arrays, batched
from torch_mccavi.nmr.model.setup.padding import BLOCK_POINTS
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.linearisation import Linearisation
from torch_mccavi.nmr.model.signal.templates import add_rows


class Cholesky(Protocol):
    """Vectors come K at a time, as (B, K, P)."""

    def amount_variance(self) -> Tensor:
        """The amounts' part of the inverse's diagonal, (B, M)."""

    def forward(self, vectors: Tensor) -> Tensor:
        """L⁻¹ x, whose squared length is the variance along x."""

    def backward(self, vectors: Tensor) -> Tensor:
        """L⁻ᵀ z, which turns standard normals into draws and completes a solve."""


class _Dense:
    """Of a matrix whose first rows are the amounts'."""

    def __init__(self, matrix: Tensor, amounts: int) -> None:
        self._lower, self._amounts = torch.linalg.cholesky_ex(matrix).L, amounts

    def amount_variance(self) -> Tensor:
        lower = self._lower
        units = torch.eye(self._amounts, lower.shape[1], dtype=lower.dtype, device=lower.device)
        return self.forward(units.expand(len(lower), -1, -1)).square().sum(2)

    def forward(self, vectors: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower, vectors.mT, upper=False).mT

    def backward(self, vectors: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower.mT, vectors.mT, upper=True).mT


class _Bordered:
    """For numba. The multiplets' parameters come first, in a sparse factor. The amounts and the shared
    parameters reach everywhere, so their Schur complement is dense."""

    def __init__(self, linear: Linearisation, weights: Tensor, prior_precision: Tensor) -> None:
        problem, (amounts, own_prior, common) = linear.problem, linear.problem.split(prior_precision)
        root, allowance = weights.sqrt(), own_prior / linear.scale.square()
        pack, ranges = skyline.weigh_columns(
            *arrays(linear.local, linear.windows.start, root, allowance.flatten(1))
        )
        (shared,) = arrays(linear.shared)
        shared = np.stack([window_coefficients(shared, shared.shape[1]), shared])
        shared *= root[0, :, None].numpy()
        # With the columns in order of their ends, those that meet one lie just before it.
        ends = ranges[..., 1].max(axis=1)
        order = np.argsort(ends, kind="stable")
        ranges = ranges[order]
        starts = np.where(ranges[..., 1], ranges[..., 0], ends.max()).min(axis=1)
        first = np.minimum(ends[order].searchsorted(starts, "right"), np.arange(len(order)))
        multiplet, kind = np.divmod(order, PER_MULTIPLET)
        owner, area = (each[multiplet] for each in arrays(problem.owner, linear.area))
        scale, precision = (each.ravel()[order] for each in arrays(linear.scale, own_prior))
        count, is_area = problem.metabolites, kind == AREA
        self._sparse, border = skyline.factorise(
            pack, ranges, first, is_area, owner, area, scale, precision, shared, count
        )
        corner = torch.zeros(count + SHARED, count + SHARED, dtype=torch.float64)
        corner.index_add_(
            0, torch.from_numpy(owner[is_area]), torch.from_numpy(area[is_area, None] * border[is_area])
        )
        corner[count:, :count] = corner[:count, count:].T
        corner[count:, count:] = torch.from_numpy(sum(each @ each.T for each in shared))
        corner.diagonal().mul_(1 + JITTER).add_(torch.cat([amounts[0], common[0]]))
        border *= scale[:, None]
        self._border = skyline.forward(self._sparse, border)
        filled = border[np.count_nonzero(ends == 0) :]
        self._corner = _Dense(corner[None] - torch.from_numpy(filled.T @ filled), count)
        self._local, self._rest = count + order, np.r_[:count, -SHARED:0]

    def amount_variance(self) -> Tensor:
        return self._corner.amount_variance()

    def forward(self, vectors: Tensor) -> Tensor:
        (values,) = arrays(vectors)
        local = skyline.forward(self._sparse, np.ascontiguousarray(values.T[self._local])).T
        rest = self._corner.forward(batched(values[:, self._rest] - local @ self._border))
        return torch.cat([batched(local), rest], 2)

    def backward(self, vectors: Tensor) -> Tensor:
        count, solved = len(self._local), np.empty(vectors.shape[1:])
        solved[:, self._rest] = rest = arrays(self._corner.backward(vectors[..., count:]))[0]
        local = np.ascontiguousarray(vectors[0, :, :count].numpy() - rest @ self._border.T)
        solved[:, self._local] = skyline.backward(self._sparse, local)
        return batched(solved)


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
    place = torch.arange(BLOCK_POINTS, device=start.device) + 1 - start[..., None, None]
    for first, near, count in problem.layout.blocks:
        index = (
            (place.narrow(1, near, count) + first).clamp_(0, length + 1).expand(-1, -1, 2 * PER_MULTIPLET, -1)
        )
        rows = local.narrow(1, near, count).gather(3, index).view(len(start), -1, 2 * BLOCK_POINTS)
        block = near * PER_MULTIPLET, count * PER_MULTIPLET
        out.narrow(1, *block).narrow(2, *block).add_(rows @ rows.mT)


def factorise(problem: Problem, linear: Linearisation, weights: Tensor, prior_precision: Tensor) -> Cholesky:
    """`weights` (B, 2, n) holds Λ: a weight on each wavelet coefficient, and one on each point."""
    if problem.compiled:
        return _Bordered(linear, weights, prior_precision)
    count, size = problem.metabolites, prior_precision.shape[1]
    matrix = linear.scale.new_zeros(len(weights), size, size)
    _weighted_products(linear, weights, matrix[:, count:, count:])
    areas, area = slice(count + AREA, size - SHARED, PER_MULTIPLET), linear.area[..., None]
    matrix[:, :count] = add_rows(matrix[:, areas] * area, problem.owner, count)
    matrix[:, :, :count] = add_rows(matrix[:, :, areas].mT * area, problem.owner, count).mT
    scale = pad(linear.scale.flatten(1), (count, SHARED), value=1.0)
    matrix.mul_(scale[:, None]).mul_(scale[..., None])
    matrix.diagonal(dim1=1, dim2=2).mul_(1 + JITTER).add_(prior_precision)
    return _Dense(matrix, count)
