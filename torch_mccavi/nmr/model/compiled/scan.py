"""Numba loops for the search's grid of shifts and amounts."""

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AMOUNTS
from torch_mccavi.nmr.model.bases.wavelets import TILE
from torch_mccavi.nmr.model.compiled.curves import Geometry, add, add_lines, mix_shapes
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel

Single = np.float32
TOGETHER = 3
"""Points whose loss ratios are multiplied, saving a logarithm each, before a product could overflow."""
PRODUCT, EXPONENT, BEST, BEST_SHIFT = (row * AMOUNTS for row in range(1, 5))
_LIMITS = np.finfo(Single)
LARGEST_RATIO = Single(np.cbrt(_LIMITS.max / TOGETHER))
MANTISSA_BITS, EXPONENT_BIAS = np.int32(_LIMITS.nmant), np.int32(_LIMITS.maxexp - 1)
ZERO, ONE, LOG_2 = Single(0), Single(1), Single(np.log(2))
BLOCK = 512
"""Points that are filtered at a time, so that they stay in the nearest cache."""
ARTANH_SERIES = tuple(Single(2 / power) for power in range(1, 8, 2))


@kernel
def _weighted(residuals: Array) -> NDArray[Single]:
    """With the weight taken into the bands. A point of no weight leaves every template room."""
    rows = np.empty(residuals.shape, Single)
    for at in range(len(residuals)):
        weight, counts = residuals[at, 5], residuals[at, 5] > 0
        for band in range(3):
            rows[at, band] = -2 * weight * residuals[at, band] if counts else 0.0
        rows[at, 3], rows[at, 4], rows[at, 5] = (
            (residuals[at, 3], residuals[at, 4], weight) if counts else (np.inf, 1.0, 0.0)
        )
    return rows


@kernel
def _term(rows: NDArray[Single], at: int, own: NDArray[Single], slot: int) -> tuple[Single, ...]:
    row, c = np.uint64(at), np.uint64(slot)
    linear = rows[row, 0] * own[c, 0] + rows[row, 1] * own[c, 1] + rows[row, 2] * own[c, 2]
    return linear, rows[row, 5] * own[c, 5], rows[row, 3], rows[row, 4], own[c, 3], own[c, 4]


@kernel
def _ratio(term: tuple[Single, ...], amount: Single) -> Single:
    linear, quadratic, room, noise, height, error = term
    square, excess = amount * amount, max(amount * height - room, ZERO)
    penalty = ONE + excess * excess / (noise + error * square)
    return min((ONE + amount * linear + square * quadratic) * penalty, LARGEST_RATIO)


@kernel
def shift_scores(
    residuals: Array,
    templates: NDArray[Single],
    amounts: NDArray[Single],
    log_prior: Array,
    trial_owner: Indices,
    trial_base: Indices,
    points: Indices,
    evidence: Array,
) -> tuple[NDArray[Single], NDArray[np.int32]]:
    """The arguments are those of `search.loss.shift_scores`.

    Single precision and a constant number of amounts let the inner loops fill whole vector registers.
    """
    phases, (s1, s3, s5, s7) = log_prior.shape[1], ARTANH_SERIES
    best, best_shift = np.full(amounts.shape, -np.inf, Single), np.zeros(amounts.shape, np.int32)
    # One array at constant offsets, so that the compiler need not check whether the rows overlap.
    work = np.empty(5 * AMOUNTS, Single)
    bits, rows, slots = work.view(np.int32), _weighted(residuals), points.shape[1] + TOGETHER
    own, places, end = np.empty((phases * slots, 6), Single), np.empty(slots, np.int64), 0
    while end < len(trial_owner):
        first, u, used = end, trial_owner[end], 0
        while end < len(trial_owner) and trial_owner[end] == u:
            end += 1
        own[:], places[:] = 0.0, 0  # An empty slot gives a ratio of 1.
        while used < points.shape[1] and points[u, used] >= 0:
            places[used] = points[u, used]
            for phase in range(phases):
                for column in range(6):
                    own[phase * slots + used, column] = templates[u, phase, used, column]
            used += 1
        for a in range(AMOUNTS):
            work[a], work[BEST + a], bits[BEST_SHIFT + a] = amounts[u, a], -np.inf, 0
        weighting = Single(evidence[u])
        for trial in range(np.uint64(first), np.uint64(end)):
            base = trial_base[trial]
            for phase in range(phases):
                if log_prior[trial, phase] == -np.inf:
                    continue
                for a in range(AMOUNTS):
                    work[PRODUCT + a], work[EXPONENT + a] = ONE, ZERO
                for c in range(0, used, TOGETHER):
                    one = _term(rows, base + places[np.uint64(c)], own, phase * slots + c)
                    two = _term(rows, base + places[np.uint64(c + 1)], own, phase * slots + c + 1)
                    three = _term(rows, base + places[np.uint64(c + 2)], own, phase * slots + c + 2)
                    for a in range(AMOUNTS):
                        amount = work[a]
                        ratio = _ratio(one, amount) * _ratio(two, amount) * _ratio(three, amount)
                        product = Single(work[PRODUCT + a] * ratio).view(np.int32)
                        # Move the binary exponent out of the product, leaving it in [1, 2).
                        power = np.int32((product >> MANTISSA_BITS) - EXPONENT_BIAS)
                        work[EXPONENT + a] += Single(power)
                        work[PRODUCT + a] = np.int32(product - (power << MANTISSA_BITS)).view(Single)
                prior, index = Single(log_prior[trial, phase]), np.int32(np.int64(trial) * phases + phase)
                for a in range(AMOUNTS):
                    z = (work[PRODUCT + a] - ONE) / (work[PRODUCT + a] + ONE)  # The logarithm is 2 artanh z.
                    mantissa = z * (s1 + z * z * (s3 + z * z * (s5 + z * z * s7)))
                    score = prior - weighting * (work[EXPONENT + a] * LOG_2 + mantissa)
                    bits[BEST_SHIFT + a] = index if score > work[BEST + a] else bits[BEST_SHIFT + a]
                    work[BEST + a] = max(score, work[BEST + a])
        for a in range(AMOUNTS):
            best[u, a], best_shift[u, a] = work[BEST + a], bits[BEST_SHIFT + a]
    return best, best_shift


