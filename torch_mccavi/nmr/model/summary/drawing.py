"""The fitted curves at the spectrum's own points, which may be finer than the working axis."""

from dataclasses import dataclass

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA, BLUNTNESS, ROOF, SHIFT, STRETCH, WIDTH
from torch_mccavi.nmr.model.bases.lineshape import NODES, shape_table
from torch_mccavi.nmr.model.setup.grid import Axis, inside
from torch_mccavi.nmr.model.setup.prepare import Prepared
from torch_mccavi.nmr.model.setup.problem import taper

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


def _look_up(shape: Array, u: Array) -> Array:
    return np.interp(u / (1 + np.abs(u)), np.linspace(-1, 1, NODES), shape)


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
    table = shape_table() @ np.r_[1.0, common[1:]]
    blur = prepared.grid.spacing_hz * np.sqrt((1 - prepared.grid.averaged**-2) / 12)
    total, curves = np.zeros(len(hz)), []
    for placement, own in zip(prepared.placements, local, strict=False):
        gain = taper(placement.first, placement.last, place)
        at = np.flatnonzero(gain)
        lines, half_width = placement.lines, np.exp(common[0] + own[WIDTH])
        centres = (
            placement.multiplet.position * spectrum.mhz + own[SHIFT] + lines.offsets_hz * (1 + own[STRETCH])
        )
        u = (hz[at, None] - centres) / half_width
        areas = amounts[placement.metabolite] * (1 + own[AREA]) * lines.areas * (1 + own[ROOF] * lines.lean)
        shape = table + own[BLUNTNESS] * shape_table()[:, 1]
        # The shape was fitted to averaged points; taking off its curvature undoes their blur.
        left, middle, right = (_look_up(shape, u + side * blur / half_width) for side in (-1, 0, 1))
        curve = gain[at] * ((2 * middle - (left + right) / 2) @ areas) / half_width
        total[at] += curve
        visible = (u.max(axis=1) > -VISIBLE_HALF_WIDTHS) & (u.min(axis=1) < VISIBLE_HALF_WIDTHS)
        curves.append((int(at[visible][0]) if visible.any() else 0, curve[visible]))
    residual = _between_points(wavelets, place, prepared.grid.averaged)
    return Drawing(spectrum.ppm[chosen], spectrum.intensity[chosen], total, residual, curves)
