"""A batch of prepared spectra as padded tensors, and the layout of the template parameters.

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
from torch_mccavi.nmr.model.bases.lineshape import shape_table
from torch_mccavi.nmr.model.bases.wavelets import SPAN, TILE
from torch_mccavi.nmr.model.setup.grid import lay_out, lower_envelope
from torch_mccavi.nmr.model.setup.prepare import Placement, Prepared
from torch_mccavi.nmr.model.setup.tiled import WaveletTransform

TAIL, TAPER = 24, 56
"""Points beyond a multiplet's reach that keep its full tails, and over which they then fade to nothing."""
ENVELOPE_HZ = 30.0
PHASE_MIDDLE = 0.33


@dataclass(frozen=True, eq=False)
class Problem:
    """Shapes use B spectra, n points, M metabolites, U multiplets, V lines and windows of L points.

    The last multiplet of every spectrum is empty; padded indices point to it.
    """

    data: Tensor  # (B, n)
    measured: Tensor  # (B, n), 0 for filler
    envelope: Tensor  # (B, n), under every narrow peak
    noise_sd: Tensor  # (B,), a first estimate
    spacing: Tensor  # (B,)
    half_width: Tensor  # (B,), a first estimate
    window: Tensor  # (B, U, L), indices of points
    hz: Tensor  # (B, U, L)
    gain: Tensor  # (B, U, L)
    extent: Tensor  # (B, U, 2), the tiles of the window where the gain is not 0
    origin: Tensor  # (B, U), Hz at the window's start if the spacing never broke
    owner: Tensor  # (B, U), metabolite
    protons: Tensor  # (B, U), 0 for padding
    max_shift: Tensor  # (B, U)
    search_range: Tensor  # (B, U, 2), the shifts that the search tries
    largest_lag: int  # in points
    scan_points: Tensor  # (B, U, C), places in the window near the unshifted lines, then -1
    expected_roof: Tensor  # (B, U)
    from_raster: Tensor  # (B, U)
    colour: Tensor  # (B, U), equal only for multiplets that share no point
    colours: int
    members: Tensor  # (B, M, most multiplets of a metabolite)
    pairs: Tensor  # (B, pairs, 2), multiplets that share points, each pair once
    first_line: Tensor  # (B, U + 1)
    line_owner: Tensor  # (B, V)
    lines: Tensor  # (B, V, 3): offset, area, lean
    shapes: Tensor  # (nodes, 1 + terms)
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
        """Views of (..., P) values as amounts (..., M), locals (..., U, PER_MULTIPLET) and commons."""
        amounts, local, common = parameters.split(
            [self.metabolites, self.multiplets * PER_MULTIPLET, SHARED], -1
        )
        return amounts, local.unflatten(-1, (-1, PER_MULTIPLET)), common

    def join(self, amounts: Tensor, local: Tensor, common: Tensor) -> Tensor:
        return torch.cat([amounts, local.flatten(-2), common], -1)

    def mix(self, chosen: Tensor, new: Tensor, old: Tensor) -> Tensor:
        """The parameters of the `chosen` metabolites (B, M) from `new`, and all others from `old`."""
        _, local, common = self.split(torch.zeros_like(old, dtype=torch.bool))
        return torch.where(
            self.join(chosen, local | chosen.gather(1, self.owner)[..., None], common), new, old
        )

    def windows(self, signal: Tensor) -> Tensor:
        """Cut (B, n) into (B, U, L)."""
        return signal.gather(1, self.window.flatten(1)).view_as(self.window)

    def by_metabolite(self, windows: Tensor) -> Tensor:
        """Add (B, U, L) up into (B, M, n)."""
        spectra, points = self.data.shape
        index = self.owner[..., None] * points + self.window
        flat = windows.new_zeros(spectra, self.metabolites * points)
        return flat.scatter_add(1, index.flatten(1), windows.flatten(1)).view(spectra, -1, points)

    def of_members(self, values: Tensor) -> Tensor:
        """Regroup (B, U) as (B, M, most multiplets of a metabolite)."""
        return values.gather(1, self.members.flatten(1)).view_as(self.members)

    def assemble(self, windows: Tensor) -> Tensor:
        """Add (B, U, L) up into (B, n)."""
        return torch.zeros_like(self.data).scatter_add(1, self.window.flatten(1), windows.flatten(1))


