"""The working axis of one spectrum: its regions joined into one evenly spaced, periodic signal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import grey_opening

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Region, Spectrum
from torch_mccavi.nmr.fid.baseline import LEAST_NOISE
from torch_mccavi.nmr.fid.phasing import USUAL_WIDTH_HZ
from torch_mccavi.nmr.fid.transform import QUIET_SHARE
from torch_mccavi.nmr.model.bases.wavelets import TILE

FADE = 12
"""Filler points over which a region's mirror image fades. Regions are a tile apart, so that no step shows."""
MARGIN = 48
"""Filler points before the first region, and at least as many after the last."""
MIN_POINTS = 8
POINTS_PER_WIDTH = 2.4
"""Neighbouring points are averaged while a line keeps this many: finer detail is only noise."""
ROUNDING_UP = 0.3
"""A group is averaged even if it is this much of a point too wide, so that spectra are sampled alike."""
COARSEST_HZ = 5.0
NOISE_BLOCK, QUIET_QUARTILE = 24, 0.83
"""For white noise, the lower quartile of such a block's root mean square is this many sd."""
NOISE_SPAN_SD = 5.0
"""How far noise alone rises above its own lower envelope."""
WIDEST_PEAK_HZ, PEAK_NOISE_SD = 12.0, 12.0
"""Only peaks that are narrower and taller than these show the line width."""
TALL_SHARE, TALL_PEAKS, NARROW_QUANTILE = 0.03, 20, 0.3
"""Of the tallest peaks the narrower ones count, since the others are unresolved multiplets."""
GAP_SPACINGS, UNEVEN_SPACINGS = 10.0, 0.6
"""A longer step is a gap in the axis. Smaller departures from even are the rounding of ppm in a text file."""


@dataclass(frozen=True, eq=False)
class Segment:
    """A stretch of measured points, evenly spaced."""

    first: int
    """Its first index on the working axis."""
    hz: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Grid:
    segments: tuple[Segment, ...]
    spacing_hz: float
    averaged: int
    """How many of the spectrum's points make each of these."""
    width_hz: float
    """A first estimate of the lines' full width."""
    noise_sd: float

    def unblurred(self, width_hz: float) -> float:
        """A Lorentzian's width before its points were averaged."""
        blur = self.spacing_hz**2 * (1 - self.averaged**-2)
        return float(np.sqrt(max(width_hz**2 - blur, width_hz**2 / 4)))

    @cached_property
    def limits_hz(self) -> Array:
        """(2, segments): where each begins and ends."""
        return np.array([(segment.hz[0], segment.hz[-1]) for segment in self.segments]).T

    @property
    def total(self) -> float:
        return float(sum(np.abs(segment.values).sum() for segment in self.segments))

    @property
    def points(self) -> int:
        last = self.segments[-1]
        return last.first + len(last.hz) + MARGIN


def lower_envelope(values: Array, half_window: int) -> Array:
    """What is left when every peak narrower than the window is cut off."""
    return grey_opening(values, 2 * half_window + 1, mode="nearest")


