"""Score every shift and amount of every metabolite on a grid.

The score is the fall in a heavy-tailed loss on band-passed residuals, which stands in for the wavelet prior
and, unlike it, does not change when a peak moves. A template that rises above the data is penalised, because
unknown signal is not negative.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.backends import has_twin
from torch_mccavi.nmr.model.bases.layout import SHIFT
from torch_mccavi.nmr.model.posterior.priors import SHIFT_LIMIT_IN_SD, Prior
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.templates import multiplet_curves, take, unit_curves

PHASES = 3
"""Shifts tried within the spacing of two points."""
AMOUNTS, AMOUNT_RANGE = 48, 500.0
BANDS, FILTER_REACH = 3, 9
BAND_BLURS = ((0.9, 1.26), (1.1, 2.75), (1.8, 3.06))
"""The sds, in points, of each band's two Gaussians: they span the widths of a line on the working axis."""
NOISE_ENERGY = 4.0
"""What noise leaves in the bands together, with a margin."""
MISFIT = 0.1
"""The share of a template that may be left over, from the grid's coarseness and the line shape."""
EXCESS_TOLERANCE = 0.15
"""The share of a template that may rise above the data without penalty."""
EVIDENCE_PER_POINT = 0.5
AREA_SCALE, AREA_TAIL = 0.12, 4.0
"""The Student-t by which a multiplet's log amplitude may differ from its metabolite's."""
CLEAR_SCORE = 6.0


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
class Landscape:
    """Scores are log Bayes factors against the metabolite's absence, up to the loss's calibration."""

    amounts: Tensor  # (B, M, AMOUNTS)
    score: Tensor  # (B, M, AMOUNTS)
    shift: Tensor  # (B, U, AMOUNTS), the best for each amount of the metabolite


