"""One compound's line of measured against true amounts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_mccavi.nmr.calibration.factors import Factor
from torch_mccavi.nmr.data import Array

_PREPARATION = 0.02
"""The relative sd of making a tube up, which no fit can see."""
_LIMIT_SDS, _QUANTIFIED_SDS = 3.0, 10.0
_MOST_DEVIATION = 0.15


@dataclass(frozen=True)
class Point:
    millimolar: float
    measured: float
    sd: float
    matrix: str = ""
    """Each matrix has an intercept of its own. Without one the line goes through 0."""
    own_sd: float | None = None
    """Without the error of the reference, which has no bearing on detection."""


@dataclass(frozen=True, eq=False)
class Curve:
    factor: Factor
    true: Array
    """With what each matrix held already."""
    measured: Array
    sds: Array


def fit_curve(metabolite: str, points: Sequence[Point]) -> Curve | None:
    """By weighted least squares. None if the points give no slope that is clear of 0."""
    added, measured, own_sds = np.array([(p.millimolar, p.measured, p.sd) for p in points]).reshape(-1, 3).T
    least_sd = min((each.own_sd or each.sd for each in points), default=0.0)
    matrices = sorted({each.matrix for each in points} - {""})
    design = np.column_stack([added, *([each.matrix == name for each in points] for name in matrices)])
    sds = np.hypot(own_sds, _PREPARATION * measured)
    if not added.any() or not sds.all() or np.linalg.matrix_rank(design) < design.shape[1]:
        return None
    solver = np.linalg.pinv(design / sds[:, None])
    slope, *intercepts = solution = solver @ (measured / sds)
    residual, spare = measured - design @ solution, len(points) - design.shape[1]
    # Scatter beyond the stated errors widens the sd. A few points that agree by luck do not narrow it.
    sd = np.linalg.norm(solver[0]) * np.sqrt(max(1.0, ((residual / sds) ** 2).sum() / max(spare, 1)))
    if slope < _LIMIT_SDS * sd:
        return None
    true = design @ solution / slope
    r_squared = deviation = None
    if spare and np.unique(true.round(9)).size > 1:
        r_squared = float(1 - (residual**2).sum() / ((measured - measured.mean()) ** 2).sum())
        quantified = (true * slope > _QUANTIFIED_SDS * least_sd) | (true == true.max())
        deviation = float(np.abs(residual[quantified] / (slope * true[quantified])).max())
    factor = Factor(
        metabolite=metabolite,
        factor=float(slope),
        sd=float(sd),
        spectra=len(points),
        lowest_mm=float(true[added > 0].min()),
        highest_mm=float(true.max()),
        detection_limit_mm=float(_LIMIT_SDS * least_sd / slope),
        r_squared=r_squared,
        deviation=deviation,
        linear=None if deviation is None else deviation <= _MOST_DEVIATION,
        endogenous_mm=float(np.mean(intercepts) / slope) if intercepts else None,
    )
    return Curve(factor, true, measured, sds)
