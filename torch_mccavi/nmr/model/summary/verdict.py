"""From one metabolite's fitted numbers to its probability, interval and flags."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtr

from torch_mccavi.nmr.data import Array, LearnedCompound
from torch_mccavi.nmr.model.posterior.shrinkage import neighbourhood_size
from torch_mccavi.nmr.model.summary.estimates import TAIL
from torch_mccavi.nmr.model.summary.presence import ABSENCE_ODDS, Odds
from torch_mccavi.nmr.results import (
    AMBIGUOUS,
    BEYOND_LIMIT,
    CUT_BY_REGIONS,
    NOT_CONVERGED,
    NOT_QUANTITATIVE,
    POOR_FIT,
    SHIFT_AT_LIMIT,
    Concentration,
)

LARGEST_LOG_ODDS = 300.0
"""Keeps the odds finite."""
COHORT_ABSENCE, MOST_COHORT_ABSENCE = 24.0, 12.0
"""In a cohort the odds of absence go by how often the compound is missing. They are steeper, since
the background recurs at a learned position too, and capped, so that a sample can be the exception."""
HIDDEN_ODDS = 2.0
"""The part of those odds that is for an amount too small to see."""
DETECTED_ABOVE = 0.5
DETECTION_LIMIT_SD = 3.0
"""The usual limit of detection."""
DOUBT = 0.1
"""A row is flagged when an explanation that contradicts it has this much probability."""
NEGLIGIBLE_RIVAL = 0.01
"""A rival that is less probable hardly moves a 95% limit, but a distant one would swell the sd."""
RIVAL_RELATIVE_SD = 0.1
"""About a step of the scan's grid."""
UNSEEN_ERROR = 0.5
"""A template whose shape is visibly off is also off in its tails, where the baseline hides it, by this share
of as much."""
SKEW = 0.25
"""Unknown peaks only add, so the part of an error that they cause is more often upward."""
POOR_MISFIT, POOR_AREA_RATIO = 0.45, 1.5
"""Beyond these the template does not describe the peaks, so the interval rests on a model that has failed."""
WHOLE_SHARE = 0.85
"""A multiplet with less in the regions has no baseline on one side, and tends to read low."""
UNSETTLED_SD = 1.5
"""A Newton step that would still move the amount this far would take it near the end of its interval."""
_STEPS = np.linspace(-7.5, 7.5, 121)


@dataclass(frozen=True, eq=False)
class Evidence:
    mean: float
    sd: float
    unknown_share: float
    limits: tuple[float, float] | None
    """Quantiles of draws, from the methods that make them."""
    odds: Odds
    template_error: float
    misfit: float
    """The residual's sharp features under the best fitting multiplet, relative to that multiplet's own."""
    area_ratio: float
    """The furthest that a trusted multiplet's area is from its protons, as a factor of 1 or more."""
    quantitative: bool
    at_limit: bool
    measured: float
    """The share that lies in the regions, of the trusted multiplet that is most whole."""
    converged: bool
    remaining_step: float
    cohort: LearnedCompound | None = None


def _degrees(unknown_share: float) -> float:
    """Of an amount's Student-t, by Satterthwaite's rule: only the weights of open wavelets are estimated."""
    return neighbourhood_size() / max(unknown_share, 1e-2) ** 2


def _mixture(evidence: Evidence, amounts: Array, weights: Array) -> tuple[float, float, float]:
    """The root mean square distance from the estimate, and the 95% limits, with rivals of these weights."""
    mean, sd = evidence.mean, np.hypot(evidence.sd, UNSEEN_ERROR * evidence.template_error * evidence.mean)
    share = evidence.unknown_share * (evidence.sd / sd) ** 2
    degrees = _degrees(share)
    below, above = sd * (1 + SKEW * share), sd * (1 - SKEW * share)
    amounts, weights = amounts[weights > NEGLIGIBLE_RIVAL], weights[weights > NEGLIGIBLE_RIVAL]
    rival_sd = np.hypot(sd, RIVAL_RELATIVE_SD * amounts)
    grid = np.concatenate([[0.0], mean + sd * _STEPS, *(amounts + rival_sd * _STEPS[::6, None])])
    grid = np.unique(grid.clip(0))
    fitted = stdtr(degrees, (grid - mean) / np.where(grid < mean, below, above))
    cdf = (1 - weights.sum()) * (fitted - fitted[0]) / (1 - fitted[0])
    cdf += ndtr((grid[:, None] - amounts) / rival_sd) @ weights
    lower, upper = np.interp([TAIL, 1 - TAIL], cdf, grid)
    return float(np.sqrt(sd**2 + weights @ (amounts - mean) ** 2)), float(lower), float(upper)


