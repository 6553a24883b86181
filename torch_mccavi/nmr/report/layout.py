"""What to show of a fit, and in which order. The page and the matplotlib figures share it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.results import Concentration, MultipletFit, SpectrumFit

Indices = NDArray[np.intp]

GAP_STEPS = 4
"""Points further apart than this many usual steps lie in different regions."""
VISIBLE_SHARE = 0.05
MARGIN_PPM = 0.012


def region_starts(ppm: Array) -> Indices:
    """The index of the first point of every region but the first."""
    steps = np.diff(ppm)
    if not len(steps):
        return np.empty(0, np.intp)
    usual = np.partition(steps, (len(steps) - 1) // 2)[(len(steps) - 1) // 2]
    return np.flatnonzero(steps > GAP_STEPS * usual) + 1


def largest_first(concentrations: Sequence[Concentration]) -> list[int]:
    """Indices of the detected metabolites by falling amount, then the undetected, then the unmeasured."""

    def rank(index: int) -> tuple[int, float]:
        result = concentrations[index]
        if math.isnan(result.mean):
            return 2, 0.0
        return (0, -result.mean) if result.detected else (1, -result.upper)

    return sorted(range(len(concentrations)), key=rank)


def line_width(fit: SpectrumFit) -> float:
    """The median over the multiplets of detected compounds, in Hz. NaN if there is none."""
    detected = {each.metabolite for each in fit.concentrations if each.detected}
    widths = [each.width_hz for each in fit.multiplets if each.metabolite in detected]
    return float(np.median(widths)) if widths else math.nan


@dataclass(frozen=True, eq=False)
class CloseUp:
    """The frame around one multiplet."""

    multiplet: MultipletFit
    low_ppm: float
    high_ppm: float
    bottom: float
    top: float
    baseline: float
    """The level that the metabolite's curve is drawn on, so that a small peak on a hump stays visible."""


def metabolite_curve(fit: SpectrumFit, name: str) -> Array:
    """One metabolite's fitted signal at every point."""
    total = np.zeros(len(fit.ppm))
    for multiplet in fit.multiplets:
        if multiplet.metabolite == name:
            total[multiplet.first_point : multiplet.first_point + len(multiplet.curve)] += multiplet.curve
    return total


def _visible_range(ppm: Array, multiplet: MultipletFit) -> tuple[float, float]:
    curve = multiplet.curve
    if not (len(curve) and (peak := curve.max()) > 0):
        return multiplet.fitted_ppm - MARGIN_PPM, multiplet.fitted_ppm + MARGIN_PPM
    visible = (curve >= VISIBLE_SHARE * peak).nonzero()[0] + multiplet.first_point
    return float(ppm[visible[0]]), float(ppm[visible[-1]])


def _frame(fit: SpectrumFit, multiplet: MultipletFit, own: Array) -> CloseUp:
    first, last = _visible_range(fit.ppm, multiplet)
    margin = max(MARGIN_PPM, 0.25 * (last - first))
    low = min(first - margin, multiplet.expected_ppm - MARGIN_PPM / 2)
    high = max(last + margin, multiplet.expected_ppm + MARGIN_PPM / 2)
    start, core_start, core_end, end = fit.ppm.searchsorted((low, first, last, high)).tolist()
    if start == end:
        return CloseUp(multiplet, low, high, 0.0, 1.0, 0.0)
    data, curve = fit.data[start:end], own[start:end]
    rest = fit.metabolite_fit[start:end] + fit.wavelet_fit[start:end] - curve
    lowest = float(data.min())
    baseline = max(float(rest.min()), min(lowest, 0.0))
    bottom = min(lowest, baseline)
    core = fit.data[min(core_start, end - 1) : core_end + 1]
    needed = max(float(core.max()), baseline + float(curve.max())) - bottom
    # A tall neighbour is cut off, or it would flatten the multiplet.
    height = max(needed, min(float(data.max()) - bottom, 2 * needed), 6 * fit.noise_sd) or 1.0
    return CloseUp(multiplet, low, high, bottom - 0.04 * height, bottom + 1.06 * height, baseline)


def close_ups(fit: SpectrumFit, name: str) -> list[CloseUp]:
    """The frames of one metabolite's multiplets, by falling ppm."""
    own = metabolite_curve(fit, name)
    multiplets = [multiplet for multiplet in fit.multiplets if multiplet.metabolite == name]
    return [_frame(fit, multiplet, own) for multiplet in sorted(multiplets, key=lambda m: -m.fitted_ppm)]
