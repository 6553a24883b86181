"""Linear response (Giordano, Broderick and Jordan, 2015) from a log joint alone.

Each factor is perturbed by moving its draws: z → z + Σ ε φ(z), with three functions φ for each whitened
coordinate (a shift, a stretch and a skew). If A is the Hessian of the KL divergence in ε,
A₀ its part within blocks, and b the derivative of E g, then

    Var g = Var_q g + bᵀ (A⁻¹ - A₀⁻¹) b.

A needs only second derivatives of the log joint at the draws, so for a Gaussian posterior the
correction has no Monte Carlo error, however strong the correlation.
"""

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.density.scales import DIFFERENCE_STEP
from torch_mccavi.inference.density.start import value_and_gradient
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.linear_response import NOT_AN_OPTIMUM, NoLinearResponse
from torch_mccavi.inference.sizes import CHUNK_ELEMENTS, LEAST_DRAWS, MAX_MATRIX, USUAL_DRAWS
from torch_mccavi.kernels.vector import pack, unpack

_FIELDS = 3  # The functions φ of a coordinate.
_LEAST_OWN_CURVATURE = 0.02  # It is about 1, but noise can make it look smaller.


class _Whitened(NamedTuple):
    """One block's draws, as position = mean + root @ white for each unit."""

    like: dict[str, Tensor]
    root: Tensor
    white: Tensor

    @property
    def size(self) -> int:
        return self.white[0].numel()


def _whiten(like: dict[str, Tensor], units: torch.Size) -> _Whitened:
    count = len(next(iter(like.values())))
    position = pack(like, torch.Size((count, *units))).reshape(count, units.numel(), -1)
    position = position - position.mean(0)
    covariance = torch.einsum("sui,suj->uij", position, position) / count
    if position.shape[-1] > count // 4:
        covariance = torch.diag_embed(covariance.diagonal(dim1=-2, dim2=-1))
    root, failed = torch.linalg.cholesky_ex(covariance)
    if failed.any():
        raise NoLinearResponse(f"the draws of {', '.join(like)} do not vary enough; run the fit longer")
    return _Whitened(
        like,
        root,
        torch.linalg.solve_triangular(root, position.permute(1, 2, 0), upper=False).permute(2, 0, 1),
    )