@has_twin
def shift_scores(
    problem: Problem, tensors: tuple[Tensor, ...], constants: tuple[float, ...]
) -> tuple[Tensor, Tensor]:
    """The best score over shifts for each multiplet and amount, and the index of that shift.

    `target` is (B, U, 1 + BANDS, L) and `template` (B, U, PHASES, 1 + BANDS, C) at the window's `points`
    (B, U, C); the first channel is the height above the baseline. `log_prior` is (B, U, lags, PHASES).
    """
    target, valid, template, points, log_prior, amounts = tensors
    lags, length = log_prior.shape[2], target.shape[3]
    # Scores need few digits, and this is the search's largest array.
    target, template, amounts = target.float(), template.float(), amounts.float()[:, :, None, :, None]
    scaled_height = amounts * (template[:, :, :, None, 0] * (1 - EXCESS_TOLERANCE))
    quadratic = amounts**2 * ((1 + MISFIT**2) * template[:, :, :, None, 1:].square().sum(4))
    tolerance = 1 / (NOISE_ENERGY + (MISFIT * scaled_height) ** 2)
    scores = []
    for lag in range(lags):
        at = (points + (lag - lags // 2)).clamp(0, length - 1)
        seen = target.gather(3, at[:, :, None].expand(-1, -1, 1 + BANDS, -1))[:, :, None]
        counts = (valid.gather(2, at) * (points >= 0)).float()[:, :, None, :, None]
        before = (NOISE_ENERGY + seen[:, :, :, 1:].square().sum(3))[:, :, :, None]
        cross = (seen[:, :, :, 1:] * template[:, :, :, 1:]).sum(3)[:, :, :, None]
        ratio = torch.addcmul(quadratic, amounts, cross, value=-2).div_(before).add_(1)
        excess = (scaled_height - seen[:, :, :, :1].clamp_min(0)).clamp_min_(0)
        ratio.mul_(excess.square_().mul_(tolerance).add_(1))
        scores.append((ratio.log_() @ counts)[..., 0])
    total = log_prior[..., None] - EVIDENCE_PER_POINT * torch.stack(scores, 2)
    best = total.flatten(2, 3).max(2)
    return best.values, best.indices


class Scanner:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._filters = torch.from_numpy(band_filters()).to(problem.data)
        like: dict[str, Any] = {"dtype": problem.data.dtype, "device": problem.data.device}
        spacing = problem.spacing[:, None, None]
        self._hz = problem.origin[..., None] + spacing * torch.arange(problem.hz.shape[2], **like)
        self._valid = problem.windows(problem.measured) * ((problem.hz - self._hz).abs() < spacing)
        self._phases = torch.arange(PHASES, **like) / PHASES
        lags = torch.arange(-problem.largest_lag, problem.largest_lag + 1, **like)
        self._shifts = spacing * (lags[:, None] + self._phases).flatten()
        limit = problem.max_shift[..., None].clamp_min(1e-4)
        allowed = (self._shifts >= problem.search_range[..., :1]) & (
            self._shifts <= problem.search_range[..., 1:]
        )
        log_prior = (-0.5 * (SHIFT_LIMIT_IN_SD * self._shifts / limit) ** 2).masked_fill(~allowed, -torch.inf)
        self._log_prior = log_prior.unflatten(2, (-1, PHASES))
        self._steps = torch.linspace(-np.log(AMOUNT_RANGE), 0, AMOUNTS, **like)
        distance = (self._steps[:, None] - self._steps) / AREA_SCALE
        self._area_cost = AREA_TAIL * (distance**2 / 2).log1p()

    def bands(self, signal: Tensor) -> Tensor:
        """(..., n) to (..., BANDS, n)."""
        taps = pad(signal, (FILTER_REACH, FILTER_REACH)).unfold(-1, 2 * FILTER_REACH + 1, 1)
        return (taps.contiguous() @ self._filters).mT

    def _channels(self, signal: Tensor) -> Tensor:
        return torch.cat([signal[..., None, :], self.bands(signal)], -2)

    def refresh(self, prior: Prior, parameters: Tensor) -> None:
        """Draw the templates with the line shape of `parameters`."""
        problem = self.problem
        amounts, local, _ = problem.split(prior.mean.clone())
        curves = []
        for phase in self._phases:
            local[..., SHIFT] = (phase * problem.spacing)[:, None]
            centred = problem.join(amounts, local, problem.split(parameters)[2])
            curves.append(unit_curves(problem, centred, self._hz, torch.ones_like(self._hz)))
        channels = self._channels(torch.stack(curves, 2))
        at = problem.scan_points.clamp_min(0)[:, :, None, None].expand(-1, -1, PHASES, 1 + BANDS, -1)
        self._template = channels.gather(4, at).contiguous()
        self._amounts = self._largest_amounts(curves[0].amax(2))[..., None] * self._steps.exp()

    def _largest_amounts(self, height: Tensor) -> Tensor:
        """The top of each metabolite's grid, from the tallest peak that each multiplet can reach."""
        problem = self.problem
        room = problem.windows(problem.data - problem.envelope) * self._valid * (problem.gain > 0.99)
        most = problem.of_members(
            torch.where(problem.protons > 0, room.amax(2).clamp_min(5) / height, torch.inf)
        )
        least, second = pad(most, (0, 1), value=torch.inf).sort(2).values[..., :2].unbind(2)
        # One multiplet may be much weaker than listed, so the one with least room does not decide alone.
        return 1.4 * torch.where(second.isfinite(), torch.minimum(second, 4 * least), least).nan_to_num(
            posinf=1.0
        )

    def __call__(self, parameters: Tensor) -> Landscape:
        """Scan each multiplet with all the others where `parameters` has them."""
        problem = self.problem
        curves = multiplet_curves(problem, parameters)
        residual = problem.data - problem.assemble(curves)
        whole = torch.cat([(residual - problem.envelope)[:, None], self.bands(residual)], 1)
        others_removed = take(whole.mT, problem.window.flatten(1)).unflatten(1, (problem.multiplets, -1)).mT
        target, amounts = others_removed + self._channels(curves), take(self._amounts, problem.owner)
        arguments = target, self._valid, self._template, problem.scan_points, self._log_prior, amounts
        constants = NOISE_ENERGY, MISFIT, EXCESS_TOLERANCE, EVIDENCE_PER_POINT
        own, shift_index = shift_scores(problem, arguments, constants)
        score, own_index = (own[:, :, None] - self._area_cost).max(3)
        score = score * (problem.protons > 0)[..., None]
        total = take(score, problem.members.flatten(1)).unflatten(1, (problem.metabolites, -1)).sum(2)
        # Of two clear matches the taller is favoured, because tall unknown peaks are rarer.
        log_size = (self._steps - self._steps[AMOUNTS // 3]).clamp_min(0)
        total = total + log_size * (total / CLEAR_SCORE).clamp(0, 1)
        shift = self._shifts.expand(-1, problem.multiplets, -1).gather(2, shift_index.gather(2, own_index))
        return Landscape(self._amounts, total, shift)
