"""From one metabolite's fitted numbers to its probability, interval and flags."""

from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from scipy.special import ndtr, stdtr

from torch_mccavi.inference.mixing import TAIL
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.identity.candidates import DETECTION_LIMIT_SD
from torch_mccavi.nmr.model.posterior.shrinkage import neighbourhood_size
from torch_mccavi.nmr.model.search.scan import MISFIT
from torch_mccavi.nmr.model.summary.presence import DOUBT, Presence, Rival
from torch_mccavi.nmr.results import (
    ABSENCE,
    AMBIGUOUS,
    BEYOND_LIMIT,
    CUT_BY_REGIONS,
    DETECTED_ABOVE,
    NOT_CONVERGED,
    NOT_QUANTITATIVE,
    POOR_FIT,
    SHIFT_AT_LIMIT,
    UNKNOWN_PEAK,
    Concentration,
)

NEARLY_DETECTED = 0.3
"""Stands for `DOUBT` in a row that is not detected, since its bound already allows for the rivals."""
NEGLIGIBLE_RIVAL = 0.01
"""A rival that is less probable hardly moves a 95% limit, but a distant one would swell the sd."""
UNSEEN_ERROR = 0.5
"""A template whose shape is visibly off is also off in its tails, where the baseline hides it, by this share
of as much."""
POOR_MISFIT, POOR_AREA_RATIO = 0.5, 2.0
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
    presence: Presence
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


def _degrees(unknown_share: float) -> float:
    """Of an amount's Student-t, by Satterthwaite's rule: only unknown signal's weights are estimated."""
    return neighbourhood_size() / max(unknown_share, 1e-2) ** 2


def _mixture(evidence: Evidence, amounts: Array, weights: Array) -> tuple[float, float, float]:
    """The root mean square distance from the estimate, and the 95% limits, with rivals of these weights."""
    mean, sd = evidence.mean, np.hypot(evidence.sd, UNSEEN_ERROR * evidence.template_error * evidence.mean)
    degrees = _degrees(evidence.unknown_share * (evidence.sd / sd) ** 2)
    amounts, weights = amounts[weights > NEGLIGIBLE_RIVAL], weights[weights > NEGLIGIBLE_RIVAL]
    rival_sd = np.hypot(sd, MISFIT * amounts)
    grid = np.concatenate([[0.0], mean + sd * _STEPS, *(amounts + rival_sd * _STEPS[::6, None])])
    grid = np.unique(grid.clip(0))
    fitted = stdtr(degrees, (grid - mean) / sd)
    cdf = (1 - weights.sum()) * (fitted - fitted[0]) / (1 - fitted[0])
    cdf += ndtr((grid[:, None] - amounts) / rival_sd) @ weights
    lower, upper = np.interp([TAIL, 1 - TAIL], cdf, grid)
    return float(np.sqrt(sd**2 + weights @ (amounts - mean) ** 2)), float(lower), float(upper)


def _is_like_fit(evidence: Evidence, rival: Rival) -> bool:
    tolerance = 2 * np.hypot(evidence.sd, (1 + rival.shares_peaks) * MISFIT * evidence.mean)
    same = evidence.mean, evidence.presence.scanned_amount
    return rival.amount > 0 and any(abs(rival.amount - each) < tolerance for each in same)


def judge(name: str, evidence: Evidence, unit: float) -> Concentration:
    """`unit` turns the model's amounts into area per proton."""
    presence, mean = evidence.presence, evidence.mean
    rivals = [each for each in presence.rivals if not _is_like_fit(evidence, each)]
    fitted = presence.fitted + sum(each.probability for each in presence.rivals if each not in rivals)
    elsewhere = [each for each in rivals if each.amount > 0]
    amounts, weights = np.array([(each.amount, each.probability) for each in elsewhere]).reshape(-1, 2).T
    beyond = sum(each.probability for each in elsewhere if each.beyond_limits)
    # The scan holds the neighbours still. The amount's own spread says whether they could stand in for it.
    measurable = stdtr(_degrees(evidence.unknown_share), mean / evidence.sd - DETECTION_LIMIT_SD)
    present = fitted + weights.sum()
    named = fitted + sum(each.probability for each in elsewhere if each.shares_peaks)
    probability = float(np.clip(named * measurable, 0, 1))
    detected = probability > DETECTED_ABOVE
    # An interval takes the compound to be present. A bound must hold however unlikely that is.
    sd, lower, upper = _mixture(evidence, amounts, weights / present if detected else 0 * weights)
    if evidence.limits:
        sd, (lower, upper) = evidence.sd, evidence.limits
    if detected:
        against = 1 - fitted - beyond
        taken = sum(each.probability for each in rivals if each.amount == 0)
        rivals.append(Rival(ABSENCE, presence.ppm, 0.0, 1 - present - taken))
    else:
        least = [NEGLIGIBLE_RIVAL if each.beyond_limits else NEGLIGIBLE_RIVAL**2 for each in elsewhere]
        possible = amounts[weights > least].max(initial=0) * (1 + 2 * MISFIT)
        lower, upper = 0.0, max(upper, possible, presence.largest_hidden)
        takers = [each for each in rivals if each.amount == 0 and each.probability > DOUBT]
        whose = (
            max(takers, key=attrgetter("probability")).name
            if takers
            else presence.shared_with or UNKNOWN_PEAK
        )
        # A peak that the fit cannot divide between two compounds is still there.
        rivals = [
            *elsewhere,
            Rival(whose, presence.ppm, mean, fitted * (1 if presence.shared_with else float(measurable))),
        ]
        against = sum(each.probability for each in rivals) - beyond
    unsettled = detected and abs(evidence.remaining_step) > UNSETTLED_SD * evidence.sd
    flags = {
        AMBIGUOUS: against > (DOUBT if detected else NEARLY_DETECTED),
        SHIFT_AT_LIMIT: probability > NEARLY_DETECTED and evidence.at_limit,
        BEYOND_LIMIT: beyond > (DOUBT if detected else NEARLY_DETECTED),
        POOR_FIT: detected and (evidence.misfit > POOR_MISFIT or evidence.area_ratio > POOR_AREA_RATIO),
        CUT_BY_REGIONS: evidence.measured < WHOLE_SHARE,
        NOT_QUANTITATIVE: not evidence.quantitative,
        NOT_CONVERGED: not evidence.converged or unsettled,
    }
    raised = tuple(flag for flag, holds in flags.items() if holds)
    amount = unit * mean, unit * sd, unit * min(lower, mean), unit * max(upper, mean)
    row = Concentration(name, *amount, detected, raised, probability)
    if not (flags[AMBIGUOUS] or flags[BEYOND_LIMIT]):
        return row
    rival = max(rivals, key=attrgetter("probability"))
    return replace(row, rival=rival.name, rival_ppm=float(rival.ppm), rival_amount=unit * float(rival.amount))
