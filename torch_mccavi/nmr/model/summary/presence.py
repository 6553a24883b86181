"""The odds of each way to explain a compound: its fitted peaks, other peaks, or none.

Each is a Bayes factor against absence. A multiplet's evidence is its score in the scan, but never more than
the odds that its peaks are not unknown ones which happen to lie where it was expected.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA, SHIFT
from torch_mccavi.nmr.model.setup.prepare import Prepared
from torch_mccavi.nmr.model.summary.chance import LookAlikes
from torch_mccavi.nmr.model.summary.estimates import BEYOND_PPM, Estimates

ABSENCE_ODDS = 6.0
"""The prior odds that a compound is absent or too small to see, against one e-fold of visible amounts.
Calibrated on simulated spectra with 30% absent."""
BEYOND_SHARE, BEYOND_SHARE_PER_PPM, MOST_BEYOND_SHARE = 0.02, 3.0, 0.3
"""The prior chance that a multiplet lies past its limits. A wide limit marks one that is hard to predict."""
HIDDEN_SHARE = 0.1
"""A fitted peak may have taken in another of about this share of its height, leaving no trace."""
FOLLOWING_SHARE = 0.5
"""The same chance, for the other multiplets of a compound that has one past its limits."""
USUAL_LIMIT = 0.02
"""In ppm. Only what a limit has beyond this marks its multiplet as hard to predict."""
EXCLUDED = 2.0
"""In nats, as for a 95% likelihood interval."""
ANYWHERE_SHARE = 0.1
"""The prior chance that a multiplet is anywhere within its limits with no preference for the middle."""
SAME_AMOUNT = 0.15
"""In log units: grid points this near the fitted amount stand for it."""
ELSEWHERE_HALF_WIDTHS = 1.5
"""A line that is further off is on another peak."""
SAME_SPAN_HZ = 0.7
"""Patterns with as many lines look alike if their spans differ by less."""
UNSCANNED_WIDTHS = 10.0
"""A multiplet that is this many times broader than a line has nothing sharp for the scan to see."""


@dataclass(frozen=True)
class Rival:
    amount: float
    log_odds: float
    beyond_limits: bool = False


@dataclass
class Odds:
    fitted: float = np.inf
    """The log Bayes factor of the fitted peaks, or infinity if there was no scan to limit it."""
    rivals: list[Rival] = field(default_factory=list)
    largest_hidden: float = 0.0
    """The largest amount that the data do not rule out at some shift."""
    scores: tuple[float, ...] = ()
    """The scan's, for each of its multiplets where it was fitted."""


class _Evidence:
    """Log Bayes factors of single multiplets."""

    def __init__(self, prepared: Prepared, fit: Estimates) -> None:
        placements, self.mhz = prepared.placements, prepared.task.spectrum.mhz
        count = len(placements)
        self.owner = np.array([each.metabolite for each in placements])
        self.expected = np.array([each.multiplet.position for each in placements]) * self.mhz
        self.limit = np.array([each.multiplet.max_shift for each in placements]) * self.mhz
        self.height, self.half_width = fit.height[:count, None], float(np.exp(fit.common[0]))
        share = BEYOND_SHARE + BEYOND_SHARE_PER_PPM * (self.limit / self.mhz - USUAL_LIMIT).clip(0)
        self.beyond_share = np.minimum(share, MOST_BEYOND_SHARE)[:, None]
        self.mean = fit.position_mean[:count, None]
        # A position cannot be told more finely than a fraction of the line's width.
        self.sd = np.hypot(fit.position_sd[:count, None], self.half_width / 4)
        self.look_alikes = LookAlikes(
            fit.residual,
            prepared.axis(len(fit.residual)),
            prepared.grid.spacing_hz,
            self.half_width,
            self.expected,
            [each.lines for each in placements],
        )

    def log_position(self, shift: Array) -> Array:
        """The prior density per Hz of shifts (U, K), inside the limits or beyond them."""

        def normal(x: Array, sd: Array) -> Array:
            return np.exp(-0.5 * (x / sd) ** 2) / (np.sqrt(2 * np.pi) * sd)

        limit = np.maximum(self.limit[:, None], self.sd)
        anywhere = (np.abs(shift) <= limit) / (2 * limit)
        density = (1 - ANYWHERE_SHARE) * normal(shift - self.mean, self.sd) + ANYWHERE_SHARE * anywhere
        return np.log(density + self.beyond_share / (2 * BEYOND_PPM * self.mhz))

    def log_look_alikes(self, amounts: Array, *, unfitted: bool = False) -> Array:
        """Their density per Hz, (U, K), at each of the metabolites' amounts (M, K)."""
        return np.log(self.look_alikes.density(amounts[self.owner] * self.height, unfitted=unfitted))

    def __call__(self, amounts: Array, score: Array, shift: Array, *, unfitted: bool = False) -> Array:
        """`score` counts the prior relative to its greatest density."""
        resolved = np.minimum(self.log_position(self.mean) + np.log(2 * self.half_width), 0)
        # A multiplet with nothing to see is as likely anywhere; one that is seen pays for the search.
        seen = np.logaddexp(score + resolved, np.minimum(score, 0) + np.log1p(1e-12 - np.exp(resolved)))
        chance = self.log_position(shift) - self.log_look_alikes(amounts, unfitted=unfitted)
        # An unknown look-alike would have whatever amount suits those peaks best.
        same_peaks = np.abs(shift[:, None] - shift[..., None]) < ELSEWHERE_HALF_WIDTHS * self.half_width
        shortfall = np.where(same_peaks, score[:, None], -np.inf).max(axis=2) - score
        return np.minimum(seen, np.logaddexp(0, chance - shortfall) + np.minimum(score, 0))