def estimate_noise(pieces: list[Array]) -> float:
    """The noise sd from fourth differences, in the quieter part of the signal."""
    differences = np.concatenate([np.diff(piece, 4) for piece in pieces]) / np.sqrt(70)
    block = min(NOISE_BLOCK, len(differences))
    blocks = differences[: len(differences) // block * block].reshape(-1, block)
    estimate = np.quantile(np.sqrt((blocks**2).mean(axis=1)), QUIET_SHARE) / QUIET_QUARTILE
    return float(max(estimate, LEAST_NOISE * max(np.abs(piece).max() for piece in pieces)))


def estimate_width(pieces: list[Array], spacing_hz: float) -> float:
    """The full width in Hz of the narrower among the tallest peaks."""
    reach = max(int(WIDEST_PEAK_HZ / spacing_hz), 4)
    stride = max(reach // 24, 1)
    lifted = []
    for piece in pieces:
        envelope = lower_envelope(piece[::stride], reach // stride)
        lifted.append(np.pad(piece - np.repeat(envelope, stride)[: len(piece)], reach))
    signal = np.concatenate(lifted)
    threshold = PEAK_NOISE_SD * estimate_noise(pieces)
    middle = signal[1:-1]
    tops = np.flatnonzero((middle > signal[:-2]) & (middle >= signal[2:]) & (middle > threshold)) + 1
    widths, heights = [], []
    for top in tops[np.argsort(-signal[tops])][: 3 * TALL_PEAKS]:
        half, sides = signal[top] / 2, []
        for flank in (signal[top : top + reach + 1], signal[top - reach : top + 1][::-1]):
            below = int(np.argmax(flank < half))
            if below and flank[:below].max() <= signal[top]:
                sides.append(below - (half - flank[below]) / (flank[below - 1] - flank[below]))
        if len(sides) == 2:
            widths.append(sum(sides) * spacing_hz)
            heights.append(signal[top])
    tall = [width for width, height in zip(widths, heights, strict=True) if height > TALL_SHARE * heights[0]]
    return float(np.quantile(tall[:TALL_PEAKS], NARROW_QUANTILE)) if tall else USUAL_WIDTH_HZ


def inside(ppm: Array, regions: tuple[Region, ...]) -> NDArray[np.bool_]:
    slack = 1e-9  # A point on a region's end is inside, however its ppm was rounded in binary.
    return np.any([(ppm >= low - slack) & (ppm <= high + slack) for low, high in regions], axis=0)


def _even_runs(spectrum: Spectrum, regions: tuple[Region, ...]) -> tuple[list[tuple[Array, Array]], float]:
    """Each unbroken run of points in the regions, as (Hz, intensity) at one common spacing."""
    chosen = np.flatnonzero(inside(spectrum.ppm, regions))
    hz = spectrum.ppm[chosen] * spectrum.mhz
    steps = np.diff(hz)
    breaks = (np.diff(chosen) > 1) | (steps > GAP_SPACINGS * np.median(steps)) if len(steps) else steps > 0
    runs = [run for run in np.split(np.arange(len(hz)), np.flatnonzero(breaks) + 1) if len(run) >= MIN_POINTS]
    if not runs:
        raise InputError(f"Spectrum {spectrum.name}: no region holds {MIN_POINTS} or more of its points.")
    spacing = sum(hz[run[-1]] - hz[run[0]] for run in runs) / sum(len(run) - 1 for run in runs)
    pieces = []
    for run in runs:
        values = spectrum.intensity[chosen[run]]
        even = spacing * np.arange(len(run))
        even += (hz[run] - even).mean()
        if np.abs(even - hz[run]).max() > UNEVEN_SPACINGS * spacing:
            even = hz[run[0]] + spacing * np.arange(max(int(np.ptp(hz[run]) / spacing) + 1, MIN_POINTS))
            values = np.interp(even, hz[run], values)
        pieces.append((even, values))
    return pieces, float(spacing)


def make_grid(spectrum: Spectrum, regions: tuple[Region, ...]) -> Grid:
    pieces, spacing = _even_runs(spectrum, regions)
    if not any(values.any() for _, values in pieces):
        raise InputError(f"Spectrum {spectrum.name}: every intensity in the regions is zero.")
    if spacing > COARSEST_HZ:
        raise InputError(
            f"Spectrum {spectrum.name}: its points are {spacing:.1f} Hz apart, too far to show peak shapes "
            f"(the limit is {COARSEST_HZ:g} Hz). Use the spectrum at full resolution, not buckets."
        )
    width = estimate_width([values for _, values in pieces], spacing)
    longest = max(len(values) for _, values in pieces)
    # The tallest peaks may be broad humps while the wanted ones are sharp.
    wanted_hz = min(width / POINTS_PER_WIDTH, USUAL_WIDTH_HZ)
    group = max(min(int(wanted_hz / spacing + ROUNDING_UP), longest // (2 * MIN_POINTS)), 1)
    spacing *= group
    segments: list[Segment] = []
    for piece in pieces:
        hz, values = (part[: len(part) // group * group].reshape(-1, group).mean(axis=1) for part in piece)
        if len(hz) < MIN_POINTS:
            continue
        first = MARGIN
        if segments:
            previous = segments[-1]
            missing = round((hz[0] - previous.hz[-1]) / spacing) - 1
            first = previous.first + len(previous.hz) + min(max(missing, 0), TILE)
        segments.append(Segment(first, hz, values))
    return Grid(
        tuple(segments), spacing, group, width, estimate_noise([segment.values for segment in segments])
    )


@dataclass(frozen=True, eq=False)
class Axis:
    """A grid laid out over a given number of points."""

    hz: Array
    gain: Array
    """1 at measured points. Filler mirrors the nearest of them, with a gain that fades to 0."""
    values: Array
    measured: NDArray[np.bool_]


def join_segments(grid: Grid, points: int) -> Axis:
    hz, gain, values = np.zeros(points), np.zeros(points), np.zeros(points)
    measured = np.zeros(points, dtype=bool)
    # Filler needs the data's noise, or it would bias the noise estimate. It is the same in every fit.
    noise = grid.noise_sd * np.random.default_rng(0).standard_normal(points)
    for left, right in zip(grid.segments, grid.segments[1:] + grid.segments[:1], strict=True):
        end = left.first + len(left.hz)
        own = slice(left.first, end)
        hz[own], gain[own], values[own], measured[own] = left.hz, 1.0, left.values, True
        gap = (end + np.arange((right.first - end) % points)) % points
        levels = np.median(left.values[-5:]), np.median(right.values[:5])
        blend = np.sin(np.pi / 2 * (np.arange(len(gap)) + 0.5) / max(len(gap), 1)) ** 2
        values[gap] = levels[0] + (levels[1] - levels[0]) * blend
        for segment, level, way in ((left, levels[0], -1), (right, levels[1], 1)):
            count = min(FADE, len(gap) // 2, len(segment.hz))
            filler = gap[::-way][:count]
            gain[filler] = np.cos(np.pi / 2 * (np.arange(count) + 0.5) / max(count, 1)) ** 2
            hz[filler] = segment.hz[::way][:count]
            values[filler] += gain[filler] * (segment.values[::way][:count] - level)
    return Axis(hz, gain, values + np.sqrt(1 - gain**2) * noise, measured)
