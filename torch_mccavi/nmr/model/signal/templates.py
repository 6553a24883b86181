"""Multiplet templates and their derivatives, each evaluated only in a window that follows its shift."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding

from torch_mccavi.nmr.model.backends import has_twin
from torch_mccavi.nmr.model.bases.layout import AREA, BLUNTNESS, PER_MULTIPLET, SHARED, SHIFT, VARIANTS, WIDTH
from torch_mccavi.nmr.model.bases.lineshape import CORE, NODES, fade
from torch_mccavi.nmr.model.bases.wavelets import TILE
from torch_mccavi.nmr.model.setup.problem import Problem

NODES_PER_HALF_WIDTH = (NODES - 1) / (2 * CORE)
BLOCK_ELEMENTS = 2**15
"""Of an array over lines and points, for each spectrum."""


def _spread(index: Tensor, like: Tensor) -> Tensor:
    return index.view(*index.shape, *[1] * (like.ndim - 2)).expand(-1, -1, *like.shape[2:])


def take(values: Tensor, index: Tensor) -> Tensor:
    """Pick rows (B, K) of (B, N, ...) for each spectrum."""
    return values.gather(1, _spread(index, values))


def add_rows(values: Tensor, index: Tensor, rows: int) -> Tensor:
    """Sum (B, N, ...) into (B, rows, ...) by the index (B, N)."""
    total = values.new_zeros((len(values), rows, *values.shape[2:]))
    return total.scatter_add_(1, _spread(index, values), values)


@has_twin
def _assemble(problem: Problem, windows: "Windows", curves: Tensor) -> Tensor:
    return torch.zeros_like(problem.data).scatter_add(1, windows.points, curves.flatten(1))


@dataclass(frozen=True, eq=False)
class Windows:
    """Where each multiplet's window lies. It starts on a tile."""

    problem: Problem
    start: Tensor  # (B, U)

    @cached_property
    def points(self) -> Tensor:
        """(B, U × L)."""
        return (self.start[..., None] + self.problem.window).flatten(1)

    def cut(self, signal: Tensor) -> Tensor:
        """(B, n) to (B, U, L)."""
        return signal.gather(1, self.points).view(*self.start.shape, -1)

    def assemble(self, curves: Tensor) -> Tensor:
        """Add (B, U, L) up into (B, n)."""
        return _assemble(self.problem, self, curves)

    def by_metabolite(self, curves: Tensor, onto: Tensor | None = None) -> Tensor:
        """Add (B, U, L) up into (B, M, n), which may be given."""
        problem = self.problem
        spectra, points = problem.data.shape
        index = problem.owner[..., None] * points + self.points.view_as(curves)
        flat = curves.new_zeros(spectra, problem.metabolites * points) if onto is None else onto.flatten(1)
        return flat.scatter_add_(1, index.flatten(1), curves.flatten(1)).view(spectra, -1, points)


