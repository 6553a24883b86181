"""A spectrum on a common even grid, with the few measures that aligning and checking share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array, Region, Spectrum
from torch_mccavi.nmr.fid.baseline import NOISE_BLOCK, NOISE_SDS
from torch_mccavi.nmr.fid.transform import QUIET_SHARE
from torch_mccavi.nmr.fid.water import HALF_WIDTH_PPM, WIDE_WATER
from torch_mccavi.nmr.model.setup.satellites import COUPLING_HZ, ISOTOPE_SHIFT_PPM, LEEWAY_HZ, SHARE
from torch_mccavi.nmr.processing.loops import smooth
from torch_mccavi.nmr.regions import BLANK_RUN, WATER
from torch_mccavi.nmr.signals import find_peaks, peak_widths

STEP = 0.0005
"""In ppm: under half the width of a sharp line at any field."""
STRONG_SDS = 15.0
"""A peak that is this many sds of the noise tall shows its shape."""
MAJOR_SHARE = 0.03
"""A line is major if it is at least this share of the `Trace.ceiling`."""

_RANGE = (-0.7, 10.3)
_FEWEST_POINTS = 200
_LOWEST_MHZ = 40.0
"""Below it a multiplet would span much of the trace."""
_WIDTH_PEAKS, _WIDTH_PROMINENCE, _WIDTH_QUANTILE = 20, 0.01, 0.25
"""The narrower of the tall peaks are single lines. The rest overlap, or hide small couplings."""
_WIDTH_LIMITS_HZ = (0.8, 6.0)
_USUAL_RANK, _DOMINANT = 30, 30.0
"""A line dominates if it is this many times as tall as the line of this rank, as ethanol does in wine."""
_SHARPENING = 0.6
"""The sd of the filter that picks lines out, in line widths."""


@dataclass(frozen=True, eq=False)
class Trace:
    ppm: Array
    """Rises by `STEP`."""
    values: Array
    """On a scale of about 1, and bridged by straight lines where they are not `usable`."""
    usable: NDArray[np.bool_]
    """False in the water region, and where the spectrum has no data."""
    mhz: float

    @property
    def step_hz(self) -> float:
        return STEP * self.mhz

    @cached_property
    def width_hz(self) -> float:
        """The full width at half height of the spectrum's sharp lines."""
        reach = round(4 * _WIDTH_LIMITS_HZ[1] / self.step_hz) + 2
        least = _WIDTH_PROMINENCE * np.ptp(self.values)
        peaks, found = find_peaks(self.values, prominence=least, wlen=2 * reach + 1)
        if not peaks.size:
            return _WIDTH_LIMITS_HZ[0]
        tallest = np.argsort(found["prominences"])[-_WIDTH_PEAKS:]
        bases = tuple(found[key][tallest] for key in ("prominences", "left_bases", "right_bases"))
        widths = peak_widths(self.values, peaks[tallest], prominence_data=bases)[0] * self.step_hz
        return float(np.clip(np.quantile(widths, _WIDTH_QUANTILE), *_WIDTH_LIMITS_HZ))

    def broadened(self, hz: float) -> "Trace":
        """Smoothed by a Gaussian of this full width at half height."""
        kernel = gaussian(hz / np.sqrt(8 * np.log(2)) / self.step_hz)
        return replace(self, values=smooth(self.values, kernel))

    def without_satellites(self) -> "Trace":
        """With the ¹³C satellites of dominant lines cut out, since they would pass for minor compounds."""
        usual = self.ceiling / _DOMINANT
        dominant = self.ppm[self.peaks[SHARE * self.sharp[self.peaks] > usual / 2]]
        if not dominant.size:
            return self
        apart = np.interp(dominant, *COUPLING_HZ) / 2 / self.mhz
        places = np.concatenate([dominant - apart, dominant + apart]) + ISOTOPE_SHIFT_PPM
        usable = self.usable & (
            np.abs(self.ppm[:, None] - places) * self.mhz > LEEWAY_HZ + self.width_hz
        ).all(axis=1)
        return replace(self, usable=usable)

    def sharpen(self, values: Array) -> Array:
        """Filter with a Ricker wavelet, which keeps the lines, and drops baselines and humps."""
        return smooth(values, self._filter)

    @cached_property
    def _filter(self) -> Array:
        return np.convolve(gaussian(max(_SHARPENING * self.width_hz / self.step_hz, 1)), [-1, 2, -1])

    @cached_property
    def sharp(self) -> Array:
        return self.sharpen(self.values) * self.usable

    @cached_property
    def sharp_noise(self) -> float:
        return noise_sd(self.sharp[self.usable], max(NOISE_BLOCK, 3 * self._filter.size))

    @cached_property
    def peaks(self) -> NDArray[np.intp]:
        """The lines that stand well above the noise, tallest first."""
        found = find_peaks(self.sharp, height=2 * NOISE_SDS * self.sharp_noise)[0]
        return found[np.argsort(-self.sharp[found])]

    @cached_property
    def ceiling(self) -> float:
        """The height against which a line is faint: the tallest one's, unless that dominates."""
        if self.peaks.size <= _USUAL_RANK:
            return self.tallest
        return min(self.tallest, _DOMINANT * float(self.sharp[self.peaks[_USUAL_RANK]]))

    @cached_property
    def tallest(self) -> float:
        return max(float(np.abs(self.sharp).max()), 1e-12)


