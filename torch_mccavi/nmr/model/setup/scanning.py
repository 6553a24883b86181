"""What the scan needs to know of each multiplet: the points that it scores, and the shifts that it tries."""

import zlib

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.setup.prepare import Prepared

MOST_POINTS = 36
"""A pattern that covers more points is scored on this many of them, evenly chosen."""
PHASES = 3
"""Shifts tried between two points, which leaves a line at most a sixth of a point off."""
LEAST_HEIGHT, NEAR_HALF_WIDTHS = 0.06, 3.0
"""A multiplet's points are scored down to this share of its height, and this near its lines."""
DECOYS = 2
DECOY_PPM = (0.04, 0.15)
"""Past the usual limits, and near enough to be among peaks of the same kind."""


def scored_points(prepared: Prepared) -> tuple[NDArray[np.int64], Array]:
    """The points under each unshifted multiplet or pair, then -1; and how many points each stands for."""
    grid, placements = prepared.grid, prepared.placements
    scored, weight = np.full((len(placements), MOST_POINTS), -1), np.empty(len(placements))
    middles = np.arange(MOST_POINTS) + 0.5
    for u, (placement, other) in enumerate(zip(placements, prepared.pairs, strict=True)):
        both = dict.fromkeys([placement, placements[other]])
        half_width = max((grid.width_hz + placement.multiplet.extra_width_hz) / 2 / grid.spacing_hz, 1.0)
        places = np.concatenate([p.centre + 1 / PHASES + p.lines.offsets_hz / grid.spacing_hz for p in both])
        margin = NEAR_HALF_WIDTHS * half_width
        points = np.arange(int(places.min() - margin), int(places.max() + margin) + 2)
        lorentzians = 1 / (1 + ((points - places[:, None]) / half_width) ** 2)
        height = np.concatenate([p.lines.areas for p in both]) @ lorentzians
        near = lorentzians.max(axis=0) >= 1 / (1 + NEAR_HALF_WIDTHS**2)
        points = points[near & (height >= LEAST_HEIGHT * height.max())]
        count, stride = min(len(points), MOST_POINTS), max(len(points) / MOST_POINTS, 1)
        scored[u, :count], weight[u] = points[(middles[:count] * stride).astype(int)], stride / len(both)
    return scored, weight


def shift_ranges(prepared: Prepared) -> Array:
    """The shift limits in Hz, but only half-way to a sibling that looks alike: both would take one peak."""
    placements = prepared.placements
    ranges = [[-each.multiplet.max_shift, each.multiplet.max_shift] for each in placements]
    for siblings in prepared.reported:
        for u in siblings:
            own = placements[u]
            for other in (placements[v] for v in siblings if v != prepared.pairs[u]):
                halfway = (other.multiplet.position - own.multiplet.position) / 2
                alike = len(other.lines.areas) == len(own.lines.areas)
                if alike and abs(halfway) > own.multiplet.max_shift / 3:
                    ranges[u][int(halfway > 0)] = min(max(halfway, ranges[u][0]), ranges[u][1])
    return np.array(ranges) * prepared.task.spectrum.mhz


def decoy_offsets(prepared: Prepared) -> Array:
    """(DECOYS, placements), in Hz. They follow from the names, so a decoy is the same in every spectrum."""
    task, offsets = prepared.task, np.zeros((DECOYS, len(prepared.metabolites)))
    hashes = b"".join(zlib.crc32(ascii(each.name).encode()).to_bytes(4) for each in task.metabolites)
    shares = np.frombuffer(hashes, np.uint8).reshape(-1, 4).T[:DECOYS] / 255
    offsets[:, : len(task.metabolites)] = np.interp(shares, (0, 1), DECOY_PPM)
    offsets[1::2] *= -1
    return offsets[:, [each.metabolite for each in prepared.placements]] * task.spectrum.mhz
