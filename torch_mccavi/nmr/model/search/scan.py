"""Score every shift and amount of every metabolite on a grid, by the fall in the loss."""

import math
from copy import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.nmr.model.bases.layout import AMOUNTS, AREA, PATTERN, STRETCH, VARIANTS, WIDTH
from torch_mccavi.nmr.model.posterior.bound import local_floor, opening
from torch_mccavi.nmr.model.posterior.collapsed import Posterior
from torch_mccavi.nmr.model.posterior.positions import DEGREES, Positions
from torch_mccavi.nmr.model.posterior.priors import INITIAL_ERROR, STRONG_COUPLING_SD
from torch_mccavi.nmr.model.search.loss import (
    BANDS,
    Background,
    band_filters,
    best_areas,
    filtered_templates,
    residuals_along,
    shift_scores,
    with_pairs,
)
from torch_mccavi.nmr.model.search.trials import FILTER_REACH, Trials
from torch_mccavi.nmr.model.setup.grid import NOISE_SPAN_SD
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.templates import (
    Windows,
    add_rows,
    take,
)

AMOUNT_RANGE = 500.0
"""The grid's steps of 22% leave about as much misfit as its shifts do."""
ENVELOPE_REACH = 64
"""Points on each side. Signal that is broader still counts as baseline, and leaves a multiplet no room."""
MISFIT = INITIAL_ERROR
"""The share of a template that may be left over, or rise above the data, for the grid's coarseness."""
AREA_SCALE, AREA_TAIL = 0.12, 2.0
"""The Student-t by which a multiplet's log amplitude may differ from its metabolite's."""
UNTRUSTED_AREA_COST = 0.25
"""The share of that cost which a multiplet bears if its area does not quantify."""
MISSING_COST = 2.3
"""Such a multiplet is gone altogether about one time in ten, as when its protons have exchanged."""
HEADROOM = AMOUNT_RANGE ** (2 / (AMOUNTS - 1))
"""The grid ends two steps above what the data leave room for, so that one amount just fills a lone peak."""
WEAKEST_MULTIPLET = 0.25
"""One multiplet may have only this share of its listed area, so the one with least room cannot decide."""
SIZE_BONUS, CLEAR_SCORE = 0.5, 3.0
"""Tall unknown peaks are rarer, so a match with at least this score gains this much for each e-fold."""
PATTERNS = 7
"""Values of `PATTERN` to try, close enough together for Gauss-Newton to find the best from one."""
SHAPES = slice(WIDTH, PATTERN + 1)
"""The parameters that may be too far from the library's for Gauss-Newton to find."""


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
        self._area_weight = torch.where(problem.quantifies, 1.0, UNTRUSTED_AREA_COST).float()

    def log_prior(self, positions: Positions, offset: Tensor | None = None) -> Tensor:
        """Of each trial's shifts, relative to the likeliest. They count from each multiplet's `offset`."""
        owner, shift = self.trials.owner, self.trials.shift
        shift = shift if offset is None else shift - offset.gather(1, owner)[..., None]
        return positions.log_density(shift, owner) - positions.log_peak().gather(1, owner)[..., None]

    def _draw(self, local: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The templates at their scored points, as `shift_scores` takes them, and their heights (B, U)."""
        templates = filtered_templates(self.problem, local, self._common, chosen, self._filters_and_centre)
        bands, values = (templates.float() * self._usual_area).split(BANDS, 4)
        height = values * (1 - MISFIT)
        energy = (1 + MISFIT**2) * bands.square().sum(4, keepdim=True)
        drawing = torch.cat([bands, height, (self._misfit * height).square(), energy], 4)
        return drawing, values[:, :, 0, :, 0].amax(2).to(local.dtype)

    def refresh(self, posterior: Posterior, parameters: Tensor) -> None:
        """Draw the templates with the line shape and patterns of `parameters`."""
        problem = self.problem
        _, fitted, self._common = problem.split(parameters)
        local = problem.split(posterior.prior.mean)[1].clone()
        local[..., PATTERN] = torch.where(problem.has_variants, fitted[..., PATTERN], local[..., PATTERN])
        local[..., STRETCH] = fitted[..., STRETCH]
        # A template that is broader than its line rises above the data, and would be ruled out.
        local[..., WIDTH] = torch.minimum(local[..., WIDTH], fitted[..., WIDTH])
        self._misfit = posterior.template_error.float().clamp_min(MISFIT)[..., None, None, None]
        self._usual_area = 1 + problem.split(posterior.prior.mean)[1][..., AREA, None, None, None].float()
        self._local = local
        self.templates, self.height = self._draw(local, problem.protons > 0)
        self._amounts = self._amount_grid(by_majority=False)

    def _best_shifts(
        self, residuals: Tensor, log_prior: Tensor, try_shapes: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For each multiplet and amount, the best score, with the index of its shift and its shape."""
        problem, trials = self.problem, self.trials
        amounts = take(self._amounts, problem.owner)
        templates = self.templates[:, :, : trials.shift.shape[2]].contiguous()
        score, index = shift_scores(problem, trials, residuals, templates, amounts, log_prior)
        shape = self._local[:, :, None, SHAPES].expand(*score.shape, -1)
        host, others = problem.layout.arrays, []
        broad = (host["extra_width"] > 0) & (host["extra_width"] < 2)
        if try_shapes and broad.any():  # Exchange broadening is often less than listed.
            others.append((problem.tensor(broad), WIDTH, 0.0, 0.0))
        variants = (
            np.linspace(-VARIANTS, VARIANTS, PATTERNS) if try_shapes and host["has_variants"].any() else ()
        )
        for step in filter(None, variants):
            cost = math.log1p(step**2 / DEGREES / STRONG_COUPLING_SD**2)
            others.append((problem.has_variants, PATTERN, step, cost))
        for chosen, column, value, cost in others:
            tried = self._local.clone()
            tried[..., column] = value
            templates = self._draw(tried, chosen)[0]
            prior = (log_prior - cost).masked_fill(~chosen.gather(1, trials.owner)[..., None], -torch.inf)
            other, other_index = shift_scores(problem, trials, residuals, templates, amounts, prior)
            better = other > score
            score, index = torch.maximum(other, score), torch.where(better, other_index, index)
            shape = torch.where(better[..., None], tried[:, :, None, SHAPES], shape)
        return score, index, shape

    def _amount_grid(self, by_majority: bool) -> Tensor:
        """Each metabolite's amounts, up to the tallest peak that each multiplet can reach."""
        problem, trials, height = self.problem, self.trials, self.height
        above = (problem.data - self._envelope).gather(1, trials.run_point) * trials.run_valid
        room = torch.full_like(height, NOISE_SPAN_SD).scatter_reduce(1, trials.run_owner, above, "amax")
        most = problem.of_members(torch.where(problem.quantifies, room / height, torch.inf))
        ordered = most.sort(2).values
        count = ordered.isfinite().sum(2, keepdim=True)
        allowed = ordered.gather(2, count // 2 if by_majority else (count > 1).long())[..., 0]
        if not by_majority:
            allowed = allowed.minimum(ordered[..., 0] / WEAKEST_MULTIPLET)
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
        # On a steep baseline the envelope rises into the peaks, and `local_floor` is lower.
        baseline = torch.minimum(baseline, local_floor(problem.data, signal))
        variance = windows.assemble((error[..., None] * curves).square())
        return Background(windows, with_pairs(windows, curves), error, signal, baseline, variance)

    def residuals(self, background: Background, *restored: Tensor) -> Tensor:
        return residuals_along(self.problem, self.trials, background, restored, self._filters)

    def __call__(
        self,
        residuals: Tensor,
        log_prior: Tensor,
        *,
        try_shapes: bool = False,
        missing_cost: float = math.inf,
    ) -> ScanResult:
        """`log_prior` is by trial. At `missing_cost` even a multiplet that quantifies may be left out."""
        problem, trials = self.problem, self.trials
        log_prior = log_prior.masked_fill(~trials.allowed, -torch.inf)
        own, index, shape = self._best_shifts(residuals, log_prior, try_shapes)
        score, own_index = best_areas(problem, own, self._area_cost, self._area_weight)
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
