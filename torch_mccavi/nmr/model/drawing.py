"""The fitted curves at the spectrum's own points, which may be finer than the working axis."""

from dataclasses import dataclass

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.grid import Axis, inside
from torch_mccavi.nmr.model.lineshape import NODES, shape_table
from torch_mccavi.nmr.model.prepare import Prepared
from torch_mccavi.nmr.model.problem import AREA, BLUNTNESS, ROOF, SHIFT, STRETCH, WIDTH, taper

VISIBLE_HALF_WIDTHS = 14


@dataclass(frozen=True, eq=False)
class Drawing:
    ppm: Array
    data: Array
    metabolites: Array
    wavelets: Array
    curves: list[tuple[int, Array]]
    """For each multiplet, its first visible point and its values from there."""


def draw_fit(
    prepared: Prepared, axis: Axis, amounts: Array, local: Array, common: Array, wavelets: Array
) -> Drawing:
    spectrum = prepared.task.spectrum
    chosen = inside(spectrum.ppm, prepared.task.regions)
    hz = spectrum.ppm[chosen] * spectrum.mhz
    working = np.flatnonzero(axis.measured)
    # Each point's place on the working axis, kept within its own segment.
    place = np.interp(hz, axis.hz[working], working)
    nearest = working[np.round(np.interp(hz, axis.hz[working], np.arange(len(working)))).astype(int)]
    place = np.where(np.abs(place - nearest) > 0.5, nearest, place)
    table, nodes = shape_table() @ np.r_[1.0, common[1:]], np.linspace(-1, 1, NODES)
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
        curve = (
            gain[at]
            * (np.interp(u / (1 + np.abs(u)), nodes, table + own[BLUNTNESS] * shape_table()[:, 1]) @ areas)
            / half_width
        )
        total[at] += curve
        visible = (u.max(axis=1) > -VISIBLE_HALF_WIDTHS) & (u.min(axis=1) < VISIBLE_HALF_WIDTHS)
        curves.append((int(at[visible][0]) if visible.any() else 0, curve[visible]))
    residual = np.interp(place, np.arange(len(wavelets)), wavelets)
    return Drawing(spectrum.ppm[chosen], spectrum.intensity[chosen], total, residual, curves)