class _Probe:
    """Finite differences of the log joint and of its variables, in the whitened coordinates of all blocks."""

    def __init__(self, log_joint: LogJoint, free: Statistics, blocks: Sequence[_Whitened]) -> None:
        self.log_joint, self.free, self.blocks = log_joint, free, blocks
        self.white = white = torch.cat([block.white.flatten(1) for block in blocks], 1)
        radius, one = (1 + white.square()).sqrt(), torch.ones_like(white)
        spread, typical = torch.std_mean(radius, 0)
        self.fields = torch.stack([one, white, (radius - typical) / spread], -1)
        derivatives = torch.stack([0 * one, one, white / radius / spread], -1)
        self.entropy_curvature = torch.einsum("sda,sdb->dab", derivatives, derivatives) / len(white)

    def _moved(self, direction: Tensor) -> dict[str, Tensor]:
        free = dict(self.free)
        parts = direction.expand_as(self.white).split([block.size for block in self.blocks], 1)
        for block, part in zip(self.blocks, parts, strict=True):
            offset = torch.einsum("uij,suj->sui", block.root, part.reshape(block.white.shape))
            for name, shift in _unpack_units(offset, block.like).items():
                free[name] = free[name] + shift
        return free

    def _gradient(self, direction: Tensor) -> Tensor:
        free = self._moved(direction)
        names = [name for block in self.blocks for name in block.like]
        rows = []
        for index in torch.arange(len(self.white)).split(max(1, CHUNK_ELEMENTS // self.log_joint.size)):
            total, gradients = value_and_gradient(
                self.log_joint, {name: value[index] for name, value in free.items()}, names
            )
            parts = [
                torch.einsum(
                    "uji,suj->sui",
                    block.root,
                    pack(
                        {name: gradients[name] for name in block.like},
                        torch.Size((len(index), len(block.root))),
                    ),
                ).flatten(1)
                for block in self.blocks
            ]
            rows.append(torch.cat(parts, 1).where(total.isfinite().unsqueeze(-1), torch.nan))
        return torch.cat(rows)

    def curvature(self, direction: Tensor) -> tuple[Tensor, bool]:
        """Minus the Hessian times `direction` at each draw, and whether a constraint was met."""
        column = (
            self._gradient(-DIFFERENCE_STEP * direction) - self._gradient(DIFFERENCE_STEP * direction)
        ) / (2 * DIFFERENCE_STEP)
        usable = column.isfinite().all(1, keepdim=True)
        return column.where(usable, column[usable[:, 0]].mean(0)), bool((~usable).sum() > len(usable) // 500)

    def outputs(self, direction: Tensor) -> Tensor:
        values = self.log_joint.evaluate(self._moved(direction), {}, ()).values
        return torch.cat([value.reshape(len(self.white), -1).double() for value in values.values()], 1)

    @cached_property
    def at_draws(self) -> Tensor:
        return self.outputs(self.white.new_zeros(()))

    def output_gradients(self, direction: Tensor) -> Tensor:
        if not direction.any():
            return torch.zeros_like(self.at_draws)
        step = DIFFERENCE_STEP / direction.abs().max()
        return ((self.outputs(step * direction) - self.outputs(-step * direction)) / (2 * step)).nan_to_num(
            0.0
        )


def _unpack_units(offset: Tensor, like: Statistics) -> Statistics:
    flat = {name: value.reshape(*offset.shape[:2], -1) for name, value in like.items()}
    return {name: value.reshape(like[name].shape) for name, value in unpack(offset, flat).items()}


def _axes(probe: _Probe, start: int, stop: int) -> Iterator[Tensor]:
    for index in range(start, stop):
        yield (torch.arange(probe.white.shape[1], device=probe.white.device) == index).double()


def _positive_definite(matrix: Tensor) -> Tensor:
    curvatures, axes = torch.linalg.eigh(0.5 * (matrix + matrix.mT))
    return axes * curvatures.clamp(min=_LEAST_OWN_CURVATURE).unsqueeze(-2) @ axes.mT


def _own_hessian(probe: _Probe, offset: int, columns: Sequence[Tensor], bounded: bool, units: int) -> Tensor:
    """A₀ of the coordinates from `offset` on, given the curvature along each axis of a unit."""
    size, count = len(columns), len(probe.white)
    span = slice(offset, offset + units * size)
    fields = probe.fields[:, span].reshape(count, units, size, _FIELDS)
    identity = torch.eye(size, dtype=fields.dtype, device=fields.device)
    parts = []
    for axis, column in enumerate(columns):
        # A constraint narrows a block without curving its log-density, so use the inverse covariance.
        curvature = (
            identity[axis].expand(count, units, size) if bounded else column.reshape(count, units, size)
        )
        parts.append(
            torch.einsum("suia,sub->uiab", curvature.unsqueeze(-1) * fields, fields[:, :, axis]) / count
        )
    entropy = torch.einsum(
        "uiab,ij->uiajb", probe.entropy_curvature[span].unflatten(0, (units, size)), identity
    )
    return _positive_definite(
        (torch.stack(parts, 3) + entropy).reshape(units, size * _FIELDS, size * _FIELDS)
    )


def _correction(probe: _Probe) -> Tensor:
    """bᵀ (A⁻¹ - A₀⁻¹) b for every output. The first block is the largest, and is eliminated unit by unit."""
    first, *rest = probe.blocks
    count, total = probe.white.shape
    units, size = first.white.shape[1:]
    coordinate = torch.arange(total, device=probe.white.device)
    # Units are independent, so one difference serves the same axis of them all.
    probed = [
        probe.curvature(((coordinate % size == axis) & (coordinate < first.size)).double())
        for axis in range(size)
    ]
    first_own = _own_hessian(
        probe, 0, [column[:, : first.size] for column, _ in probed], any(w for _, w in probed), units
    )

    cross, rest_own, rest_gradients = [], [], []
    offset = first.size
    for block in rest:
        columns, bounded = [], False
        for index, axis in enumerate(_axes(probe, offset, offset + block.size), offset):
            column, met_bound = probe.curvature(axis)
            bounded |= met_bound
            entries = (
                torch.einsum("sda,sb->dab", column.unsqueeze(-1) * probe.fields, probe.fields[:, index])
                / count
            )
            entries[offset : offset + block.size] = 0.0
            cross.append(entries.flatten(0, 1))
            columns.append(column[:, offset : offset + block.size].clone())
            rest_gradients.append(probe.output_gradients(axis).T @ probe.fields[:, index] / count)
        rest_own.append(_own_hessian(probe, offset, columns, bounded, 1)[0])
        offset += block.size

    with_first, among_rest = torch.cat(cross, 1).split([first.size * _FIELDS, (total - first.size) * _FIELDS])
    own = torch.block_diag(*rest_own)
    response = -torch.linalg.solve(first_own, with_first.unflatten(0, (units, -1))).flatten(0, 1)
    root, failed = torch.linalg.cholesky_ex(own + 0.5 * (among_rest + among_rest.T) + with_first.T @ response)
    if failed:
        raise NoLinearResponse(NOT_AN_OPTIMUM)
    direct = torch.cat(rest_gradients, 1)
    through_first = []
    for weights in response.T:
        direction = (probe.fields[:, : first.size] * weights.reshape(first.size, _FIELDS)).sum(-1)
        through_first.append(
            probe.output_gradients(torch.nn.functional.pad(direction, (0, total - first.size))).mean(0)
        )
    both = direct + torch.stack(through_first, 1)
    coupled = torch.linalg.solve_triangular(root, both.T, upper=False).square().sum(0)
    return coupled - (direct.T * torch.linalg.solve(own, direct.T)).sum(0)


def variance_ratios(structure: Structure, groups: Sequence[Sequence[str]], draws: Statistics) -> Statistics:
    """For each variable and derived quantity, the corrected variance over the mean-field one."""
    joint = structure.log_joint
    ones = {
        name: torch.ones_like(value, dtype=torch.float64) for name, value in joint.at_start.values.items()
    }
    discrete = [name for name, variable in joint.variables.items() if variable.discrete]
    if discrete and len(groups) > 1:
        warnings.warn(
            f"The corrected sd leaves out the response of discrete variables: {', '.join(discrete)}",
            stacklevel=2,
        )
    parts = [
        (names, structure.blanket(group).units)
        for group in groups
        if (names := [n for n in group if n not in discrete])
    ]
    if len(parts) < 2:
        return ones
    sizes = [sum(joint.start[name].numel() for name in names) for names, _ in parts]
    first = max(
        range(len(parts)),
        key=lambda index: sizes[index] - sizes[index] / parts[index][1].numel() + 1e-9 * sizes[index],
    )
    columns = sum(sizes) - sizes[first] + sizes[first] // parts[first][1].numel()
    if columns > MAX_MATRIX:
        raise NoLinearResponse(
            f"{columns} coordinates lie outside the largest plate, and the limit is {MAX_MATRIX}"
        )
    count = max(LEAST_DRAWS, min(USUAL_DRAWS, CHUNK_ELEMENTS // (columns * joint.size)))
    count = count if joint.vectorized else LEAST_DRAWS
    free = joint.unconstrain({name: draws[name][:count] for name in joint.variables})
    parts.insert(0, parts.pop(first))
    probe = _Probe(
        joint, free, [_whiten({name: free[name] for name in names}, units) for names, units in parts]
    )
    variance = probe.at_draws.var(0, correction=0)
    ratios = (1 + _correction(probe) / variance).where(variance > 0, 1.0)
    pieces = ratios.where(ratios > 0, torch.nan).split([value.numel() for value in ones.values()])
    return {name: piece.reshape(ones[name].shape) for name, piece in zip(ones, pieces, strict=True)}
