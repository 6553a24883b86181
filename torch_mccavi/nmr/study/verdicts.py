"""Which compounds of a study can be used, and why not."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.results import NOT_QUANTITATIVE, OUTSIDE_REGIONS
from torch_mccavi.nmr.study.quality import members, replicate_sets
from torch_mccavi.nmr.study.sheet import Sample

USE, CHECK, DO_NOT_USE = VERDICTS = "use", "check", "do not use"

# For each figure: above the first it needs a check, and above the second it cannot be used.
_LIMITS = {
    "q_value": (0.05, 0.2),
    "flagged": (0.25, math.inf),
    "cv": (0.2, 0.3),
    "uncertainty": (0.2, math.inf),
    "blank": (0.1, 0.5),
    "drift": (0.2, math.inf),
}
_MOSTLY = 0.8
"""The share of a group in which a compound must be detected."""
_LEAST_IN_A_GROUP = 3
_DRIFT_P = 0.001
"""Strict, because every compound is tested."""


@dataclass(frozen=True, eq=False)
class Measurements:
    """One compound in each spectrum. The arrays have NaN where it is not detected."""

    values: Array
    """In the unit that is judged."""
    in_tube: Array
    """Neither undiluted nor normalised, so that a blank has it too."""
    relative_sd: Array
    q_values: Array
    flags: Sequence[tuple[str, ...]]


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """The fields are columns of compounds.csv, which docs/flags.md explains. NaN is not known."""

    metabolite: str
    verdict: str = ""
    reason: str = ""
    q_value: float
    detected: float
    flagged: float
    cv: float
    uncertainty: float
    blank: float
    drift: float
    median: float


class Design:
    """Which rows of the study are samples, QCs, blanks, groups and replicates."""

    def __init__(self, samples: Sequence[Sample]) -> None:
        self.blanks = [row for row, each in enumerate(samples) if each.is_blank]
        others = [row for row, each in enumerate(samples) if not each.is_blank]
        self.samples = [row for row in others if not samples[row].is_qc] or others
        groups = members([samples[row].group for row in self.samples]).values()
        self.groups = [[self.samples[place] for place in places] for places in groups]
        sets = replicate_sets(["" if each.is_blank else each.replicate_of for each in samples]).values()
        qcs = [rows for rows in sets if all(samples[row].is_qc for row in rows)]
        has_qcs = sum(len(rows) - 1 for rows in qcs) > 1
        self.replicates, self.replicates_are = (qcs, "QCs") if has_qcs else (list(sets), "replicates")
        self.order = np.array([math.nan if each.run_order is None else each.run_order for each in samples])
        known = np.isfinite(self.order)
        if known.any():  # as ranks from 0 to 1, since it may be a date
            distinct, ranks = np.unique(self.order[known], return_inverse=True)
            self.order[known] = ranks / max(len(distinct) - 1, 1)


def judge(name: str, measured: Measurements, design: Design, role: str = "") -> Verdict:
    """`role` says what a compound is that does not come from the sample, such as "the reference"."""
    values, found = measured.values, np.isfinite(measured.values)
    rows = [row for row in design.samples if found[row]]
    level, blanks = _median(measured.in_tube[design.samples]), np.nan_to_num(measured.in_tube[design.blanks])
    drift, p_value = _drift(values, design.replicates, design.order)
    if math.isnan(drift):
        drift, p_value = _drift(values, design.groups, design.order)
    figures = Verdict(
        metabolite=name,
        q_value=_median(measured.q_values[rows]),
        detected=len(rows) / len(design.samples) if design.samples else math.nan,
        flagged=sum(bool(measured.flags[row]) for row in rows) / len(rows) if rows else math.nan,
        cv=_pooled_cv(values, design.replicates),
        uncertainty=_median(measured.relative_sd[rows]),
        blank=float(blanks.mean()) / level if design.blanks else math.nan,
        drift=drift,
        median=_median(values[rows]),
    )
    if role:
        return replace(figures, verdict=DO_NOT_USE, reason=f"It is {role}, and tells nothing of the sample.")
    if not rows:
        return replace(figures, verdict=DO_NOT_USE, reason=_why_no_value(measured, design))
    faults = sorted(_faults(figures, measured, design, rows, p_value), key=lambda each: -each[0])
    if faults:
        return replace(figures, verdict=VERDICTS[faults[0][0]], reason=" ".join(words for _, words in faults))
    repeats = "CV not known"
    if math.isfinite(figures.cv):
        repeats = f"CV {figures.cv:.0%} over {design.replicates_are}"
    return replace(figures, verdict=USE, reason=f"Detected in {figures.detected:.0%} of samples; {repeats}.")


def _why_no_value(measured: Measurements, design: Design) -> str:
    if all(OUTSIDE_REGIONS in flags for flags in measured.flags):
        return "None of its peaks lies in the fitted regions."
    if (
        np.isfinite(measured.q_values[design.samples]).any()
        or np.isfinite(measured.relative_sd[design.samples]).any()
    ):
        return "It is detected, but cannot be converted to this unit. The run's notes say why."
    return "It is not detected in any sample."


def _faults(
    figures: Verdict, measured: Measurements, design: Design, rows: list[int], drift_p: float
) -> Iterator[tuple[int, str]]:
    """Each fault's place among the verdicts, and its sentence."""
    flags = Counter(flag for row in rows for flag in measured.flags[row])
    if 2 * flags[NOT_QUANTITATIVE] > len(rows):
        yield 2, "Its signal understates its amount, as when water suppression saturates it."
        return
    # Detection is judged by group, since a compound may rightly occur in only one.
    groups = [design.samples, *(each for each in design.groups if len(each) >= _LEAST_IN_A_GROUP)]
    if all(np.isfinite(measured.values[each]).mean() < _MOSTLY for each in groups):
        yield 1, f"It is detected in only {len(rows):,} of {len(design.samples):,} samples."
    commonest = flags.most_common(1)[0][0] if flags else ""
    sentences = {
        "q_value": f"Of the names that are as sure as this, {figures.q_value:.0%} are false.",
        "flagged": f'{figures.flagged:.0%} of its values are flagged, most often "{commonest}".',
        "cv": f"Its CV over the {design.replicates_are} is {figures.cv:.0%}.",
        "blank": f"The blanks hold {figures.blank:.0%} of its usual level.",
    }
    if math.isnan(figures.cv):
        sentences["uncertainty"] = f"Its values are uncertain by {figures.uncertainty:.0%}."
    if drift_p < _DRIFT_P:
        sentences["drift"] = (
            f"It changes by {figures.drift:+.0%} from the first spectrum measured to the last."
        )
    for figure, sentence in sentences.items():
        if level := sum(abs(getattr(figures, figure)) > limit for limit in _LIMITS[figure]):
            yield level, sentence


