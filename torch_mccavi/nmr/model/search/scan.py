"""Score every shift and amount of every metabolite on a grid.

The score is the fall in a heavy-tailed loss on band-passed residuals, which stands in for the wavelet prior
and, unlike it, does not change when a peak moves. A template that rises above the data is penalised, because
unknown signal is not negative.
"""

import math
from copy import copy
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AMOUNTS, AREA, PATTERN, STRETCH, VARIANTS, WIDTH
from torch_mccavi.nmr.model.compiled import scan as kernels
from torch_mccavi.nmr.model.compiled.views import arrays, batched
from torch_mccavi.nmr.model.posterior.bound import local_floor, opening
from torch_mccavi.nmr.model.posterior.collapsed import Posterior
from torch_mccavi.nmr.model.posterior.positions import DEGREES, Positions
from torch_mccavi.nmr.model.posterior.priors import STRONG_COUPLING_SD
from torch_mccavi.nmr.model.search.trials import FILTER_REACH, Trials
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.setup.scanning import PHASES
from torch_mccavi.nmr.model.signal.templates import (
    Windows,
    add_rows,
    sum_lines,
    take,
)

EVIDENCE_PER_POINT = 0.25
"""In nats for each unit of log loss. Neighbouring points share their noise and their unknown peaks."""
AMOUNT_RANGE = 500.0
"""The grid's steps of 14% leave about as much misfit as its shifts do."""
BAND_BLURS = ((0.9, 1.26), (1.1, 2.75), (1.8, 3.06))
"""The sds, in points, of each band's two Gaussians: they span the widths of a line on the working axis."""
BANDS = len(BAND_BLURS)
ENVELOPE_REACH = 64
"""Points on each side. Signal that is broader still counts as baseline, and leaves a multiplet no room."""
NOISE_ENERGY = 4.0
"""What noise leaves in the bands together, with a margin."""
MISFIT = 0.1
"""The share of a template that may be left over, or rise above the data, for the grid's coarseness."""
AREA_SCALE, AREA_TAIL = 0.12, 2.0
"""The Student-t by which a multiplet's log amplitude may differ from its metabolite's."""
MISSING_COST = 2.3
"""A multiplet that does not quantify is gone about one time in ten, as when its protons have exchanged."""
HEADROOM = 1.4
"""The grid of amounts ends this far above what the data leave room for."""
LEAST_ROOM = 5.0
"""In noise sds, so that a compound in an empty stretch still gets a grid."""
SIZE_BONUS, CLEAR_SCORE = 0.5, 3.0
"""Tall unknown peaks are rarer, so a match with at least this score gains this much for each e-fold."""
SHARP_COST = 1.0
"""Of a line that lacks the extra width which the library lists, as exchange broadening often does."""
SHAPES = slice(WIDTH, PATTERN + 1)
"""The parameters that may be too far from the library's for Gauss-Newton to find."""
CHUNK_ELEMENTS = 2**20
"""Of the torch path's largest array, for each spectrum."""


@cache
def band_filters() -> Array:
    """Taps by bands, of unit norm: fine curvature, slope without its trend, and coarse curvature."""
    taps = np.arange(-FILTER_REACH, FILTER_REACH + 1)

    def blur(sd: float) -> Array:
        weights = np.exp(-0.5 * (taps / sd) ** 2)
        return weights / weights.sum()

    fine, middle, coarse = (blur(narrow) - blur(wide) for narrow, wide in BAND_BLURS)
    bands = np.stack([fine, np.gradient(middle), coarse], axis=1)
    return bands / np.linalg.norm(bands, axis=0)


@dataclass(frozen=True, eq=False)
class ScanResult:
    """Scores are log likelihood ratios against absence, plus the shift's log prior less its peak."""

    amounts: Tensor  # (B, M, AMOUNTS)
    score: Tensor  # (B, M, AMOUNTS)
    multiplet_score: Tensor  # (B, U, AMOUNTS), at each amount of its metabolite
    index: Tensor  # (B, U, AMOUNTS), of the best shift for each, among the trials' phases
    shift: Tensor  # (B, U, AMOUNTS)
    shape: Tensor  # (B, U, AMOUNTS, 2), its best `SHAPES`
    missing: Tensor  # (B, U, AMOUNTS), whether it is best left out


