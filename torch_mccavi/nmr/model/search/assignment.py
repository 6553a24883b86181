"""Moves that change which peaks belong to which metabolite."""

import torch
from torch import Tensor

from torch_mccavi.nmr.model.bases.layout import AREA, SHIFT
from torch_mccavi.nmr.model.posterior.collapsed import Posterior
from torch_mccavi.nmr.model.posterior.priors import Prior
from torch_mccavi.nmr.model.search.scan import HEADROOM, SHAPES, Scanner, ScanResult
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.templates import Windows, multiplet_curves

CONFLICT_OVERLAP = 0.15
"""A change waits if this share of it falls on the peaks that a better one wants."""
MOVED_SHAPE = 0.5
"""Gauss-Newton bridges less than this, a half width or `HEADROOM` in amount more finely than the grid."""


def _best_placements(
    problem: Problem, prior: Prior, parameters: Tensor, scanned: ScanResult
) -> tuple[Tensor, Tensor, Tensor]:
    """Each metabolite at its best grid point, its score, and whether that differs from where it is."""
    score, index = scanned.score.max(2, keepdim=True)
    amount = (scanned.amounts.gather(2, index) * (score > 0))[..., 0].minimum(problem.split(prior.upper)[0])
    own = index.gather(1, problem.owner[..., None])
    shift = scanned.shift.gather(2, own)[..., 0]
    shape = scanned.shape.gather(2, own[..., None].expand(-1, -1, 1, 2))[:, :, 0]
    old_amount, old_local, common = problem.split(parameters)
    distance = (shift - old_local[..., SHIFT]).abs()
    moved = (problem.protons > 0) & (distance > common[:, :1].exp())
    moved |= (shape - old_local[..., SHAPES]).abs().amax(2) > MOVED_SHAPE
    resized = (amount > HEADROOM * old_amount) | (old_amount > HEADROOM * amount)
    missing = scanned.missing.gather(2, own)[..., 0]
    moved &= ~missing
    local = problem.split(prior.mean)[1].clone()
    local[..., SHIFT], local[..., SHAPES] = shift, shape
    local[..., AREA].masked_fill_(missing, -1.0)
    # Refined values are better than the grid's, unless they were refined on other peaks.
    local = torch.where((moved | resized.gather(1, problem.owner))[..., None], local, old_local)
    differs = resized | (problem.of_members(moved).any(2) & (amount > 0))
    proposal = prior.clamp(problem.join(torch.where(differs, amount, old_amount), local, common))
    return proposal, score[..., 0], differs


def _beaten(changes: Tensor, score: Tensor, wanted: Tensor) -> Tensor:
    """Whether each change (B, M, n) is in good part on the peaks of a wanted one with a better score."""
    sharp = (changes[..., 2::2] - changes[..., :-2:2]).abs_()
    overlap = sharp @ sharp.mT
    conflict = overlap > CONFLICT_OVERLAP * overlap.diagonal(dim1=1, dim2=2)[..., None]
    rank = score.argsort(dim=1, stable=True).argsort(dim=1)  # Equal scores must not both win.
    return (conflict & wanted[:, None] & (rank[:, None] > rank[..., None])).any(2)


def assign(
    posterior: Posterior,
    scanner: Scanner,
    parameters: Tensor,
    rounds: int,
    *,
    try_shapes: bool,
    least_prior: float = 0.0,
) -> Tensor:
    """Move metabolites to their best places; of those that want the same peaks, the best goes first.

    A shift whose prior is under `least_prior` times its peak is not tried.
    """
    problem, log_prior = scanner.problem, scanner.log_prior(posterior.positions)
    log_prior = log_prior.masked_fill(log_prior.exp() < least_prior, -torch.inf)
    windows, curves = multiplet_curves(problem, parameters)
    for turn in range(rounds):
        if turn == 0 or (turn == 1 and try_shapes):
            scanner.refresh(posterior, parameters)
        residuals = scanner.residuals(scanner.background(posterior, windows, curves), scanner.each)
        scanned = scanner(residuals, log_prior, try_shapes=try_shapes and turn == 0)
        proposal, score, wanted = _best_placements(problem, posterior.prior, parameters, scanned)
        if problem.compiled and not wanted.any():  # Looking would stall a GPU.
            break
        new_windows, new_curves = multiplet_curves(problem, proposal)
        changes = new_windows.by_metabolite(new_curves.float(), onto=windows.by_metabolite(-curves.float()))
        rows = wanted[0].nonzero()[:, 0] if problem.compiled else slice(None)
        taken = wanted.clone()
        taken[:, rows] &= ~_beaten(changes[:, rows], score[:, rows], wanted[:, rows])
        parameters = problem.mix(taken, proposal, parameters)
        if turn < rounds - 1:
            moved = taken.gather(1, problem.owner)
            windows = Windows(problem, torch.where(moved, new_windows.start, windows.start))
            curves = torch.where(moved[..., None], new_curves, curves)
    return parameters
