"""The places at which the search tries each multiplet, laid out so that a wide limit costs only its owner."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torch_mccavi.nmr.model.setup.prepare import MAX_MULTIPLETS, Placement, Prepared
from torch_mccavi.nmr.model.setup.problem import Problem, stack

FILTER_REACH = 9
MOST_POINTS = 36
"""A pattern that covers more points is scored on this many of them, evenly chosen."""
MIDDLE_PHASE = 1 / 3
LEAST_HEIGHT, NEAR_HALF_WIDTHS = 0.06, 3.0
"""A multiplet's points are scored down to this share of its height, and this near its lines."""
EVIDENCE_PER_POINT = 0.25
"""In nats for each unit of log loss. Neighbouring points share their noise and their unknown peaks."""


@dataclass(frozen=True, eq=False)
class Trials:
    """Each multiplet has a run of the axis that covers all its shifts; the runs are joined into R points.

    A trial is one multiplet moved by a whole number of points; there are N.
    """

    list_terms: Callable[[], Tensor]
    run_owner: Tensor  # (B, R)
    run_point: Tensor  # (B, R), on the axis
    run_valid: Tensor  # (B, R), measured, and not beyond a gap in the axis
    owner: Tensor  # (B, N)
    base: Tensor  # (B, N), where in the runs its `points` count from
    shift: Tensor  # (B, N, phases), in Hz
    allowed: Tensor  # (B, N, phases)
    points: Tensor  # (B, U, C), near the lines, then -1
    first_point: Tensor  # (B, U), where on the axis `points` count from at no shift
    evidence: Tensor  # (B, U), for each of those points

    @cached_property
    def terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """For every scored point of every trial, (B, T): its trial, and its places in the runs and `points`.

        Padding reads the first point of the runs for the last trial, which is never allowed.
        """
        trial, run, slot = self.list_terms().unbind(2)
        return trial, run, slot


@lru_cache(maxsize=MAX_MULTIPLETS)
def _scored_points(
    placement: Placement, twin: Placement, spacing_hz: float, width_hz: float
) -> tuple[NDArray[np.int64], float]:
    """The points under the unshifted multiplet and its twin, and for how many each one stands."""
    both = dict.fromkeys([placement, twin])
    half_width = max((width_hz + placement.multiplet.extra_width_hz) / 2 / spacing_hz, 1.0)
    places = np.concatenate([p.centre + MIDDLE_PHASE + p.lines.offsets_hz / spacing_hz for p in both])
    margin = NEAR_HALF_WIDTHS * half_width
    points = np.arange(int(places.min() - margin), int(places.max() + margin) + 2)
    square = ((points[:, None] - places) / half_width) ** 2
    height = 1 / (1 + square) @ np.concatenate([p.lines.areas for p in both])
    points = points[(square.min(axis=1) <= NEAR_HALF_WIDTHS**2) & (height >= LEAST_HEIGHT * height.max())]
    stride = max(len(points) / MOST_POINTS, 1)
    return points[((np.arange(min(len(points), MOST_POINTS)) + 0.5) * stride).astype(int)], stride / len(both)


def _counting(counts: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each index repeated by its count, and the count from 0 within each."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (counts.cumsum() - counts)[owner]


def _arrays(prepared: Prepared, ranges: NDArray[np.float64], points: int, phases: int) -> dict[str, Any]:
    spacing, placements = prepared.grid.spacing_hz, prepared.placements
    scored, weight = zip(
        *(
            _scored_points(each, placements[twin], spacing, prepared.grid.width_hz)
            for each, twin in zip(placements, prepared.twins, strict=True)
        ),
        strict=True,
    )
    first, last = np.array([(each[0], each[-1]) for each in scored]).T
    lowest, highest = np.floor(ranges / spacing).astype(int).T
    lags = highest - lowest + 1
    lengths = last - first + lags + 2 * FILTER_REACH
    run_owner, along = _counting(lengths)
    run_point = (first + lowest - FILTER_REACH)[run_owner] + along
    owner, lag = _counting(lags)
    shift = spacing * ((lowest[owner] + lag)[:, None] + np.arange(phases) / phases)
    axis, on_axis = prepared.axis(points), run_point.clip(0, points - 1)
    origin = np.array(
        [p.multiplet.position * prepared.task.spectrum.mhz - p.centre * spacing for p in placements]
    )
    even = np.abs(axis.hz[on_axis] - origin[run_owner] - run_point * spacing) < spacing
    return {
        "run_owner": run_owner,
        "run_point": on_axis,
        "run_valid": (axis.measured[on_axis] & even).astype(float),
        "owner": owner,
        "base": (lengths.cumsum() - lengths + FILTER_REACH)[owner] + lag,
        "shift": shift,
        "allowed": (shift >= ranges[owner, :1]) & (shift <= ranges[owner, 1:]),
        "points": stack([each - each[0] for each in scored], -1),
        "first_point": first,
        "evidence": EVIDENCE_PER_POINT * np.array(weight),
    }


def shift_ranges(prepared: Prepared) -> NDArray[np.float64]:
    """The shift limits in Hz, but only half-way to a sibling that looks alike: both would take one peak."""
    placements = prepared.placements
    ranges = np.outer([each.multiplet.max_shift for each in placements], [-1.0, 1.0])
    for siblings in prepared.reported:
        for u in siblings:
            own = placements[u]
            for other in (placements[v] for v in siblings if v != prepared.twins[u]):
                halfway = (other.multiplet.position - own.multiplet.position) / 2
                if (
                    len(other.lines.areas) == len(own.lines.areas)
                    and abs(halfway) > own.multiplet.max_shift / 3
                ):
                    ranges[u, int(halfway > 0)] = np.clip(halfway, *ranges[u])
    return ranges * prepared.task.spectrum.mhz


def lay_trials(problem: Problem, ranges: list[NDArray[np.float64]], phases: int) -> Trials:
    """`phases` shifts are tried within the spacing of two points."""
    points = problem.data.shape[1]
    rows = [_arrays(each, own, points, phases) for each, own in zip(problem.batch, ranges, strict=True)]
    fills = {"run_owner": problem.multiplets - 1, "owner": problem.multiplets - 1, "points": -1}
    rows_of = dict.fromkeys(("points", "first_point", "evidence"), problem.multiplets)
    rows_of |= dict.fromkeys(
        ("owner", "base", "shift", "allowed"), max(len(row["owner"]) for row in rows) + 1
    )
    arrays = {
        name: stack([row[name] for row in rows], fills.get(name, 0), rows_of.get(name, 0)) for name in rows[0]
    }

    def list_terms() -> Tensor:
        counts = np.take_along_axis((arrays["points"] >= 0).sum(axis=2), arrays["owner"], axis=1)
        terms = np.zeros((len(counts), counts.sum(axis=1).max(), 3), int)
        terms[..., 0] = counts.shape[1] - 1
        for row, count, owner, base, points in zip(
            terms, counts, arrays["owner"], arrays["base"], arrays["points"], strict=True
        ):
            trial, run, slot = row[: count.sum()].T
            trial[:], slot[:] = _counting(count)
            slot += np.repeat(owner * points.shape[1], count)
            run[:] = points.ravel()[slot]
            run += base[trial]
        return problem.tensor(terms)

    return Trials(list_terms, **{name: problem.tensor(array) for name, array in arrays.items()})
