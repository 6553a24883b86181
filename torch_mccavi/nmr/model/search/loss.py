"""The scan's loss: heavy-tailed, on band-passed residuals.

It stands in for the wavelet prior and, unlike it, does not change when a peak moves. A template that rises
above the data is penalised, because unknown signal is not negative.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mccavi.errors import ModelError
from torch_mccavi.inference.sizes import CHUNK_ELEMENTS
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AMOUNTS
from torch_mccavi.nmr.model.compiled import scan as kernels
from torch_mccavi.nmr.model.compiled.views import arrays, batched
from torch_mccavi.nmr.model.search.trials import FILTER_REACH, Trials
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.setup.scanning import PHASES
from torch_mccavi.nmr.model.signal.templates import (
    Windows,
    sum_lines,
    take,
)

EVIDENCE_PER_POINT = 0.25
"""In nats for each unit of log loss. Neighbouring points share their noise and their unknown peaks."""
BAND_BLURS = ((0.9, 1.26), (1.1, 2.75), (1.8, 3.06))
"""The sds, in points, of each band's two Gaussians: they span the widths of a line on the working axis."""
BANDS = len(BAND_BLURS)
NOISE_ENERGY = 4.0
"""What noise leaves in the bands together, with a margin."""


@cache
def band_filters() -> Array:
    """Taps by bands, of unit norm: differences of Gaussians, and the derivative of the middle one."""
    taps = np.arange(-FILTER_REACH, FILTER_REACH + 1)

    def blur(sd: float) -> Array:
        weights = np.exp(-0.5 * (taps / sd) ** 2)
        return weights / weights.sum()

    fine, middle, coarse = (blur(narrow) - blur(wide) for narrow, wide in BAND_BLURS)
    bands = np.stack([fine, np.gradient(middle), coarse], axis=1)
    return bands / np.linalg.norm(bands, axis=0)


class Background(NamedTuple):
    """The fit as it stands, against which each multiplet is scanned."""

    windows: Windows
    curves: Tensor  # (B, U, L), with those of pairs added
    error: Tensor  # (B, U)
    signal: Tensor  # (B, n), as are the rest
    baseline: Tensor
    variance: Tensor
    """Of the templates' errors."""


def point_losses(at: Tensor, own: Tensor, powers: Tensor) -> Tensor:
    """The log loss with a template over that without it, (B, T, phases, AMOUNTS).

    `at` (B, T, 1, 6) and `own` (B, T, phases, 6) are rows of `shift_scores`'s residuals and templates.
    `powers` has the amounts, as fractions of that in `own`, and their squares.
    """
    fraction, square = powers.unbind()
    room, noise, weight = at[..., BANDS:].split(1, 3)
    height, error, energy = own[..., BANDS:].split(1, 3)
    cross = (at[..., :BANDS] * own[..., :BANDS]).sum(3, keepdim=True)
    ratio = (-2 * cross * weight * fraction).addcmul_(energy * weight, square).add_(1)
    excess = torch.addcmul(-room, height * (weight > 0), fraction).clamp_min_(0).square_()
    return ratio.addcmul_(ratio, excess.div_(torch.addcmul(noise, error, square))).log_()


@cache
def _fused_losses() -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    fused = torch.compile(point_losses, dynamic=True)

    def losses(at: Tensor, own: Tensor, powers: Tensor) -> Tensor:
        try:
            return fused(at, own, powers)
        except torch._dynamo.exc.TorchDynamoException as error:
            cause = str(error).strip().splitlines()[0]
            raise ModelError(f"torch.compile failed ({cause}). Set compile = false.") from error

    return losses


