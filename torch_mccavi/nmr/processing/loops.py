"""The compiled inner loops of matching patterns to a trace.

They share one file because numba notices a change only in a kernel's own.
"""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel

CORE, FLANKS = 0.4, 1.3
"""Errors of position have heavy tails: they are an even mixture of two normals with these multiples of sd."""
_FARTHEST_SDS = 10.0


@kernel
def correlate(values: Array, weights: Array, first: int, count: int) -> Array:
    """The weighted sums of the `count` windows that start from `first` on. Beyond the ends lie zeros."""
    taps, padded, sums = np.zeros(weights.size + 3), np.zeros(count + weights.size + 3), np.zeros(count)
    for tap in range(weights.size):
        taps[tap] = weights[tap]
    source, target = values[max(first, 0) :], padded[max(-first, 0) :]
    for index in range(min(source.size, target.size)):
        target[index] = source[index]
    # Four taps at a time, since storing the sums costs more than the products do.
    for tap in range(0, weights.size, 4):
        a, b, c, d, part = taps[tap], taps[tap + 1], taps[tap + 2], taps[tap + 3], padded[tap:]
        for index in range(count):
            sums[index] += a * part[index] + b * part[index + 1] + c * part[index + 2] + d * part[index + 3]
    return sums


@kernel
def smooth(values: Array, weights: Array) -> Array:
    """Filter with symmetric weights. Beyond the ends the end values go on."""
    reach = weights.size // 2
    padded = np.empty(values.size + 2 * reach)
    for index in range(padded.size):
        padded[index] = values[min(max(index - reach, 0), values.size - 1)]
    return correlate(padded, weights, np.int64(0), values.size)


@kernel
def lorentzians(offsets: Array, areas: Array, width: float, reach: int) -> Array:
    """Lines on the points from -`reach` to `reach`, in whose units the offsets and width are."""
    curve = np.zeros(2 * reach + 1)
    for line in range(offsets.size):
        height = areas[line] * 2 / (np.pi * width)
        for index in range(curve.size):
            curve[index] += height / (1 + ((index - reach - offsets[line]) * 2 / width) ** 2)
    return curve


@kernel
def window_norms(values: Array, length: int) -> Array:
    """The norm of each window of this length, kept above zero and above the rounding errors."""
    energy = np.zeros(values.size + 1)
    for index in range(values.size):
        energy[index + 1] = energy[index] + values[index] ** 2
    norms, ends, least = np.empty(energy.size - length), energy[length:], 1e-12 * energy[-1] + 1e-30
    for index in range(norms.size):
        norms[index] = np.sqrt(max(ends[index] - energy[index], 0.0) + least)
    return norms


@kernel
def multiply_blurred(
    table: np.ndarray, values: Array, blurs: Array, levels: Indices, starts: Indices
) -> None:
    """Multiply each row by every second value from its start on, blurred at its level.

    `blurs` has a row of centred weights for each level, padded with zeros.
    """
    columns, row = table.shape[1], 0
    while row < len(table):
        end, low, high = row, starts[row], starts[row]
        while end < len(table) and levels[end] == levels[row]:
            low, high, end = min(low, starts[end]), max(high, starts[end]), end + 1
        weights, padding = blurs[levels[row]], 0
        while weights[padding] == 0:
            padding += 1
        weights = weights[padding : weights.size - padding]
        blurred = correlate(values, weights, low - weights.size // 2, high - low + 2 * columns)
        for each in range(row, end):
            target, source = table[each], blurred[starts[each] - low :]
            for column in range(columns):
                target[column] *= source[2 * column]
        row = end


@kernel
def near_peaks(positions: Array, sds: Array, peaks: Array, weights: Array) -> Array:
    """For each position, the peaks' rows of weights, summed by the density of an error that large."""
    sums = np.zeros((positions.size, weights.shape[1]))
    for row in range(positions.size):
        for peak in range(peaks.size):
            squared = ((positions[row] - peaks[peak]) / sds[row]) ** 2
            if squared < _FARTHEST_SDS**2:
                density = (
                    np.exp(-0.5 * squared / CORE**2) / CORE + np.exp(-0.5 * squared / FLANKS**2) / FLANKS
                )
                density /= 2 * np.sqrt(2 * np.pi) * sds[row]
                for column in range(weights.shape[1]):
                    sums[row, column] += density * weights[peak, column]
    return sums


@kernel
def best_correlations(
    values: Array, patterns: Array, areas: Array, extents: Array, shape: Array, fine: int, floor: float
) -> Array:
    """Each pattern's best correlation with the values, as it slides as far as the widest one can.

    A row of `patterns` holds the offsets of lines, and counts out to its extent. `shape` is one line, with
    `fine` entries a point and zeros at its ends. `floor` is added to each window's energy.
    """
    energy = np.zeros(values.size + 1)
    for index in range(values.size):
        energy[index + 1] = energy[index] + values[index] ** 2
    widest, best = int(max(extents[0], extents[-1])), np.full(len(patterns), -1.0)
    for row in range(len(patterns)):
        reach = int(extents[row])
        pattern, norm = np.zeros(2 * reach + 1), 0.0
        for line in range(areas.size):
            place = shape.size // 2 - reach * fine - int(np.rint(patterns[row, line] * fine))
            for index in range(
                max(-place // fine + 1, 0), min((shape.size - 1 - place) // fine + 1, pattern.size)
            ):
                pattern[index] += areas[line] * shape[place + index * fine]
        for index in range(pattern.size):
            norm += pattern[index] ** 2
        for start in range(widest - reach, values.size - widest - reach):
            window, product = values[start : start + pattern.size], 0.0
            for index in range(pattern.size):
                product += pattern[index] * window[index]
            inside = max(energy[start + pattern.size] - energy[start], 0.0)
            best[row] = max(best[row], product / np.sqrt((inside + floor) * norm))
    return best
