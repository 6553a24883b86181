"""From the time domain to a complex spectrum: digital filter, apodisation and zero filling."""

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.fid.data import ComplexArray, Fid

_LONGEST_DELAY = 256
"""Points. Digital filters delay a signal by 10 to 100."""
_PREDICTION_POINTS = 2_048
QUIET_SHARE = 0.25
"""At least this share of a FID, or of a spectrum, is taken to be free of signal."""


def bruker_group_delay(
    mode: float | None, recorded: float | None, firmware: float | None, decimation: float | None
) -> float | None:
    """From DIGMOD, GRPDLY, DSPFVS and DECIM. Older consoles do not record the delay, so it is looked up."""
    if recorded is not None and recorded > 0:
        return recorded
    if mode == 0 or decimation == 1:
        return 0.0
    from nmrglue.fileio.bruker import bruker_dsp_table  # slow to import, and seldom needed

    delay: float | None = bruker_dsp_table.get(firmware, {}).get(decimation)
    return delay


def estimate_group_delay(signal: ComplexArray) -> float:
    """Where the signal sets in, to within a point or so. First-order phasing takes up the rest."""
    start = np.abs(signal[:_LONGEST_DELAY])
    onset = int(np.argmax(start > start.max() / 3))
    return float(onset) if onset > 2 else 0.0


def with_start_predicted(signal: ComplexArray, count: int) -> ComplexArray:
    """Put `count` points before the first, by backward linear prediction."""
    known = signal[:_PREDICTION_POINTS]
    order = known.size // 8
    windows = np.lib.stride_tricks.sliding_window_view(known, order + 1)
    weights = np.linalg.lstsq(windows[:, 1:], windows[:, 0])[0]
    start = known[:order]
    for _ in range(count):
        start = np.r_[start[:order] @ weights, start]
    return np.r_[start[:count], signal[:-count]]


def spectrum_size(points: int, zero_filling: int) -> int:
    return 1 << (int(points * zero_filling) - 1).bit_length()


def frequencies(size: int) -> Array:
    """Each point's distance from the carrier, as a share of the spectral width."""
    return np.arange(size) / size - 0.5


def fourier_transform(fid: Fid, group_delay: float, line_broadening: float, size: int) -> ComplexArray:
    """The spectrum in order of rising ppm."""
    seconds = np.maximum(np.arange(fid.signal.size) - group_delay, 0) / fid.width_hz
    signal = fid.signal.copy()
    if group_delay == 0:
        # The receiver's offset would be a peak at the carrier.
        signal -= signal[int((1 - QUIET_SHARE) * signal.size) :].mean()
        signal[0] /= 2  # the trapezoid rule; a digital filter has already rounded off the start
    spectrum = np.fft.fftshift(np.fft.fft(signal * np.exp(-np.pi * line_broadening * seconds), size))
    # As a phase ramp the delay need not be whole points, and the filter's lead-in keeps its place.
    return spectrum * np.exp(2j * np.pi * group_delay * frequencies(size))
