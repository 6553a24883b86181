"""How often the spectrum's unknown peaks would pass for a multiplet."""

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.setup.grid import Axis
from torch_mccavi.nmr.model.setup.lines import Lines

NEIGHBOURHOOD_HZ, DISTANT_WEIGHT = 200.0, 0.1
"""Peaks count in full about this near, and a little anywhere, since the tall ones are few."""
TALL_ENOUGH = 0.8
"""A peak of this share of a multiplet's height would be taken for it."""
PAIRING_CHANCE = 0.2
"""That an unknown line has a partner of the right height at the right distance."""
MOST_PARTNERS = 3
"""Further lines add little: unknown multiplets have the usual couplings too."""
FILTER_REACH, EXPOSURE_STRIDE = 12, 16


def find_peaks(
    residual: Array, measured: NDArray[np.bool_], half_width_points: float
) -> tuple[NDArray[np.int64], Array]:
    """The residual's sharp maxima, tallest first: the points, and the height of the line that makes each."""
    line = 1 / (1 + (np.arange(-FILTER_REACH, FILTER_REACH + 1) / half_width_points) ** 2)
    sharpen = -np.diff(line, 2)
    sharpen -= sharpen.mean()
    height = np.convolve(residual, sharpen, "same") / (sharpen @ line[1:-1])
    top = (height > np.roll(height, 1)) & (height >= np.roll(height, -1)) & (height > 0) & measured
    order = np.argsort(-height[top])
    return np.flatnonzero(top)[order], height[top][order]


class LookAlikes:
    """Counts the unknown peaks around each multiplet."""

    def __init__(
        self,
        residual: Array,
        axis: Axis,
        spacing_hz: float,
        half_width_hz: float,
        hz: Array,
        lines: list[Lines],
    ) -> None:
        def nearness(others: Array) -> Array:
            return 1 / (1 + ((others - hz[:, None]) / NEIGHBOURHOOD_HZ) ** 2) + DISTANT_WEIGHT

        points, self._heights = find_peaks(residual, axis.measured, half_width_hz / spacing_hz)
        self._counts = np.pad(nearness(axis.hz[points]).cumsum(axis=1), ((0, 0), (1, 0)))
        exposure = (
            nearness(axis.hz[axis.measured][::EXPOSURE_STRIDE]).sum(axis=1) * EXPOSURE_STRIDE * spacing_hz
        )
        major = np.array([len(each.major()) for each in lines])
        partners, self._own_peaks = (
            np.minimum(major - 1, MOST_PARTNERS),
            major[:, None] * (1 + DISTANT_WEIGHT),
        )
        self._rate = (PAIRING_CHANCE**partners / exposure)[:, None]

    def density(self, heights: Array, *, unfitted: bool = False) -> Array:
        """Per Hz, of unknown patterns like each multiplet's and as tall as each of its `heights`, (U, K).

        The peaks that an `unfitted` multiplet would take are still in the residual, and do not count.
        """
        wanted = TALL_ENOUGH * heights
        seen = np.take_along_axis(self._counts, np.searchsorted(-self._heights, -wanted), axis=1)
        seen = (seen - unfitted * self._own_peaks).clip(0)
        # Beyond the tallest unknown peak seen, their number is taken to fall in proportion to their height.
        unseen = 0.5 / np.maximum(wanted / self._heights.max(initial=1e-300), 1)
        return (seen + unseen) * self._rate
