"""How easily the spectrum's unknown peaks could pass for a multiplet."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.setup.lines import Lines

NEIGHBOURHOOD_HZ = 200.0
DISTANT_WEIGHT = 0.2
TALL_ENOUGH = 0.8
PAIRING_CHANCE = 0.25
"""That an unknown line has a partner of the right height at the right distance."""


@dataclass(frozen=True, eq=False)
class UnknownPeaks:
    hz: Array
    area: Array
    measured_hz: Array
    spacing_hz: float


def find_unknown_peaks(
    residual: Array, hz: Array, measured: NDArray[np.bool_], spacing_hz: float, half_width: float
) -> UnknownPeaks:
    """The residual's sharp maxima, each with the area of the line that would make it."""
    line = half_width / np.pi / (half_width**2 + (spacing_hz * np.arange(-12, 13)) ** 2)
    sharpen = -np.diff(line, 2)
    sharpen -= sharpen.mean()
    area = np.convolve(residual, sharpen, "same") / (sharpen @ line[1:-1])
    top = (area > np.roll(area, 1)) & (area >= np.roll(area, -1)) & measured
    return UnknownPeaks(hz[top], area[top], hz[measured], spacing_hz)


def chance_of_match(
    peaks: UnknownPeaks, lines: Lines, amplitude: float, position_hz: float, reach_hz: float
) -> float:
    """The probability of unknown peaks as tall as this multiplet's within `reach_hz` of its position."""

    def nearness(hz: Array) -> Array:
        return 1 / (1 + ((hz - position_hz) / NEIGHBOURHOOD_HZ) ** 2) + DISTANT_WEIGHT

    height = TALL_ENOUGH * amplitude * lines.areas.max()
    # Beyond the tallest unknown peak seen, their number is taken to fall in proportion to their height.
    unseen = 0.5 / max(height / max(peaks.area.max(initial=0), 1e-300), 1)
    count = nearness(peaks.hz[peaks.area >= height]).sum() + unseen
    density = count / (nearness(peaks.measured_hz).sum() * peaks.spacing_hz)
    others = min(int((lines.areas > 0.3 * lines.areas.max()).sum()) - 1, 2)
    return float(-np.expm1(-2 * reach_hz * density * PAIRING_CHANCE**others))
