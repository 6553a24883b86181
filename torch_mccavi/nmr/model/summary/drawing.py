"""The fitted curves at the spectrum's own points, which may be finer than the working axis."""

import math
from dataclasses import dataclass

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA, GAUSSIAN, PATTERN, SHIFT, STRETCH, WIDTH
from torch_mccavi.nmr.model.bases.lineshape import CORE, shape_terms
from torch_mccavi.nmr.model.compiled.drawing import draw_lines, finish
from torch_mccavi.nmr.model.setup.grid import Axis, inside
from torch_mccavi.nmr.model.setup.padding import reach_of
from torch_mccavi.nmr.model.setup.prepare import Prepared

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
    cores, tails = shape_terms()
    shape = np.stack([cores @ common[1:], cores[:, 0]]), tails @ common[1:]
    for placement, own in zip(prepared.placements, local.tolist(), strict=False):
        half_width, (offsets, areas) = math.exp(common[0] + own[WIDTH]), placement.lines.at(own[PATTERN])
        origin, (middle, reach) = (
            placement.multiplet.position * spectrum.mhz + own[SHIFT],
            reach_of(placement, spacing),
        )
        first, end = hz.searchsorted((origin + middle - reach, origin + middle + reach))
        near = hz[first:end] - origin
        offsets, areas = offsets[areas != 0], areas[areas != 0]
        centres = offsets * ((1 + own[STRETCH]) / half_width)
        heights = areas * (amounts[placement.metabolite] * (1 + own[AREA]) / half_width)
        curve = draw_lines(near / half_width, centres, heights, *shape, own[GAUSSIAN])
        curve = finish(curve, near - middle, blur, reach, spacing)
        listed = placement.metabolite < len(prepared.task.metabolites)
        (total if listed else unknown)[first:end] += curve
        visible = np.abs(near - middle) < np.ptp(offsets) / 2 + CORE * half_width
        curves.append((int(first + visible.argmax()) if visible.any() else 0, curve[visible]))
    return Drawing(spectrum.ppm[chosen], spectrum.intensity[chosen], total, unknown, curves)
