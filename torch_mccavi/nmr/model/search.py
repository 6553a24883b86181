"""The search for a start: which peaks belong to which metabolite."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_mccavi.nmr.model.bound import local_floor
from torch_mccavi.nmr.model.collapsed import Posterior, collapsed_step
from torch_mccavi.nmr.model.knobs import kn
from torch_mccavi.nmr.model.newton import Linearisation, factorise
from torch_mccavi.nmr.model.priors import Prior, learn_spreads
from torch_mccavi.nmr.model.problem import SHIFT, Problem
from torch_mccavi.nmr.model.scan import Landscape, Scanner
from torch_mccavi.nmr.model.templates import multiplet_curves

CONFLICT = kn("conf", 0.15)


def best_placements(
    problem: Problem, prior: Prior, parameters: Tensor, landscape: Landscape
) -> tuple[Tensor, Tensor, Tensor]:
    """Each metabolite at its best grid point, its score, and whether that differs from where it is."""
    score, index = landscape.score.max(2, keepdim=True)
    amount = (landscape.amounts.gather(2, index) * (score > 0))[..., 0]
    at = index.gather(1, problem.owner[..., None])
    shift, amplitude = landscape.shift.gather(2, at)[..., 0], landscape.amplitude.gather(2, at)[..., 0]
    old_amount, old_local, common = problem.split(parameters)
    real = problem.protons > 0
    moved = real & ((shift - old_local[..., SHIFT]).abs() > 1.2 * common[:, :1].exp())
    resized = (amount > 1.4 * old_amount) | (old_amount > 1.4 * amount)
    local = problem.split(prior.mean)[1].clone()
    local[..., SHIFT] = shift
    local = torch.where((moved | resized.gather(1, problem.owner))[..., None], local, old_local)
    proposal = prior.clamp(problem.join(torch.where(resized, amount, old_amount), local, common))
    return proposal, score[..., 0], resized | (problem.of_members(moved).any(2) & (amount > 0))


def conflicts(problem: Problem, changes: Tensor) -> Tensor:
    """Which metabolites' changes (B, U, L) fall on the same peaks, (B, M, M)."""
    sharp = problem.by_metabolite(changes.diff(dim=2, prepend=changes[..., :1]).abs())
    overlap = sharp @ sharp.mT
    size = overlap.diagonal(dim1=1, dim2=2)
    return overlap > CONFLICT * torch.minimum(size[:, None], size[..., None])


def assign(problem: Problem, prior: Prior, scanner: Scanner, parameters: Tensor, rounds: int) -> Tensor:
    """Move metabolites to their best places; of those that want the same peaks, the best goes first."""
    scanner.refresh(prior, parameters)
    for _ in range(rounds):
        proposal, score, wanted = best_placements(problem, prior, parameters, scanner(parameters))
        if problem.compiled and not wanted.any():
            break
        changes = multiplet_curves(problem, proposal) - multiplet_curves(problem, parameters)
        beaten = conflicts(problem, changes) & wanted[:, None] & (score[:, None] > score[..., None])
        parameters = problem.mix(wanted & ~beaten.any(2), proposal, parameters)
    return parameters


def polish(
    posterior: Posterior, parameters: Tensor, steps: int, level: float, learn: bool = False
) -> tuple[Posterior, Tensor]:
    problem = posterior.problem
    for step in range(steps):
        linear = Linearisation(problem, parameters)
        if step == 0:
            posterior = replace(posterior, bound_level=level + local_floor(problem.data, linear.signal))
        precision = posterior.shrinkage.settle(problem.transform.forward(problem.data - linear.signal))
        parameters, curvature = collapsed_step(posterior, linear, precision, 1.0)
        if learn:
            factor = factorise(curvature, posterior.prior.precision)
            variance = torch.cholesky_inverse(factor).diagonal(dim1=1, dim2=2).to(parameters.dtype)
            posterior = replace(
                posterior, prior=learn_spreads(problem, posterior.prior, parameters, variance)
            )
    return posterior, parameters


def search(posterior: Posterior, scanner: Scanner, level: float, learn: bool) -> tuple[Posterior, Tensor]:
    parameters = posterior.prior.mean
    for rounds, steps in kn("plan", ((5, 5), (3, 4), (3, 2))):
        parameters = assign(posterior.problem, posterior.prior, scanner, parameters, rounds)
        posterior, parameters = polish(posterior, parameters, steps, level)
    return polish(posterior, parameters, kn("final", 6), level, learn=learn)
