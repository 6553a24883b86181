"""Zero- and first-order phase, in two stages.

The phases of the sharp peaks give a start that water, lipids and the baseline cannot disturb, but that a
poor shim can move by tens of degrees. The gaps between the peaks then settle it: dispersion falls off as
1 / distance and absorption as its square, so only at the right phase do the gaps lie on a smooth curve.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.fid.baseline import BIN_PPM, NOISE_SDS, Binned, Smoother
from torch_mccavi.nmr.fid.data import ComplexArray
from torch_mccavi.nmr.fid.water import Water

USUAL_WIDTH_HZ = 1.5
"""Of a sharp line, at half height."""

_MOST_TURNS = 3
"""Of first-order phase: each is a point of unrecorded delay."""
_COHERENCE_PER_TURN = 0.08
"""What a turn of first-order phase must gain. A few peaks agree by chance at some steep slope."""
_STIFFNESSES_PPM = (0.35, 0.8, 2.0)
"""Each kind of spectrum misleads one of these by a few degrees, and seldom two, so their median is taken."""
_DAMPING = 10.0
"""A ridge on each Gauss-Newton step, which holds the first order if all the signal lies in one place."""
_MOST_DEGREES = 10
"""By which two estimates may differ at the peaks. On well-phased real spectra they differ by up to 5."""
_LEAST_COHERENCE = 0.45
"""The real part of the mean of the peaks' phasors, which overlap and lopsided lines lower."""


@dataclass(frozen=True)
class Phase:
    zero_order: float
    """Radians at the carrier."""
    first_order: float
    """Radians across the spectral width."""
    doubt: str = ""

    def remove_from(self, spectrum: ComplexArray, frequency: Array) -> ComplexArray:
        return spectrum * np.exp(-1j * (self.zero_order + self.first_order * frequency))


@dataclass(frozen=True, eq=False)
class _Peaks:
    frequency: Array
    phasors: ComplexArray
    """Each peak's phase, at a length that is its weight. The weights sum to 1."""

    def degrees_between(self, one: Phase, other: Phase) -> float:
        """The root mean square over the peaks."""
        turn = one.zero_order - other.zero_order + (one.first_order - other.first_order) * self.frequency
        return float(np.degrees(np.sqrt(np.angle(np.exp(1j * turn)) ** 2 @ np.abs(self.phasors))))


def find_phase(ppm: Array, spectrum: ComplexArray, mhz: float, water: Water | None) -> Phase:
    fine, binned = (Binned.of(ppm, spectrum, water, width) for width in (USUAL_WIDTH_HZ / mhz, BIN_PPM))
    peaks = _find_peaks(fine, mhz)
    if peaks is None:
        tallest = binned.values[binned.usable][np.abs(binned.values[binned.usable]).argmax()]
        return Phase(float(np.angle(tallest)), 0.0, "no sharp peak stands above the noise")
    return _refine(binned, peaks, _start(peaks))


def check_phase(ppm: Array, spectrum: ComplexArray, mhz: float, water: Water | None, given: Phase) -> Phase:
    """A phase that was given, with a doubt if the spectrum clearly calls for another."""
    found = find_phase(ppm, spectrum, mhz, water)
    peaks = _find_peaks(Binned.of(ppm, spectrum, water, USUAL_WIDTH_HZ / mhz), mhz)
    if peaks is None or found.doubt or (apart := peaks.degrees_between(given, found)) <= _MOST_DEGREES:
        return given
    return replace(given, doubt=f"the phase given is about {apart:.0f}° from the one found automatically")


def _find_peaks(binned: Binned, mhz: float) -> _Peaks | None:
    scale = max(USUAL_WIDTH_HZ / mhz / binned.step_ppm, 1)
    curvature = -gaussian_filter1d(binned.values, scale, order=2, truncate=6)
    height = np.abs(curvature)
    noise_sd = np.sqrt(3 / (8 * np.sqrt(np.pi) * scale**5))  # what this filter leaves of unit noise
    is_top = height == maximum_filter1d(height, 2 * round(3 * scale) + 1)
    tops = np.flatnonzero(is_top & binned.usable & (height > 2 * NOISE_SDS * noise_sd))
    if not tops.size:
        return None
    # The logarithm keeps a few tall peaks from outvoting the rest.
    weights = np.log(height[tops] / (NOISE_SDS * noise_sd)) ** 2
    # The phase turns quickly across a peak, and evenly, so its mean does not depend on where the bins fall.
    phases = np.angle(gaussian_filter1d(curvature * height**2, scale)[tops])
    return _Peaks(binned.frequency[tops], weights / weights.sum() * np.exp(1j * phases))


def _start(peaks: _Peaks) -> Phase:
    """The straight line that best passes through the peaks' phases."""
    slopes = np.radians(np.arange(-360 * _MOST_TURNS, 360 * _MOST_TURNS + 1, _MOST_DEGREES))
    # For each slope, the zero order is the angle of this mean, and the peaks' coherence its length.
    means = np.exp(-1j * np.outer(slopes, peaks.frequency)) @ peaks.phasors
    best = (np.abs(means) - _COHERENCE_PER_TURN * np.abs(slopes) / (2 * np.pi)).argmax()
    return Phase(np.angle(means[best]), slopes[best])


def _refine(binned: Binned, peaks: _Peaks, start: Phase) -> Phase:
    centre = float(np.abs(peaks.phasors) @ peaks.frequency)
    estimates = []
    for stiffness in _STIFFNESSES_PPM:
        start = _fit_with_baseline(binned, Smoother(binned, stiffness), start, centre)
        estimates.append(start)
    slope = float(np.median([each.first_order for each in estimates]))
    at_centre = float(np.median([each.zero_order + each.first_order * centre for each in estimates]))
    phase = Phase(at_centre - slope * centre, slope)
    if phase.remove_from(peaks.phasors, peaks.frequency).sum().real < _LEAST_COHERENCE:
        return replace(phase, doubt="the peaks do not agree on one phase")
    if (spread := max(peaks.degrees_between(phase, each) for each in estimates)) > _MOST_DEGREES:
        return replace(phase, doubt=f"the phase is uncertain by about {spread:.0f}°")
    return phase


def _fit_with_baseline(binned: Binned, smoother: Smoother, phase: Phase, centre: float) -> Phase:
    """Fit the phase and the baseline together. A small phase error adds a multiple of the imaginary part."""
    weights, offset = binned.usable.astype(float), binned.frequency - centre
    damping = np.r_[_DAMPING, _DAMPING, np.zeros(binned.tails.shape[1])]
    for tolerance in binned.tolerances():
        phased = phase.remove_from(binned.values, binned.frequency)
        columns = np.column_stack([phased.real, -phased.imag, -phased.imag * offset, binned.tails])
        step, residual = smoother.regress(columns, weights, damping)
        # The linearisation holds only for small angles.
        zero, first = step[:2] / max(1, np.abs(step[:2]).max() / np.radians(_MOST_DEGREES))
        phase = Phase(phase.zero_order + zero - first * centre, phase.first_order + first)
        weights = binned.weights(residual, tolerance)
    return phase
