"""MCMC moves of the template parameters in torch, for the target prior × exp(−θ/2 |target − Tβ|²)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.distributions import sample_truncated_normal
from torch_mccavi.factors import Step
from torch_mccavi.nmr.model.backends import has_twin
from torch_mccavi.nmr.model.bases.layout import AREA, WIDTH
from torch_mccavi.nmr.model.posterior.priors import Prior
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.templates import multiplet_curves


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
    problem: Problem,
    prior: Prior,
    position: Tensor,
    target: Tensor,
    precision: Tensor,
    generator: torch.Generator,
) -> Tensor:
    amounts, local, common = problem.split(position)
    columns = problem.by_metabolite(
        multiplet_curves(problem, problem.join(torch.ones_like(amounts), local, common))
    )
    amounts, prior_precision = amounts.clone(), problem.split(prior.precision)[0]
    overlap = precision[:, None, None] * (columns @ columns.mT) + torch.diag_embed(prior_precision)
    residual = target - (amounts[:, None] @ columns)[:, 0]
    slope = precision[:, None] * (columns @ residual[..., None])[..., 0] - prior_precision * amounts
    zero = torch.zeros_like(precision)
    for m in range(problem.metabolites):
        own, old = overlap[:, m, m], amounts[:, m]
        new = sample_truncated_normal(
            old + slope[:, m] / own, own.rsqrt(), zero, zero + torch.inf, generator=generator
        )
        slope = slope - overlap[:, m] * (new - old)[:, None]
        amounts[:, m] = new
    return problem.join(amounts, local, common)


def _sweep(
    problem: Problem,
    prior: Prior,
    position: Tensor,
    target: Tensor,
    precision: Tensor,
    proposals: Proposals,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    position = _draw_amounts(problem, prior, position, target, precision, generator)
    amounts, local, common = problem.split(position)
    curves = multiplet_curves(problem, position)
    residual = target - problem.assemble(curves)

    new_local = local + (proposals.local @ _normal(local, generator)[..., None])[..., 0]
    proposal = problem.join(amounts, new_local, common)
    change = multiplet_curves(problem, prior.clamp(proposal)) - curves
    log_ratio = problem.split(_prior_change(prior, proposal, position))[1].sum(2)
    needed = (_log_uniform(log_ratio, generator) - log_ratio) / precision[:, None] + change.square().sum(
        2
    ) / 2
    accepted = torch.zeros_like(needed, dtype=torch.bool)
    for colour in range(problem.colours):
        taken = (problem.colour == colour) & ((change * problem.windows(residual)).sum(2) > needed)
        residual = residual - problem.assemble(change * taken[..., None])
        accepted = accepted | taken
    local = torch.where(accepted[..., None], new_local, local)
    position = problem.join(amounts, local, common)

    proposal = problem.join(
        amounts, local, common + (proposals.common @ _normal(common, generator)[..., None])[..., 0]
    )
    new_residual = target - problem.assemble(multiplet_curves(problem, prior.clamp(proposal)))
    log_ratio = precision * ((residual - new_residual) * (residual + new_residual)).sum(1) / 2
    taken = (
        log_ratio + _prior_change(prior, proposal, position).sum(1) > _log_uniform(precision, generator)
    )[:, None]
    return (
        torch.where(taken, proposal, position),
        torch.where(taken, new_residual, residual),
        torch.cat([accepted, taken], 1).to(position.dtype),
    )


@has_twin
def template_sweeps(
    problem: Problem,
    prior: Prior,
    position: Tensor,
    target: Tensor,
    precision: Tensor,
    proposals: Proposals,
    step: Step,
) -> tuple[Tensor, ...]:
    """The last position, and averages of the position, residual, its squared length and each acceptance."""
    totals: list[Tensor] = []
    for _ in range(step.size):
        position, residual, accepted = _sweep(
            problem, prior, position, target, precision, proposals, step.generator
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
    log_factor = 2.4 * sd * _normal(sd, generator)
    scaled = local.clone()
    scaled[..., AREA] = (1 + local[..., AREA]) * (-log_factor.gather(1, problem.owner) * real).exp() - 1
    proposal = problem.join(amounts * log_factor.exp(), scaled, common)
    amount_change, local_change, _ = problem.split(_prior_change(prior, proposal, position))
    jacobian = (1 - problem.of_members(real).sum(2)) * log_factor
    log_ratio = amount_change + problem.of_members(local_change.sum(2)).sum(2) + jacobian
    position = problem.mix(log_ratio > _log_uniform(sd, generator), proposal, position)

    proposal = position.clone()
    _, local, common = problem.split(proposal)
    offset = 2.4 * precision[..., WIDTH].sum(1).rsqrt() * _normal(common[:, 0], generator)
    common[:, 0] += offset
    local[..., WIDTH] -= offset[:, None]
    taken = _prior_change(prior, proposal, position).sum(1) > _log_uniform(offset, generator)
    return torch.where(taken[:, None], proposal, position)