def _peaks(log_odds: Array, allowed: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The indices of the local maxima among the allowed grid points."""
    padded = np.pad(log_odds, 1, constant_values=-np.inf)
    return np.flatnonzero(allowed & (log_odds > padded[:-2]) & (log_odds >= padded[2:]))


def _add_takeovers(
    prepared: Prepared, fit: Estimates, evidence: _Evidence, within: Array, at_fit: Array, odds: list[Odds]
) -> None:
    """Where a multiplet could be the peaks that a look-alike holds, that is a rival for both compounds."""
    assert fit.grid is not None
    placements, owner, grid = prepared.placements, evidence.owner, fit.grid[0]
    count, members = len(placements), prepared.members()
    major = [each.lines.major() for each in placements]
    lines, span = np.array([len(each) for each in major]), np.array([np.ptp(each) for each in major])
    place = evidence.expected + fit.local[:count, SHIFT]
    protons = np.array([each.multiplet.protons for each in placements])
    area = fit.amounts[owner] * (1 + fit.local[:count, AREA]) * protons
    moved = place - evidence.expected[:, None]  # Row v, column u: v's shift if it had u's peaks.
    position = evidence.log_position(moved)
    possible = (np.abs(moved) <= evidence.limit[:, None]) & (owner != owner[:, None]) & (at_fit > 1)
    possible &= np.isfinite([odds[each].fitted for each in owner])[:, None]
    possible &= (lines == lines[:, None]) & (np.abs(span - span[:, None]) < SAME_SPAN_HZ)
    # Every way for each compound to do without the other's peaks, as things stand.
    standing = np.logaddexp([each.fitted for each in odds], np.log(ABSENCE_ODDS))

    def taking(v: int, u: int) -> float:
        """The log Bayes factor of v's compound if it has u's peaks."""
        others = [w for w in members[owner[v]] if w != v]
        rest = np.interp(area[u] / protons[v], grid[owner[v]], within[others].sum(axis=0))
        return float(at_fit[u] + position[v, u] - position[u, u] + rest)

    for v, u in np.argwhere(possible):
        taker, holder = owner[v], owner[u]
        gain, returned = taking(v, u), taking(u, v) if possible[u, v] else -np.inf
        relative = gain + np.logaddexp(returned, np.log(ABSENCE_ODDS)) - standing[holder] - standing[taker]
        odds[taker].rivals.append(Rival(area[u] / protons[v], relative + standing[taker]))
        if returned <= np.log(
            ABSENCE_ODDS
        ):  # Otherwise the holder's rival is added when the two change roles.
            odds[holder].rivals.append(Rival(0.0, relative + standing[holder]))


def _hidden_under_others(prepared: Prepared, fit: Estimates) -> Array:
    """For each multiplet, the amount that the fitted peaks within its limits could hide."""
    tallest = [fit.signal[max(each.first, 0) : each.last + 1].max(initial=0) for each in prepared.placements]
    return HIDDEN_SHARE * np.array(tallest) / fit.height[: len(tallest)]


def _rivals_beyond_limits(
    prepared: Prepared, fit: Estimates, evidence: _Evidence, within: Array
) -> Iterator[tuple[int, Rival]]:
    """Each metabolite's explanations that put some multiplet past its limits, or do without it."""
    assert fit.grid is not None and fit.grid_score is not None and fit.grid_shift is not None
    scores, shifts = fit.grid_score[1, : len(within)], fit.grid_shift[1, : len(within)]
    strayed = np.abs(shifts) > evidence.limit[:, None]
    # These stand in for amounts that the scan within the limits did not reach.
    larger = np.where(strayed, -np.inf, evidence(fit.grid[1], scores, shifts, unfitted=True))
    log_density = evidence.log_position(np.full((len(within), 1), np.inf))
    chance = log_density - evidence.log_look_alikes(fit.grid[1], unfitted=True)
    beyond = np.minimum(scores + log_density + np.log(2 * evidence.half_width), chance)
    # Once one multiplet has left its limits the others may well have, so a compound pays for that only once.
    relief = np.log(FOLLOWING_SHARE / evidence.beyond_share)
    beyond = np.where(strayed, beyond + relief, -np.inf)
    for metabolite, own in enumerate(prepared.members()):
        if not own:
            continue
        near, far = fit.grid[:, metabolite]
        inside = np.where(far > near[-1], larger[own], [np.interp(far, near, row) for row in within[own]])
        # It may have gone further still, or been suppressed with a solvent.
        lost = np.log(evidence.beyond_share[own])
        outside, lacking = (beyond[own] > np.maximum(inside, 0)).any(axis=0), (inside < lost).any(axis=0)
        inside = np.maximum(inside, lost)
        total = np.where(
            outside, np.maximum(inside, beyond[own]).sum(axis=0) - relief[own].min(), inside.sum(axis=0)
        )
        raw = np.maximum(inside, scores[own]).sum(axis=0)
        differs = np.abs(np.log(far / max(fit.amounts[metabolite], 1e-300))) > 2 * SAME_AMOUNT
        yield from (
            (metabolite, Rival(far[k], total[k], True)) for k in _peaks(raw, (outside | lacking) & differs)
        )


def odds_of(prepared: Prepared, fit: Estimates) -> list[Odds]:
    """For each metabolite."""
    odds = [Odds() for _ in range(prepared.metabolites)]
    if fit.grid is None or fit.grid_score is None or fit.grid_shift is None:
        return odds
    evidence, count = _Evidence(prepared, fit), len(prepared.placements)
    scores, shifts = fit.grid_score[0, :count], fit.grid_shift[0, :count]
    within, hidden = evidence(fit.grid[0], scores, shifts), _hidden_under_others(prepared, fit)
    elsewhere = np.abs(shifts - fit.local[:count, SHIFT, None]) > ELSEWHERE_HALF_WIDTHS * evidence.half_width
    at_fit = np.zeros(count)
    for metabolite, own in enumerate(prepared.members()):
        widths = [prepared.placements[u].multiplet.extra_width_hz / prepared.grid.width_hz for u in own]
        if not own or min(widths) > UNSCANNED_WIDTHS:
            continue
        amounts, total, raw = fit.grid[0, metabolite], within[own].sum(axis=0), scores[own].sum(axis=0)
        near = (
            np.abs(np.log(amounts / np.clip(fit.amounts[metabolite], amounts[0], amounts[-1]))) < SAME_AMOUNT
        )
        best = np.flatnonzero(near)[total[near].argmax()]
        at_fit[own] = within[own, best]
        moved = (elsewhere[own] & (scores[own] > 0)).any(axis=0)
        odds[metabolite] = Odds(
            float(total[best]),
            [Rival(amounts[k], total[k]) for k in _peaks(raw, ~near & moved & (raw > 0))],
            float(amounts[total > max(total.max(), 0) - EXCLUDED].max(initial=hidden[own].min())),
            tuple(np.where(elsewhere[own, best], 0.0, scores[own, best])),
        )
    if len(fit.grid) > 1:
        for metabolite, rival in _rivals_beyond_limits(prepared, fit, evidence, within):
            odds[metabolite].rivals.append(rival)
    _add_takeovers(prepared, fit, evidence, within, at_fit, odds)
    return odds
