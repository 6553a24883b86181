"""What one spectrum tells the cohort: a short summary of its search, small enough to send from a worker."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from torch_mccavi.nmr.cohort.prior import Key, key_of
from torch_mccavi.nmr.data import Array, FitTask
from torch_mccavi.nmr.fitting import search_tasks
from torch_mccavi.nmr.model.bases.layout import SHIFT
from torch_mccavi.nmr.model.setup.prepare import Prepared
from torch_mccavi.nmr.model.summary.chance import find_peaks
from torch_mccavi.nmr.model.summary.estimates import Estimates
from torch_mccavi.nmr.model.summary.presence import odds_of
from torch_mccavi.nmr.model.summary.summarise import evidence_of
from torch_mccavi.nmr.model.summary.verdict import shares_of
from torch_mccavi.nmr.settings import ModelSettings

SEEN_SCORE = 2.0
"""The scan's score at which a multiplet's position counts half."""
LEAST_SHAPE_SHARE = 0.3
"""A fitted shape is drawn toward its prior. Undoing that is capped, since the share is only roughly known."""
PEAK_NOISE_SD, PEAK_ERRORS = 8.0, 3.0
"""An unknown peak stands this far above the noise, and above the error of the templates under it."""
NEAR_HALF_WIDTHS = (1.5, 9.0)
"""Unknown peaks matter this near a listed line. Closer still, they cannot be told from it."""


@dataclass(frozen=True, eq=False)
class Observation:
    """The arrays up to `shape_weight` have a row for each of `keys`."""

    name: str
    mhz: float
    keys: tuple[Key, ...]
    position: Array
    """In ppm, as is the next."""
    limit: Array
    weight: Array
    """From 0 to 1: how surely the multiplet was seen there."""
    presence: Array
    identity: Array
    """Of its compound: the chance that it has its fitted peaks, if it is to be found in the study at all."""
    shape: Array
    """How its other local parameters differ from the library's."""
    shape_weight: Array
    peaks: Array
    """(peaks, 2): the ppm of the unknown peaks near listed lines, and their height over those lines'."""


def _peaks_near_lines(prepared: Prepared, fit: Estimates, weight: Array) -> Array:
    half_width, spacing = float(np.exp(fit.common[0])), prepared.grid.spacing_hz
    axis, mhz = prepared.axis(len(fit.residual)), prepared.task.spectrum.mhz
    point, height = find_peaks(fit.residual, axis.measured, half_width / spacing)
    clear = height > np.maximum(
        PEAK_NOISE_SD, PEAK_ERRORS * np.median(fit.template_error) * fit.signal[point]
    )
    hz, height = axis.hz[point[clear]], height[clear]
    rows = []
    for u, placement in enumerate(prepared.placements):
        amount, lines = fit.amounts[placement.metabolite], placement.lines
        share = 1 / len(prepared.members()[placement.metabolite]) / len(lines.major())
        centres = placement.multiplet.position * mhz + fit.local[u, SHIFT] + lines.major()
        rows += [(centre, amount * fit.height[u], weight[u] * share) for centre in centres if weight[u] > 0.5]
    if not rows:
        return np.zeros((0, 2))
    centres, heights, shares = np.array(rows).T
    distance = np.abs(hz[:, None] - centres) / half_width
    # A peak matters by how much it could disturb a compound that has few other lines to go by.
    disturbance = shares * np.minimum(height[:, None] / heights, 1) * (distance < NEAR_HALF_WIDTHS[1])
    apart = distance.min(axis=1) > NEAR_HALF_WIDTHS[0]
    return np.column_stack([hz / mhz, disturbance.max(axis=1)])[apart]


def _observation(prepared: Prepared, fit: Estimates) -> Observation:
    task, placements, mhz = prepared.task, prepared.placements, prepared.task.spectrum.mhz
    count, odds = len(placements), odds_of(prepared, fit)
    presence, identity, score = np.zeros(count), np.zeros(count), np.zeros(count)
    for own, its_odds in zip(prepared.members(), odds, strict=True):
        if own:
            evidence = evidence_of(prepared, fit, own, its_odds)
            presence[own], identity[own] = (shares_of(evidence, absence).own for absence in (None, 1.0))
            score[own] = its_odds.scores or 0.0
    weight = expit(2 * (score - SEEN_SCORE)) * np.sqrt(identity)
    others = np.arange(fit.local.shape[1]) != SHIFT
    seen = (1 - (fit.local_sd / fit.local_prior_sd)[:count, others] ** 2).clip(0, 1)
    departure = (fit.local - fit.local_prior_mean)[:count, others] / np.maximum(seen, LEAST_SHAPE_SHARE)
    return Observation(
        task.spectrum.name,
        mhz,
        tuple(key_of(task, each.listed) for each in placements),
        np.array([each.multiplet.position for each in placements]) + fit.local[:count, SHIFT] / mhz,
        np.array([each.multiplet.max_shift for each in placements]),
        weight,
        presence,
        identity,
        prepared.learned_shapes()[:, others] + departure,
        seen,
        _peaks_near_lines(prepared, fit, weight),
    )


def observe(tasks: Sequence[FitTask], settings: ModelSettings) -> list[Observation]:
    return [_observation(prepared, fit) for prepared, fit in search_tasks(tasks, settings)]