def gaussian(sd: float) -> Array:
    """Weights that add up to 1, out to four sds."""
    weights = np.exp(-0.5 * (np.arange(-int(4 * sd) - 1, int(4 * sd) + 2) / sd) ** 2)
    return weights / weights.sum()


def make_trace(spectrum: Spectrum, *, water: Region | None = WIDE_WATER) -> Trace | None:
    """None if too little of the spectrum lies where metabolites have peaks, or the field is too low."""
    ppm, intensity = spectrum.ppm, spectrum.intensity
    edges = np.arange(max(ppm[0], _RANGE[0]), min(ppm[-1], _RANGE[1]), STEP)
    if edges.size < _FEWEST_POINTS or spectrum.mhz < _LOWEST_MHZ or not intensity.any():
        return None
    grid, scaled = edges[:-1] + STEP / 2, intensity / np.abs(intensity).max()
    spacing = float(np.median(np.diff(ppm)))
    values = means(ppm, scaled, edges) if spacing < STEP else np.interp(grid, ppm, scaled)
    usable = has_data(spectrum, grid, spacing)
    if water:
        usable &= (grid < water[0]) | (grid > water[1])
    if usable.sum() < _FEWEST_POINTS or np.ptp(values[usable]) < 1e-9:
        return None
    values[~usable] = np.interp(grid[~usable], grid[usable], values[usable])
    return Trace(grid, values / np.abs(values).max(), usable, spectrum.mhz)


def has_data(spectrum: Spectrum, grid: Array, spacing: float) -> NDArray[np.bool_]:
    """False beyond the spectrum's ends, and in long gaps or runs of zeros. `spacing` is its usual step."""
    measured = np.concatenate([[-np.inf], spectrum.ppm[spectrum.intensity != 0], [np.inf]])
    found = np.ones(grid.size, bool)
    for gap in np.flatnonzero(np.diff(measured) > BLANK_RUN * spacing):
        found[slice(*np.searchsorted(grid, measured[gap : gap + 2], "right"))] = False
    return found


def water_of(spectrum: Spectrum) -> Region:
    """What to leave out in an acid sample, where water lies higher and tartrate just below it."""
    low, high = WATER
    near = (spectrum.ppm > low) & (spectrum.ppm < high)
    if not spectrum.intensity[near].any():
        return WATER
    peak = float(spectrum.ppm[near][np.abs(spectrum.intensity[near]).argmax()])
    return round(max(low, peak - HALF_WIDTH_PPM), 3), high


def means(ppm: Array, intensity: Array, edges: Array) -> Array:
    """The mean intensity between each edge and the next."""
    first, last = np.searchsorted(ppm, edges[[0, -1]])
    ppm, intensity = (each[max(first - 1, 0) : last + 1] for each in (ppm, intensity))
    integral = np.concatenate([[0], np.cumsum(np.diff(ppm) * (intensity[1:] + intensity[:-1]))])
    return np.diff(np.interp(edges, ppm, integral)) / (2 * np.diff(edges))


def noise_sd(values: Array, length: int = NOISE_BLOCK) -> float:
    """The spread about a straight line in the quieter stretches."""
    length, size = min(length, values.size), float(np.abs(values).max()) or 1.0
    blocks = values[: values.size // length * length].reshape(-1, length) / size
    line = np.linalg.qr(np.vander(np.arange(length), 2))[0]
    spread = np.linalg.norm(blocks - blocks @ line @ line.T, axis=1) / np.sqrt(length)
    return size * float(np.quantile(spread[spread > 0], QUIET_SHARE)) if spread.any() else 0.0


def cut(values: np.ndarray, first: int, count: int) -> np.ndarray:
    """A stretch of the values, with zeros beyond their ends."""
    if 0 <= first <= values.size - count:
        return values[first : first + count]
    piece = np.zeros(count, values.dtype)
    low, high = max(first, 0), min(first + count, values.size)
    if low < high:
        piece[low - first : high - first] = values[low:high]
    return piece
