"""Multiplet templates and their derivatives, evaluated only in each multiplet's window."""

import torch
from torch import Tensor

from torch_mccavi.nmr.model.backends import has_twin
from torch_mccavi.nmr.model.bases.layout import AREA, BLUNTNESS, PER_MULTIPLET, ROOF, SHIFT, STRETCH, WIDTH
from torch_mccavi.nmr.model.bases.lineshape import NODES
from torch_mccavi.nmr.model.setup.problem import Problem


def take(values: Tensor, index: Tensor) -> Tensor:
    """Pick rows (B, K) of (B, N, ...) for each spectrum."""
    return values[torch.arange(len(values), device=values.device)[:, None], index]


def add_rows(values: Tensor, index: Tensor, rows: int) -> Tensor:
    """Sum (B, N, ...) into (B, rows, ...) by the index (B, N)."""
    total = values.new_zeros((len(values), rows, *values.shape[2:]))
    return total.scatter_add(1, index.view(*index.shape, *[1] * (values.ndim - 2)).expand_as(values), values)


def amplitudes(problem: Problem, parameters: Tensor) -> Tensor:
    """Each multiplet's area per proton, (B, U)."""
    amounts, local, _ = problem.split(parameters)
    return amounts.gather(1, problem.owner) * (1 + local[..., AREA])


class _LineTerms:
    """Every line at every point of its multiplet's window, (B, V, L)."""

    def __init__(self, problem: Problem, parameters: Tensor, hz: Tensor) -> None:
        _, local, common = problem.split(parameters)
        own = take(local, problem.line_owner)[..., None]
        self.offset, self.area, self.lean = problem.lines[..., None].unbind(2)
        self.half_width = (common[:, :1, None] + own[:, :, WIDTH]).exp()
        self.height = self.area * (1 + own[:, :, ROOF] * self.lean) / self.half_width
        centre = own[:, :, SHIFT] + self.offset * (1 + own[:, :, STRETCH])
        self.u = (take(hz, problem.line_owner) - centre) / self.half_width
        self.squeeze = 1 / (1 + self.u.abs())
        place = (self.u * self.squeeze + 1) * ((NODES - 1) / 2)
        self.node = place.detach().long().clamp(0, NODES - 2)
        self.fraction = place - self.node
        shape, rise = self.look_up(problem.shapes[:, 0] + common[:, 1:] @ problem.shapes[:, 1:].T)
        self.blunting, blunt_rise = self.look_up(problem.shapes[:, 1].expand(len(parameters), -1))
        self.shape = shape + own[:, :, BLUNTNESS] * self.blunting
        self.rise = rise + own[:, :, BLUNTNESS] * blunt_rise

    def look_up(self, table: Tensor) -> tuple[Tensor, Tensor]:
        node = self.node.flatten(1)
        rise = table.diff().gather(1, node).view_as(self.node)
        return table.gather(1, node).view_as(self.node) + self.fraction * rise, rise


@has_twin
def unit_curves(problem: Problem, parameters: Tensor, hz: Tensor, gain: Tensor) -> Tensor:
    """Each multiplet at unit amplitude, (B, U, L), at the offsets `hz` and multiplied by `gain`."""
    lines = _LineTerms(problem, parameters, hz)
    return gain * add_rows(lines.height * lines.shape, problem.line_owner, problem.multiplets)


def multiplet_curves(problem: Problem, parameters: Tensor) -> Tensor:
    """Each multiplet's signal in its window, (B, U, L)."""
    curves = unit_curves(problem, parameters, problem.hz, problem.gain)
    return amplitudes(problem, parameters)[..., None] * curves


def metabolite_signal(problem: Problem, parameters: Tensor) -> Tensor:
    """The paper's Tβ, (B, n)."""
    return problem.assemble(multiplet_curves(problem, parameters))


@has_twin
def derivatives(problem: Problem, parameters: Tensor, amplitude: Tensor) -> tuple[Tensor, Tensor]:
    """The unit curves' derivatives (B, U, PER_MULTIPLET, L), with the curve itself under `AREA`;
    and Tβ followed by its derivatives by the line shape's terms, (B, 1 + terms, n)."""
    lines = _LineTerms(problem, parameters, problem.hz)

    def by_multiplet(values: Tensor) -> Tensor:
        return problem.gain * add_rows(values, problem.line_owner, problem.multiplets)

    slope = lines.height * lines.rise * lines.squeeze**2 * ((NODES - 1) / 2)
    value = lines.height * lines.shape
    columns = {
        AREA: value,
        SHIFT: slope / -lines.half_width,
        WIDTH: -value - slope * lines.u,
        BLUNTNESS: lines.height * lines.blunting,
        ROOF: lines.shape * (lines.area * lines.lean / lines.half_width),
        STRETCH: slope * (-lines.offset / lines.half_width),
    }
    local = torch.stack([by_multiplet(columns[kind]) for kind in range(PER_MULTIPLET)], 2)
    terms = [local[:, :, AREA]] + [
        by_multiplet(lines.height * lines.look_up(table.expand(len(parameters), -1))[0])
        for table in problem.shapes.T[1:]
    ]
    return local, torch.stack([problem.assemble(amplitude[..., None] * term) for term in terms], 1)