@kernel
def best_areas(
    scores: NDArray[Single], cost: NDArray[Single], weight: NDArray[Single]
) -> tuple[NDArray[Single], NDArray[np.int32]]:
    best, index = np.full(scores.shape, -np.inf, Single), np.zeros(scores.shape, np.int32)
    for u in range(len(scores)):
        for own in range(AMOUNTS):
            for a in range(AMOUNTS):
                score = scores[u, own] - weight[u] * cost[own, a]
                index[u, a] = own if score > best[u, a] else index[u, a]
                best[u, a] = max(score, best[u, a])
    return best, index


@kernel
def filtered_templates(
    geometry: Geometry,
    local: Array,
    common: Array,
    chosen: NDArray[np.bool_],
    pair: Indices,
    first: Array,
    scored: Indices,
    filters: Array,
    phases: int,
) -> Array:
    """The arguments are those of `search.loss.filtered_templates`, but `filters` has a row for each."""
    out, shape = np.zeros((len(first), phases, scored.shape[1], len(filters))), mix_shapes(geometry, common)
    taps = filters.shape[1]
    hz, curve = np.empty((2, scored.max() + taps + TILE))
    for u in np.flatnonzero(chosen):
        length = (scored[u].max() + taps + TILE - 1) // TILE * TILE
        for phase in range(phases):
            curve[:length] = 0.0
            for v in range(1 + (pair[u] != u)):
                source = pair[u] if v else u
                for i in range(length):
                    hz[i] = (first[source] + i - phase / phases) * geometry.spacing[0]
                add_lines(
                    curve[:length], hz[:length], hz[0], geometry, shape, source, local[source], common[0]
                )
            for c in range(scored.shape[1]):
                at = np.uint64(max(scored[u, c], 0))
                for k in range(len(filters)):
                    total = 0.0
                    for tap in range(np.uint64(taps)):
                        total += filters[k, tap] * curve[at + tap]
                    out[u, phase, c, k] = total
    return out


@kernel
def residuals_along(
    left_by_point: Array,
    baseline: Array,
    variance_by_point: Array,
    start: Indices,
    curves: Array,
    error: Array,
    restored: Indices,
    run_owner: Indices,
    run_point: Indices,
    run_valid: Array,
    filters: Array,
    noise_energy: float,
) -> Array:
    """`filters` has a row for each band."""
    count, reach = len(run_point), filters.shape[1] // 2
    residuals, left = np.empty((count, 6)), np.zeros(count + 2 * reach)
    for at in range(count):
        point = run_point[at]
        value, variance = left_by_point[point], variance_by_point[point]
        for row in range(len(restored)):
            source = restored[row, run_owner[at]]
            if 0 <= point - start[source] < curves.shape[1]:
                curve = curves[source, point - start[source]]
                value, variance = value + curve, variance - (error[source] * curve) ** 2
        left[reach + at] = value
        residuals[at, 3], residuals[at, 4] = (
            max(value - baseline[point], 0.0),
            noise_energy + max(variance, 0.0),
        )
    bands = np.empty((3, BLOCK))
    for first in range(0, count, BLOCK):
        size, bands[:] = min(BLOCK, count - first), 0.0
        for band in range(3):
            for tap in range(filters.shape[1]):
                add(bands[band], filters[band, tap], left[first + tap : first + tap + size])
        for i in range(size):
            at, energy = first + i, 0.0
            for band in range(3):
                residuals[at, band] = bands[band, i]
                energy += bands[band, i] ** 2
            residuals[at, 5] = run_valid[at] / (residuals[at, 4] + energy)
    return residuals