def shift_scores(
    problem: Problem, trials: Trials, residuals: Tensor, templates: Tensor, amounts: Tensor, log_prior: Tensor
) -> tuple[Tensor, Tensor]:
    """The best score over shifts for each multiplet and amount (B, U, AMOUNTS), and that shift's flat index.

    `residuals` (B, R, 6) has the bands, the room above the baseline, the noise energy and the weight.
    `templates` (B, U, phases, C, 6) has the bands, the height, its error's variance and the bands' energy.
    """
    evidence = EVIDENCE_PER_POINT * problem.point_weight
    if problem.compiled:
        layout = trials.owner, trials.base, problem.scored, evidence
        scores, shifts = kernels.shift_scores(
            *arrays(residuals, templates, amounts.float(), log_prior, *layout)
        )
        return batched(scores).double(), batched(shifts).long()
    # Scores need few digits, and this is the search's largest array.
    residuals, amounts = residuals.float(), amounts.float()
    # Every grid is the same fractions of its top, so the templates are scaled to that once.
    top, fractions = amounts[..., -1:, None, None], amounts[0, 0] / amounts[0, 0, -1]
    powers = torch.stack([fractions, fractions.square()])
    templates = (
        torch.cat([templates[..., :4] * top, templates[..., 4:] * top.square()], 4)
        .transpose(2, 3)
        .flatten(1, 2)
    )
    loss = _fused_losses() if problem.fused else point_losses
    losses = templates.new_zeros(*log_prior.shape, AMOUNTS)
    size = max(CHUNK_ELEMENTS // (templates.shape[2] * AMOUNTS), 1)
    for trial, run, slot in zip(*(each.split(size, 1) for each in trials.terms), strict=True):
        ratio = loss(take(residuals, run)[:, :, None], take(templates, slot), powers)
        losses.scatter_add_(1, trial[..., None, None].expand_as(ratio), ratio)
    evidence = evidence.gather(1, trials.owner)[..., None, None].float()
    score = losses.mul_(-evidence).add_(log_prior[..., None]).flatten(1, 2)
    owner = trials.owner.repeat_interleave(log_prior.shape[2], 1)[..., None].expand_as(score)
    best = torch.full_like(amounts, -torch.inf).scatter_reduce(1, owner, score, "amax")
    # The scores give way to the indices of the best, which single precision holds exactly.
    index = score.eq_(best.gather(1, owner)).mul_(torch.arange(score.shape[1], device=score.device)[:, None])
    return best.to(log_prior.dtype), torch.zeros_like(best).scatter_reduce(1, owner, index, "amax").long()


def best_areas(problem: Problem, scores: Tensor, cost: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """For each of its metabolite's amounts, a multiplet's best score at an amount of its own, and which.

    `cost` (AMOUNTS, AMOUNTS) is that of their difference, and counts by each multiplet's `weight`.
    """
    if problem.compiled:
        best, index = kernels.best_areas(*arrays(scores.float(), cost[None], weight))
        return batched(best), batched(index).long()
    return torch.addcmul(scores.float()[:, :, None], weight[..., None, None], cost, value=-1).max(3)


def with_pairs(windows: Windows, curves: Tensor) -> Tensor:
    """Each curve plus that of its pair, so that the two are scored as one pattern and move together."""
    problem, pair = windows.problem, windows.problem.pair
    alone = problem.layout.arrays["pair"] == np.arange(problem.multiplets)
    if (alone | (problem.layout.arrays["protons"] == 0)).all():
        return curves
    place = problem.window + (windows.start - windows.start.gather(1, pair))[..., None]
    others = take(curves, pair).gather(2, place.clamp(0, curves.shape[2] - 1))
    return curves + others * problem.tensor(~alone)[..., None]


def filtered_templates(
    problem: Problem, local: Tensor, common: Tensor, chosen: Tensor, filters: Tensor
) -> Tensor:
    """Filters (taps, K) applied to the unit curves at each phase and scored point, (B, U, PHASES, C, K).

    A pair is drawn as one curve. Only the `chosen` multiplets (B, U) are sure to be drawn.
    """
    # In points from the expected position. The axis has no gaps here, since templates are moved along it.
    first = problem.first_scored - FILTER_REACH - problem.centre
    if problem.compiled:
        varying = arrays(local, common, chosen, problem.pair, first, problem.scored, filters.T[None])
        return batched(kernels.filtered_templates(problem.geometry, *varying, PHASES))
    length = problem.layout.arrays["scored"].max() + len(filters)
    steps = problem.tensor((np.arange(length) - np.arange(PHASES)[:, None] / PHASES).ravel())
    curves = sum_lines(problem, local, common, (first[..., None] + steps) * problem.spacing[:, None, None])
    paired = problem.pair != torch.arange(problem.multiplets, device=curves.device)
    curves = curves + take(curves, problem.pair) * paired[..., None]
    filtered = curves.unflatten(2, (PHASES, -1)).unfold(3, len(filters), 1) @ filters
    at = problem.scored.clamp_min(0)[:, :, None, :, None]
    return filtered.gather(3, at.expand(-1, -1, PHASES, -1, filters.shape[1]))


def residuals_along(
    problem: Problem,
    trials: Trials,
    background: Background,
    restored: tuple[Tensor, ...],
    filters: Tensor,
) -> Tensor:
    """Along each multiplet's run, what the fit leaves with the multiplets `restored` (B, U) put back."""
    if problem.compiled:
        windows, curves, error, signal, baseline, variance = background
        sources = torch.stack([windows.start, *restored], 1)[:, 1:]  # There may be none.
        fit = problem.data - signal, baseline, variance, windows.start, curves, error, sources
        runs = trials.run_owner, trials.run_point, trials.run_valid
        return batched(kernels.residuals_along(*arrays(*fit, *runs, filters.T[None]), NOISE_ENERGY))
    windows, curves, error, *along_axis = background
    signal, baseline, variance = (each.gather(1, trials.run_point) for each in along_axis)
    left = problem.data.gather(1, trials.run_point) - signal
    for multiplets in restored:
        source = multiplets.gather(1, trials.run_owner)
        place = trials.run_point - windows.start.gather(1, source)
        inside = place.clamp(0, curves.shape[2] - 1)
        curve = curves.flatten(1).gather(1, source * curves.shape[2] + inside) * (place == inside)
        left, variance = left + curve, variance - (error.gather(1, source) * curve).square()
    noise = NOISE_ENERGY + variance.clamp_min(0)
    bands = pad(left, (FILTER_REACH, FILTER_REACH)).unfold(1, len(filters), 1).contiguous() @ filters
    weight = trials.run_valid / (noise + bands.square().sum(2))
    return torch.cat([bands, torch.stack([(left - baseline).clamp_min(0), noise, weight], 2)], 2)
