"""Numba Cholesky solves that skip each row's leading zeros.

Multiplets meet only their neighbours, so with their parameters in order of position most rows are short, and
the cost grows about linearly with their number and not with its cube.
"""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.compiled.curves import dot
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel


@kernel
def _factorise(matrix: Array, diagonal: Array, order: Indices) -> tuple[Array, Indices]:
    """The factor of the reordered matrix plus a diagonal, and where each of its rows starts."""
    size = len(order)
    factor, starts = np.empty((size, size)), np.zeros(size, np.int64)
    for i in range(size):
        source, row = matrix[order[i]], factor[i]
        while starts[i] < i and source[order[starts[i]]] == 0:
            starts[i] += 1
        for j in range(starts[i], i):
            first = max(starts[i], starts[j])
            row[j] = (source[order[j]] - dot(row[first:j], factor[j, first:j])) / factor[j, j]
        done = row[starts[i] : i]
        row[i] = np.sqrt(source[order[i]] + diagonal[order[i]] - dot(done, done))
    return factor, starts


@kernel
def solve(matrix: Array, diagonal: Array, vector: Array, order: Indices) -> Array:
    factor, starts = _factorise(matrix, diagonal, order)
    work, solution = np.empty(len(order)), np.empty(len(order))
    for i in range(len(order)):
        work[i] = (vector[order[i]] - dot(factor[i, starts[i] : i], work[starts[i] : i])) / factor[i, i]
    for i in range(len(order) - 1, -1, -1):
        solution[order[i]] = value = work[i] / factor[i, i]
        for j in range(starts[i], i):
            work[j] -= value * factor[i, j]
    return solution


@kernel
def inverse_diagonal(matrix: Array, diagonal: Array, order: Indices) -> Array:
    factor, starts = _factorise(matrix, diagonal, order)
    inverse, result = np.zeros(factor.shape), np.zeros(len(order))
    for i in range(len(order)):
        row = inverse[i]
        row[i] = 1 / factor[i, i]
        for j in range(starts[i], i):
            weight, earlier = -factor[i, j] * row[i], inverse[j]
            for k in range(j + 1):
                row[k] += weight * earlier[k]
        for k in range(i + 1):
            result[order[k]] += row[k] ** 2
    return result
