"""Moves that change which peaks belong to which metabolite."""

import torch
from torch import Tensor

from torch_mccavi.nmr.model.backends import is_known_false
from torch_mccavi.nmr.model.bases.layout import AREA, PATTERN, SHIFT
from torch_mccavi.nmr.model.posterior.collapsed import Posterior
from torch_mccavi.nmr.model.posterior.priors import Prior
from torch_mccavi.nmr.model.search.scan import Landscape, Scanner
from torch_mccavi.nmr.model.search.trials import shift_ranges
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.templates import amplitudes, multiplet_curves

CONFLICT_OVERLAP = 0.15
"""A change waits if this share of it falls on the peaks that a better one wants."""
MOVED_HALF_WIDTHS, MOVED_PATTERN, RESIZED_FACTOR = 1.2, 0.5, 1.4
"""Gauss-Newton bridges smaller differences than these, and does it more finely than the grid."""
SIGNALS_AT_ONCE = 12
"""The torch path's transform copies each signal eleven times over."""
CHANGED_SHARE = 0.01
"""Of a metabolite's squared signal. One that changes less was not reassigned."""
PRIOR_TAIL = 4.0
"""Assignments are compared under a heavy-tailed version of the prior, since its spreads are not yet known."""


def _best_placements(
    problem: Problem, prior: Prior, parameters: Tensor, landscape: Landscape
) -> tuple[Tensor, Tensor, Tensor]:
    """Each metabolite at its best grid point, its score, and whether that differs from where it is."""
    score, index = landscape.score.max(2, keepdim=True)
    amount = (landscape.amounts.gather(2, index) * (score > 0))[..., 0].minimum(problem.split(prior.upper)[0])
    own = index.gather(1, problem.owner[..., None])
    shift, pattern = landscape.shift.gather(2, own)[..., 0], landscape.pattern.gather(2, own)[..., 0]
    old_amount, old_local, common = problem.split(parameters)
    distance = (shift - old_local[..., SHIFT]).abs()
    moved = (problem.protons > 0) & (distance > MOVED_HALF_WIDTHS * common[:, :1].exp())
    moved |= (pattern - old_local[..., PATTERN]).abs() > MOVED_PATTERN
    resized = (amount > RESIZED_FACTOR * old_amount) | (old_amount > RESIZED_FACTOR * amount)
    missing = landscape.missing.gather(2, own)[..., 0]
    moved &= ~missing
    local = problem.split(prior.mean)[1].clone()
    local[..., SHIFT], local[..., PATTERN] = shift, pattern
    local[..., AREA].masked_fill_(missing, -1.0)
    # Polished values are better than the grid's, unless the grid points somewhere else.
    local = torch.where((moved | resized.gather(1, problem.owner))[..., None], local, old_local)
    proposal = prior.clamp(problem.join(torch.where(resized, amount, old_amount), local, common))
    return proposal, score[..., 0], resized | (problem.of_members(moved).any(2) & (amount > 0))


def _conflicts(changes: Tensor) -> Tensor:
    """Whether each metabolite's change (B, M, n) is in good part on the peaks of each other's, (B, M, M)."""
    sharp = (changes[..., 2::2] - changes[..., :-2:2]).abs_()
    overlap = sharp @ sharp.mT
    size = overlap.diagonal(dim1=1, dim2=2)
    return overlap > CONFLICT_OVERLAP * size[..., None]


def assign(
    posterior: Posterior, scanner: Scanner, parameters: Tensor, rounds: int, *, try_patterns: bool
) -> Tensor:
    """Move metabolites to their best places; of those that want the same peaks, the best goes first."""
    problem, log_prior = scanner.problem, scanner.log_prior(posterior)
    for turn in range(rounds):
        if turn == 0 or (turn == 1 and try_patterns and scanner.any_variants):
            scanner.refresh(posterior, parameters)
        windows, curves = multiplet_curves(problem, parameters)
        landscape = scanner(posterior, (windows, curves), log_prior, try_patterns=try_patterns and turn == 0)
        proposal, score, wanted = _best_placements(problem, posterior.prior, parameters, landscape)
        if is_known_false(problem, wanted):
            break
        new_windows, new_curves = multiplet_curves(problem, proposal)
        changes = new_windows.by_metabolite(new_curves.float(), onto=windows.by_metabolite(-curves.float()))
        beaten = _conflicts(changes) & wanted[:, None] & (score[:, None] > score[..., None])
        parameters = problem.mix(wanted & ~beaten.any(2), proposal, parameters)
    return parameters


