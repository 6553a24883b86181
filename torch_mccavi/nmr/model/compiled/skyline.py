"""Numba's posterior precision: a Cholesky factor that stores each row from its first non-zero entry.

Multiplets meet only their neighbours, so with their parameters in order of position most rows are short, and
the cost grows about linearly with their number and not with its cube. Amounts and shared parameters reach
everywhere, and come last.
"""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA, PER_MULTIPLET, SHARED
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

Factor = tuple[Array, Indices, Indices, Indices]
"""The entries; where each row's column 0 would lie among them; each row's first column; the rows' order."""


@kernel
def weigh_columns(local: Array, start: Indices, root: Array, allowance: Array) -> tuple[Array, Indices]:
    """The weighted columns in both domains, and the range on the axis where each matters and is filled."""
    count = len(start) * PER_MULTIPLET
    columns, ranges = np.empty((count, 2, local.shape[2])), np.zeros((count, 2, 2), np.int64)
    energy = np.empty((2, local.shape[2] // TILE))
    for k in range(count):
        u, kind = divmod(k, PER_MULTIPLET)
        if kind == 0:
            length, energy[:] = local.shape[2], 0.0
            while length > TILE and not local[u, AREA, length - TILE : length].any():
                length -= TILE
            coefficients = window_coefficients(local[u], length)  # A curvature needs only single precision.
        for i in range(length):
            columns[k, 0, i] = coefficients[kind, i]
            columns[k, 1, i] = local[u, kind, i]
        for domain in range(2):
            out, weight = columns[k, domain], root[domain, start[u] :]
            for i in range(length):
                out[i] *= weight[i]
            for tile in range(length // TILE):
                part = out[tile * TILE : (tile + 1) * TILE]
                energy[domain, tile] = dot(part, part)
        for domain in range(2):
            spare = NEGLIGIBLE_OF_AREA * energy.sum() if kind == AREA else NEGLIGIBLE_OF_PRIOR * allowance[k]
            first, end = 0, length // TILE
            while first < end:
                side = first if energy[domain, first] <= energy[domain, end - 1] else end - 1
                spare -= energy[domain, side]
                if spare < 0:
                    ranges[k, domain, 0] = start[u] + first * TILE
                    ranges[k, domain, 1] = start[u] + end * TILE
                    break
                first, end = (first + 1, end) if side == first else (first, end - 1)
    return columns, ranges


@kernel
def _profile(ranges: Indices, border: int) -> tuple[Indices, Indices, Indices]:
    count = len(ranges)
    ends = np.maximum(ranges[:, 0, 1], ranges[:, 1, 1])
    order, first, offset = (
        np.empty(count, np.int64),
        np.empty(count + border, np.int64),
        np.zeros(count + border + 1, np.int64),
    )
    # A counting sort by the last tile. `before[t]` ends as the number of columns that end by tile t.
    before = np.zeros(ends.max() // TILE + 2, np.int64)
    for k in range(count):
        before[ends[k] // TILE + 1] += 1
    for tile in range(1, len(before)):
        before[tile] += before[tile - 1]
    for k in range(count):
        order[before[ends[k] // TILE]] = k
        before[ends[k] // TILE] += 1
    size = 0
    for i in range(count + border):
        first[i] = before[0] if i >= count else i
        for domain in range(2 if i < count else 0):
            if ranges[order[i], domain, 1]:
                first[i] = min(first[i], before[ranges[order[i], domain, 0] // TILE])
        offset[i] = size - first[i]
        size += i + 1 - first[i]
    offset[-1] = size
    return order, first, offset


@kernel
def _decompose(entries: Array, offset: Indices, first: Indices) -> None:
    for i in range(len(first)):
        while first[i] < i and entries[offset[i] + first[i]] == 0:
            first[i] += 1
        for j in range(first[i], i + 1):
            shared = max(first[i], first[j])
            rest = entries[offset[i] + j] - dot(
                entries[offset[i] + shared : offset[i] + j], entries[offset[j] + shared :]
            )
            entries[offset[i] + j] = rest / entries[offset[j] + j] if j < i else np.sqrt(rest)


@kernel
def factorise(
    columns: Array,
    ranges: Indices,
    shared: Array,
    start: Indices,
    scale: Array,
    area: Array,
    owner: Indices,
    prior_precision: Array,
) -> Factor:
    """`shared` is (SHARED, 2, n), weighted as `columns` are."""
    count, size = len(columns), len(prior_precision)
    amounts = size - count - SHARED
    order, first, offset = _profile(ranges, amounts + SHARED)
    entries = np.zeros(offset[-1])
    for i in range(count):
        k = order[i]
        u, is_area = k // PER_MULTIPLET, k % PER_MULTIPLET == AREA
        for domain in range(2):
            low, high = ranges[k, domain, 0], ranges[k, domain, 1]
            if not high:
                continue
            own = columns[k, domain]
            for j in range(first[i], i + 1):
                other = order[j]
                v, a, b = (
                    other // PER_MULTIPLET,
                    max(low, ranges[other, domain, 0]),
                    min(high, ranges[other, domain, 1]),
                )
                if a >= b:
                    continue
                product = dot(own[a - start[u] : b - start[u]], columns[other, domain, a - start[v] :])
                entries[offset[i] + j] += scale[k] * scale[other] * product
                if is_area:
                    entries[offset[count + owner[u]] + j] += area[u] * scale[other] * product
                if other % PER_MULTIPLET == AREA:
                    if j < i:
                        entries[offset[count + owner[v]] + i] += area[v] * scale[k] * product
                    if is_area:
                        twice = 2 if j < i and owner[u] == owner[v] else 1
                        place = offset[count + max(owner[u], owner[v])] + count + min(owner[u], owner[v])
                        entries[place] += twice * area[u] * area[v] * product
            for term in range(SHARED):
                product = dot(own[low - start[u] : high - start[u]], shared[term, domain, low:])
                row = offset[count + amounts + term]
                entries[row + i] += scale[k] * product
                if is_area:
                    entries[row + count + owner[u]] += area[u] * product
    parameter = np.arange(size)
    for i in range(count + amounts):
        parameter[i] = amounts + order[i] if i < count else i - count
    for i in range(size):
        for j in range(size - SHARED, i + 1):
            entries[offset[i] + j] = dot(shared[i - size + SHARED].ravel(), shared[j - size + SHARED].ravel())
        entries[offset[i] + i] = entries[offset[i] + i] * (1 + JITTER) + prior_precision[parameter[i]]
    _decompose(entries, offset, first)
    return entries, offset, first, parameter


@kernel
def forward(factor: Factor, vectors: Array) -> Array:
    entries, offset, first, parameter = factor
    out = np.zeros(vectors.shape)
    for k in range(len(vectors)):
        begun = False
        for i in range(len(first)):
            begun = begun or vectors[k, parameter[i]] != 0
            if begun:
                known = dot(entries[offset[i] + first[i] : offset[i] + i], out[k, first[i] :])
                out[k, i] = (vectors[k, parameter[i]] - known) / entries[offset[i] + i]
    return out


@kernel
def backward(factor: Factor, vectors: Array) -> Array:
    entries, offset, first, parameter = factor
    out = np.empty(vectors.shape)
    for k in range(len(vectors)):
        work = vectors[k].copy()
        for i in range(len(first) - 1, -1, -1):
            out[k, parameter[i]] = value = work[i] / entries[offset[i] + i]
            add(work[first[i] :], -value, entries[offset[i] + first[i] : offset[i] + i])
    return out