class Shares(NamedTuple):
    """The probabilities of each explanation."""

    fitted: float
    rivals: Array
    own: float
    """That the compound has its fitted peaks, with an amount that stands out from 0."""


def shares_of(evidence: Evidence, absence_odds: float | None = None) -> Shares:
    odds, cohort = evidence.odds, evidence.cohort
    if absence_odds is None:
        absence_odds = (
            min(COHORT_ABSENCE * (1 / cohort.prevalence - 1), MOST_COHORT_ABSENCE) if cohort else ABSENCE_ODDS
        )
    amounts, log_odds = np.array([(each.amount, each.log_odds) for each in odds.rivals]).reshape(-1, 2).T
    # A Bayes factor of 1 is that of an amount too small to see, which the odds of absence already count.
    fitted, *rivals = np.exp(np.minimum([odds.fitted, *log_odds], LARGEST_LOG_ODDS))
    weights = (np.array(rivals) - (amounts > 0)).clip(0)
    agrees = (
        np.abs(amounts - evidence.mean) < 2 * np.hypot(evidence.sd, RIVAL_RELATIVE_SD * evidence.mean)
    ) & (amounts > 0)
    total, identity = absence_odds + fitted + weights.sum(), cohort.identity if cohort else 1.0
    # The scan holds the neighbours still. The amount's own spread says whether they could stand in for it.
    stands_out = 2 * stdtr(_degrees(evidence.unknown_share), evidence.mean / evidence.sd) - 1
    share = identity * (fitted + weights[agrees].sum()) / total
    return Shares(share, weights * ~agrees / total, share * float(stands_out))


def judge(name: str, evidence: Evidence, unit: float) -> Concentration:
    """`unit` turns the model's amounts into area per proton."""
    rivals, shares = evidence.odds.rivals, shares_of(evidence)
    amounts, outside = np.array([each.amount for each in rivals]), [each.beyond_limits for each in rivals]
    visible, beyond = (
        shares.rivals * (amounts > 0),
        shares.rivals[outside].sum(),
    )
    measurable = stdtr(_degrees(evidence.unknown_share), evidence.mean / evidence.sd - DETECTION_LIMIT_SD)
    probability = float((shares.fitted + visible.sum() - beyond) * measurable)
    detected = probability > DETECTED_ABOVE
    if not detected:  # A bound must hold if the compound is there, however likely it is not to be.
        shares = shares_of(evidence, HIDDEN_ODDS)
        visible, beyond = shares.rivals * (amounts > 0), shares.rivals[outside].sum()
    # A detected amount's interval takes the compound to be present too.
    sd, lower, upper = _mixture(
        evidence, amounts, visible / (shares.fitted + visible.sum() if detected else 1)
    )
    if evidence.limits:
        sd, (lower, upper) = evidence.sd, evidence.limits
    contradicting = 1 - shares.fitted if detected else shares.own + visible.sum()
    unsettled = detected and abs(evidence.remaining_step) > UNSETTLED_SD * evidence.sd
    flags = {
        AMBIGUOUS: contradicting - beyond > DOUBT,
        SHIFT_AT_LIMIT: probability > DOUBT and evidence.at_limit,
        BEYOND_LIMIT: beyond > DOUBT,
        POOR_FIT: detected and (evidence.misfit > POOR_MISFIT or evidence.area_ratio > POOR_AREA_RATIO),
        CUT_BY_REGIONS: evidence.measured < WHOLE_SHARE,
        NOT_QUANTITATIVE: not evidence.quantitative,
        NOT_CONVERGED: not evidence.converged or unsettled,
    }
    return Concentration(
        name,
        unit * evidence.mean,
        unit * sd,
        unit * min(lower, evidence.mean) if detected else 0.0,
        unit * max(upper, evidence.mean, 0.0 if detected else evidence.odds.largest_hidden),
        detected,
        tuple(flag for flag, raised in flags.items() if raised),
        probability,
    )
