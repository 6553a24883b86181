"""Multiplet templates and their derivatives, each evaluated only in a window that follows its shift."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.nmr.model.backends import has_twin
from torch_mccavi.nmr.model.bases.layout import AREA, SHIFT, VARIANTS
from torch_mccavi.nmr.model.bases.lineshape import CORE, NODES, fade
from torch_mccavi.nmr.model.bases.wavelets import TILE
from torch_mccavi.nmr.model.setup.problem import Problem

NODES_PER_HALF_WIDTH = (NODES - 1) / (2 * CORE)


def _spread(index: Tensor, like: Tensor) -> Tensor:
    return index.view(*index.shape, *[1] * (like.ndim - 2)).expand(-1, -1, *like.shape[2:])


def take(values: Tensor, index: Tensor) -> Tensor:
    """Pick rows (B, K) of (B, N, ...) for each spectrum."""
    return values.gather(1, _spread(index, values))


def add_rows(values: Tensor, index: Tensor, rows: int) -> Tensor:
    """Sum (B, N, ...) into (B, rows, ...) by the index (B, N)."""
    total = values.new_zeros((len(values), rows, *values.shape[2:]))
    return total.scatter_add(1, _spread(index, values), values)


class Windows(NamedTuple):
    """Where each multiplet's window lies. It starts on a tile."""

    problem: Problem
    start: Tensor  # (B, U)
    points: Tensor  # (B, U × L)

    def cut(self, signal: Tensor) -> Tensor:
        """(B, n) to (B, U, L)."""
        return signal.gather(1, self.points).view(*self.start.shape, -1)

    def assemble(self, curves: Tensor) -> Tensor:
        """Add (B, U, L) up into (B, n)."""
        return torch.zeros_like(self.problem.data).scatter_add(1, self.points, curves.flatten(1))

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
    return Windows(problem, start, (start[..., None] + problem.window).flatten(1))


def amplitudes(problem: Problem, parameters: Tensor) -> Tensor:
    """Each multiplet's area per proton, (B, U)."""
    amounts, local, _ = problem.split(parameters)
    return amounts.gather(1, problem.owner) * (1 + local[..., AREA])


class _LineTerms:
    """Every line at every point of its multiplet's window, (B, V, L)."""

    def __init__(self, problem: Problem, parameters: Tensor, windows: Windows) -> None:
        self.problem = problem
        _, local, common = problem.split(parameters)
        hz = (windows.cut(problem.axis_hz) - problem.expected_hz[..., None]).to(local.dtype)
        hz = hz - local[..., SHIFT, None]
        inside = problem.reach[..., None] - (hz - problem.middle[..., None]).abs()
        self.gain = windows.cut(problem.axis_gain) * fade(inside.detach() / problem.spacing[:, None, None])
        _, _, width, pattern, stretch, self.blunt = take(local, problem.line_owner)[..., None].unbind(2)
        whole = (pattern.detach() + 0.5).floor().clamp(-VARIANTS, VARIANTS).nan_to_num()
        variant, pattern = (whole.long() + VARIANTS)[..., None].expand(-1, -1, 1, 4), pattern - whole
        offset, area, self.offset_slope, self.area_slope = problem.lines.gather(2, variant).unbind(3)
        self.offset, self.spread = torch.addcmul(offset, pattern, self.offset_slope), 1 + stretch
        self.narrowness = (-common[:, :1, None] - width).exp()
        self.height = torch.addcmul(area, pattern, self.area_slope) * self.narrowness
        self.u = (take(hz, problem.line_owner) - self.offset * self.spread) * self.narrowness
        self.lorentzian = (1 / math.pi) / (1 + self.u.square())
        place = ((self.u + CORE) * NODES_PER_HALF_WIDTH).clamp(0, NODES - 1).nan_to_num()
        self.node = place.detach().long().clamp_max(NODES - 2)
        self.fraction = place - self.node
        terms = common[:, 1:]
        absorption, self.dispersion = (terms @ problem.tails.T)[..., None, None].unbind(1)
        self.tail = torch.addcmul(1 + absorption - self.blunt, self.dispersion, self.u) * self.lorentzian
        core, self.rise = self.look_up(terms @ problem.cores.T)
        self.gaussian, self.gaussian_rise = self.look_up(problem.cores[:, 0].expand(len(terms), -1))
        self.shape = torch.addcmul(self.tail + core, self.blunt, self.gaussian)

    def look_up(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The values of a table (B, NODES), and their rise to the next node."""
        table = table[:, None].expand(-1, self.node.shape[1], -1)
        low = table.gather(2, self.node)
        rise = table[..., 1:].gather(2, self.node) - low
        return torch.addcmul(low, self.fraction, rise), rise

    def slope(self) -> Tensor:
        """Of the shape, by u."""
        core = torch.addcmul(self.rise, self.blunt, self.gaussian_rise) * NODES_PER_HALF_WIDTH
        return core + (self.dispersion - 2 * math.pi * self.u * self.tail) * self.lorentzian

    def by_multiplet(self, values: Tensor) -> Tensor:
        return self.gain * add_rows(values, self.problem.line_owner, self.problem.multiplets)


@has_twin
def unit_curves(problem: Problem, parameters: Tensor, windows: Windows) -> Tensor:
    """Each multiplet at unit amplitude, (B, U, L)."""
    lines = _LineTerms(problem, parameters, windows)
    return lines.by_multiplet(lines.height * lines.shape)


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
    lines = _LineTerms(problem, parameters, windows)
    value, slope = lines.height * lines.shape, lines.height * lines.slope()
    moved = slope * -lines.narrowness
    lorentzian = lines.height * lines.lorentzian
    pattern = lines.shape * (lines.area_slope * lines.narrowness) + moved * (
        lines.offset_slope * lines.spread
    )
    width = lines.by_multiplet(-value - slope * lines.u)
    blunting = lines.by_multiplet(lines.height * lines.gaussian - lorentzian)
    area, shift, pattern, stretch = map(lines.by_multiplet, (value, moved, pattern, moved * lines.offset))
    shared = [width, blunting, lines.by_multiplet(lorentzian * lines.u)]
    for core, tail in zip(problem.cores.T[2:], problem.tails[0, 2:], strict=True):
        values = lines.look_up(core.expand(len(parameters), -1))[0]
        shared.append(lines.by_multiplet(torch.addcmul(tail * lorentzian, lines.height, values)))
    scaled = (torch.stack(shared, 1) * amplitude[:, None, :, None]).flatten(2)
    whole = scaled.new_zeros(*scaled.shape[:2], problem.data.shape[1])
    return (
        torch.stack([area, shift, width, pattern, stretch, blunting], 2),
        whole.scatter_add(2, windows.points[:, None].expand_as(scaled), scaled),
    )
