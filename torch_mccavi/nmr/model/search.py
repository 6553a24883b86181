"""The search for a start: which peaks belong to which metabolite."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_mccavi.nmr.model.bound import local_floor
from torch_mccavi.nmr.model.collapsed import Posterior, collapsed_step
from torch_mccavi.nmr.model.knobs import kn
from torch_mccavi.nmr.model.newton import Linearisation, factorise
from torch_mccavi.nmr.model.priors import Prior, learn_spreads
from torch_mccavi.nmr.model.problem import AREA, SHIFT, Problem
from torch_mccavi.nmr.model.scan import Landscape, Scanner
from torch_mccavi.nmr.model.templates import amplitudes, multiplet_curves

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


def swapped(problem: Problem, prior: Prior, parameters: Tensor) -> Tensor:
    """Exchange the peaks of multiplets that look alike and can reach each other's places."""
    amounts, local, common = problem.split(parameters)
    shift, area = local[..., SHIFT], amplitudes(problem, parameters) * problem.protons
    place = problem.spacing[:, None] * problem.window[..., 0] - problem.origin + shift
    wanted = shift[..., None] + place[:, None] - place[..., None]
    lines = problem.first_line.diff()
    fits = (wanted >= problem.search_range[..., :1]) & (wanted <= problem.search_range[..., 1:])
    alike = (lines[..., None] == lines[:, None]) & (problem.owner[..., None] != problem.owner[:, None])
    possible = fits & fits.mT & alike & (lines[..., None] > 0) & (area[..., None] + area[:, None] > 0)
    distance = (place[:, None] - place[..., None]).abs().masked_fill(~possible, torch.inf)
    nearest, partner = distance.min(2)
    paired = nearest.isfinite() & (
        partner.gather(1, partner) == torch.arange(problem.multiplets, device=partner.device)
    )
    amplitude = torch.where(paired, area.gather(1, partner), area) / problem.protons.clamp_min(1e-9)
    local = local.clone()
    local[..., SHIFT] = torch.where(paired, wanted.gather(2, partner[..., None])[..., 0], shift)
    protons = problem.of_members(problem.protons).square()
    new_amounts = (problem.of_members(amplitude) * protons).sum(2) / protons.sum(2).clamp_min(1e-9)
    local[..., AREA] = amplitude / new_amounts.gather(1, problem.owner).clamp_min(1e-9) - 1
    return problem.mix(
        problem.of_members(paired).any(2), prior.clamp(problem.join(new_amounts, local, common)), parameters
    )


def crossover(posterior: Posterior, old: Tensor, new: Tensor) -> Tensor:
    """Take from `new` each group of reassigned metabolites that lowers the loss where its peaks are."""
    problem, shrinkage = posterior.problem, posterior.shrinkage
    curves = [multiplet_curves(problem, parameters) for parameters in (old, new)]
    losses = [
        shrinkage.shape
        * shrinkage.pool(problem.transform.forward(problem.data - problem.assemble(own)).square()).log1p()
        for own in curves
    ]
    change = curves[1] - curves[0]
    blame = shrinkage.pool(problem.transform.forward(problem.by_metabolite(change)).square()) + 1e-12
    gain = kn("cw", 1.0) * (blame / blame.sum(1, keepdim=True) @ (losses[0] - losses[1])[..., None])[..., 0]
    heavy = [
        (1 - posterior.prior.log_density(parameters) / kn("cdof", 4)).log() * kn("cdof", 4)
        for parameters in (old, new)
    ]
    gain = gain + problem.of_members(problem.split(heavy[0] - heavy[1])[1].sum(2)).sum(2)
    sizes = [problem.of_members(values.square().sum(2)).sum(2) for values in (change, *curves)]
    differs = sizes[0] > 0.01 * torch.maximum(sizes[1], sizes[2])
    linked = (conflicts(problem, change) & differs[:, None] & differs[..., None]).to(gain.dtype)
    for _ in range(3):
        linked = (linked @ linked).clamp_max(1)
    return problem.mix((linked @ gain[..., None])[..., 0] > 0, new, old)


def search(posterior: Posterior, scanner: Scanner, level: float, learn: bool) -> tuple[Posterior, Tensor]:
    """The start, and the posterior with the bound and, if `learn`, the spreads that go with it."""
    problem, prior = posterior.problem, posterior.prior
    parameters = prior.mean
    # Each pass scans with a better line shape, and with less of the other metabolites' misfit in the way.
    for rounds, steps in ((5, 6), (3, 4)):
        parameters = assign(problem, prior, scanner, parameters, rounds)
        posterior, parameters = polish(posterior, parameters, steps, level)
    _, rival = polish(posterior, swapped(problem, prior, parameters), 4, level)
    parameters = assign(problem, prior, scanner, crossover(posterior, parameters, rival), 3)
    posterior, parameters = polish(posterior, parameters, 3, level)
    return polish(posterior, parameters, 8, level, learn=learn)
