"""A batch of prepared spectra as padded arrays on the host, which another process can make and send.

Frequencies are in Hz from each multiplet's expected position and intensities in units of the noise, so that
nothing depends on the intensity scale and float32 loses no digits to large offsets.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.lineshape import TAIL, TAPER
from torch_mccavi.nmr.model.bases.wavelets import SPAN, TILE
from torch_mccavi.nmr.model.setup.lines import expected_roof
from torch_mccavi.nmr.model.setup.prepare import Placement, Prepared
from torch_mccavi.nmr.model.setup.scanning import decoy_offsets, scored_points, shift_ranges

BLOCK_POINTS = 8 * TILE

Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Layout:
    arrays: Arrays
    """By the names of `Problem`'s tensors."""
    window: int
    """The points in which a multiplet is evaluated."""
    blocks: tuple[tuple[int, int, int], ...]
    """Parts of the axis: the first point, then the first and the number of the multiplets that reach it."""
    intensity_unit: tuple[float, ...]
    with_cohort: tuple[bool, ...]
    seed: int


def _stack(arrays: Sequence[NDArray[Any]], fill: float = 0, rows: int = 0) -> NDArray[Any]:
    """Pad arrays to one shape, with at least `rows` rows, and stack them."""
    shape = [max(sizes) for sizes in zip(*(array.shape for array in arrays), strict=True)]
    shape[:1] = [max(size, rows) for size in shape[:1]]
    stacked = np.full((len(arrays), *shape), fill, dtype=arrays[0].dtype)
    for row, array in enumerate(arrays):
        stacked[(slice(row, row + 1), *(slice(size) for size in array.shape))] = array
    return stacked


def reach_of(placement: Placement, spacing_hz: float) -> tuple[float, float]:
    """The middle of a multiplet's lines, and how far from there its tails end, in Hz."""
    low, high = placement.lines.extent_hz
    extra = min(placement.multiplet.extra_width_hz, TAPER * spacing_hz)
    return (low + high) / 2, (high - low) / 2 + extra + (TAIL + TAPER) * spacing_hz


def _round_up(points: float) -> int:
    return int(np.ceil(points / TILE)) * TILE


def padded_sizes(batch: Sequence[Prepared]) -> tuple[int, int]:
    """The points, and the length of a window, that hold every spectrum of the batch."""
    reach = max(
        reach_of(p, each.grid.spacing_hz)[1] / each.grid.spacing_hz for each in batch for p in each.placements
    )
    length = _round_up(2 * reach + TILE)
    return max(_round_up(max(each.grid.points for each in batch)), length, SPAN), length


def _colouring(limits: Array) -> NDArray[np.int64]:
    """A greedy colouring of the graph in which (start, end) ranges that overlap are neighbours."""
    colour, bounds = np.zeros(len(limits), int), limits.tolist()
    ends: list[float] = []
    for u in np.argsort(limits[:, 0], kind="stable").tolist():
        colour[u] = free = next((k for k, end in enumerate(ends) if end <= bounds[u][0]), len(ends))
        ends[free : free + 1] = [bounds[u][1]]
    return colour


def _spectrum_arrays(prepared: Prepared, unit: float, points: int, empty: int) -> Arrays:
    grid, task = prepared.grid, prepared.task
    axis, background = prepared.axis(points), task.background
    ppm = axis.hz / task.spectrum.mhz
    after_listed = np.arange(len(prepared.metabolites)) - len(task.metabolites)
    counts = [len(each.lines.table) for each in prepared.placements]
    return {
        "data": axis.values / unit,
        "background_sd": np.interp(ppm, background.ppm, background.sd, 0, 0) / unit
        if background
        else 0 * ppm,
        "measured": axis.measured.astype(float),
        "axis_hz": axis.hz,
        "axis_gain": axis.gain,
        "noise_sd": np.array(grid.noise_sd / unit),
        "spacing": np.array(grid.spacing_hz),
        "half_width": np.array(grid.width_hz / 2),
        "mhz": np.array(task.spectrum.mhz, float),
        "members": _stack([np.array(own, int) for own in prepared.members], empty),
        "recurring": (after_listed >= 0) & (after_listed < len(task.cohort.unknowns if task.cohort else ())),
        "first_line": np.cumsum([0, *counts, *[0] * (empty + 1 - len(counts))]),
        "line_owner": np.repeat(np.arange(len(counts)), counts),
        "lines": np.concatenate([each.lines.table for each in prepared.placements]),
    }


