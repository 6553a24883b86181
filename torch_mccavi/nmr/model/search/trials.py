"""The shifts at which the scan tries each multiplet, laid out so that a wide limit costs only its owner."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.setup.problem import Problem

FILTER_REACH = 9
"""Points on each side of the scan's filters."""


@dataclass(frozen=True, eq=False)
class Trials:
    """Each multiplet has a run of the axis that covers all its shifts; the runs are joined into R points.

    A trial is one multiplet moved by a whole number of points; there are N. The last is never allowed.
    """

    problem: Problem
    term_count: int
    run_owner: Tensor  # (B, R)
    run_point: Tensor  # (B, R), on the axis
    run_valid: Tensor  # (B, R), measured, and not beyond a gap in the axis
    owner: Tensor  # (B, N)
    base: Tensor  # (B, N), where in the runs its scored points count from
    shift: Tensor  # (B, N, phases), in Hz
    allowed: Tensor  # (B, N, phases)

    @cached_property
    def terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each scored point of each trial (B, T): the trial, and its places in the runs and `scored`."""
        scored = self.problem.scored
        trial, slot = _repeat((scored >= 0).sum(2).gather(1, self.owner), self.term_count)
        slot = self.owner.gather(1, trial) * scored.shape[2] + slot.clamp_max(scored.shape[2] - 1)
        run = self.base.gather(1, trial) + scored.flatten(1).gather(1, slot)
        return trial, run.clamp(0, self.run_point.shape[1] - 1), slot


def _repeat(counts: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Each index repeated by its count, and the place within each repeat. The last index fills the row."""
    starts = counts.cumsum(1) - counts
    marks = counts.new_zeros(len(counts), size + 1).scatter_add_(1, starts, torch.ones_like(starts))
    index = marks[:, :size].cumsum(1) - 1
    return index, torch.arange(size, device=counts.device) - starts.gather(1, index)


def _most(counts: NDArray[np.int64]) -> int:
    return int(counts.sum(axis=1).max())


def lay_trials(problem: Problem, ranges: Array, phases: int) -> Trials:
    """Shifts within `ranges` (B, U, 2), in Hz, with `phases` of them between two points."""
    host = problem.layout.arrays
    real, spacing = host["protons"] > 0, problem.spacing[:, None]
    lowest, highest = np.floor(ranges / host["spacing"][:, None, None]).astype(int).transpose(2, 0, 1)
    lags = (highest - lowest + 1) * real
    lengths = (host["scored"].max(axis=2) + lags + 2 * FILTER_REACH) * real

    run_owner, along = _repeat(problem.tensor(lengths), _most(lengths))
    run_point = problem.tensor(host["first_scored"] + lowest - FILTER_REACH).gather(1, run_owner) + along
    on_axis = run_point.clamp(0, problem.data.shape[1] - 1)
    # The padding's origin is out of reach, so that its points are never valid.
    origin = np.where(real, host["expected_hz"] - host["centre"] * host["spacing"][:, None], np.inf)
    origin_hz = torch.from_numpy(origin).to(run_owner.device).gather(1, run_owner)
    unbroken = (problem.axis_hz.gather(1, on_axis) - origin_hz - run_point * spacing).abs() < spacing

    owner, lag = _repeat(problem.tensor(lags), _most(lags) + 1)
    base = problem.tensor(lengths.cumsum(axis=1) - lengths + FILTER_REACH).gather(1, owner) + lag
    whole = problem.tensor(lowest).gather(1, owner) + lag
    shift = (whole[..., None] + problem.tensor(np.arange(phases) / phases)) * spacing[..., None]
    low, high = (
        problem.tensor(np.where(real, limit, np.nan)).gather(1, owner)[..., None]
        for limit in ranges.transpose(2, 0, 1)
    )
    return Trials(
        problem,
        _most(lags * (host["scored"] >= 0).sum(axis=2)),
        run_owner,
        on_axis,
        problem.measured.gather(1, on_axis) * unbroken,
        owner,
        base,
        shift,
        (shift >= low) & (shift <= high),
    )
