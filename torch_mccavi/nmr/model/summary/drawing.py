"""The fitted curves at the spectrum's own points, which may be finer than the working axis."""

from dataclasses import dataclass

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA, BLUNTNESS, PATTERN, SHIFT, STRETCH, WIDTH
from torch_mccavi.nmr.model.bases.lineshape import fade, line_shape
from torch_mccavi.nmr.model.setup.grid import Axis, inside
from torch_mccavi.nmr.model.setup.prepare import Prepared
from torch_mccavi.nmr.model.setup.problem import reach_of

VISIBLE_HALF_WIDTHS = 14
REFINEMENT = 8


@dataclass(frozen=True, eq=False)
class Drawing:
    ppm: Array
    data: Array
    metabolites: Array
    wavelets: Array
    curves: list[tuple[int, Array]]
    """For each multiplet, its first visible point and its values from there."""


def _between_points(values: Array, place: Array, averaged: int) -> Array:
    """The smooth periodic curve whose averages over `averaged` original points are `values`."""
    frequency = np.fft.rfftfreq(len(values))
    spectrum = np.fft.rfft(values) * np.sinc(frequency / averaged) / np.sinc(frequency)
    spectrum[-1] /= 2  # Padding turns the one highest frequency into two.
    fine = REFINEMENT * np.fft.irfft(spectrum, REFINEMENT * len(values))
    return np.interp(REFINEMENT * place, np.arange(len(fine)), fine)


def draw_fit(
    prepared: Prepared, axis: Axis, amounts: Array, local: Array, common: Array, wavelets: Array
) -> Drawing:
    spectrum = prepared.task.spectrum
    chosen = inside(spectrum.ppm, prepared.task.regions)
    hz = spectrum.ppm[chosen] * spectrum.mhz
    working = np.flatnonzero(axis.measured)
    nearest = working[np.round(np.interp(hz, axis.hz[working], np.arange(len(working)))).astype(int)]
    place = nearest + np.clip((hz - axis.hz[nearest]) / prepared.grid.spacing_hz, -1.5, 1.5)
    spacing, total, curves = prepared.grid.spacing_hz, np.zeros(len(hz)), []
    unknown = _between_points(wavelets, place, prepared.grid.averaged)
    blur = spacing**2 * (1 - prepared.grid.averaged**-2) / 12
    for placement, own in zip(prepared.placements, local, strict=False):
        lines, half_width, terms = placement.lines, np.exp(common[0] + own[WIDTH]), common[1:].copy()
        terms[0] += own[BLUNTNESS]
        offsets, areas = lines.at(own[PATTERN])
        origin, (middle, reach) = (
            placement.multiplet.position * spectrum.mhz + own[SHIFT],
            reach_of(placement, spacing),
        )
        first, end = np.searchsorted(hz, origin + middle + np.array([-reach, reach]))
        near = hz[first:end] - origin
        offsets, areas = offsets[areas != 0], areas[areas != 0]
        centres = offsets[:, None] * ((1 + own[STRETCH]) / half_width)
        u = (near / half_width).astype(np.float32) - centres.astype(np.float32)  # Enough for a drawing.
        curve = (
            areas.astype(np.float32)
            @ line_shape(u, terms)
            * (amounts[placement.metabolite] * (1 + own[AREA]) / half_width)
        )
        if blur and len(near) > 2:
            # The shape was fitted to averaged points; taking off its curvature undoes their blur.
            curve[1:-1] -= blur * np.diff(np.diff(curve) / np.diff(near)) / (near[2:] - near[:-2])
        curve *= fade((reach - np.abs(near - middle)) / spacing)
        listed = placement.metabolite < len(prepared.task.metabolites)
        (total if listed else unknown)[first:end] += curve
        visible = np.abs(near - middle) < np.ptp(offsets) / 2 + VISIBLE_HALF_WIDTHS * half_width
        curves.append((int(first + visible.argmax()) if visible.any() else 0, curve[visible]))
    return Drawing(spectrum.ppm[chosen], spectrum.intensity[chosen], total, unknown, curves)