class Background(NamedTuple):
    """The fit as it stands, against which each multiplet is scanned."""

    windows: Windows
    curves: Tensor  # (B, U, L), with those of pairs added
    error: Tensor  # (B, U)
    signal: Tensor  # (B, n), as are the rest
    baseline: Tensor
    variance: Tensor
    """Of the templates' errors."""


def shift_scores(
    problem: Problem, trials: Trials, seen: Tensor, drawn: Tensor, amounts: Tensor, log_prior: Tensor
) -> tuple[Tensor, Tensor]:
    """The best score over shifts for each multiplet and amount (B, U, AMOUNTS), and that shift's flat index.

    `seen` (B, R, 6) has the bands, the room above the baseline, the noise energy and the weight.
    `drawn` (B, U, phases, C, 6) has the bands, the height, the leeway for an excess and the bands' energy.
    """
    evidence = EVIDENCE_PER_POINT * problem.point_weight
    if problem.compiled:
        layout = trials.owner, trials.base, problem.scored, evidence
        scores, shifts = kernels.shift_scores(*arrays(seen, drawn, amounts.float(), log_prior, *layout))
        return batched(scores).double(), batched(shifts).long()
    # Scores need few digits, and this is the search's largest array.
    seen, drawn, amounts = seen.float(), drawn.float(), amounts.float()
    # Every grid is the same fractions of its top, so each term is a product with their powers.
    top, fractions = amounts[..., -1:, None, None], amounts[0, 0] / amounts[0, 0, -1]
    powers = torch.stack([torch.ones_like(fractions), fractions, fractions.square()])
    linear, square = powers[:2], powers[::2]
    drawn = torch.cat([drawn[..., :4] * top, drawn[..., 4:] * top.square()], 4).transpose(2, 3).flatten(1, 2)
    losses = drawn.new_zeros(*log_prior.shape, AMOUNTS)
    size = max(CHUNK_ELEMENTS // (drawn.shape[2] * AMOUNTS), 1)
    for trial, run, slot in zip(*(each.split(size, 1) for each in trials.terms), strict=True):
        at, own = take(seen, run)[:, :, None], take(drawn, slot)
        room, noise, weight = at[..., BANDS:].expand(-1, -1, own.shape[2], -1).unbind(3)
        height, leeway, energy = own[..., BANDS:].unbind(3)
        cross = (at[..., :BANDS] * own[..., :BANDS]).sum(3)
        ratio = torch.stack([torch.ones_like(cross), -2 * cross * weight, energy * weight], 3) @ powers
        excess = (torch.stack([-room, height * (weight > 0)], 3) @ linear).clamp_min_(0).square_()
        ratio.addcmul_(ratio, excess.div_(torch.stack([noise, leeway], 3) @ square)).log_()
        losses.scatter_add_(1, trial[..., None, None].expand_as(ratio), ratio)
    evidence = evidence.gather(1, trials.owner)[..., None, None].float()
    score = losses.mul_(-evidence).add_(log_prior[..., None]).flatten(1, 2)
    owner = trials.owner.repeat_interleave(log_prior.shape[2], 1)[..., None].expand_as(score)
    best = torch.full_like(amounts, -torch.inf).scatter_reduce(1, owner, score, "amax")
    # The scores give way to the indices of the best, which single precision holds exactly.
    index = score.eq_(best.gather(1, owner)).mul_(torch.arange(score.shape[1], device=score.device)[:, None])
    return best.to(log_prior.dtype), torch.zeros_like(best).scatter_reduce(1, owner, index, "amax").long()


def _with_pairs(windows: Windows, curves: Tensor) -> Tensor:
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


def seen_along(
    problem: Problem,
    trials: Trials,
    background: Background,
    restored: tuple[Tensor, ...],
    filters: Tensor,
    noise_energy: float,
) -> Tensor:
    if problem.compiled:
        windows, curves, error, signal, baseline, variance = background
        sources = torch.stack([windows.start, *restored], 1)[:, 1:]  # There may be none.
        fit = problem.data - signal, baseline, variance, windows.start, curves, error, sources
        runs = trials.run_owner, trials.run_point, trials.run_valid
        return batched(kernels.seen_along(*arrays(*fit, *runs, filters.T[None]), noise_energy))
    windows, curves, error, *along_axis = background
    signal, baseline, variance = (each.gather(1, trials.run_point) for each in along_axis)
    left = problem.data.gather(1, trials.run_point) - signal
    for multiplets in restored:
        source = multiplets.gather(1, trials.run_owner)
        place = trials.run_point - windows.start.gather(1, source)
        inside = place.clamp(0, curves.shape[2] - 1)
        curve = curves.flatten(1).gather(1, source * curves.shape[2] + inside) * (place == inside)
        left, variance = left + curve, variance - (error.gather(1, source) * curve).square()
    noise = noise_energy + variance.clamp_min(0)
    bands = pad(left, (FILTER_REACH, FILTER_REACH)).unfold(1, len(filters), 1).contiguous() @ filters
    weight = trials.run_valid / (noise + bands.square().sum(2))
    return torch.cat([bands, torch.stack([(left - baseline).clamp_min(0), noise, weight], 2)], 2)


class Scanner:
    def __init__(self, problem: Problem, trials: Trials) -> None:
        self.problem, self.trials = problem, trials
        self._filters = problem.tensor(band_filters())
        self._filters_and_centre = problem.tensor(
            np.column_stack([band_filters(), np.arange(-FILTER_REACH, FILTER_REACH + 1) == 0])
        )
        self._envelope = opening(problem.data, ENVELOPE_REACH)
        self.each = torch.arange(problem.multiplets, device=problem.data.device).expand_as(problem.pair)
        self._steps = problem.tensor(np.linspace(-math.log(AMOUNT_RANGE), 0, AMOUNTS))
        distance = (self._steps[:, None] - self._steps) / AREA_SCALE
        self._area_cost = (AREA_TAIL * (distance**2 / 2).log1p()).float()

    def log_prior(self, positions: Positions, offset: Tensor | None = None) -> Tensor:
        """Of each trial's shifts, relative to the likeliest. They count from each multiplet's `offset`."""
        owner, shift = self.trials.owner, self.trials.shift
        shift = shift if offset is None else shift - offset.gather(1, owner)[..., None]
        return positions.log_density(shift, owner) - positions.log_peak().gather(1, owner)[..., None]

    def _draw(self, local: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The templates at their scored points, as `shift_scores` takes them, and their heights (B, U)."""
        drawn = filtered_templates(self.problem, local, self._common, chosen, self._filters_and_centre)
        bands, values = (drawn * self._usual_area).split(BANDS, 4)
        height = values * (1 - MISFIT)
        energy = (1 + MISFIT**2) * bands.square().sum(4, keepdim=True)
        drawing = torch.cat([bands, height, (self._misfit * height).square(), energy], 4)
        return drawing, values[:, :, 0, :, 0].amax(2)

    def refresh(self, posterior: Posterior, parameters: Tensor) -> None:
        """Draw the templates with the line shape and patterns of `parameters`."""
        problem = self.problem
        _, fitted, self._common = problem.split(parameters)
        local = problem.split(posterior.prior.mean)[1].clone()
        local[..., PATTERN] = torch.where(problem.has_variants, fitted[..., PATTERN], local[..., PATTERN])
        local[..., STRETCH] = fitted[..., STRETCH]
        # A template that is broader than its line rises above the data, and would be ruled out.
        local[..., WIDTH] = torch.minimum(local[..., WIDTH], fitted[..., WIDTH])
        self._misfit = posterior.template_error.clamp_min(MISFIT)[..., None, None, None]
        self._usual_area = 1 + problem.split(posterior.prior.mean)[1][..., AREA, None, None, None]
        self._local = local
        self.drawn, self.height = self._draw(local, problem.protons > 0)
        self._amounts = self._amount_grid(by_majority=False)

    def _best_shifts(
        self, seen: Tensor, log_prior: Tensor, try_shapes: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For each multiplet and amount, the best score, with the index of its shift and its shape."""
        problem, trials = self.problem, self.trials
        amounts = take(self._amounts, problem.owner)
        drawn = self.drawn[:, :, : trials.shift.shape[2]].contiguous()
        score, index = shift_scores(problem, trials, seen, drawn, amounts, log_prior)
        shape = self._local[:, :, None, SHAPES].expand(*score.shape, -1)
        host, others = problem.layout.arrays, []
        broad = (host["extra_width"] > 0) & (host["extra_width"] < 2)
        if try_shapes and broad.any():
            others.append((problem.tensor(broad), WIDTH, 0.0, SHARP_COST))
        for value in (
            filter(None, range(-VARIANTS, VARIANTS + 1)) if try_shapes and host["has_variants"].any() else ()
        ):
            cost = math.log1p(value**2 / DEGREES / STRONG_COUPLING_SD**2)
            others.append((problem.has_variants, PATTERN, value, cost))
        for chosen, column, value, cost in others:
            tried = self._local.clone()
            tried[..., column] = value
            drawn = self._draw(tried, chosen)[0]
            prior = (log_prior - cost).masked_fill(~chosen.gather(1, trials.owner)[..., None], -torch.inf)
            other, other_index = shift_scores(problem, trials, seen, drawn, amounts, prior)
            better = other > score
            score, index = torch.maximum(other, score), torch.where(better, other_index, index)
            shape = torch.where(better[..., None], tried[:, :, None, SHAPES], shape)
        return score, index, shape

    def _amount_grid(self, by_majority: bool) -> Tensor:
        """Each metabolite's amounts, up to the tallest peak that each multiplet can reach."""
        problem, trials, height = self.problem, self.trials, self.height
        above = (problem.data - self._envelope).gather(1, trials.run_point) * trials.run_valid
        room = torch.full_like(height, LEAST_ROOM).scatter_reduce(1, trials.run_owner, above, "amax")
        most = problem.of_members(torch.where(problem.quantifies, room / height, torch.inf))
        ordered = most.sort(2).values
        # One multiplet may be far weaker than listed, so the one with least room does not decide alone.
        count = ordered.isfinite().sum(2, keepdim=True)
        allowed = ordered.gather(2, count // 2 if by_majority else (count > 1).long())[..., 0]
        return HEADROOM * allowed.nan_to_num(posinf=1.0)[..., None] * self._steps.exp()

    def moved(self, trials: Trials, *, by_majority: bool = False) -> "Scanner":
        """The same templates, tried elsewhere or at fewer phases.

        `by_majority` tries every amount for which half of a metabolite's multiplets have room.
        """
        other = copy(self)
        other.trials = trials
        other._amounts = other._amount_grid(by_majority)
        return other

    def background(self, posterior: Posterior, windows: Windows, curves: Tensor) -> Background:
        problem, error = self.problem, posterior.template_error
        signal = windows.assemble(curves)
        baseline = self._envelope - opening(signal, ENVELOPE_REACH)
        # On a steep slope the envelope climbs into the peaks, and the floor is the lower.
        baseline = torch.minimum(baseline, local_floor(problem.data, signal))
        variance = windows.assemble((error[..., None] * curves).square())
        return Background(windows, _with_pairs(windows, curves), error, signal, baseline, variance)

    def seen(self, background: Background, *restored: Tensor) -> Tensor:
        """Along each multiplet's run, what the fit leaves, with the multiplets `restored` (B, U) put back."""
        return seen_along(self.problem, self.trials, background, restored, self._filters, NOISE_ENERGY)

    def __call__(
        self, seen: Tensor, log_prior: Tensor, *, try_shapes: bool = False, missing_cost: float = math.inf
    ) -> ScanResult:
        """`log_prior` is by trial. At `missing_cost` even a multiplet that quantifies may be left out."""
        problem, trials = self.problem, self.trials
        log_prior = log_prior.masked_fill(~trials.allowed, -torch.inf)
        own, index, shape = self._best_shifts(seen, log_prior, try_shapes)
        score, own_index = (own.float()[:, :, None] - self._area_cost).max(3)
        least = -torch.where(problem.quantifies, missing_cost, MISSING_COST)[..., None]
        missing = score < least
        score = torch.where((problem.protons > 0)[..., None], score.maximum(least).to(own.dtype), 0.0)
        total = add_rows(score, problem.owner, problem.metabolites)
        log_size = (self._steps - self._steps[AMOUNTS // 3]).clamp_min(0)
        total = total + SIZE_BONUS * log_size * (total / CLEAR_SCORE).clamp(0, 1)
        index = index.gather(2, own_index)
        shift = trials.shift.flatten(1).gather(1, index.flatten(1)).view_as(score)
        shape = shape.gather(2, own_index[..., None].expand_as(shape))
        return ScanResult(self._amounts, total, score, index, shift, shape, missing)
