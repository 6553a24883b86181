"""How often the spectrum's unknown peaks would pass for a multiplet."""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.setup.grid import Axis
from torch_mccavi.nmr.model.setup.lines import Lines

NEIGHBOURHOOD_HZ, DISTANT_WEIGHT = 200.0, 0.1
"""Peaks count in full about this near, and a little anywhere, since the tall ones are few."""
TALL_ENOUGH = 0.8
PAIRING_CHANCE = 0.2
"""That an unknown line has a partner of the right height at the right distance."""
MAJOR_LINE, MOST_PARTNERS = 0.3, 3
"""Lines count as partners down to this share of the largest, and only so many."""
FILTER_REACH, EXPOSURE_STRIDE = 12, 16


def find_peaks(residual: Array, axis: Axis, half_width_points: float) -> tuple[Array, Array]:
    """The residual's sharp maxima, tallest first: their Hz, and the height of the line that makes each."""
    line = 1 / (1 + (np.arange(-FILTER_REACH, FILTER_REACH + 1) / half_width_points) ** 2)
    sharpen = -np.diff(line, 2)
    sharpen -= sharpen.mean()
    height = np.convolve(residual, sharpen, "same") / (sharpen @ line[1:-1])
    top = (height > np.roll(height, 1)) & (height >= np.roll(height, -1)) & (height > 0) & axis.measured
    order = np.argsort(-height[top])
    return axis.hz[top][order], height[top][order]


def major_lines(lines: Lines) -> Array:
    return lines.offsets_hz[lines.areas > MAJOR_LINE * lines.areas.max()]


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

        peak_hz, self._heights = find_peaks(residual, axis, half_width_hz / spacing_hz)
        self._counts = np.pad(nearness(peak_hz).cumsum(axis=1), ((0, 0), (1, 0)))
        exposure = (
            nearness(axis.hz[axis.measured][::EXPOSURE_STRIDE]).sum(axis=1) * EXPOSURE_STRIDE * spacing_hz
        )
        partners = np.minimum([len(major_lines(each)) - 1 for each in lines], MOST_PARTNERS)
        self._rate = (PAIRING_CHANCE**partners / exposure)[:, None]

    def density(self, heights: Array) -> Array:
        """Per Hz, of unknown patterns like each multiplet's and as tall as each of its `heights`, (U, K)."""
        wanted = TALL_ENOUGH * heights
        seen = np.take_along_axis(self._counts, np.searchsorted(-self._heights, -wanted), axis=1)
        # Beyond the tallest unknown peak seen, their number is taken to fall in proportion to their height.
        unseen = 0.5 / np.maximum(wanted / self._heights.max(initial=1e-300), 1)
        return (seen + unseen) * self._rate
