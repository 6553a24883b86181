"""The units of a run beyond area per proton. Each adds five columns and a wide table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from torch_mccavi.nmr.calibration.factors import Calibration, Method
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.io import Acquisition
from torch_mccavi.nmr.results import Concentration
from torch_mccavi.nmr.study.pooling import sensitivity
from torch_mccavi.nmr.study.quotients import Quotient
from torch_mccavi.nmr.study.reference import Reference, missing, relative_to

_MMOL_PER_MOL = 1000.0
_BEYOND_RANGE = 1.5
"""A value may be this many times the highest standard."""


@dataclass(frozen=True)
class Unit:
    suffix: str
    """Of its columns and its table."""
    label: str
    symbol: str
    """Short, for a heading."""


AREA = Unit("", "Area per proton", "Area/proton")


@dataclass(frozen=True, kw_only=True)
class StudySettings:
    """What is done with the areas. None of it changes a fit."""

    sheet: str | None = None
    """The sample sheet's name."""
    correct_gain: bool = False
    diluted: bool = False
    normalise: Literal["creatinine", "pqn"] | None = None
    creatinine: str | None = None
    """Its name in the results."""
    min_verdict: Literal["use", "check"] | None = None
    """Compounds with a worse one are left out of the tables that hold nothing but values."""
    calibration: Calibration | None = None


@dataclass(frozen=True, kw_only=True)
class Scaling:
    """What is known of one spectrum that scales all its areas."""

    response: float | None = None
    """Receiver gain times scans."""
    dilution: float | None = None
    eretic: Concentration | None = None
    eretic_millimolar: float | None = None
    acquisition: Acquisition = field(default_factory=Acquisition)


def units_of(reference: Reference | None, study: StudySettings) -> list[Unit]:
    """The run's units, in the order of their columns. The last has every correction."""
    units = [Unit("corrected", "Area per scan at unit gain", "Corrected area")] if study.correct_gain else []
    if reference:
        units.append(Unit("mM", "mM in the tube" if study.diluted else "mM", "mM"))
    if study.diluted and reference:
        units.append(Unit("undiluted_mM", "mM in the undiluted sample", "mM, undiluted"))
    elif study.diluted:
        units.append(Unit("undiluted", "Area in the undiluted sample", "Area, undiluted"))
    if study.calibration:
        units.append(
            Unit("calibrated_mM", "Calibrated mM" + " in the tube" * study.diluted, "mM, calibrated")
        )
    if study.calibration and study.diluted:
        label = "Calibrated mM in the undiluted sample"
        units.append(Unit("calibrated_undiluted_mM", label, "mM, calibrated, undiluted"))
    if study.normalise == "creatinine":
        units.append(Unit("normalised", "mmol per mol of creatinine", "mmol/mol"))
    elif study.normalise == "pqn":
        base = "mM" if reference or study.calibration else "Area"
        units.append(Unit("normalised", f"{base}, quotient-normalised", f"{base}, PQN"))
    return units


def before_normalising(
    areas: Sequence[Concentration], scaling: Scaling, reference: Reference | None, study: StudySettings
) -> list[list[Concentration]]:
    """The areas in each of `units_of` but the normalised one. Flags say what is wrong with the conversion."""
    bare = [replace(area, flags=()) for area in areas]
    converted = []
    if study.correct_gain:
        converted.append(_divided(bare, scaling.response, "gain not recorded"))
    if reference and reference.is_eretic:
        amount = scaling.eretic_millimolar or reference.millimolar
        converted.append(relative_to(scaling.eretic, areas, amount, "reference"))
    elif reference:
        converted.append(reference.convert(areas))
    in_tube = (converted or [bare])[-1]
    if study.diluted:
        converted.append(_divided(in_tube, scaling.dilution, "dilution not given"))
    if calibration := study.calibration:
        if calibration.reference is None:
            in_tube = _divided(
                bare, sensitivity(scaling.acquisition, calibration.per_sensitivity), "gain not recorded"
            )
        converted.append(_calibrated(in_tube, calibration, Method.of(scaling.acquisition)))
        if study.diluted:
            converted.append(_divided(converted[-1], scaling.dilution, "dilution not given"))
    return converted


def _calibrated(
    amounts: Sequence[Concentration], calibration: Calibration, method: Method
) -> list[Concentration]:
    """A compound without a factor keeps its mM. Without a reference it takes the others' median factor."""
    factors = {each.metabolite: each for each in calibration.factors}
    usual = 1.0 if calibration.reference else float(np.median([each.factor for each in calibration.factors]))
    differs = any(calibration.method.differences(method))
    converted = []
    for amount in amounts:
        own = factors.get(amount.metabolite)
        value, sd = (own.factor, own.sd) if own else (usual, 0.0)
        (result,) = relative_to(with_log_normal_error(value, sd), [amount], 1.0, "factor")
        flags = {
            "not calibrated": own is None and amount.metabolite != calibration.reference,
            "calibration not linear": own and own.linear is False,
            "above the calibrated range": own and result.mean > _BEYOND_RANGE * own.highest_mm,
            "recorded unlike the standards": own and differs,
        }
        converted.append(replace(result, flags=(*amount.flags, *(flag for flag in flags if flags[flag]))))
    return converted


def with_log_normal_error(value: float, sd: float) -> Concentration:
    reach = math.exp(min(1.96 * sd / value, 100))
    return Concentration("", value, sd, value / reach, value * reach, True)


def normalised(
    areas: Sequence[Concentration], quotient: Quotient | None, study: StudySettings
) -> list[Concentration]:
    """Normalise the areas directly: the reference and the dilution cancel, and so do their errors.

    `quotient` is that of these areas over the study's typical profile.
    """
    if study.normalise == "creatinine":
        creatinine = next(area for area in areas if area.metabolite == study.creatinine)
        return relative_to(creatinine, areas, _MMOL_PER_MOL, "creatinine")
    if quotient is None:
        return missing(areas, "too few compounds for a quotient")
    divisor = with_log_normal_error(quotient.value, quotient.value * quotient.log_sd)
    return relative_to(divisor, areas, 1.0, "quotient")


def detected_values(amounts: Sequence[Concentration]) -> Array:
    """The means, with NaN for what is not a measurement."""
    return np.array([each.mean if each.detected and each.mean > 0 else np.nan for each in amounts])


def _divided(amounts: Sequence[Concentration], by: float | None, flag: str) -> list[Concentration]:
    if by is None:
        return missing(amounts, flag)
    return [
        replace(a, mean=a.mean / by, sd=a.sd / by, lower=a.lower / by, upper=a.upper / by) for a in amounts
    ]
