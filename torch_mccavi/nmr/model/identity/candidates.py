"""The ways in which each compound could be there, and the same for compounds that do not exist.

A decoy is a listed compound's pattern at a wrong place. It is scanned against what the fit leaves, as a
listed compound is, and takes nothing from the fit.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import SHIFT
from torch_mccavi.nmr.model.identity.features import context, crowding, match, under_candidates
from torch_mccavi.nmr.model.posterior.collapsed import Posterior
from torch_mccavi.nmr.model.posterior.positions import library_positions
from torch_mccavi.nmr.model.search.scan import Scanner, ScanResult
from torch_mccavi.nmr.model.search.trials import Trials, lay_trials
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.setup.scanning import DECOYS
from torch_mccavi.nmr.model.signal.linearisation import Linearisation
from torch_mccavi.nmr.model.signal.templates import add_rows, amplitudes, take

FITTED, HELD, BEYOND = range(3)
FREE = 2
LISTED = BEYOND + 1 + FREE
"""A compound's candidates are its fitted peaks, those that a look-alike holds, a match beyond its limits,
and `FREE` among the unexplained peaks: `LISTED` in all. Then come `FREE` for each of its decoys."""
BEYOND_PPM, BEYOND_COST = 0.06, 3.0
"""How far past its limits a multiplet is sought, and what the scan charges for that or for its loss."""
HELD_LIMITS = 2.0
"""How many times its limit a multiplet may move to take a look-alike's peaks."""
SAME_PEAK_HALF_WIDTHS, SAME_SPAN_HZ = 1.5, 0.7
DETECTION_LIMIT_SD = 3.0
"""The usual limit of detection."""
EXCLUDED = 2.0
"""In nats, as for a 95% likelihood interval."""


class Candidates(NamedTuple):
    amount: Tensor  # (B, M, K), 0 where there is no such candidate
    shift: Tensor  # (B, U, K), from where the compound or its decoy is expected
    score: Tensor  # (B, U, K), the scan's
    features: Tensor  # (B, U, K, F)
    main: Tensor  # (B, M), the multiplet that shows each compound best
    holder: Tensor  # (B, M), the compound whose peaks the candidate `HELD` would take
    has_decoy: Tensor  # (B, M, DECOYS), whether it falls inside the regions
    largest_hidden: Tensor  # (B, M), the largest amount that the unexplained signal leaves room for


class _Found(NamedTuple):
    amount: Tensor
    shift: Tensor
    score: Tensor
    missing: Tensor
    under: Tensor
    phase: Tensor
    offset: Tensor


def _best(
    scanner: Scanner, residuals: Tensor, log_prior: Tensor, scanned: ScanResult, objective: Tensor, count: int
) -> _Found:
    """The `count` greatest local maxima over the amounts, if their `objective` is positive."""
    problem, padded = scanner.problem, pad(objective, (1, 1), value=-torch.inf)
    peak = (objective > padded[..., :-2]) & (objective >= padded[..., 2:])
    best, chosen = objective.masked_fill(~peak, -torch.inf).topk(count)
    amount, own = scanned.amounts.gather(2, chosen) * (best > 0), take(chosen, problem.owner)
    index, shift, score, missing = (
        each.gather(2, own)
        for each in (scanned.index, scanned.shift, scanned.multiplet_score, scanned.missing)
    )
    score = score - log_prior.flatten(1).gather(1, index.flatten(1)).view_as(index) * ~missing
    score = score.nan_to_num(0.0, 0.0, 0.0)
    return _Found(
        amount, shift, score, missing, *under_candidates(scanner, residuals, index), torch.zeros_like(shift)
    )


