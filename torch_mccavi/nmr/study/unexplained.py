"""The peaks of one spectrum that its listed compounds leave unexplained, and how lines make multiplets."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from torch_mccavi.nmr.data import Array, Spectrum
from torch_mccavi.nmr.regions import WATER
from torch_mccavi.nmr.results import SpectrumFit

SEARCHED = (0.3, 10.0)
"""In ppm: from above the standard and its satellites to below ERETIC."""
STEP_HZ = 0.3
LARGEST_COUPLING_HZ = 18.0
SAME_LINE_HZ = 0.9
_BASELINE_HZ = 50.0
"""What is broader than this counts as baseline."""
_SMOOTHING_HZ = 0.45
_MISFIT = 0.15
"""The share of a fitted peak's height that an imperfect template may leave beside it."""
_MISFIT_REACH_HZ = 2.0
_LEAST_SDS = 6.0
_STEEPEST_ROOF = 4.0
"""How much taller an outer line may be than its mirror image."""


def beyond_regions(spectrum: Spectrum, shift: float, fit: SpectrumFit) -> tuple[np.ndarray, np.ndarray]:
    """The aligned ppm and the intensity of the points that were not fitted, apart from water."""
    ppm = spectrum.ppm + shift
    nearest = np.interp(fit.ppm, ppm, np.arange(len(ppm))).round().astype(int)
    wanted = (ppm > SEARCHED[0]) & (ppm < SEARCHED[1]) & ((ppm < WATER[0]) | (ppm > WATER[1]))
    wanted[nearest] = False
    return ppm[wanted].astype(np.float32), spectrum.intensity[wanted]


@dataclass(frozen=True, eq=False)
class Unexplained:
    """On the study's common axis. Both are 0 where the spectrum has no points."""

    peaks: Array
    """The data less the listed compounds and the baseline."""
    threshold: Array
    """The height that neither noise nor a listed compound's misfit reaches."""


def common_axis(mhz: float) -> Array:
    return np.arange(*SEARCHED, STEP_HZ / mhz)


def points(hz: float) -> int:
    return round(hz / STEP_HZ)


def unexplained(fit: SpectrumFit, outside: tuple[Array, Array] | None, axis: Array) -> Unexplained:
    ppm, rest = fit.ppm, fit.data - fit.metabolite_fit
    if outside is not None:
        order = np.argsort(ppm := np.concatenate([ppm, outside[0]]), kind="stable")
        ppm, rest = ppm[order], np.concatenate([rest, outside[1]])[order]
    steps, after = np.diff(ppm), ppm.searchsorted(axis)
    covered = np.r_[False, steps < 4 * np.median(steps), False][after]
    listed = np.interp(axis, fit.ppm, fit.metabolite_fit, left=0, right=0)
    smooth = ndimage.gaussian_filter1d(np.interp(axis, ppm, rest), _SMOOTHING_HZ / STEP_HZ)
    # A template that overshoots leaves a dip, which must not pull the baseline down.
    floor = smooth + _MISFIT * listed
    baseline = ndimage.grey_opening(ndimage.uniform_filter1d(floor, points(3.0)), points(_BASELINE_HZ))
    baseline = ndimage.uniform_filter1d(baseline, points(_BASELINE_HZ / 2))
    misfit = _MISFIT * ndimage.maximum_filter1d(listed, 2 * points(_MISFIT_REACH_HZ) + 1)
    return Unexplained(covered * (smooth - baseline).clip(0), covered * (_LEAST_SDS * fit.noise_sd + misfit))


def symmetric_with_tallest(hz: Array, heights: Array) -> list[int]:
    """The most intense set of these rising lines that holds the tallest, and could be one multiplet."""
    tallest = int(heights.argmax())
    ratios = np.maximum(heights[:, None] / heights, heights / heights[:, None])
    best = [tallest]
    for other in np.flatnonzero((ratios[tallest] < 2) & (np.abs(hz - hz[tallest]) <= LARGEST_COUPLING_HZ)):
        mirrored = np.abs(hz[:, None] + hz - hz[tallest] - hz[other]) < SAME_LINE_HZ
        lines = np.flatnonzero((mirrored & (ratios < _STEEPEST_ROOF)).any(axis=1))
        runs = np.split(lines, np.flatnonzero(np.diff(hz[lines]) > LARGEST_COUPLING_HZ) + 1)
        own = next(run for run in runs if tallest in run)
        if heights[own].sum() > heights[best].sum():
            best = own.tolist()
    return best


def pattern_of(hz: Array, heights: Array) -> tuple[str, tuple[float, ...]]:
    """The multiplicity of these rising lines (s, d, t, q, dd or m), and its couplings in Hz."""
    gaps = np.diff(hz)
    if len(hz) == 1:
        return "s", ()
    if len(hz) > 4 or np.abs(gaps - gaps[::-1]).max() > SAME_LINE_HZ:
        return "m", ()
    if len(hz) == 2:
        return "d", (float(gaps[0]),)
    inner = heights[1:-1].mean() / heights[[0, -1]].mean()
    if np.ptp(gaps) < SAME_LINE_HZ and inner > len(hz) / 2 - 0.2:  # ideally 2 in a triplet, 3 in a quartet
        return "tq"[len(hz) - 3], (float(gaps.mean()),)
    if len(hz) == 4 and 2 / 3 < inner < 3 / 2:
        return "dd", (float(hz[2:].mean() - hz[:2].mean()), float(gaps[[0, 2]].mean()))
    return "m", ()