def swapped(problem: Problem, prior: Prior, parameters: Tensor) -> Tensor:
    """Exchange the peaks of multiplets that look alike and can reach each other's places.

    One metabolite at a time cannot undo such a mix-up, as between lactate's and threonine's doublets.
    """
    _, local, common = problem.split(parameters.clone())
    shift, area = local[..., SHIFT], amplitudes(problem, parameters) * problem.protons
    place = problem.expected_hz.to(shift.dtype) + shift
    ranges = problem.per_multiplet([shift_ranges(each) for each in problem.batch])
    apart = place[:, None] - place[..., None]
    wanted, lines = shift[..., None] + apart, problem.first_line.diff()
    reaches = (wanted >= ranges[..., :1]) & (wanted <= ranges[..., 1:])
    alike = (lines[..., None] == lines[:, None]) & (problem.owner[..., None] != problem.owner[:, None])
    possible = reaches & reaches.mT & alike & (lines[..., None] > 0) & (area[..., None] + area[:, None] > 0)
    nearest, partner = apart.abs().masked_fill(~possible, torch.inf).min(2)
    mutual = partner.gather(1, partner) == torch.arange(problem.multiplets, device=partner.device)
    paired = nearest.isfinite() & mutual

    amplitude = torch.where(paired, area.gather(1, partner), area) / problem.protons.clamp_min(1e-9)
    weight = problem.of_members(problem.protons).square()
    amounts = (problem.of_members(amplitude) * weight).sum(2) / weight.sum(2).clamp_min(1e-9)
    local[..., SHIFT] = torch.where(paired, wanted.gather(2, partner[..., None])[..., 0], shift)
    local[..., AREA] = amplitude / amounts.gather(1, problem.owner).clamp_min(1e-9) - 1
    proposal = prior.clamp(problem.join(amounts, local, common))
    return problem.mix(problem.of_members(paired).any(2), proposal, parameters)


def crossover(posterior: Posterior, old: Tensor, new: Tensor) -> Tensor:
    """Take from `new` each group of reassigned metabolites that lowers the loss where its peaks are."""
    problem, shrinkage = posterior.problem, posterior.shrinkage

    def energy(signal: Tensor) -> Tensor:
        return shrinkage.pool(problem.transform.forward(signal).square())

    def loss(signals: Tensor) -> Tensor:
        """Allowing for template error here would hide the small differences between look-alikes."""
        return shrinkage.shape * energy(problem.data - signals.sum(1)).log1p()

    def prior_cost(parameters: Tensor) -> Tensor:
        cost = PRIOR_TAIL * (-posterior.prior.log_density(parameters) / PRIOR_TAIL).log1p()
        return problem.of_members(problem.split(cost)[1].sum(2)).sum(2)

    def size(signals: Tensor) -> Tensor:
        return signals.square().sum(2)

    before, after = (
        windows.by_metabolite(curves)
        for windows, curves in (multiplet_curves(problem, each) for each in (old, new))
    )
    attribution = torch.cat([energy(each) for each in (after - before).split(SIGNALS_AT_ONCE, 1)], 1) + 1e-12
    gain = attribution / attribution.sum(1, keepdim=True) @ (loss(before) - loss(after))[..., None]
    gain = gain + (prior_cost(old) - prior_cost(new))[..., None]
    differs = size(after - before) > CHANGED_SHARE * torch.maximum(size(before), size(after))
    overlaps = _conflicts(after - before)
    linked = ((overlaps | overlaps.mT) & differs[:, None] & differs[..., None]).to(gain.dtype)
    for _ in range(3):  # Each squaring doubles the length of the chains that count as one group.
        linked = (linked @ linked).clamp_max(1)
    return problem.mix((linked @ gain)[..., 0] > 0, new, old)
