"""Whose a recurring peak is: a logistic score of what a compound, or a decoy, shows over a whole study."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.identity.score import stored

FEATURES = (
    *("mean log odds", "mean probability", "best log odds", "prevalence"),
    *("wander", "other multiplets", "discord"),
)
"""The names of the stored weights. The last three are the scatter of its position, and the other multiplets
whose areas do and do not follow the main one's."""
LOG_ODDS_RANGE = (-6.0, 8.0)
"""One spectrum must not outweigh the rest."""
AREA_RATIO_SD = 0.25
"""Multiplets whose ratio of areas varies by less rise and fall together."""


def pooled_features(
    own: NDArray[np.intp], log_odds: Array, agreement: Array, area_ratio: Array, scatter: Array
) -> Array:
    """Of the compound whose multiplets are the columns `own` of arrays over (spectra, multiplets).

    `agreement` says how surely a multiplet was seen at its usual place. `scatter` is the sd of its position
    around what the spectrum's pH and its other common movements predict, as a share of its limit.
    """
    seen = agreement[:, own].mean(axis=0)
    main, others = own[seen.argmax()], np.delete(own, seen.argmax())
    odds, weight = log_odds[:, main].clip(*LOG_ODDS_RANGE), agreement[:, main]
    both = weight[:, None] * agreement[:, others]
    ratio, count = area_ratio[:, others] - area_ratio[:, [main]], both.sum(axis=0) + 1
    spread = (both * (ratio - (both * ratio).sum(axis=0) / count) ** 2).sum(axis=0) / count
    together, support = 1 / (1 + spread / AREA_RATIO_SD**2), both.mean(axis=0)
    return np.array(
        [
            weight @ odds / (weight.sum() + 1),
            expit(odds).mean(),
            odds.max(),
            seen.max(),
            seen.max() * np.log(scatter[main]),
            np.log1p(support @ together),
            np.log1p(support @ (1 - together)),
        ]
    )


def identity_of(features: Array) -> float:
    """The probability that the compound's usual peaks are its own."""
    weights = stored()["study"]
    return float(expit(features @ [weights[name] for name in FEATURES] + weights["intercept"]))
