"""From one metabolite's fitted numbers to its probability, interval and flags."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, softmax, stdtr

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.posterior.shrinkage import neighbourhood_size
from torch_mccavi.nmr.model.summary.estimates import TAIL
from torch_mccavi.nmr.model.summary.presence import Odds
from torch_mccavi.nmr.results import (
    AMBIGUOUS,
    BEYOND_LIMIT,
    NOT_CONVERGED,
    NOT_QUANTITATIVE,
    POOR_FIT,
    SHIFT_AT_LIMIT,
    Concentration,
)

ABSENCE_ODDS = 3.0
"""The prior odds that a compound is absent or too small to see, against one e-fold of visible amounts."""
DETECTED_ABOVE = 0.5
DOUBT = 0.1
"""A row is flagged when an explanation that contradicts it has this much probability."""
NEGLIGIBLE_RIVAL = 0.01
RIVAL_RELATIVE_SD = 0.1
"""About a step of the scan's grid."""
UNSEEN_ERROR = 0.5
"""A template whose shape is visibly off is also off in its tails, where the baseline hides it, by this share
of as much."""
SKEW = 0.25
"""Unknown peaks only add, so the part of an error that they cause is more often upward."""
POOR_MISFIT = 0.45
POOR_AREA_RATIO = 1.5
UNSETTLED_SD = 1.5
_STEPS = np.linspace(-7.5, 7.5, 121)
Z_OCCAM = 1.0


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
    converged: bool
    remaining_step: float


def _log_odds_from_zero(evidence: Evidence) -> float:
    """The Savage-Dickey ratio of the amount's Student-t. Unlike the scan, it lets the neighbours respond."""
    z, degrees = evidence.mean / evidence.sd, neighbourhood_size() / max(evidence.unknown_share, 0.05) ** 2
    return float((degrees + 1) / 2 * np.log1p(z**2 / degrees) - np.log(max(z, 1)) - Z_OCCAM)


def _mixture(evidence: Evidence, amounts: Array, weights: Array) -> tuple[float, float, float]:
    """The root mean square distance from the estimate, and the 95% limits, with rivals of these weights."""
    mean, sd = evidence.mean, np.hypot(evidence.sd, UNSEEN_ERROR * evidence.template_error * evidence.mean)
    share = evidence.unknown_share * (evidence.sd / sd) ** 2
    degrees = neighbourhood_size() / max(share, 0.05) ** 2  # Satterthwaite's.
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


def judge(name: str, evidence: Evidence, unit: float) -> Concentration:
    """`unit` turns the model's amounts into area per proton."""
    odds = evidence.odds
    amounts = np.array([each.amount for each in odds.rivals])
    # First, which peaks are the compound's, if any. Then, whether the fitted ones leave it an amount above 0.
    _, fitted, *others = softmax(
        [np.log(ABSENCE_ODDS), min(odds.fitted, 700), *(each.log_odds for each in odds.rivals)]
    )
    weights = np.array(others)
    agrees = np.abs(amounts - evidence.mean) < 2 * np.hypot(evidence.sd, RIVAL_RELATIVE_SD * evidence.mean)
    fitted, weights = fitted + weights[agrees & (amounts > 0)].sum(), weights * ~(agrees & (amounts > 0))
    stands_out = 1 / (1 + ABSENCE_ODDS * np.exp(-_log_odds_from_zero(evidence)))
    beyond = weights[[each.beyond_limits for each in odds.rivals]].sum()
    visible = weights * (amounts > 0)
    probability = float((fitted + visible.sum() - beyond) * stands_out)
    detected = probability > DETECTED_ABOVE
    # A detected amount's interval takes the compound to be present.
    sd, lower, upper = _mixture(
        evidence, amounts, visible / (fitted + visible.sum()) if detected else visible
    )
    upper = upper if detected else max(upper, odds.largest_hidden)
    if evidence.limits:
        sd, (lower, upper) = (
            evidence.sd,
            evidence.limits if detected else (0.0, max(upper, evidence.limits[1])),
        )
    flags = {
        AMBIGUOUS: 1 - fitted - beyond > DOUBT if detected else fitted * stands_out + visible.sum() - beyond > DOUBT,
        SHIFT_AT_LIMIT: probability > DOUBT and evidence.at_limit,
        BEYOND_LIMIT: beyond > DOUBT,
        POOR_FIT: detected and (evidence.misfit > POOR_MISFIT or evidence.area_ratio > POOR_AREA_RATIO),
        NOT_QUANTITATIVE: not evidence.quantitative,
        NOT_CONVERGED: not evidence.converged
        or (detected and abs(evidence.remaining_step) > UNSETTLED_SD * evidence.sd),
    }
    return Concentration(
        name,
        unit * evidence.mean,
        unit * sd,
        unit * min(lower, evidence.mean) if detected else 0.0,
        unit * max(upper, evidence.mean),
        detected,
        tuple(flag for flag, raised in flags.items() if raised),
        probability,
    )