def taper(first: NDArray[Any] | int, last: NDArray[Any] | int, place: NDArray[Any]) -> NDArray[np.float64]:
    """What is kept of a multiplet that can reach from `first` to `last`. Its far tails count as baseline."""
    beyond = np.maximum(first - place, place - last) - TAIL
    return np.where(beyond < TAPER, np.cos(np.pi / 2 * np.clip(beyond / TAPER, 0, 1)) ** 2, 0.0)


def _round_up(points: int) -> int:
    return -(-points // TILE) * TILE


def _overlaps(reach: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The pairs of (start, end) ranges that overlap, and a colouring that separates them."""
    touching = (reach[:, None, 0] < reach[None, :, 1]) & (reach[None, :, 0] < reach[:, None, 1])
    colour = np.full(len(reach), -1)
    for u in np.argsort(reach[:, 0], kind="stable"):
        colour[u] = min(set(range(len(reach))) - set(colour[touching[u]].tolist()))
    return np.argwhere(np.triu(touching)), colour


def _search_range(placement: Placement, prepared: Prepared) -> tuple[float, float]:
    """The shift limits, but only half-way to a sibling that looks the same: both would take one peak."""
    own, mhz = placement.multiplet, prepared.task.spectrum.mhz
    low, high = -own.max_shift, own.max_shift
    for other in prepared.placements:
        halfway = (other.multiplet.position - own.position) / 2
        alike = len(other.lines.areas) == len(placement.lines.areas)
        if other.metabolite == placement.metabolite and alike and abs(halfway) > own.max_shift / 3:
            low, high = (low, min(high, halfway)) if halfway > 0 else (max(low, halfway), high)
    return low * mhz, high * mhz


def _scan_points(prepared: Prepared, window: NDArray[np.int64]) -> NDArray[np.int64]:
    grid, rows = prepared.grid, []
    reach = max(1.3 * grid.width_hz / grid.spacing_hz, 3.0)
    for placement, indices in zip(prepared.placements, window, strict=True):
        lines = placement.centre + PHASE_MIDDLE + placement.lines.offsets_hz / grid.spacing_hz
        rows.append(np.flatnonzero(np.abs(indices[:, None] - lines).min(axis=1) <= reach))
    most = max(len(row) for row in rows)
    return np.stack([np.pad(row, (0, most - len(row)), constant_values=-1) for row in rows])


def _arrays(prepared: Prepared, unit: float, points: int, length: int) -> dict[str, NDArray[Any]]:
    grid, placements, mhz = prepared.grid, prepared.placements, prepared.task.spectrum.mhz
    axis = lay_out(grid, points)
    first, last = (np.array([getattr(p, end) for p in placements])[:, None] for end in ("first", "last"))
    start = np.clip((first + last - length + TILE) // 2 // TILE * TILE, 0, points - length)
    window = start + np.arange(length)
    fade = taper(first, last, window)
    extent = np.stack(
        [(fade > 0).argmax(1) // TILE * TILE, length - (fade[:, ::-1] > 0).argmax(1) // TILE * TILE], axis=1
    )
    pairs, colour = _overlaps(start + extent)
    owner = np.array([p.metabolite for p in placements])
    members = np.full((prepared.metabolites, np.bincount(owner).max()), -1)
    for m in range(prepared.metabolites):
        members[m, : (owner == m).sum()] = np.flatnonzero(owner == m)
    counts = [len(p.lines.areas) for p in placements]
    expected_hz = np.array([p.multiplet.position * mhz for p in placements])[:, None]
    return {
        "data": axis.values / unit,
        "measured": axis.measured.astype(float),
        "envelope": lower_envelope(axis.values / unit, max(round(ENVELOPE_HZ / grid.spacing_hz), 16)),
        "noise_sd": np.array(grid.noise_sd / unit),
        "spacing": np.array(grid.spacing_hz),
        "half_width": np.array(grid.width_hz / 2),
        "window": window,
        "hz": axis.hz[window] - expected_hz,
        "gain": fade * axis.gain[window],
        "extent": extent,
        "origin": (start[:, 0] - np.array([p.centre for p in placements])) * grid.spacing_hz,
        "owner": owner,
        "protons": np.array([p.lines.areas.sum() for p in placements]),
        "max_shift": np.array([p.multiplet.max_shift * mhz for p in placements]),
        "search_range": np.array([_search_range(p, prepared) for p in placements]),
        "scan_points": _scan_points(prepared, window),
        "expected_roof": np.array([p.lines.expected_roof for p in placements]),
        "from_raster": np.array([float(p.lines.from_raster) for p in placements]),
        "colour": colour,
        "members": members,
        "pairs": pairs,
        "first_line": np.cumsum([0, *counts]),
        "line_owner": np.repeat(np.arange(len(placements)), counts),
        "lines": np.concatenate(
            [np.stack([p.lines.offsets_hz, p.lines.areas, p.lines.lean], axis=1) for p in placements]
        ),
    }


def _stack(name: str, arrays: list[NDArray[Any]], multiplets: int) -> NDArray[Any]:
    shape = np.max([array.shape for array in arrays], axis=0).astype(int)
    indexes_multiplets = name in ("members", "pairs", "line_owner")
    if name == "first_line":
        return np.stack([np.pad(array, (0, multiplets + 1 - len(array)), mode="edge") for array in arrays])
    if shape.size and not indexes_multiplets and name not in ("data", "measured", "envelope", "lines"):
        shape[0] = multiplets
    stacked = np.full(
        (len(arrays), *shape), -1 if indexes_multiplets or name == "scan_points" else 0, dtype=arrays[0].dtype
    )
    if name == "window":
        stacked[:] = np.arange(shape[1])
    for row, array in enumerate(arrays):
        stacked[(slice(row, row + 1), *(slice(size) for size in array.shape))] = array
    return stacked % multiplets if indexes_multiplets else stacked


def padded_sizes(batch: Sequence[Prepared]) -> tuple[int, int]:
    """The points, and the length of a window, that hold every spectrum of the batch."""
    reach = max(p.last - p.first for prepared in batch for p in prepared.placements)
    length = _round_up(reach + 2 * (TAIL + TAPER) + TILE)
    return max(_round_up(max(prepared.grid.points for prepared in batch)), length, SPAN), length


def build_problem(
    batch: Sequence[Prepared],
    *,
    compiled: bool,
    device: torch.device,
    dtype: torch.dtype,
    sum_to_one: bool = False,
) -> Problem:
    points, length = padded_sizes(batch)
    units = tuple(prepared.grid.total if sum_to_one else prepared.grid.noise_sd for prepared in batch)
    rows = [_arrays(prepared, unit, points, length) for prepared, unit in zip(batch, units, strict=True)]
    multiplets = max(len(prepared.placements) for prepared in batch) + 1
    arrays = {name: _stack(name, [row[name] for row in rows], multiplets) for name in rows[0]}
    arrays["shapes"] = shape_table()
    tensors = {
        name: torch.from_numpy(array).to(device, dtype if array.dtype == float else torch.int64)
        for name, array in arrays.items()
    }
    return Problem(
        **tensors,
        colours=int(arrays["colour"].max()) + 1,
        largest_lag=int((arrays["max_shift"] / arrays["spacing"][:, None]).max()) + 1,
        transform=WaveletTransform(tensors["data"], compiled),
        intensity_unit=units,
        compiled=compiled,
    )