def _median(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else math.nan


def _pooled_cv(values: Array, sets: Sequence[list[int]]) -> float:
    """The replicate sets' pooled CV, weighted by their degrees of freedom, of which it needs two."""
    found = [own for rows in sets if (own := values[rows][np.isfinite(values[rows])]).size]
    freedom = sum(own.size - 1 for own in found)
    squares = sum(float(((own / own.mean() - 1) ** 2).sum()) for own in found)
    return math.sqrt(squares / freedom) if freedom > 1 else math.nan


def _drift(values: Array, sets: Sequence[list[int]], order: Array) -> tuple[float, float]:
    """The relative change over the run and its p-value, by regressing the logs with an intercept a set."""
    points = np.column_stack([order, np.log(values)])
    found = [own for rows in sets if len(own := points[rows][np.isfinite(points[rows]).all(axis=1)])]
    if (freedom := sum(len(own) - 1 for own in found) - 1) < 2:
        return math.nan, math.nan
    x, y = np.concatenate([own - own.mean(axis=0) for own in found]).T
    if not x.any():
        return math.nan, math.nan
    from scipy.special import stdtr  # slow to import, and the report needs none of scipy

    slope = x @ y / (x @ x)
    error = math.sqrt(((y - slope * x) ** 2).sum() / freedom / (x @ x))
    with np.errstate(all="ignore"):
        return float(np.expm1(slope)), float(2 * stdtr(freedom, -abs(slope) / error))
