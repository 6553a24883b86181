"""Numba loop for the search's grid of shifts and amounts."""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel

RESCALE_EVERY = 10
"""Points whose loss ratios are multiplied, saving a logarithm each, before a product could overflow."""


@kernel
def shift_scores(
    seen: Array,
    drawn: Array,
    amounts: Array,
    log_prior: Array,
    trial_owner: Indices,
    trial_base: Indices,
    points: Indices,
    evidence: Array,
) -> tuple[Array, Indices]:
    """The arguments are those of `search.scan.shift_scores`."""
    grid, phases = amounts.shape[1], log_prior.shape[1]
    best, best_shift = np.full(amounts.shape, -np.inf), np.zeros(amounts.shape, np.int64)
    product, exponent = np.empty(grid), np.empty(grid, np.int64)
    bits = product.view(np.int64)
    for trial in range(len(trial_owner)):
        u = trial_owner[trial]
        amount, used = amounts[u], 0
        while used < points.shape[1] and points[u, used] >= 0:
            used += 1
        for phase in range(phases):
            if log_prior[trial, phase] == -np.inf:
                continue
            for a in range(grid):
                product[a], exponent[a] = 1.0, 0
            for c in range(used):
                at = trial_base[trial] + points[u, c]
                room, noise, weight = seen[at, 3], seen[at, 4], seen[at, 5]
                if weight > 0:
                    cross = 0.0
                    for band in range(3):
                        cross += seen[at, band] * drawn[u, phase, c, band]
                    height, leeway = drawn[u, phase, c, 3], drawn[u, phase, c, 4]
                    linear, quadratic = -2 * cross * weight, drawn[u, phase, c, 5] * weight
                    if amount[grid - 1] * height <= room:
                        for a in range(grid):
                            product[a] *= 1 + amount[a] * (linear + amount[a] * quadratic)
                    else:
                        for a in range(grid):
                            excess = max(amount[a] * height - room, 0.0)
                            penalty = 1 + excess * excess / (noise + leeway * amount[a] * amount[a])
                            product[a] *= (1 + amount[a] * (linear + amount[a] * quadratic)) * penalty
                if c % RESCALE_EVERY == RESCALE_EVERY - 1 or c == used - 1:
                    # Move the binary exponent out of the product, leaving it in [1, 2).
                    for a in range(grid):
                        power = (bits[a] >> 52) - 1023
                        exponent[a] += power
                        bits[a] -= power << 52
            for a in range(grid):
                z = (product[a] - 1) / (product[a] + 1)  # The logarithm is 2 artanh z.
                loss = exponent[a] * np.log(2.0) + z * (2 + z * z * (2 / 3 + z * z * (0.4 + z * z / 3.2)))
                score = log_prior[trial, phase] - evidence[u] * loss
                better = score > best[u, a]
                best_shift[u, a] = trial * phases + phase if better else best_shift[u, a]
                best[u, a] = max(score, best[u, a])
    return best, best_shift
