"""MCMC moves of the template parameters in torch, for the target prior × exp(−θ/2 |target − Tβ|²)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import Step
from torch_mccavi.nmr.model.backends import has_twin
from torch_mccavi.nmr.model.bases.layout import AREA, WIDTH
from torch_mccavi.nmr.model.posterior.priors import Prior
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.templates import Windows, unit_curves

BEST_STEP = 2.4
"""In sds of a normal target, for a random walk in one dimension."""
FAR_BELOW_ZERO = 35.0
"""In sds. Further down the normal's tail underflows, and an amount is as good as zero either way."""


class Proposals(NamedTuple):
    """Matrices that turn standard normals into steps."""

    local: Tensor  # (B, U, PER_MULTIPLET, PER_MULTIPLET)
    common: Tensor  # (B, SHARED, SHARED)


def _normal(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)


def _log_uniform(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device).log()


def _prior_change(prior: Prior, new: Tensor, old: Tensor) -> Tensor:
    outside = (new < prior.lower) | (new > prior.upper)
    return (prior.log_density(new) - prior.log_density(old)).masked_fill(outside, -torch.inf)


def _draw_amounts(
    columns: Tensor,
    old: Tensor,
    target: Tensor,
    precision: Tensor,
    prior_precision: Tensor,
    generator: torch.Generator,
) -> Tensor:
    """One Gibbs sweep, in units of each amount's conditional sd. `columns` (B, M, n) are the templates."""
    theta, prior_precision = precision[:, None, None].double(), prior_precision.double()
    overlap = theta * (columns @ columns.mT) + torch.diag_embed(prior_precision)
    slope = (theta * (columns @ (target[:, None] - old[:, None] @ columns).mT))[
        ..., 0
    ] - prior_precision * old
    sd = overlap.diagonal(dim1=1, dim2=2).rsqrt()
    coupling, old = overlap * sd[:, None] * sd[..., None], old / sd
    centres, drawn = torch.addcmul(old, slope, sd), []
    half_uniform = (1 - torch.rand(sd.shape, generator=generator, dtype=sd.dtype, device=sd.device)) / 2
    for m, (row, was, half) in enumerate(
        zip(coupling.unbind(1), old.split(1, 1), half_uniform.split(1, 1), strict=True)
    ):
        centre = centres[:, m : m + 1].clamp_min(-FAR_BELOW_ZERO)
        drawn.append(centre - torch.special.ndtri(half * torch.erfc(centre * -math.sqrt(0.5))))
        centres = torch.addcmul(centres, row, was - drawn[-1])
    return (torch.cat(drawn, 1).clamp_min(0) * sd).to(target.dtype)


def _sweep(
    prior: Prior,
    windows: Windows,
    position: Tensor,
    unit: Tensor,
    target: Tensor,
    precision: Tensor,
    proposals: Proposals,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`unit` holds the unit curves at `position`. Returns both anew, the residual, and what was accepted."""
    problem = windows.problem
    amounts, local, common = problem.split(position)
    area = 1 + local[..., AREA, None]
    columns = windows.by_metabolite(area * unit)
    amounts = _draw_amounts(columns, amounts, target, precision, problem.split(prior.precision)[0], generator)
    position = problem.join(amounts, local, common)
    residual = target - (amounts[:, None] @ columns)[:, 0]

    new_local = local + (proposals.local @ _normal(local, generator)[..., None])[..., 0]
    proposal = problem.join(amounts, new_local, common)
    new_unit, amount = (
        unit_curves(problem, prior.clamp(proposal), windows),
        amounts.gather(1, problem.owner)[..., None],
    )
    change = amount * ((1 + new_local[..., AREA, None]) * new_unit - area * unit)
    log_ratio = problem.split(_prior_change(prior, proposal, position))[1].sum(2)
    needed = (_log_uniform(log_ratio, generator) - log_ratio) / precision[:, None] + change.square().sum(
        2
    ) / 2
    colours = torch.arange(problem.colours, device=needed.device)[:, None, None]
    accepted, loss = torch.zeros_like(needed, dtype=torch.bool)[..., None], -change
    for threshold in torch.where(problem.colour == colours, needed, torch.inf)[..., None].unbind():
        taken = (change * windows.cut(residual)).sum(2, keepdim=True) > threshold
        residual = residual.scatter_add(1, windows.points, (loss * taken).flatten(1))
        accepted = accepted | taken
    local, unit = torch.where(accepted, new_local, local), torch.where(accepted, new_unit, unit)
    position = problem.join(amounts, local, common)

    proposal = problem.join(
        amounts, local, common + (proposals.common @ _normal(common, generator)[..., None])[..., 0]
    )
    new_unit = unit_curves(problem, prior.clamp(proposal), windows)
    new_residual = target - windows.assemble(amount * (1 + local[..., AREA, None]) * new_unit)
    log_ratio = precision * ((residual - new_residual) * (residual + new_residual)).sum(1) / 2
    log_ratio = log_ratio + _prior_change(prior, proposal, position).sum(1)
    taken = (log_ratio > _log_uniform(precision, generator))[:, None]
    return (
        torch.where(taken, proposal, position),
        torch.where(taken[..., None], new_unit, unit),
        torch.where(taken, new_residual, residual),
        torch.cat([accepted[..., 0], taken], 1).to(position.dtype),
    )


@has_twin
def template_sweeps(
    problem: Problem,
    prior: Prior,
    windows: Windows,
    position: Tensor,
    target: Tensor,
    precision: Tensor,
    proposals: Proposals,
    step: Step,
) -> tuple[Tensor, ...]:
    """The last position, and averages of the position, residual, its squared length and each acceptance."""
    totals: list[Tensor] = []
    unit = unit_curves(problem, position, windows)
    for _ in range(step.size):
        position, unit, residual, accepted = _sweep(
            prior, windows, position, unit, target, precision, proposals, step.generator
        )
        values = [position, residual, residual.square().sum(1), accepted]
        totals = [total + value for total, value in zip(totals, values, strict=True)] if totals else values
    return position, *(total / step.size for total in totals)


def slide_along_ridges(
    problem: Problem, prior: Prior, position: Tensor, generator: torch.Generator
) -> Tensor:
    """Metropolis moves that keep Tβ: an amount against its areas, and the width against its offsets."""
    amounts, local, common = problem.split(position)
    real = (problem.protons > 0).to(position.dtype)
    precision = problem.split(prior.precision)[1]
    sd = problem.of_members(precision[..., AREA] * real).sum(2).clamp_min(1).rsqrt()
    log_factor = BEST_STEP * sd * _normal(sd, generator)
    scaled = local.clone()
    scaled[..., AREA] = (1 + local[..., AREA]) * (-log_factor.gather(1, problem.owner) * real).exp() - 1
    proposal = problem.join(amounts * log_factor.exp(), scaled, common)
    amount_change, local_change, _ = problem.split(_prior_change(prior, proposal, position))
    jacobian = (1 - problem.of_members(real).sum(2)) * log_factor
    log_ratio = amount_change + problem.of_members(local_change.sum(2)).sum(2) + jacobian
    position = problem.mix(log_ratio > _log_uniform(sd, generator), proposal, position)

    proposal = position.clone()
    _, local, common = problem.split(proposal)
    offset = BEST_STEP * precision[..., WIDTH].sum(1).rsqrt() * _normal(common[:, 0], generator)
    common[:, 0] += offset
    local[..., WIDTH] -= offset[:, None]
    taken = _prior_change(prior, proposal, position).sum(1) > _log_uniform(offset, generator)
    return torch.where(taken[:, None], proposal, position)
