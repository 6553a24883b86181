"""Numba loop for the search's grid of shifts and amounts."""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel

RESCALE_EVERY = 12
"""Points whose loss ratios are multiplied, saving a logarithm each, before a product could overflow."""


@kernel
def shift_scores(
    target: Array,
    valid: Array,
    template: Array,
    points: Indices,
    log_prior: Array,
    amounts: Array,
    noise_energy: float,
    misfit: float,
    excess_tolerance: float,
    evidence_per_point: float,
) -> tuple[Array, Indices]:
    count, lags, phases = log_prior.shape
    grid = amounts.shape[1]
    best = np.full((count, grid), -np.inf)
    best_shift = np.zeros((count, grid), np.int64)
    product, exponent = np.empty(grid), np.empty(grid, np.int64)
    bits = product.view(np.int64)
    tolerance = np.empty((points.shape[1], grid))
    for u in range(count):
        amount = amounts[u]
        used = (points[u] >= 0).sum()
        for phase in range(phases):
            shape = template[u, phase]
            for c in range(used):
                for a in range(grid):
                    tolerance[c, a] = 1 / (
                        noise_energy + (misfit * (1 - excess_tolerance) * shape[0, c] * amount[a]) ** 2
                    )
            for lag in range(lags):
                if log_prior[u, lag, phase] == -np.inf:
                    continue
                for a in range(grid):
                    product[a], exponent[a] = 1.0, 0
                for c in range(used):
                    at = min(max(points[u, c] + lag - lags // 2, 0), target.shape[2] - 1)
                    if valid[u, at] > 0:
                        before, cross, square = noise_energy, 0.0, 0.0
                        for band in range(1, len(shape)):
                            before += target[u, band, at] ** 2
                            cross += target[u, band, at] * shape[band, c]
                            square += shape[band, c] ** 2
                        linear, quadratic = -2 * cross / before, (1 + misfit**2) * square / before
                        height, room = (1 - excess_tolerance) * shape[0, c], max(target[u, 0, at], 0.0)
                        for a in range(grid):
                            excess = max(amount[a] * height - room, 0.0)
                            ratio = 1 + amount[a] * (linear + amount[a] * quadratic)
                            product[a] *= ratio * (1 + excess * excess * tolerance[c, a])
                    if c % RESCALE_EVERY == RESCALE_EVERY - 1 or c == used - 1:
                        # Move the binary exponent out of the product, leaving it in [1, 2).
                        for a in range(grid):
                            power = (bits[a] >> 52) - 1023
                            exponent[a] += power
                            bits[a] -= power << 52
                for a in range(grid):
                    z = (product[a] - 1) / (product[a] + 1)
                    loss = exponent[a] * np.log(2.0) + z * (2 + z * z * (2 / 3 + z * z * (0.4 + z * z / 3.2)))
                    score = log_prior[u, lag, phase] - evidence_per_point * loss
                    if score > best[u, a]:
                        best[u, a], best_shift[u, a] = score, lag * phases + phase
    return best, best_shift
