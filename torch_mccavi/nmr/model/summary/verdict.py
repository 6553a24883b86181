"""From one metabolite's fitted numbers to its interval, detection and flags."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtr

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.posterior.shrinkage import neighbourhood_size
from torch_mccavi.nmr.results import AMBIGUOUS, NOT_CONVERGED, POOR_FIT, SHIFT_AT_LIMIT, Concentration

TAIL = 0.025
SKEW = 0.25
"""Unknown peaks only add, so the part of an error that they cause is more often upward."""
ORDINARY_MISFIT, UNSEEN_MISFIT = 0.07, 0.25
"""Misfit of the template's own shape leaves no residual. It is taken as a share of the misfit that does,
beyond the ordinary amount that the wavelets' variance already covers."""
SCORE_TEMPERATURE = 2.0
"""The search's scores count neighbouring points as independent, and so overstate the odds."""
EXCLUDING_SCORE = 2 * SCORE_TEMPERATURE
RIVAL_RELATIVE_SD = 0.1
AMBIGUOUS_ABOVE = 0.05
DETECTION_SD = 4.0
DETECTION_SCORE = 13.0
SCORE_FOR_MISFIT = 15.0
SCORE_FOR_STRENGTH = 8.0
"""The search's score levels off for a tall peak, so the fit's own strength is added to it."""
DETECTION_CHANCE = 0.08
POOR_MISFIT = 0.45
POOR_AREA_RATIO = 1.5
UNSETTLED_SD = 1.5


@dataclass(frozen=True, eq=False)
class Rivals:
    """The search's scores on its grid of amounts, where another assignment than the fitted one is best."""

    amounts: Array
    scores: Array
    plausibility: Array
    """A further factor on each rival's odds."""
    own_score: float
    largest_allowed: float
    """The largest amount that the data do not rule out at some shift."""


@dataclass(frozen=True, eq=False)
class Evidence:
    mean: float
    sd: float
    unknown_share: float
    limits: tuple[float, float] | None
    """Quantiles of draws, from the methods that make them."""
    rivals: Rivals | None
    chance: float
    """That unknown peaks would match as well."""
    misfit: float
    """The residual's sharp features under the template, relative to the template's own."""
    area_ratio: float
    """The furthest that a multiplet's area is from its protons, as a factor of 1 or more."""
    at_limit: bool
    converged: bool
    remaining_step: float


def _rival_weights(rivals: Rivals) -> Array:
    """The probability of each rival amount; the fitted assignment has the rest."""
    odds = np.exp(np.minimum((rivals.scores - rivals.own_score) / SCORE_TEMPERATURE, 0)) * rivals.plausibility
    # A rival spans several grid points, and counts once, by its best.
    odds *= odds.max(initial=0) / max(odds.sum(), 1e-300)
    return odds / (1 + odds.sum())


def _mixture(evidence: Evidence, amounts: Array, weights: Array) -> tuple[float, float, float]:
    """The root mean square distance from the estimate, and the 95% limits."""
    mean, share = evidence.mean, evidence.unknown_share
    sd = np.hypot(evidence.sd, UNSEEN_MISFIT * max(evidence.misfit - ORDINARY_MISFIT, 0) * mean)
    degrees = neighbourhood_size() / max(share, 0.05) ** 2  # Satterthwaite's.
    below, above = sd * (1 + SKEW * share), sd * (1 - SKEW * share)
    amounts, weights = amounts[weights > 1e-4], weights[weights > 1e-4]
    rival_sd = np.hypot(sd, RIVAL_RELATIVE_SD * amounts)
    steps = np.linspace(-7.5, 7.5, 301)
    grid = np.unique(
        np.concatenate([[0.0], mean + sd * steps, *(amounts + rival_sd * steps[::15, None])]).clip(0)
    )
    below_zero = stdtr(degrees, -mean / below)
    cdf = (
        (1 - weights.sum())
        * (stdtr(degrees, (grid - mean) / np.where(grid < mean, below, above)) - below_zero)
        / (1 - below_zero)
    )
    cdf += ndtr((grid[:, None] - amounts) / rival_sd) @ weights
    lower, upper = np.interp([TAIL, 1 - TAIL], cdf, grid)
    return float(np.sqrt(sd**2 + weights @ (amounts - mean) ** 2)), float(lower), float(upper)


def _scores_clearly(evidence: Evidence) -> bool:
    if not evidence.rivals:
        return True
    strength = np.log(evidence.mean / max(DETECTION_SD * evidence.sd, 1e-300))
    score = evidence.rivals.own_score + SCORE_FOR_STRENGTH * strength
    return bool(score > DETECTION_SCORE + SCORE_FOR_MISFIT * evidence.misfit)


def judge(name: str, evidence: Evidence, unit: float) -> Concentration:
    """`unit` turns the model's amounts into area per proton."""
    rivals = evidence.rivals
    amounts, weights = (rivals.amounts, _rival_weights(rivals)) if rivals else (np.zeros(0), np.zeros(0))
    sd, lower, upper = _mixture(evidence, amounts, weights)
    if evidence.limits:
        sd, (lower, upper) = evidence.sd, evidence.limits
    stands_out = evidence.mean > DETECTION_SD * evidence.sd
    detected = stands_out and evidence.chance < DETECTION_CHANCE and _scores_clearly(evidence)
    if rivals and not detected:
        upper = max(upper, rivals.largest_allowed)
    flags = {
        AMBIGUOUS: stands_out and (weights.sum() > AMBIGUOUS_ABOVE or not detected),
        SHIFT_AT_LIMIT: stands_out and evidence.at_limit,
        POOR_FIT: stands_out and (evidence.misfit > POOR_MISFIT or evidence.area_ratio > POOR_AREA_RATIO),
        NOT_CONVERGED: not evidence.converged
        or (stands_out and abs(evidence.remaining_step) > UNSETTLED_SD * evidence.sd),
    }
    return Concentration(
        name,
        unit * evidence.mean,
        unit * sd,
        unit * min(lower, evidence.mean) if detected else 0.0,
        unit * max(upper, evidence.mean),
        bool(detected),
        tuple(flag for flag, raised in flags.items() if raised),
    )
