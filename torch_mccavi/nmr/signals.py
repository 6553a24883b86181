"""The little of `scipy.signal` and `scipy.interpolate` that every fit needs, under SciPy's names.

Importing those two takes about as long as a whole fit. Tests hold these to SciPy's results.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.fft import fft, ifft
from scipy.linalg import solve_banded

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.compiled.jit import Indices, kernel


def find_peaks(
    values: Array,
    *,
    height: float = -np.inf,
    distance: int = 1,
    prominence: float | None = None,
    wlen: int | None = None,
) -> tuple[Indices, dict[str, np.ndarray]]:
    """Local maxima of at least this height, distance apart and prominence, sought within `wlen` points.

    With a `prominence`, the table has their "prominences", "left_bases" and "right_bases".
    """
    values = np.ascontiguousarray(values, float)
    steps = np.flatnonzero(values[1:] != values[:-1])
    rises = values[steps + 1] > values[steps]
    tops = np.flatnonzero(rises[:-1] & ~rises[1:])
    peaks = (steps[tops] + 1 + steps[tops + 1]) // 2  # the middle of a flat top
    peaks = peaks[values[peaks] >= height]
    if distance > 1:
        kept = np.ones(len(peaks), bool)
        for index in np.argsort(values[peaks])[::-1]:
            if kept[index]:
                kept &= (np.abs(peaks - peaks[index]) >= distance) | (peaks == peaks[index])
        peaks = peaks[kept]
    if prominence is None:
        return peaks, {}
    peaks = peaks[values[peaks] - values.min(initial=np.inf) >= prominence]  # saves the search for most
    left, right = _bases(values, peaks, len(values) if wlen is None else wlen // 2)
    found = {
        "prominences": values[peaks] - np.maximum(values[left], values[right]),
        "left_bases": left,
        "right_bases": right,
    }
    kept = found["prominences"] >= prominence
    return peaks[kept], {key: each[kept] for key, each in found.items()}


@kernel
def _bases(values: Array, peaks: Indices, reach: int) -> Indices:
    """On each side, the lowest point before a higher one."""
    bases = np.empty((2, len(peaks)), np.int64)
    for number in range(len(peaks)):
        for side in range(2):
            peak = at = lowest = peaks[number]
            while 0 <= at < len(values) and abs(at - peak) <= reach and values[at] <= values[peak]:
                lowest = at if values[at] < values[lowest] else lowest
                at += 2 * side - 1
            bases[side, number] = lowest
    return bases


def peak_widths(values: Array, peaks: ArrayLike, *, prominence_data: Sequence[np.ndarray]) -> Array:
    """Rows of the peaks' widths at half their prominence, that level, and where they cross it each side."""
    rows = []
    for peak, prominence, left, right in zip(np.ravel(peaks), *prominence_data, strict=True):
        level = values[peak] - prominence / 2
        low = peak - _fall(values[left : peak + 1][::-1], level)
        high = peak + _fall(values[peak : right + 1], level)
        rows.append((high - low, level, low, high))
    return np.reshape(rows, (-1, 4)).T


def _fall(flank: Array, level: float) -> float:
    """How many points from its top a flank comes down to a level that it reaches."""
    at = int((flank <= level).argmax())
    return at - (level - flank[at]) / (flank[at - 1] - flank[at]) if at else 0.0


def hilbert(values: Array) -> NDArray[np.complex128]:
    """The analytic signal: the values plus i times their Hilbert transform."""
    spectrum, count = fft(values), len(values)
    spectrum[1 : (count + 1) // 2] *= 2
    spectrum[count // 2 + 1 :] = 0
    return np.asarray(ifft(spectrum))


def even_spline(grid: Array, values: Array) -> Callable[[Array], Array]:
    """`CubicSpline` through values on an even, rising grid of four points or more."""
    # The curvatures, over 6. The not-a-knot ends fix the second and the last but one outright.
    bands = np.array([[1.0], [4.0], [1.0]]).repeat(len(values) - 2, axis=1)
    bands[1, [0, -1]], bands[0, 1], bands[2, -2] = 6, 0, 0
    bend = np.pad(solve_banded((1, 1), bands, np.diff(values, 2), check_finite=False), 1)
    bend[0], bend[-1] = 2 * bend[1] - bend[2], 2 * bend[-2] - bend[-3]

    def evaluate(points: Array) -> Array:
        place = (points - grid[0]) / (grid[-1] - grid[0]) * (len(grid) - 1)
        at = place.astype(int).clip(0, len(grid) - 2)
        t, s = place - at, 1 - (place - at)
        return np.asarray(
            s * values[at] + t * values[at + 1] + (s**3 - s) * bend[at] + (t**3 - t) * bend[at + 1]
        )

    return evaluate
