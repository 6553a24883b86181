"""The multiplets' block of the posterior precision, as a Cholesky factor in skyline (envelope) storage.

Multiplets meet only their neighbours, so with their parameters in order of position each row is short, and
the cost grows about linearly with their number and not with its cube.
"""

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA, PER_MULTIPLET, SHARED, SHIFT
from torch_mccavi.nmr.model.bases.wavelets import TILE
from torch_mccavi.nmr.model.compiled.curves import add, dot
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel
from torch_mccavi.nmr.model.compiled.tiles import window_coefficients

NEGLIGIBLE_OF_PRIOR = 0.01
"""The ends of a column are dropped while they add less than this share of the prior's precision."""
NEGLIGIBLE_OF_AREA = 1e-5
"""An area's column also makes up its amount's, whose prior is flat, so it goes by its own size."""
JITTER = 1e-10
"""The share by which the diagonal is raised, so that rounding cannot make the matrix indefinite."""

Factor = tuple[Array, Indices, Indices]
"""The entries; where each row's column 0 would lie among them; and each row's first column."""


@kernel
def weigh_columns(local: Array, start: Indices, root: Array, allowance: Array) -> tuple[Array, Indices]:
    """The weighted columns as wavelet coefficients and as points, packed, without their negligible ends.

    For each column and domain there follow its range on the axis, and where point 0 would lie in the pack.
    """
    count = len(start) * PER_MULTIPLET
    pack, ranges, used = np.empty(2 * local.size), np.zeros((count, 2, 3), np.int64), 0
    weighted, energy = np.empty((2, local.shape[2])), np.empty((2, local.shape[2] // TILE))
    for u in range(len(start)):
        length = local.shape[2]
        while length > TILE and not dot(
            local[u, AREA, length - TILE : length], local[u, AREA, length - TILE :]
        ):
            length -= TILE
        # An absent compound's multiplet has only the column of its area, which comes first.
        kinds = PER_MULTIPLET if allowance[u * PER_MULTIPLET + SHIFT] < np.inf else 1
        coefficients = window_coefficients(
            local[u, :kinds], length
        )  # A curvature needs only single precision.
        by_coefficient, by_point, energy[:] = root[0, start[u] :], root[1, start[u] :], 0.0
        for kind in range(kinds):
            k = u * PER_MULTIPLET + kind
            for tile in range(length // TILE):
                first_sum = second_sum = 0.0
                for slot in range(TILE):
                    i = np.uint64(tile * TILE + slot)
                    weighted[0, i] = one = coefficients[kind, i] * by_coefficient[i]
                    weighted[1, i] = other = local[u, kind, i] * by_point[i]
                    first_sum, second_sum = first_sum + one * one, second_sum + other * other
                energy[0, tile], energy[1, tile] = first_sum, second_sum
            negligible = (
                NEGLIGIBLE_OF_AREA * energy.sum() if kind == AREA else NEGLIGIBLE_OF_PRIOR * allowance[k]
            )
            for domain in range(2):
                first, end, spare = 0, length // TILE, negligible
                while first < end:
                    side = first if energy[domain, first] <= energy[domain, end - 1] else end - 1
                    spare -= energy[domain, side]
                    if spare < 0:
                        break
                    first, end = (first + 1, end) if side == first else (first, end - 1)
                if first < end:
                    low, size = start[u] + first * TILE, (end - first) * TILE
                    ranges[k, domain, 0], ranges[k, domain, 1], ranges[k, domain, 2] = (
                        low,
                        low + size,
                        used - low,
                    )
                    for at in range(np.uint64(size)):
                        pack[np.uint64(used) + at] = weighted[domain, np.uint64(first * TILE) + at]
                    used += size
    return pack, ranges


@kernel
def _dot_at(left: Array, left_start: int, right: Array, right_start: int, count: int) -> float:
    """Slicing would cost more than these short products."""
    total = 0.0
    for i in range(np.uint64(count)):
        total += left[np.uint64(left_start) + i] * right[np.uint64(right_start) + i]
    return total


@kernel
def factorise(
    pack: Array,
    ranges: Indices,
    first: Indices,
    is_area: NDArray[np.bool_],
    owner: Indices,
    area: Array,
    scale: Array,
    prior_precision: Array,
    shared: Array,
    metabolites: int,
) -> tuple[Factor, Array]:
    """The factor, and each unscaled column's products with the amounts' and the shared parameters' columns.

    The arguments from `ranges` to `prior_precision` have a row for each column, in the factor's order.
    `shared` is (2, SHARED, n), weighted as `pack` is.
    """
    count = len(ranges)
    offset = np.cumsum(np.arange(1, count + 1) - first) - np.arange(1, count + 1)
    entries, border = np.zeros(offset[-1] + count), np.zeros((count, metabolites + SHARED))
    for i in range(count):
        for domain in range(2):
            low, high, zero = ranges[i, domain, 0], ranges[i, domain, 1], ranges[i, domain, 2]
            if not high:
                continue
            for j in range(first[i], i + 1):
                a, b = max(low, ranges[j, domain, 0]), min(high, ranges[j, domain, 1])
                if a >= b:
                    continue
                product = _dot_at(pack, zero + a, pack, ranges[j, domain, 2] + a, b - a)
                entries[offset[i] + j] += scale[i] * scale[j] * product
                if is_area[j]:
                    border[i, owner[j]] += area[j] * product
                if is_area[i] and j < i:
                    border[j, owner[i]] += area[i] * product
            for term in range(SHARED):
                border[i, metabolites + term] += _dot_at(
                    pack, zero + low, shared[domain, term], low, high - low
                )
        entries[offset[i] + i] = entries[offset[i] + i] * (1 + JITTER) + prior_precision[i]
        for j in range(first[i], i + 1):
            both = max(first[i], first[j])
            rest = entries[offset[i] + j] - _dot_at(
                entries, offset[i] + both, entries, offset[j] + both, j - both
            )
            entries[offset[i] + j] = rest / entries[offset[j] + j] if j < i else np.sqrt(rest)
    return (entries, offset, first), border


@kernel
def forward(factor: Factor, values: Array) -> Array:
    """Overwrite the columns of `values` with L⁻¹ times them."""
    entries, offset, first = factor
    total, flat = np.empty(values.shape[1]), values.ravel()
    for i in range(len(first)):
        if len(total) == 1:
            known = _dot_at(entries, offset[i] + first[i], flat, first[i], i - first[i])
            flat[i] = (flat[i] - known) / entries[offset[i] + i]
            continue
        total[:], odd = 0.0, (i - first[i]) % 2
        if odd:
            add(total, entries[offset[i] + first[i]], values[first[i]])
        # Two rows at a time, since loading and storing the total costs more than the sums.
        for j in range(np.uint64(first[i] + odd), np.uint64(i), np.uint64(2)):
            one, other, after = (
                entries[offset[i] + np.int64(j)],
                entries[offset[i] + np.int64(j) + 1],
                j + np.uint64(1),
            )
            for k in range(len(total)):
                total[k] += one * values[j, k] + other * values[after, k]
        inverse = 1 / entries[offset[i] + i]
        for k in range(len(total)):
            values[i, k] = (values[i, k] - total[k]) * inverse
    return values


@kernel
def backward(factor: Factor, values: Array) -> Array:
    """Overwrite the rows of `values` with L⁻ᵀ times them."""
    entries, offset, first = factor
    for row in values:
        for i in range(len(first) - 1, -1, -1):
            row[i] = solved = row[i] / entries[offset[i] + i]
            for j in range(np.uint64(first[i]), np.uint64(i)):
                row[j] -= solved * entries[np.uint64(offset[i]) + j]
    return values
