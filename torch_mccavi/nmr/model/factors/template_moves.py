"""MCMC moves of the template parameters in torch, for the target prior × exp(−θ/2 |target − Tβ|²)."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.factors import Step
from torch_mccavi.nmr.model.bases.layout import AREA, WIDTH
from torch_mccavi.nmr.model.compiled import samplers
from torch_mccavi.nmr.model.compiled.views import arrays, batched
from torch_mccavi.nmr.model.posterior.priors import Prior
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.templates import Windows, amplitudes, unit_curves

BEST_STEP = 2.4
"""In sds of a normal target, for a random walk in one dimension."""
FAR_BELOW_ZERO = 35.0
"""In sds. Further down the normal's tail underflows, and an amount is as good as zero either way."""


class Proposals(NamedTuple):
    """Matrices that turn standard normals into steps."""

    local: Tensor  # (B, U, PER_MULTIPLET, PER_MULTIPLET)
    common: Tensor  # (B, SHARED, SHARED)
    common_moves: int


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
    residual: Tensor,
    precision: Tensor,
    prior_precision: Tensor,
    generator: torch.Generator,
) -> Tensor:
    """One Gibbs sweep, in units of each amount's conditional sd. `columns` (B, M, n) are the templates."""
    theta, prior_precision = precision[:, None, None].double(), prior_precision.double()
    overlap = theta * (columns @ columns.mT) + torch.diag_embed(prior_precision)
    gradient = (theta * (columns @ residual[..., None]))[..., 0] - prior_precision * old
    sd = overlap.diagonal(dim1=1, dim2=2).rsqrt()
    coupling, old = overlap * sd[:, None] * sd[..., None], old / sd
    # Each centre starts as if the amounts before it were 0, and each draw then moves those after it.
    centres, drawn = torch.addcmul(old, gradient, sd) + (old[:, None] @ coupling.triu(1))[:, 0], []
    half_uniform = (1 - torch.rand(sd.shape, generator=generator, dtype=sd.dtype, device=sd.device)) / 2
    for m, (row, half) in enumerate(zip(coupling.unbind(1), half_uniform.split(1, 1), strict=True)):
        centre = centres.narrow(1, m, 1).clamp_min(-FAR_BELOW_ZERO)
        drawn.append(centre - torch.special.ndtri(half * torch.erfc(centre * -math.sqrt(0.5))))
        centres = torch.addcmul(centres, row, drawn[-1], value=-1)
    return (torch.cat(drawn, 1).clamp_min(0) * sd).to(residual.dtype)


class _Chain:
    """A position, with its multiplets' unit curves and its residual."""

    def __init__(
        self,
        prior: Prior,
        windows: Windows,
        position: Tensor,
        target: Tensor,
        precision: Tensor,
        generator: torch.Generator,
    ) -> None:
        self.prior, self.windows, self.target, self.precision, self.generator = (
            prior,
            windows,
            target,
            precision,
            generator,
        )
        self.problem, self.position = windows.problem, position
        self.unit = unit_curves(self.problem, position, windows)
        self.residual = self._residual(position, self.unit)
        colours = torch.arange(self.problem.layout.arrays["colour"].max() + 1, device=position.device)[
            :, None, None
        ]
        self._in_colour = self.problem.colour == colours

    def _residual(self, position: Tensor, unit: Tensor) -> Tensor:
        return self.target - self.windows.assemble(amplitudes(self.problem, position)[..., None] * unit)

    def move_shared(self, steps: Tensor) -> Tensor:
        """Returns whether the move was taken, (B, 1)."""
        amounts, local, common = self.problem.split(self.position)
        proposal = self.problem.join(
            amounts, local, common + (steps @ _normal(common, self.generator)[..., None])[..., 0]
        )
        unit = unit_curves(self.problem, self.prior.clamp(proposal), self.windows)
        residual = self._residual(proposal, unit)
        log_ratio = self.precision * ((self.residual - residual) * (self.residual + residual)).sum(1) / 2
        log_ratio = log_ratio + _prior_change(self.prior, proposal, self.position).sum(1)
        taken = (log_ratio > _log_uniform(log_ratio, self.generator))[:, None]
        self.position = torch.where(taken, proposal, self.position)
        self.unit, self.residual = (
            torch.where(taken[..., None], unit, self.unit),
            torch.where(taken, residual, self.residual),
        )
        return taken

    def move_multiplets(self, steps: Tensor) -> Tensor:
        """Draw the amounts, then move each multiplet. Returns which moved, (B, U)."""
        problem, windows, prior, generator = self.problem, self.windows, self.prior, self.generator
        amounts, local, common = problem.split(self.position)
        curves = (1 + local[..., AREA : AREA + 1]) * self.unit
        columns, prior_precision = windows.by_metabolite(curves), problem.split(prior.precision)[0]
        amounts = _draw_amounts(columns, amounts, self.residual, self.precision, prior_precision, generator)
        residual = self.target - (amounts[:, None] @ columns)[:, 0]

        moved = local + (steps @ _normal(local, generator)[..., None])[..., 0]
        position, proposal = problem.join(amounts, local, common), problem.join(amounts, moved, common)
        unit = unit_curves(problem, prior.clamp(proposal), windows)
        lost = amounts.gather(1, problem.owner)[..., None] * (
            curves - (1 + moved[..., AREA : AREA + 1]) * unit
        )
        log_ratio = problem.split(_prior_change(prior, proposal, position))[1].sum(2)
        allowed = (log_ratio - _log_uniform(log_ratio, generator)) / self.precision[
            :, None
        ] - lost.square().sum(2) / 2
        taken = []
        for threshold in torch.where(self._in_colour, allowed, -torch.inf)[..., None].unbind():
            taken.append((lost * windows.cut(residual)).sum(2, keepdim=True) < threshold)
            residual = residual.scatter_add(1, windows.points, (lost * taken[-1]).flatten(1))
        accepted = torch.stack(taken).any(0)
        self.position = problem.join(amounts, torch.where(accepted, moved, local), common)
        self.unit, self.residual = torch.where(accepted, unit, self.unit), residual
        return accepted[..., 0]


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
    if problem.compiled:
        samplers.seed(int(torch.randint(2**32, (), generator=step.generator)))
        position = prior.clamp(position)
        box = torch.stack([prior.mean, prior.precision, prior.lower, prior.upper], 1)
        state = arrays(windows.start, problem.owner, problem.members, box, position, target, *proposals[:2])
        sizes = proposals.common_moves, float(precision), len(problem.window), step.size
        averages = samplers.template_sweeps(problem.geometry, *state, *sizes)
        return position, *(batched(np.asarray(average)) for average in averages)
    chain = _Chain(prior, windows, position, target, precision, step.generator)
    shape_taken = torch.stack([chain.move_shared(proposals.common) for _ in range(proposals.common_moves)])
    shape_taken = shape_taken.to(position.dtype).mean(0)
    totals: list[Tensor] = []
    for _ in range(step.size):
        taken = chain.move_multiplets(proposals.local).to(position.dtype)
        values = [chain.position, chain.residual, chain.residual.square().sum(1), taken]
        totals = [total + value for total, value in zip(totals, values, strict=True)] if totals else values
    *means, accepted = (total / step.size for total in totals)
    return chain.position, *means, torch.cat([accepted, shape_taken], 1)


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
