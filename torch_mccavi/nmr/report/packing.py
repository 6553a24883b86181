"""Pack a fit's curves into a short string, which page/data.js unpacks when the spectrum is shown.

The string is base64 of a zlib stream: the length of a JSON header, the header, then every curve as whole
multiples of its step. These are differenced, and stored by byte plane because the high bytes are mostly zero.
"""

import base64
import json
import math
import zlib
from typing import Any

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.report.layout import CloseUp, Indices, close_ups, region_starts
from torch_mccavi.nmr.report.thinning import choose_points
from torch_mccavi.nmr.results import SpectrumFit

MIN_POINTS = 2000
"""No spectrum is thinned further, whatever the budget."""
TRACE_POINTS = 128
TRACE_LEVELS = 250
CURVE_LEVELS = 500
STEPS_PER_NOISE_SD = 32
PPM_STEP = 1e-6
LARGEST_LEVEL = 2**29


def rounded(value: float, digits: int = 6) -> float | None:
    """A short number for JSON, which has no NaN or infinity."""
    return float(f"{value:.{digits}g}") if math.isfinite(value) else None


def _step(values: Array, wanted: float) -> float:
    """The wanted step, if it shows the curve's shape and keeps its levels within 32 bits."""
    peak = float(np.abs(values).max(initial=0, where=np.isfinite(values))) or 1.0
    return max(min(peak / CURVE_LEVELS, wanted), peak / LARGEST_LEVEL)


def _traces(fit: SpectrumFit) -> tuple[dict[str, Any], Array]:
    iterations = len(fit.noise_trace)
    stride = max(-(-iterations // TRACE_POINTS), 1)
    traces = np.column_stack([fit.concentration_trace, fit.noise_trace])[::stride].T
    low, high = traces.min(axis=1, initial=np.inf), traces.max(axis=1, initial=-np.inf)
    steps = np.where(high > low, high - low, 1.0) / TRACE_LEVELS
    header = {
        "iterations": iterations,
        "burnIn": int(fit.burn_in),
        "stride": stride,
        "length": traces.shape[1],
        "scales": [[rounded(start), rounded(step)] for start, step in zip(low, steps, strict=True)],
    }
    return header, ((traces - low[:, None]) / steps[:, None]).ravel()


def _describe(frame: CloseUp) -> list[float | None]:
    multiplet = frame.multiplet
    return [
        *map(rounded, (multiplet.expected_ppm, multiplet.fitted_ppm, frame.low_ppm, frame.high_ppm)),
        *map(rounded, (frame.bottom, frame.top, frame.baseline)),
        rounded(multiplet.width_hz, 3),
        rounded(multiplet.area_ratio, 3),
    ]


def _compress(header: dict[str, Any], levels: Array) -> str:
    whole = np.rint(np.where(np.isfinite(levels), levels, 0)).astype("<i4")
    changes = np.diff(whole, prepend=np.int32(0))
    unsigned = ((changes << 1) ^ (changes >> 31)).astype("<i4", copy=False)
    text = json.dumps(header, separators=(",", ":"), allow_nan=False).encode()
    planes = unsigned.view(np.uint8).reshape(-1, 4).T.tobytes()
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    stream = compressor.compress(len(text).to_bytes(4, "little") + text + planes) + compressor.flush()
    return base64.b64encode(stream).decode()


def _pack(fit: SpectrumFit, frames: list[tuple[int, CloseUp]], kept: Indices) -> str:
    residual = fit.data - fit.metabolite_fit - fit.wavelet_fit
    curves = [curve[kept] for curve in (fit.ppm, fit.metabolite_fit, fit.wavelet_fit, residual)]
    steps = [_step(curves[0], PPM_STEP)]
    steps += [_step(curve, fit.noise_sd / STEPS_PER_NOISE_SD) for curve in curves[1:]]
    multiplets = []
    for metabolite, frame in frames:
        offset, curve = frame.multiplet.first_point, frame.multiplet.curve
        first, end = kept.searchsorted((offset, offset + len(curve))).tolist()
        curves.append(curve[kept[first:end] - offset])
        steps.append(rounded(_step(curve, math.inf), 3) or 1.0)
        multiplets.append([metabolite, first, *_describe(frame)])
    trace_header, trace_levels = _traces(fit)
    header = {
        "points": len(fit.ppm),
        "regionStarts": kept.searchsorted(region_starts(fit.ppm)).tolist(),
        "curves": [[len(curve), step] for curve, step in zip(curves, steps, strict=True)],
        "multiplets": multiplets,
        "traces": trace_header,
        "lineShape": {name: rounded(value, 3) for name, value in fit.line_shape.items()},
    }
    levels = [curve / step for curve, step in zip(curves, steps, strict=True)]
    return _compress(header, np.concatenate([*levels, trace_levels]))


def pack_curves(fit: SpectrumFit, allowance: int) -> str:
    """The fit's curves in at most `allowance` characters, unless `MIN_POINTS` points take more."""
    with np.errstate(invalid="ignore"):
        frames = [
            (index, frame)
            for index, result in enumerate(fit.concentrations)
            for frame in close_ups(fit, result.metabolite)
        ]
        # A point never takes less than a character, so there is no use in trying more.
        count = min(len(fit.ppm), max(allowance, MIN_POINTS))
        while True:
            packed = _pack(fit, frames, choose_points(fit, count))
            if len(packed) <= allowance or count <= MIN_POINTS:
                return packed
            # The points that stay cost more each than those that go, so cut deeper than in proportion.
            count = max(int(0.9 * count * (max(allowance, 0) / len(packed)) ** 1.5), MIN_POINTS)
