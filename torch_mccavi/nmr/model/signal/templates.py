"""Multiplet templates and their derivatives, each evaluated only in a window that follows its shift."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding, linear

from torch_mccavi.inference.sizes import CHUNK_ELEMENTS
from torch_mccavi.nmr.model.bases.layout import AREA, GAUSSIAN, PER_MULTIPLET, SHARED, SHIFT, VARIANTS, WIDTH
from torch_mccavi.nmr.model.bases.lineshape import CORE, NODES, NODES_PER_HALF_WIDTH, fade
from torch_mccavi.nmr.model.bases.wavelets import TILE
from torch_mccavi.nmr.model.compiled import curves as kernels
from torch_mccavi.nmr.model.compiled.views import arrays, batched
from torch_mccavi.nmr.model.setup.problem import Problem

BLOCK_ELEMENTS = CHUNK_ELEMENTS // 30
"""Of an array over lines and points, for each spectrum. Some thirty are alive at once."""


def _expanded(index: Tensor, like: Tensor) -> Tensor:
    if like.ndim == 2:
        return index
    extra = like.shape[2:]  # One operation, in place of a view and an expansion.
    return index.as_strided((*index.shape, *extra), (*index.stride(), *[0] * len(extra)))


def take(values: Tensor, index: Tensor) -> Tensor:
    """Pick rows (B, K) of (B, N, ...) for each spectrum."""
    return values.gather(1, _expanded(index, values))


def add_rows(values: Tensor, index: Tensor, rows: int) -> Tensor:
    """Sum (B, N, ...) into (B, rows, ...) by the index (B, N)."""
    total = values.new_zeros((len(values), rows, *values.shape[2:]))
    return total.scatter_add_(1, _expanded(index, values), values)


@dataclass(frozen=True, eq=False)
class Windows:
    """Where each multiplet's window lies. It starts on a tile."""

    problem: Problem
    start: Tensor  # (B, U)

    @cached_property
    def points(self) -> Tensor:
        """(B, U × L)."""
        return (self.start[..., None] + self.problem.window).flatten(1)

    @cached_property
    def axis(self) -> tuple[Tensor, Tensor]:
        """At each point (B, U, L), the Hz from the multiplet's expected position, and the axis's gain."""
        problem = self.problem
        hz = self.cut(problem.axis_hz) - problem.expected_hz[..., None]
        return hz.to(problem.data.dtype), self.cut(problem.axis_gain)

    def around(self, local: Tensor) -> tuple[Tensor, Tensor]:
        """The Hz from each shifted multiplet, and the gain with which its tails fade."""
        problem, (hz, gain) = self.problem, self.axis
        hz = hz - local.narrow(2, SHIFT, 1)
        middle, reach, spacing = problem.fading
        return hz, gain * fade(reach.addcdiv((hz.detach() - middle).abs(), spacing, value=-1))

    def cut(self, signal: Tensor) -> Tensor:
        """(B, n) to (B, U, L)."""
        return signal.gather(1, self.points).view(*self.start.shape, -1)

    def assemble(self, curves: Tensor) -> Tensor:
        """Add (B, U, L) up into (B, n)."""
        data = self.problem.data
        if self.problem.compiled and not curves.requires_grad:
            return batched(kernels.assemble(*arrays(self.start, curves), data.shape[1]))
        return torch.zeros_like(data).scatter_add(1, self.points, curves.flatten(1))

    def by_metabolite(self, curves: Tensor, onto: Tensor | None = None) -> Tensor:
        """Add (B, U, L) up into (B, M, n), which may be given."""
        problem = self.problem
        spectra, points = problem.data.shape
        index = problem.owner[..., None] * points + self.points.view_as(curves)
        flat = curves.new_zeros(spectra, problem.metabolites * points) if onto is None else onto.flatten(1)
        return flat.scatter_add_(1, index.flatten(1), curves.flatten(1)).view(spectra, -1, points)


