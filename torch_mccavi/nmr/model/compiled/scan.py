"""Numba loops for the search's grid of shifts and amounts."""

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AMOUNTS
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel

Single = np.float32
RESCALE_EVERY, LARGEST_RATIO = np.uint64(3), Single(5e12)
"""Points whose loss ratios are multiplied, saving a logarithm each, before a product could overflow."""
SQUARE, PRODUCT, EXPONENT = AMOUNTS, 2 * AMOUNTS, 3 * AMOUNTS
MANTISSA_BITS, EXPONENT_BIAS = np.int32(23), np.int32(127)
ZERO, ONE, LOG_2 = Single(0), Single(1), Single(np.log(2))
ARTANH_SERIES = Single(2), Single(2 / 3), Single(0.4), Single(1 / 3.2)


@kernel
def shift_scores(
    seen: Array,
    drawn: Array,
    amounts: NDArray[Single],
    log_prior: Array,
    trial_owner: Indices,
    trial_base: Indices,
    points: Indices,
    evidence: Array,
) -> tuple[NDArray[Single], NDArray[np.int32]]:
    """The arguments are those of `search.scan.shift_scores`.

    Single precision and a constant number of amounts let the inner loops fill whole vector registers.
    """
    phases, (s1, s3, s5, s7) = log_prior.shape[1], ARTANH_SERIES
    best, best_shift = np.full(amounts.shape, -np.inf, Single), np.zeros(amounts.shape, np.int32)
    # One array at constant offsets, so that the compiler need not check whether the rows overlap.
    work = np.empty(4 * AMOUNTS, Single)
    bits = work.view(np.int32)
    for trial in range(len(trial_owner)):
        u, base = np.uint64(trial_owner[trial]), trial_base[trial]
        used = np.uint64(0)
        while used < points.shape[1] and points[u, used] >= 0:
            used += np.uint64(1)
        for a in range(AMOUNTS):
            work[a], work[SQUARE + a] = amounts[u, a], amounts[u, a] ** 2
        for phase in range(np.uint64(phases)):
            if log_prior[trial, phase] == -np.inf:
                continue
            for a in range(AMOUNTS):
                work[PRODUCT + a], bits[EXPONENT + a] = ONE, 0
            for c in range(used):
                at = np.uint64(base + points[u, c])
                room, noise, weight = Single(seen[at, 3]), Single(seen[at, 4]), seen[at, 5]
                if weight > 0:
                    cross = 0.0
                    for band in range(3):
                        cross += seen[at, band] * drawn[u, phase, c, band]
                    height, leeway = Single(drawn[u, phase, c, 3]), Single(drawn[u, phase, c, 4])
                    linear, quadratic = Single(-2 * cross * weight), Single(drawn[u, phase, c, 5] * weight)
                    for a in range(AMOUNTS):
                        amount, square = work[a], work[SQUARE + a]
                        excess = max(amount * height - room, ZERO)
                        penalty = ONE + excess * excess / (noise + leeway * square)
                        ratio = (ONE + amount * linear + square * quadratic) * penalty
                        work[PRODUCT + a] *= min(ratio, LARGEST_RATIO)
                if (c + np.uint64(1)) % RESCALE_EVERY == 0 or c + np.uint64(1) == used:
                    # Move the binary exponent out of the product, leaving it in [1, 2).
                    for a in range(AMOUNTS):
                        power = np.int32((bits[PRODUCT + a] >> MANTISSA_BITS) - EXPONENT_BIAS)
                        bits[EXPONENT + a] += power
                        bits[PRODUCT + a] -= power << MANTISSA_BITS
            prior, weighting = Single(log_prior[trial, phase]), Single(evidence[u])
            index = np.int32(trial * phases + np.int64(phase))
            for a in range(AMOUNTS):
                z = (work[PRODUCT + a] - ONE) / (work[PRODUCT + a] + ONE)  # The logarithm is 2 artanh z.
                mantissa = z * (s1 + z * z * (s3 + z * z * (s5 + z * z * s7)))
                score = prior - weighting * (Single(bits[EXPONENT + a]) * LOG_2 + mantissa)
                best_shift[u, a] = index if score > best[u, a] else best_shift[u, a]
                best[u, a] = max(score, best[u, a])
    return best, best_shift


@kernel
def filter_at(curves: Array, first: Indices, filters: Array) -> Array:
    """`filters` has a row for each."""
    out = np.empty((*first.shape, len(filters)))
    for u in range(len(first)):
        for c in range(first.shape[1]):
            start = np.uint64(first[u, c])
            for k in range(len(filters)):
                total = 0.0
                for tap in range(np.uint64(filters.shape[1])):
                    total += filters[k, tap] * curves[u, start + tap]
                out[u, c, k] = total
    return out
