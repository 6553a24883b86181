"""Quality control across a study: how well replicates agree, and which spectra stand apart."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.study.quotients import LEAST_COMPOUNDS, MAD_TO_SD, medians, typical_profile

LEAST_FOR_OUTLIERS = 6
"""Fewer spectra do not show what is usual."""
# The usual limit for a modified z-score: the distance from the median, in sds estimated from the MAD.
OUTLYING = 3.5
# Each check's direction, and a floor for its sd, so that a uniform study flags no trivial differences.
_CHECKS = {
    "broad lines": (1, 0.08),  # log: 30% broader
    "weak signal": (-1, 0.3),  # log: a third of the signal-to-noise ratio
    "more unexplained": (-1, 0.04),
    "unusual pH": (0, 0.15),
    "unusual profile": (1, 0.15),  # log: 70% further from its group
}
# Compounds are never steadier than this, as a log sd.
_LEAST_PROFILE_DISTANCE = 0.03


@dataclass(frozen=True)
class Repeatability:
    replicate_of: str
    metabolite: str
    spectra: int
    detected: int
    mean: float
    cv: float
    """The sd over the mean, where it was detected. NaN if that is fewer than twice."""


def members(labels: Sequence[str]) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for index, label in enumerate(labels):
        rows.setdefault(label, []).append(index)
    return rows


def replicate_sets(labels: Sequence[str]) -> dict[str, list[int]]:
    return {label: rows for label, rows in members(labels).items() if label and len(rows) > 1}


def repeatability(
    values: Array, labels: Sequence[str], metabolites: Sequence[str]
) -> Iterator[Repeatability]:
    """`values` is spectra by metabolites, with NaN where not detected. Replicates share a label."""
    for label, rows in replicate_sets(labels).items():
        for metabolite, column in zip(metabolites, values[rows].T, strict=True):
            found = column[np.isfinite(column)]
            mean = float(found.mean()) if found.size else math.nan
            cv = float(found.std(ddof=1)) / mean if found.size > 1 else math.nan
            yield Repeatability(label, metabolite, len(rows), found.size, mean, cv)


def profile_distances(logs: Array, groups: Sequence[str]) -> Array:
    """How far each spectrum's typical compound is from its group's, whatever the overall dilution.

    The whole study stands in for a group that is too small to have a profile of its own.
    """
    deviations = logs - typical_profile(logs)
    for rows in members(groups).values():
        if len(rows) >= LEAST_FOR_OUTLIERS:
            deviations[rows] = logs[rows] - typical_profile(logs[rows])
    distances = medians(np.abs(deviations - medians(deviations, 1)[:, None]), 1)
    return np.where(np.isfinite(deviations).sum(axis=1) >= LEAST_COMPOUNDS, distances, np.nan)


def outliers(
    *, width: Array, signal_to_noise: Array, explained: Array, ph: Array, distance: Array, is_qc: Array
) -> list[tuple[str, ...]]:
    """Why each spectrum stands apart, if it does. QCs are too alike to count toward what is usual."""
    with np.errstate(divide="ignore", invalid="ignore"):
        measures: Mapping[str, Array] = {
            "broad lines": np.log(width),
            "weak signal": np.log(signal_to_noise),
            "more unexplained": explained,
            "unusual pH": ph,
            "unusual profile": np.log(np.maximum(distance, _LEAST_PROFILE_DISTANCE)),
        }
    usual = ~is_qc.astype(bool) if (is_qc == 0).sum() >= LEAST_FOR_OUTLIERS else np.ones(len(is_qc), bool)
    reasons: list[tuple[str, ...]] = [()] * len(width)
    for reason, (direction, least_sd) in _CHECKS.items():
        values = measures[reason]
        known = values[usual & np.isfinite(values)]
        if known.size < LEAST_FOR_OUTLIERS:
            continue
        middle = np.median(known)
        scores = (values - middle) / max(MAD_TO_SD * float(np.median(np.abs(known - middle))), least_sd)
        for index in np.flatnonzero((direction * scores if direction else np.abs(scores)) > OUTLYING):
            reasons[index] += (reason,)
    return reasons
