"""A batch of prepared spectra as padded tensors.

Frequencies are in Hz from each multiplet's expected position and intensities in units of the noise, so that
nothing depends on the intensity scale and float32 loses no digits to large offsets.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_mccavi.nmr.model.bases.layout import PER_MULTIPLET, SHARED
from torch_mccavi.nmr.model.bases.lineshape import TAIL, TAPER, shape_terms
from torch_mccavi.nmr.model.bases.wavelets import SPAN, TILE
from torch_mccavi.nmr.model.setup.prepare import Placement, Prepared
from torch_mccavi.nmr.model.setup.tiled import WaveletTransform

STRETCH_POINTS = 8 * TILE
MOST_EXTRA_REACH = 48
"""A broad multiplet's window grows on each side by its extra width, up to this many points."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Shapes use B spectra, n points, M metabolites, U multiplets, V lines and windows of L points.

    The last multiplet of every spectrum is empty; padded indices point to it.
    """

    batch: Sequence[Prepared]
    data: Tensor  # (B, n)
    background_sd: Tensor  # (B, n), of a background that was taken from the data
    measured: Tensor  # (B, n), 0 for filler
    axis_hz: Tensor  # (B, n), float64
    axis_gain: Tensor  # (B, n)
    noise_sd: Tensor  # (B,), a first estimate
    spacing: Tensor  # (B,)
    half_width: Tensor  # (B,), a first estimate
    expected_hz: Tensor  # (B, U), float64
    centre: Tensor  # (B, U), the fractional index of the expected position
    middle: Tensor  # (B, U), Hz half-way between the outer lines
    reach: Tensor  # (B, U), Hz from the middle to where the tails have faded
    owner: Tensor  # (B, U), metabolite
    protons: Tensor  # (B, U), 0 for padding
    strongly_coupled: Tensor  # (B, U), whether its pattern has variants
    max_shift: Tensor  # (B, U)
    colour: Tensor  # (B, U), equal only for multiplets that share no point
    members: Tensor  # (B, M, most multiplets of a metabolite)
    first_line: Tensor  # (B, U + 1)
    line_owner: Tensor  # (B, V)
    lines: Tensor  # (B, V, variants, 4), as `Lines.table`
    cores: Tensor  # (nodes, terms)
    tails: Tensor  # (2, terms)
    window: Tensor  # (L,), counting from 0
    colours: int
    stretches: tuple[tuple[slice, slice], ...]
    """Parts of the axis, each with the multiplets that can reach it."""
    transform: WaveletTransform
    intensity_unit: tuple[float, ...]
    compiled: bool
    """Whether the inner loops run in numba."""

    @property
    def metabolites(self) -> int:
        return self.members.shape[1]

    @property
    def multiplets(self) -> int:
        return self.owner.shape[1]

    def split(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Views of (..., P) values as amounts (..., M), local (..., U, PER_MULTIPLET) and shared ones."""
        sizes = [self.metabolites, self.multiplets * PER_MULTIPLET, SHARED]
        amounts, local, common = parameters.split_with_sizes(sizes, -1)
        return amounts, local.unflatten(-1, (-1, PER_MULTIPLET)), common

    def join(self, amounts: Tensor, local: Tensor, common: Tensor) -> Tensor:
        return torch.cat([amounts, local.flatten(-2), common], -1)

    def mix(self, chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
        """The parameters of the `chosen` metabolites (B, M) from `new`, and all others from `old`."""
        _, local, common = self.split(torch.zeros_like(old, dtype=torch.bool))
        return torch.where(
            self.join(chosen, local | chosen.gather(1, self.owner)[..., None], common), new, old
        )

    def of_members(self, values: Tensor) -> Tensor:
        """Regroup (B, U) as (B, M, most multiplets of a metabolite)."""
        return values.gather(1, self.members.flatten(1)).view_as(self.members)

    def tensor(self, values: Any) -> Tensor:
        """Host values on the data's device, in its type unless they are whole numbers."""
        return _to_tensor(np.asarray(values), self.data.device, self.data.dtype)

    def per_multiplet(self, rows: Sequence[Any], fill: float = 0) -> Tensor:
        """Stack one array for each spectrum, with a row for each of its multiplets, as (B, U, ...)."""
        return self.tensor(stack([np.asarray(row) for row in rows], fill, self.multiplets))


def _to_tensor(array: NDArray[Any], device: torch.device, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(array).to(device, dtype if array.dtype == float else None)


def stack(arrays: Sequence[NDArray[Any]], fill: float = 0, rows: int = 0) -> NDArray[Any]:
    """Pad arrays to one shape, with at least `rows` rows, and stack them."""
    shape = np.max([array.shape for array in arrays], axis=0).astype(int)
    shape[:1] = np.maximum(shape[:1], rows)
    stacked = np.full((len(arrays), *shape), fill, dtype=arrays[0].dtype)
    for row, array in enumerate(arrays):
        stacked[(slice(row, row + 1), *(slice(size) for size in array.shape))] = array
    return stacked


def reach_of(placement: Placement, spacing_hz: float) -> tuple[float, float]:
    """The middle of a multiplet's lines, and how far from there its tails end, in Hz."""
    low, high = placement.lines.offsets_hz.min(), placement.lines.offsets_hz.max()
    margin = (
        min(placement.multiplet.extra_width_hz, MOST_EXTRA_REACH * spacing_hz) + (TAIL + TAPER) * spacing_hz
    )
    return (low + high) / 2, (high - low) / 2 + margin


def _round_up(points: float) -> int:
    return int(np.ceil(points / TILE)) * TILE


def _colouring(limits: NDArray[np.float64]) -> NDArray[np.int64]:
    """Colours that separate the (start, end) ranges which overlap."""
    colour = np.zeros(len(limits), int)
    ends: list[float] = []
    for u in np.argsort(limits[:, 0], kind="stable"):
        colour[u] = next((k for k, end in enumerate(ends) if end <= limits[u, 0]), len(ends))
        ends[colour[u] : colour[u] + 1] = [limits[u, 1]]
    return colour


def _axis_arrays(prepared: Prepared, unit: float, points: int) -> dict[str, NDArray[Any]]:
    grid = prepared.grid
    axis, background = prepared.axis(points), prepared.task.background
    ppm = axis.hz / prepared.task.spectrum.mhz
    return {
        "background_sd": np.interp(ppm, background.ppm, background.sd, 0, 0) / unit
        if background
        else 0 * ppm,
        "data": axis.values / unit,
        "measured": axis.measured.astype(float),
        "axis_hz": axis.hz,
        "axis_gain": axis.gain,
        "noise_sd": np.array(grid.noise_sd / unit),
        "spacing": np.array(grid.spacing_hz),
        "half_width": np.array(grid.width_hz / 2),
        "lines": np.concatenate([p.lines.table for p in prepared.placements]),
    }


def _multiplet_arrays(prepared: Prepared) -> dict[str, NDArray[Any]]:
    placements, spacing, mhz = prepared.placements, prepared.grid.spacing_hz, prepared.task.spectrum.mhz
    middle, reach = np.array([reach_of(p, spacing) for p in placements]).T
    centre = np.array([p.centre for p in placements])
    max_shift = np.array([p.multiplet.max_shift * mhz for p in placements])
    limits = centre[:, None] + (middle[:, None] + np.outer(reach + max_shift, [-1, 1])) / spacing
    return {
        "expected_hz": np.array([p.multiplet.position * mhz for p in placements]),
        "centre": centre,
        "middle": middle,
        "reach": reach,
        "owner": np.array([p.metabolite for p in placements]),
        "protons": np.array([p.lines.areas.sum() for p in placements]),
        "strongly_coupled": np.array([bool(p.multiplet.variants) for p in placements]),
        "max_shift": max_shift,
        "colour": _colouring(limits),
        "limits": limits,
    }


def _index_arrays(batch: Sequence[Prepared], multiplets: int) -> dict[str, NDArray[Any]]:
    empty = multiplets - 1
    counts = stack([np.array([len(p.lines.table) for p in each.placements]) for each in batch], 0, multiplets)
    members = [stack([np.array(own, int) for own in each.members()], empty) for each in batch]
    return {
        "members": stack(members, empty),
        "first_line": np.pad(counts.cumsum(1), ((0, 0), (1, 0))),
        "line_owner": stack([np.repeat(np.arange(multiplets), row) for row in counts], empty),
    }


def _stretches(limits: NDArray[np.float64], points: int) -> tuple[tuple[slice, slice], ...]:
    found = []
    for first in range(0, points, STRETCH_POINTS):
        end = min(first + STRETCH_POINTS, points)
        near = np.flatnonzero(
            ((limits[..., 0] < end + TILE) & (limits[..., 1] > max(first - TILE, 0))).any(0)
        )
        if len(near):
            found.append((slice(first, end), slice(int(near[0]), int(near[-1]) + 1)))
    return tuple(found)


def padded_sizes(batch: Sequence[Prepared]) -> tuple[int, int]:
    """The points, and the length of a window, that hold every spectrum of the batch."""
    reach = max(
        reach_of(p, each.grid.spacing_hz)[1] / each.grid.spacing_hz for each in batch for p in each.placements
    )
    length = _round_up(2 * reach + TILE)
    return max(_round_up(max(each.grid.points for each in batch)), length, SPAN), length


def build_problem(
    batch: Sequence[Prepared],
    *,
    compiled: bool,
    device: torch.device,
    dtype: torch.dtype,
    sum_to_one: bool = False,
) -> Problem:
    points, length = padded_sizes(batch)
    multiplets = max(len(each.placements) for each in batch) + 1
    units = tuple(each.grid.total if sum_to_one else each.grid.noise_sd for each in batch)
    arrays = _index_arrays(batch, multiplets)
    for rows, least in (
        ([_axis_arrays(each, unit, points) for each, unit in zip(batch, units, strict=True)], 0),
        ([_multiplet_arrays(each) for each in batch], multiplets),
    ):
        arrays |= {name: stack([row[name] for row in rows], 0, least) for name in rows[0]}
    arrays["cores"], arrays["tails"] = shape_terms()
    arrays["window"] = np.arange(length)
    stretches = _stretches(arrays.pop("limits"), points)
    tensors = {
        name: _to_tensor(array, device, torch.float64 if name.endswith("_hz") else dtype)
        for name, array in arrays.items()
    }
    return Problem(
        batch,
        **tensors,
        colours=int(arrays["colour"].max()) + 1,
        stretches=stretches,
        transform=WaveletTransform(tensors["data"], compiled),
        intensity_unit=units,
        compiled=compiled,
    )