def windows_at(problem: Problem, parameters: Tensor) -> Windows:
    shift = problem.split(parameters)[1].select(2, SHIFT)
    first = torch.addcdiv(problem.first_reached, shift, problem.spacing[:, None])
    start = (first.long() // TILE * TILE).clamp(0, problem.data.shape[1] - len(problem.window))
    return Windows(problem, start)


def amplitudes(problem: Problem, parameters: Tensor) -> Tensor:
    """Each multiplet's area per proton, (B, U)."""
    amounts, local, _ = problem.split(parameters)
    return amounts.gather(1, problem.owner) * (1 + local[..., AREA])


class _Lines(NamedTuple):
    """Each field is (B, V, 1). The last two are derivatives by `PATTERN`."""

    offset: Tensor
    stretch: Tensor
    inverse_width: Tensor
    height: Tensor
    gaussian_share: Tensor
    offset_derivative: Tensor
    area_derivative: Tensor


class _Block:
    """Some lines at every point of their multiplets' windows, (B, V, L). See `bases.lineshape`."""

    def __init__(self, problem: Problem, terms: Tensor, hz: Tensor, owner: Tensor, lines: _Lines) -> None:
        absorption, self.dispersion = linear(terms, problem.tails).split(1, 2)
        self.lines, self.owner = lines, _expanded(owner, hz)
        self.u = hz.gather(1, self.owner).addcmul(lines.offset, lines.stretch, value=-1) * lines.inverse_width
        self.lorentzian = (self.u.square() * math.pi + math.pi).reciprocal()
        place = ((self.u + CORE) * NODES_PER_HALF_WIDTH).clamp(0, NODES - 1)
        self.node = place.long().clamp(0, NODES - 2)
        self.fraction, self.following = place - self.node, self.node + 1
        tail = torch.addcmul(1 + absorption - lines.gaussian_share, self.dispersion, self.u)
        self.tail = tail * self.lorentzian
        core = linear(terms, problem.cores).expand(-1, owner.shape[1], -1)
        self.low, self.high = (
            torch.addcmul(core.gather(2, at), lines.gaussian_share, problem.gaussian_core.take(at))
            for at in (self.node, self.following)
        )
        self.shape = self.tail + torch.lerp(self.low, self.high, self.fraction)

    def derivative(self) -> Tensor:
        """Of the shape, by u."""
        tail = torch.addcmul(self.dispersion, self.u, self.tail, value=-2 * math.pi) * self.lorentzian
        return tail.add_(self.high - self.low, alpha=NODES_PER_HALF_WIDTH)

    def look_up(self, table: Tensor) -> Tensor:
        """The columns of a table (NODES, K) at every point, (B, V, L, K)."""
        return embedding(self.node, table).lerp_(embedding(self.following, table), self.fraction[..., None])


def _blocks(problem: Problem, local: Tensor, common: Tensor, hz: Tensor) -> Iterator[_Block]:
    """All the lines at `hz` (B, U, L) from their multiplets, in groups that keep the arrays small."""
    log_width, terms = common[:, None].split_with_sizes([1, SHARED - 1], 2)
    _, _, width, pattern, stretch, gaussian_share = take(local, problem.line_owner).split(1, 2)
    whole = pattern.round().clamp(-VARIANTS, VARIANTS)
    variant = (whole.long() + VARIANTS).clamp(0, 2 * VARIANTS)[..., None].expand(-1, -1, 1, 4)
    offset, area, offset_derivative, area_derivative = problem.lines.gather(2, variant).unbind(3)
    rest, inverse_width = pattern - whole, (log_width + width).neg().exp()
    height = torch.addcmul(area, rest, area_derivative) * inverse_width
    offset = torch.addcmul(offset, rest, offset_derivative)
    lines = _Lines(
        offset, 1 + stretch, inverse_width, height, gaussian_share, offset_derivative, area_derivative
    )
    owner, size = problem.line_owner, max(BLOCK_ELEMENTS // hz.shape[2], 1)
    if owner.shape[1] <= size:
        yield _Block(problem, terms, hz, owner, lines)
        return
    for own, *fields in zip(*(each.split(size, 1) for each in (owner, *lines)), strict=True):
        yield _Block(problem, terms, hz, own, _Lines(*fields))


def sum_lines(problem: Problem, local: Tensor, common: Tensor, hz: Tensor) -> Tensor:
    """Each multiplet at unit amplitude, at any offsets `hz` (B, U, L) from it."""
    curves = torch.zeros_like(hz)
    for block in _blocks(problem, local, common, hz):
        curves = curves.scatter_add(1, block.owner, block.lines.height * block.shape)
    return curves


def unit_curves(problem: Problem, parameters: Tensor, windows: Windows) -> Tensor:
    """Each multiplet at unit amplitude in its window, (B, U, L)."""
    _, local, common = problem.split(parameters)
    if problem.compiled and not parameters.requires_grad:
        varying = arrays(windows.start, local, common)
        return batched(kernels.unit_curves(problem.geometry, *varying, len(problem.window)))
    hz, gain = windows.around(local)
    return gain * sum_lines(problem, local, common, hz)


def multiplet_curves(problem: Problem, parameters: Tensor) -> tuple[Windows, Tensor]:
    """Each multiplet's window, and its signal there, (B, U, L)."""
    windows = windows_at(problem, parameters)
    return windows, amplitudes(problem, parameters)[..., None] * unit_curves(problem, parameters, windows)


def metabolite_signal(problem: Problem, parameters: Tensor) -> Tensor:
    """The paper's Tβ, (B, n)."""
    windows, curves = multiplet_curves(problem, parameters)
    return windows.assemble(curves)


def derivatives(
    problem: Problem, parameters: Tensor, windows: Windows, amplitude: Tensor
) -> tuple[Tensor, Tensor]:
    """The unit curves' derivatives (B, U, PER_MULTIPLET, L), with the curve itself under `AREA`; and those
    of Tβ by the shared parameters, (B, SHARED, n)."""
    _, local, common = problem.split(parameters)
    if problem.compiled:
        varying = arrays(windows.start, local, common, amplitude)
        own, shared = kernels.derivatives(problem.geometry, *varying, len(problem.window))
        return batched(own), batched(shared)
    hz, gain = windows.around(local)
    sums, core_sums = hz.new_zeros(*hz.shape, PER_MULTIPLET + 1), hz.new_zeros(*hz.shape, SHARED - 1)
    for block in _blocks(problem, local, common, hz):
        lines, index = block.lines, block.owner[..., None]
        value, derivative = lines.height * block.shape, lines.height * block.derivative()
        by_shift, lorentzian = derivative * -lines.inverse_width, lines.height * block.lorentzian
        by_pattern = torch.addcmul(
            block.shape * (lines.area_derivative * lines.inverse_width),
            by_shift,
            lines.offset_derivative * lines.stretch,
        )
        by_width = torch.addcmul(value, derivative, block.u).neg_()
        columns = torch.stack(
            [
                value,
                by_shift,
                by_width,
                by_pattern,
                by_shift * lines.offset,
                lorentzian,
                lorentzian * block.u,
            ],
            3,
        )
        sums.scatter_add_(1, index.expand_as(columns), columns)
        columns = block.look_up(problem.cores).mul_(lines.height[..., None])
        core_sums.scatter_add_(1, index.expand_as(columns), columns)
    # The last two sums are the parts of a tail, which make up each term with its core.
    gain = gain[..., None]
    terms = core_sums.add_(sums[..., -2:] @ problem.tails).mul_(gain)
    local = torch.cat([sums[..., :GAUSSIAN] * gain, terms[..., :1]], 3)
    del sums
    by_point = torch.cat([local[..., WIDTH : WIDTH + 1], terms], 3).mul_(amplitude[..., None, None])
    shared = add_rows(by_point.flatten(1, 2), windows.points, problem.data.shape[1])
    return local.mT.contiguous(), shared.mT.contiguous()