def windows_at(problem: Problem, parameters: Tensor) -> Windows:
    shift = problem.split(parameters)[1][..., SHIFT].detach()
    first = problem.centre + (shift + problem.middle - problem.reach) / problem.spacing[:, None]
    start = (first.long() // TILE * TILE).clamp(0, problem.data.shape[1] - len(problem.window))
    return Windows(problem, start)


def amplitudes(problem: Problem, parameters: Tensor) -> Tensor:
    """Each multiplet's area per proton, (B, U)."""
    amounts, local, _ = problem.split(parameters)
    return amounts.gather(1, problem.owner) * (1 + local[..., AREA])


class _Lines(NamedTuple):
    """Each field is (B, V, 1)."""

    offset: Tensor
    spread: Tensor
    narrowness: Tensor
    height: Tensor
    blunt: Tensor
    offset_slope: Tensor
    area_slope: Tensor


class _Evaluation:
    """What every line's value needs, worked out once for all multiplets."""

    def __init__(self, problem: Problem, parameters: Tensor, windows: Windows) -> None:
        self.problem = problem
        _, local, common = problem.split(parameters)
        hz = windows.cut(problem.axis_hz) - problem.expected_hz[..., None]
        self.hz = hz.to(local.dtype) - local[..., SHIFT : SHIFT + 1]
        inside = problem.reach - (self.hz.detach().permute(2, 0, 1) - problem.middle).abs()
        self.gain = windows.cut(problem.axis_gain) * fade(inside / problem.spacing[:, None]).permute(1, 2, 0)
        log_width, terms = common[:, None].split_with_sizes([1, SHARED - 1], 2)
        _, _, width, pattern, stretch, blunt = take(local, problem.line_owner).split(1, 2)
        whole = pattern.detach().round().clamp(-VARIANTS, VARIANTS)
        variant = (whole.long() + VARIANTS).clamp(0, 2 * VARIANTS)[..., None].expand(-1, -1, 1, 4)
        offset, area, offset_slope, area_slope = problem.lines.gather(2, variant).unbind(3)
        rest, narrowness = pattern - whole, (-log_width - width).exp()
        height = torch.addcmul(area, rest, area_slope) * narrowness
        offset = torch.addcmul(offset, rest, offset_slope)
        self.lines = _Lines(offset, 1 + stretch, narrowness, height, blunt, offset_slope, area_slope)
        self.absorption, self.dispersion = (terms @ problem.tails.T).split(1, 2)
        self.core = terms @ problem.cores.T

    def blocks(self) -> Iterator["_Block"]:
        """The lines in groups that keep the arrays of all their points small."""
        owner, size = self.problem.line_owner, max(BLOCK_ELEMENTS // len(self.problem.window), 1)
        if owner.shape[1] <= size:
            yield _Block(self, owner, self.lines)
            return
        for own, *fields in zip(*(each.split(size, 1) for each in (owner, *self.lines)), strict=True):
            yield _Block(self, own, _Lines(*fields))


class _Block:
    """Some lines at every point of their multiplets' windows, (B, V, L)."""

    def __init__(self, whole: _Evaluation, owner: Tensor, lines: _Lines) -> None:
        self.lines, self.dispersion = lines, whole.dispersion
        self.owner = owner[..., None].expand(-1, -1, whole.hz.shape[2])
        self.u = (whole.hz.gather(1, self.owner) - lines.offset * lines.spread) * lines.narrowness
        self.lorentzian = (1 / math.pi) / (1 + self.u * self.u)
        place = ((self.u + CORE) * NODES_PER_HALF_WIDTH).clamp(0, NODES - 1)
        self.node = place.long().clamp(0, NODES - 2)
        self.fraction, self.following = place - self.node, self.node + 1
        self.tail = (
            torch.addcmul(1 + whole.absorption - lines.blunt, self.dispersion, self.u) * self.lorentzian
        )
        # Each line has a core of its own, by its bluntness.
        self.gaussian = whole.problem.cores[:, 0]
        core = whole.core.expand(-1, owner.shape[1], -1)
        self.low, self.high = (
            torch.addcmul(core.gather(2, at), lines.blunt, self.gaussian.take(at))
            for at in (self.node, self.following)
        )
        self.shape = self.tail + torch.lerp(self.low, self.high, self.fraction)

    def slope(self) -> Tensor:
        """Of the shape, by u."""
        tail = torch.addcmul(self.dispersion, self.u, self.tail, value=-2 * math.pi) * self.lorentzian
        return tail.add_(self.high - self.low, alpha=NODES_PER_HALF_WIDTH)

    def look_up(self, table: Tensor) -> Tensor:
        """The columns of a table (NODES, K) at every point, (B, V, L, K)."""
        return embedding(self.node, table).lerp_(embedding(self.following, table), self.fraction[..., None])


@has_twin
def unit_curves(problem: Problem, parameters: Tensor, windows: Windows) -> Tensor:
    """Each multiplet at unit amplitude, (B, U, L)."""
    evaluation = _Evaluation(problem, parameters, windows)
    curves = torch.zeros_like(evaluation.hz)
    for block in evaluation.blocks():
        curves = curves.scatter_add(1, block.owner, block.lines.height * block.shape)
    return evaluation.gain * curves


def multiplet_curves(problem: Problem, parameters: Tensor) -> tuple[Windows, Tensor]:
    """Each multiplet's window, and its signal there, (B, U, L)."""
    windows = windows_at(problem, parameters)
    return windows, amplitudes(problem, parameters)[..., None] * unit_curves(problem, parameters, windows)


def metabolite_signal(problem: Problem, parameters: Tensor) -> Tensor:
    """The paper's Tβ, (B, n)."""
    windows, curves = multiplet_curves(problem, parameters)
    return windows.assemble(curves)


@has_twin
def derivatives(
    problem: Problem, parameters: Tensor, windows: Windows, amplitude: Tensor
) -> tuple[Tensor, Tensor]:
    """The unit curves' derivatives (B, U, PER_MULTIPLET, L), with the curve itself under `AREA`; and those
    of Tβ by the shared parameters, (B, SHARED, n)."""
    evaluation, cores = _Evaluation(problem, parameters, windows), problem.cores
    sums = evaluation.hz.new_zeros(*evaluation.hz.shape, PER_MULTIPLET + 1)
    core_sums = evaluation.hz.new_zeros(*evaluation.hz.shape, SHARED - 1)
    for block in evaluation.blocks():
        lines, index = block.lines, block.owner[..., None]
        value, slope = lines.height * block.shape, lines.height * block.slope()
        moved, lorentzian = slope * -lines.narrowness, lines.height * block.lorentzian
        pattern = torch.addcmul(
            block.shape * (lines.area_slope * lines.narrowness), moved, lines.offset_slope * lines.spread
        )
        width = torch.addcmul(value, slope, block.u).neg_()
        columns = torch.stack(
            [value, moved, width, pattern, moved * lines.offset, lorentzian, lorentzian * block.u], 3
        )
        sums.scatter_add_(1, index.expand_as(columns), columns)
        columns = block.look_up(cores).mul_(lines.height[..., None])
        core_sums.scatter_add_(1, index.expand_as(columns), columns)
    # The last two sums are the parts of a tail, which make up each term with its core.
    terms = core_sums.add_(sums[..., -2:] @ problem.tails).mul_(evaluation.gain[..., None])
    local = torch.cat([sums[..., :BLUNTNESS] * evaluation.gain[..., None], terms[..., :1]], 3)
    del sums
    width = windows.assemble(local[..., WIDTH] * amplitude[..., None])
    shared = add_rows(
        terms.mul_(amplitude[..., None, None]).flatten(1, 2), windows.points, problem.data.shape[1]
    )
    return local.mT.contiguous(), torch.cat([width[:, None], shared.mT], 1)