def _look_alikes(problem: Problem, shift: Tensor, height: Tensor) -> tuple[Tensor, Tensor]:
    """For each multiplet, the fitted one of another compound that it could best replace, and the shift."""
    lines, span, middle = problem.major_lines.unbind(2)
    centre = problem.expected_hz + middle
    needed = ((centre + shift)[:, None] - centre[..., None]).to(shift.dtype)
    relative = needed / problem.max_shift.clamp_min(1e-9)[..., None]
    possible = (lines[..., None] == lines[:, None]) & ((span[..., None] - span[:, None]).abs() < SAME_SPAN_HZ)
    possible &= (problem.owner[..., None] != problem.owner[:, None]) & (relative.abs() < HELD_LIMITS)
    objective = height.clamp_min(1e-30).log()[:, None] - 4 * relative.square()
    best, other = objective.masked_fill(~possible | (height < DETECTION_LIMIT_SD)[:, None], -torch.inf).max(2)
    moved = needed.gather(2, other[..., None])[..., 0].masked_fill(best.isinf(), torch.inf)
    return other.masked_fill(best.isinf(), problem.multiplets - 1), moved


def _by_trial(trials: Trials, values: Tensor) -> Tensor:
    return values.gather(1, trials.owner)[..., None]


class CandidateSearch:
    """Finds each kind of candidate, against one fit."""

    def __init__(self, scanner: Scanner, posterior: Posterior, linear: Linearisation) -> None:
        self.scanner, self.problem = scanner, (problem := scanner.problem)
        scanner.refresh(posterior, linear.parameters)
        self.background = scanner.background(posterior, linear.windows, linear.curves)
        self.unnamed = self.background
        if any(problem.layout.with_cohort):
            # A decoy may claim a cohort's unknown peaks, as it could have if it had been listed.
            self.unnamed = scanner.background(
                posterior, linear.windows, linear.curves * problem.listed[..., None]
            )
        self.amounts, local, common = problem.split(linear.parameters)
        self.shift, self.ranges = local[..., SHIFT], problem.layout.arrays["shift_range"]
        clearest = problem.of_members(scanner.height * problem.quantifies).argmax(2, keepdim=True)
        self.main = problem.members.gather(2, clearest)[..., 0]
        self.is_main = self.main.gather(1, problem.owner) == scanner.each
        self.height = scanner.height * amplitudes(problem, linear.parameters)
        self.residuals = scanner.residuals(self.background, scanner.each)
        self.log_prior = scanner.log_prior(posterior.positions)
        self.reach = torch.maximum(SAME_PEAK_HALF_WIDTHS * common[:, 0].exp(), problem.spacing)[:, None, None]
        self.at_fit = self._near(scanner.trials, self.shift.clamp(*problem.shift_range.unbind(2)))

    def _near(self, trials: Trials, shift: Tensor) -> Tensor:
        return (trials.shift - _by_trial(trials, shift)).abs() <= self.reach

    def _within_limits(self, trials: Trials) -> Tensor:
        excess = trials.shift.abs() - _by_trial(trials, self.problem.max_shift)
        return -(excess / self.reach).clamp_min(0).log1p()

    def _over(self, ranges: Array) -> Scanner:
        return self.scanner.moved(lay_trials(self.problem, ranges, self.scanner.trials.shift.shape[2]))

    def fitted(self) -> _Found:
        scanned = self.scanner(self.residuals, self.log_prior.masked_fill(~self.at_fit, -torch.inf))
        # The scan has the library's widths, so its amount may be some way from the fit's.
        alike = (scanned.amounts / self.amounts[..., None]).log().abs() < np.log(2)
        objective = (scanned.score - scanned.score.amin(2, keepdim=True) + 1) * alike
        return _best(self.scanner, self.residuals, self.log_prior, scanned, objective.nan_to_num(0.0), 1)

    def free(self) -> tuple[_Found, Tensor]:
        """Also the largest amount that the unexplained signal leaves room for."""
        taken = self.at_fit & _by_trial(
            self.scanner.trials, self.is_main & (self.height > DETECTION_LIMIT_SD)
        )
        scanned = self.scanner(self.residuals, self.log_prior.masked_fill(taken, -torch.inf))
        largest = (scanned.amounts * (scanned.score > -EXCLUDED)).amax(2)
        return _best(self.scanner, self.residuals, self.log_prior, scanned, scanned.score, FREE), largest

    def held(self) -> tuple[_Found, Tensor]:
        """Also the compound that holds the peaks."""
        problem, scanner = self.problem, self._over(HELD_LIMITS * self.ranges)
        trials, (other, needed) = scanner.trials, _look_alikes(problem, self.shift, self.height)
        residuals, log_prior = (
            scanner.residuals(self.background, scanner.each, other),
            self._within_limits(trials),
        )
        barred = _by_trial(trials, self.is_main) & ~self._near(trials, needed)
        barred |= _by_trial(trials, needed.gather(1, self.main).isinf().gather(1, problem.owner))
        scanned = scanner(residuals, log_prior.masked_fill(barred, -torch.inf))
        holder = problem.owner.gather(1, other.gather(1, self.main))
        return _best(scanner, residuals, log_prior, scanned, scanned.score, 1), holder

    def beyond(self) -> _Found:
        problem, host = self.problem, self.problem.layout.arrays
        reach = host["max_shift"] + BEYOND_PPM * host["mhz"][:, None]
        trials = lay_trials(problem, np.stack([-reach, reach], axis=2), phases=1)
        scanner = self.scanner.moved(trials, by_majority=True)
        residuals, log_prior = scanner.residuals(self.background, scanner.each), self._within_limits(trials)
        scanned = scanner(residuals, log_prior, missing_cost=BEYOND_COST)
        outside = (scanned.shift.abs() > problem.max_shift[..., None]) & (scanned.multiplet_score > 0)
        outside = ((outside | scanned.missing) & problem.quantifies[..., None]).float()
        objective = scanned.score * (add_rows(outside, problem.owner, problem.metabolites) > 0)
        return _best(scanner, residuals, log_prior, scanned, objective, 1)

    def decoys(self, number: int) -> tuple[_Found, Tensor]:
        """Also whether each lies inside the regions."""
        problem = self.problem
        scanner = self._over(self.ranges + problem.layout.arrays["decoy_offset"][..., number, None])
        residuals, offset = scanner.residuals(self.unnamed), problem.decoy_offset[..., number]
        log_prior = scanner.log_prior(library_positions(problem), offset)
        scanned = scanner(residuals, log_prior)
        unmeasured = add_rows(1 - scanner.trials.run_valid, scanner.trials.run_owner, problem.multiplets)
        found = _best(scanner, residuals, log_prior, scanned, scanned.score, FREE)
        inside = unmeasured.gather(1, self.main) == 0
        return found._replace(offset=offset[..., None].expand_as(found.shift)), inside

    def features(self, found: _Found) -> Tensor:
        amount = take(found.amount, self.problem.owner)
        crowds = crowding(self.scanner, self.background, found.shift, amount)
        matched = match(self.scanner, found.under, found.phase, amount)
        around = matched[..., 0], found.score, found.missing, found.shift - found.offset
        return torch.cat([matched, crowds, context(self.scanner, self.background, *around)], 3)


def find_candidates(scanner: Scanner, posterior: Posterior, linear: Linearisation) -> Candidates:
    search = CandidateSearch(scanner, posterior, linear)
    (held, holder), (free, largest_hidden) = search.held(), search.free()
    decoys, has_decoy = zip(*map(search.decoys, range(DECOYS)), strict=True)
    kinds = search.fitted(), held, search.beyond(), free, *decoys
    found = _Found(*(torch.cat(each, 2) for each in zip(*kinds, strict=True)))
    by_compound = search.main, holder, torch.stack(has_decoy, 2), largest_hidden
    return Candidates(
        found.amount, found.shift - found.offset, found.score, search.features(found), *by_compound
    )