def _multiplet_arrays(prepared: Prepared) -> Arrays:
    placements, spacing, mhz = prepared.placements, prepared.grid.spacing_hz, prepared.task.spectrum.mhz
    multiplets, owner = [p.multiplet for p in placements], np.array([p.metabolite for p in placements])
    middle, reach = np.array([reach_of(p, spacing) for p in placements]).T
    summary = np.array([p.lines.summary for p in placements])
    centre = np.array([p.centre for p in placements])
    max_shift = np.array([each.max_shift * mhz for each in multiplets])
    limits = centre[:, None] + (middle[:, None] + np.outer(reach + max_shift, [-1, 1])) / spacing
    scored, point_weight = scored_points(prepared)
    return {
        "expected_hz": np.array([each.position * mhz for each in multiplets]),
        "centre": centre,
        "middle": middle,
        "reach": reach,
        "limits": limits,
        "owner": owner,
        "protons": summary[:, 0],
        "major_lines": summary[:, 2:],
        "max_shift": max_shift,
        "colour": _colouring(limits),
        "listed": owner < len(prepared.task.metabolites),
        "quantifies": prepared.quantifying(),
        "satellite": np.array([p.is_satellite for p in placements]),
        "from_raster": np.array([each.raster is not None for each in multiplets]),
        "strongly_coupled": np.array([p.lines.strongly_coupled for p in placements]),
        "has_variants": np.array([bool(each.variants) for each in multiplets]),
        "pattern_limit": np.array([p.lines.pattern_limit for p in placements]),
        "roof": np.array(
            [expected_roof(p.multiplet, prepared.metabolites[p.metabolite], mhz) for p in placements]
        ),
        "extra_width": np.array([each.extra_width_hz for each in multiplets]) / prepared.grid.width_hz,
        "seen_broad": np.array([each.seen_broad for each in multiplets]),
        "learned_positions": prepared.learned_positions(),
        "learned_shapes": prepared.learned_shapes(),
        "pair": prepared.pairs,
        "first_scored": scored[:, 0],
        "scored": np.where(scored >= 0, scored - scored[:, :1], -1),
        "point_weight": point_weight,
        "shift_range": shift_ranges(prepared),
        "decoy_offset": decoy_offsets(prepared).T,
    }


def _blocks(limits: Array, points: int) -> tuple[tuple[int, int, int], ...]:
    found = []
    for first in range(0, points, BLOCK_POINTS):
        end = min(first + BLOCK_POINTS, points)
        near = np.flatnonzero(
            ((limits[..., 0] < end + TILE) & (limits[..., 1] > max(first - TILE, 0))).any(0)
        )
        if len(near):
            found.append((first, int(near[0]), int(near[-1] - near[0]) + 1))
    return tuple(found)


def pad_batch(batch: Sequence[Prepared], *, sum_to_one: bool = False) -> Layout:
    """The last multiplet of every spectrum is empty, and padded indices point to it."""
    points, window = padded_sizes(batch)
    empty = max(len(each.placements) for each in batch)
    units = tuple(each.grid.total if sum_to_one else each.grid.noise_sd for each in batch)
    fills = {"members": empty, "line_owner": empty, "pair": empty, "scored": -1, "pattern_limit": 1}
    arrays: Arrays = {}
    for rows, least in (
        ([_spectrum_arrays(each, unit, points, empty) for each, unit in zip(batch, units, strict=True)], 0),
        ([_multiplet_arrays(each) for each in batch], empty + 1),
    ):
        arrays |= {name: _stack([row[name] for row in rows], fills.get(name, 0), least) for name in rows[0]}
    blocks = _blocks(arrays.pop("limits"), points)
    with_cohort = tuple(each.task.cohort is not None for each in batch)
    return Layout(arrays, window, blocks, units, with_cohort, sum(each.task.seed for each in batch) % 2**63)
