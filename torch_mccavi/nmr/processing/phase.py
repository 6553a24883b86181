"""Whether a spectrum is in absorption mode: upright, in phase, and not a magnitude.

Absorption lines only add to the baseline. Any dispersion in them digs below it, and so adds to the area
between the spectrum and its lower envelope (its morphological opening).
Each test compares that area with what another phase would give.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len
from scipy.ndimage import grey_opening

from torch_mccavi.nmr.data import Array, Spectrum
from torch_mccavi.nmr.fid.water import WIDE_WATER
from torch_mccavi.nmr.processing.trace import MAJOR_SHARE, STEP, STRONG_SDS, Trace, noise_sd
from torch_mccavi.nmr.signals import hilbert

_POOL = 2
"""Points of the trace that are averaged. Finer detail is the shimming's, and says nothing of the phase."""
_ENVELOPE_POINTS = round(0.4 / (_POOL * STEP))
"""0.4 ppm: wider than clusters of multiplets, and narrower than the baseline's rolls."""
_ANGLES = np.arange(-90, 91, 10)
_LEAST_GAIN = 1.15
"""How many times the area must shrink for another phase to be clearly better."""
_MAJORITY = 0.75
_MAGNITUDE_AREA = 0.95
_MAGNITUDE_DIPS = 0.15
"""The absorption under a magnitude has less area than it, and hardly dips below zero."""


def is_upside_down(trace: Trace) -> bool:
    """Whether most lines point down. Stretches vote, so that one large spoilt solvent peak cannot decide."""
    starts = np.arange(0, trace.sharp.size, _ENVELOPE_POINTS)
    up, down = np.maximum.reduceat(trace.sharp, starts), -np.minimum.reduceat(trace.sharp, starts)
    votes = np.sqrt(np.maximum(np.maximum(up, down) - STRONG_SDS * trace.sharp_noise, 0))
    return bool(votes[down > up].sum() > _MAJORITY * votes.sum())


def phase_error(trace: Trace, harmless: float = 0.0) -> float:
    """The mean error in degrees on the worse side of water, if another phase is clearly better; else 0.

    A side whose lines show no more than the `harmless` error counts as 0, which saves most of the time.
    """
    ppm, heights = _pooled(trace.ppm), _pooled(np.abs(trace.sharp))
    least = max(MAJOR_SHARE * heights.max(), STRONG_SDS * trace.sharp_noise)
    lines = _analytic(_pooled(trace.sharp))
    suspects = [
        (side, error)
        for side in (ppm < WIDE_WATER[0], ppm > WIDE_WATER[1])
        if heights[side].max(initial=0) > least
        and (error := float(abs(np.angle(lines[side] @ np.abs(lines[side]), deg=True)))) > harmless
    ]
    if not suspects:
        return 0.0
    turned = (_analytic(_pooled(trace.values)) * np.exp(1j * np.radians(_ANGLES))[:, None]).real
    above = _above_envelope(turned) * (_pooled(trace.usable) == 1)
    # Water out of phase can mislead the envelope, and bad shims the lines. Both must agree.
    return max(
        min(error, _best_rotation(ppm[side], above[:, side], heights[side] ** 2)) for side, error in suspects
    )


def _best_rotation(ppm: Array, above: Array, weights: Array) -> float:
    """The mean size of the best phase that is linear in ppm, in whole degrees. `above` has a row an angle."""
    starts = np.arange(0, ppm.size, _ENVELOPE_POINTS)
    areas, weights = np.add.reduceat(above, starts, axis=1), np.add.reduceat(weights, starts)
    # The first order is tried as the same angles, at the farthest block.
    lever = ppm[starts] - np.average(ppm[starts], weights=weights)
    lever /= np.abs(lever).max() or 1
    angles = (_ANGLES[:, None, None] + _ANGLES[:, None] * lever).reshape(-1, starts.size)
    rows = np.abs(angles[..., None] - _ANGLES).argmin(axis=-1)
    totals = areas[rows, np.arange(starts.size)].sum(axis=1)
    if areas[_ANGLES == 0].sum() <= _LEAST_GAIN * totals.min():
        return 0.0
    return float(np.average(np.abs(angles[totals.argmin()]), weights=weights).round())


def is_magnitude(spectrum: Spectrum, trace: Trace) -> bool:
    """Whether the spectrum is the modulus of a complex one.

    A spectrum whose real part is positive has minimum phase, so its modulus gives back its absorption. For
    any other positive curve, the same steps give lines with deep dips beside them.
    """
    if spectrum.intensity.min() < 0 or trace.sharp.max() < STRONG_SDS * trace.sharp_noise:
        return False
    # Water's tails belong to the modulus everywhere, so here water is not bridged.
    modulus = trace.values.copy()
    water = (trace.ppm > WIDE_WATER[0]) & (trace.ppm < WIDE_WATER[1])
    raw = np.interp(trace.ppm, spectrum.ppm, spectrum.intensity)
    water &= raw > 0
    modulus[water] = raw[water] * modulus[trace.usable].sum() / raw[trace.usable].sum()
    modulus = _pooled(modulus)
    modulus -= modulus.min()
    modulus += max(noise_sd(modulus), 1e-7 * modulus.max())  # so that it has a logarithm
    absorption = modulus * np.cos(_analytic(np.log(modulus)).imag)
    usable = _pooled(trace.usable) == 1
    before, after = _above_envelope(np.array([modulus, absorption]))[:, usable].sum(axis=1)
    dips = -np.minimum(absorption[usable], 0).sum() / modulus[usable].sum()
    return bool(after < _MAGNITUDE_AREA * before and dips < _MAGNITUDE_DIPS)


def _pooled(values: Array | NDArray[np.bool_]) -> Array:
    return values[: values.size // _POOL * _POOL].reshape(-1, _POOL) @ np.full(_POOL, 1 / _POOL)


def _above_envelope(rows: Array) -> Array:
    return rows - grey_opening(rows, (1, _ENVELOPE_POINTS))


def _analytic(values: Array) -> NDArray[np.complex128]:
    """The values plus i times their Hilbert transform. The ends are led together, so that neither rings."""
    before = 2 * _ENVELOPE_POINTS
    after = next_fast_len(values.size + 2 * before) - values.size - before
    padded = np.pad(values, (before, after), "linear_ramp", end_values=(values[0] + values[-1]) / 2)
    return hilbert(padded)[before : before + values.size]
