"""Probabilistic quotient normalisation (PQN), on concentrations."""

import math
from dataclasses import dataclass

import numpy as np

from torch_mccavi.nmr.data import Array

LEAST_SPECTRA = 3
LEAST_COMPOUNDS = 5
"""With fewer, one compound that really changes can carry the median along."""
MAD_TO_SD = 1.4826


def medians(values: Array, axis: int) -> Array:
    """The median of the finite values along an axis; NaN where there is none."""
    return np.ma.filled(np.ma.median(np.ma.masked_invalid(values), axis=axis), np.nan)


def typical_profile(logs: Array) -> Array:
    """The median log amount of each compound, once every spectrum is brought to one overall level.

    `logs` is spectra by compounds, with NaN for what is not detected. A compound that most spectra lack
    gets NaN, since only its high values are seen. The profile's overall level is the median spectrum's.
    """
    logs = np.where(np.isfinite(logs).mean(axis=0) >= 0.5, logs, np.nan)
    levels = medians(logs - medians(logs, 0), 1)
    return medians(logs - (levels - medians(levels, 0))[:, None], 0)


@dataclass(frozen=True)
class Quotient:
    value: float
    log_sd: float
    """The standard error of the median, from how far the compounds' own quotients scatter."""


def quotient(logs: Array, profile: Array) -> Quotient | None:
    """The probabilistic quotient: the median ratio of one spectrum's amounts to the profile."""
    ratios = (logs - profile)[np.isfinite(logs - profile)]
    if ratios.size < LEAST_COMPOUNDS:
        return None
    middle = float(np.median(ratios))
    scatter = MAD_TO_SD * float(np.median(np.abs(ratios - middle)))
    return Quotient(math.exp(middle), scatter * math.sqrt(math.pi / 2 / ratios.size))
