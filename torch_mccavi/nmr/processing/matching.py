"""A matched filter: how well a multiplet's pattern fits a spectrum, at each position."""

from dataclasses import dataclass

import numpy as np

from torch_mccavi.nmr.data import Array, Multiplet
from torch_mccavi.nmr.fid.baseline import NOISE_SDS
from torch_mccavi.nmr.processing.loops import correlate, lorentzians, near_peaks, window_norms
from torch_mccavi.nmr.processing.trace import STEP, Trace, cut

SURROUNDINGS = 0.25
"""How far to each side, in ppm, the rival positions are taken from."""
_MARGIN_WIDTHS = 3.0
_SHAPE_WEIGHT = 6.0
"""A match loses a factor of e for each sixth by which its correlation falls short of 1."""
SIZE_POWER = 0.5
"""Listed compounds tend to be the large peaks, though less than in proportion to size."""
CLEAR, _OVERLAPPED, _UNSEEN = 0.65, 0.3, 0.05
"""The chances that a multiplet shows its own pattern, lies in signal of another shape, or does not show."""
_POOR_MATCH = 0.02
"""The quality that any peak has by chance. Where nothing has the pattern, the best place gains little."""
_FAINT = 0.001
"""A floor under the rivals, against the ceiling. Where there is nothing else, an impurity gains little."""
_CEILING_NORM = 3.0
"""About the norm of a multiplet over its tallest line. A dominant one counts for no more than that."""
AMOUNT_SD = 0.45
"""How far the log amounts of one compound's multiplets differ, through relaxation, width and overlap."""
_PRIOR_RIVALS, _PRIOR_COVER = 0.3, 0.05
"""Pseudo-counts for the other peaks of like size, and for the share of the axis that could hide one."""


@dataclass(frozen=True, eq=False)
class Match:
    """A pattern slid along a stretch of a trace. Positions are `STEP` apart."""

    start: float
    size: Array
    """The norm of the part of the signal that has the pattern's shape."""
    signal: Array
    """The norm of all the signal within the pattern's reach, less that of noise."""
    quality: Array
    """1 for the very pattern."""
    seen: np.ndarray
    """False where there are no data."""
    norm: float
    """The `size` of a unit amount."""

    @property
    def ppm(self) -> Array:
        return self.start + STEP * np.arange(self.size.size)

    def odds(self, trace: Trace) -> Array:
        """How much likelier the multiplet is at each position than anywhere around, whatever its amount."""
        points, faint = max(np.count_nonzero(self.seen), 1), _FAINT * trace.ceiling**SIZE_POWER
        most = _CEILING_NORM * trace.ceiling
        weight = np.clip(self.size - NOISE_SDS * trace.sharp_noise, 0, most) ** SIZE_POWER
        score, any_shape = weight * self.quality, np.minimum(self.signal, most) ** SIZE_POWER
        clear = score * (CLEAR / ((score.sum() + _POOR_MATCH * weight.sum()) / points + faint))
        overlapped = any_shape * (_OVERLAPPED / (any_shape.sum() / points + faint))
        return np.where(self.seen, clear + overlapped + _UNSEEN, 1)

    def odds_by_amount(self, trace: Trace, positions: Array, sds: Array, log_amounts: Array) -> Array:
        """The same near each position (rows), for each amount (columns). Its rivals are of like size."""
        size = self.size
        peaks = 1 + np.flatnonzero((size[1:-1] > size[:-2]) & (size[1:-1] >= size[2:]))
        peaks = peaks[
            (size[peaks] > NOISE_SDS * trace.sharp_noise + 1e-12) & (self.quality[peaks] > _POOR_MATCH)
        ]
        misfit = (np.log(size[peaks] / self.norm)[:, None] - log_amounts) / AMOUNT_SD
        weights = self.quality[peaks, None] * np.exp(-0.5 * misfit**2)
        rivals = weights.sum(axis=0) - weights + _PRIOR_RIVALS
        weights *= np.count_nonzero(self.seen) * STEP / rivals
        clear = near_peaks(positions, sds, self.start + peaks * STEP, weights)

        nearest = np.rint((positions - self.start) / STEP).astype(int)
        least = self.norm * np.exp(log_amounts - AMOUNT_SD)
        cover = (self.signal[::4, None] > least).sum(axis=0) * 4 / max(np.count_nonzero(self.seen), 1)
        overlapped = (self.signal[nearest, None] > least) / (cover + _PRIOR_COVER)
        return np.where(self.seen[nearest, None], CLEAR * clear + _OVERLAPPED * overlapped + _UNSEEN, 1)


def match(trace: Trace, multiplet: Multiplet, low: float, high: float) -> Match:
    """The match from `low` to `high` ppm, and in the surroundings."""
    pattern = _pattern(trace, multiplet)
    first = round((low - SURROUNDINGS - trace.ppm[0]) / STEP)
    count = 2 * round((high - low + 2 * SURROUNDINGS) / STEP / 2)
    sharp = cut(trace.sharp, first - pattern.size // 2, count + pattern.size - 1)
    norm = float(np.sqrt(pattern @ pattern)) or 1.0
    size = correlate(sharp, pattern / norm, 0, count)
    signal = window_norms(sharp, pattern.size)
    return Match(
        float(trace.ppm[0] + first * STEP),
        size,
        np.maximum(signal - trace.sharp_noise * (np.sqrt(pattern.size) + NOISE_SDS), 0),
        np.exp(_SHAPE_WEIGHT * (size / signal - 1)),
        cut(trace.usable, first, count),
        norm,
    )


def amounts_agree(amounts: list[float]) -> bool:
    """Whether the multiplets that show these amounts could be one compound's."""
    return bool(np.ptp(np.log(amounts)) < 2 * AMOUNT_SD)


def _pattern(trace: Trace, multiplet: Multiplet) -> Array:
    """The multiplet as `Trace.sharp` would show it, with its position at the middle point."""
    width = (trace.width_hz + multiplet.extra_width_hz) / trace.step_hz
    if multiplet.raster is None:
        lines, width = np.array(multiplet.offsets_hz) / round(trace.step_hz, 4), round(width, 1)
        reach = int(max(map(abs, lines.tolist())) + _MARGIN_WIDTHS * width) + 2
        return trace.sharpen(lorentzians(lines, np.array(multiplet.areas, float), width, reach))
    offsets, values = multiplet.raster
    reach = int(np.abs(offsets).max() / STEP + _MARGIN_WIDTHS * width)
    curve = np.interp(np.arange(-reach, reach + 1) * STEP, offsets, values)
    return trace.sharpen(curve * multiplet.protons / (np.abs(curve).sum() or 1))
