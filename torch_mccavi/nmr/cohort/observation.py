"""What one spectrum tells the cohort: a short summary of its search, small enough to send from a worker."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import call

import numpy as np
from scipy.special import expit, logit

from torch_mccavi.nmr.cohort.prior import Key, decoy_name, key_of
from torch_mccavi.nmr.data import Array, FitTask
from torch_mccavi.nmr.fid.baseline import NOISE_SDS
from torch_mccavi.nmr.fitting import OnDevice, search_tasks
from torch_mccavi.nmr.model.bases.layout import SHIFT
from torch_mccavi.nmr.model.identity.candidates import FITTED, FREE, LISTED, SAME_PEAK_HALF_WIDTHS
from torch_mccavi.nmr.model.setup.prepare import Prepared
from torch_mccavi.nmr.model.setup.scanning import decoy_offsets
from torch_mccavi.nmr.model.summary.estimates import Estimates
from torch_mccavi.nmr.model.summary.presence import decoys_of, listed_shares
from torch_mccavi.nmr.settings import ModelSettings

SEEN_SCORE = 2.0
"""The scan's score at which a multiplet's position counts half."""
LEAST_SHAPE_SHARE = 0.3
"""A fitted shape is drawn toward its prior. Undoing that is capped, since the share is only roughly known."""
PEAK_ERRORS = 3.0
"""An unknown peak is this many times the error of the templates under it."""
NEAR_HALF_WIDTHS = (SAME_PEAK_HALF_WIDTHS, 9.0)
"""Unknown peaks matter this near a listed line. Closer still, they cannot be told from it."""


@dataclass(frozen=True, eq=False)
class Observation:
    """The arrays up to `shape_weight` have a row for each of `keys`, among which are the decoys."""

    name: str
    mhz: float
    keys: tuple[Key, ...]
    position: Array
    """In ppm, as is the next."""
    limit: Array
    weight: Array
    """From 0 to 1: how surely the multiplet was seen there."""
    log_odds: Array
    """That its compound has those peaks, by this spectrum alone."""
    area_ratio: Array
    """The log of its area over what its compound's amount implies."""
    shape: Array
    """How its other local parameters differ from the library's."""
    shape_weight: Array
    peaks: Array
    """(peaks, 2): the ppm of the unknown peaks near listed lines, and their height over those lines'."""


def _peaks_near_lines(prepared: Prepared, fit: Estimates, weight: Array) -> Array:
    half_width, spacing = float(np.exp(fit.common[0])), prepared.grid.spacing_hz
    axis, mhz = prepared.axis(len(fit.residual)), prepared.task.spectrum.mhz
    reach = int(NEAR_HALF_WIDTHS[1] * half_width / spacing) + 2
    line = 1 / (1 + (np.arange(-reach, reach + 1) * spacing / half_width) ** 2)
    sharpen = -np.diff(line, 2)
    sharpen -= sharpen.mean()
    height = np.convolve(fit.residual, sharpen, "same") / (sharpen @ line[1:-1])
    top = (height > np.roll(height, 1)) & (height >= np.roll(height, -1)) & axis.measured
    top &= height > np.maximum(2 * NOISE_SDS, PEAK_ERRORS * np.median(fit.template_error) * fit.signal)
    hz, height = axis.hz[top], height[top]
    rows = []
    for u, placement in enumerate(prepared.placements):
        amount, lines = fit.amounts[placement.metabolite], placement.lines
        share = 1 / len(prepared.members[placement.metabolite]) / len(lines.major)
        centres = placement.multiplet.position * mhz + fit.local[u, SHIFT] + lines.major
        rows += [(centre, amount * fit.height[u], weight[u] * share) for centre in centres if weight[u] > 0.5]
    if not rows:
        return np.zeros((0, 2))
    centres, heights, shares = np.array(rows).T
    distance = np.abs(hz[:, None] - centres) / half_width
    # A peak matters by how much it could disturb a compound that has few other lines to go by.
    disturbance = shares * np.minimum(height[:, None] / heights, 1) * (distance < NEAR_HALF_WIDTHS[1])
    apart = distance.min(axis=1) > NEAR_HALF_WIDTHS[0]
    return np.column_stack([hz / mhz, disturbance.max(axis=1)])[apart]


def observation_of(prepared: Prepared, fit: Estimates) -> Observation:
    task, placements, mhz, scored = prepared.task, prepared.placements, prepared.task.spectrum.mhz, fit.scored
    assert scored
    log_odds = scored.log_odds.copy()
    # Given its look-alikes' claims, which the decoys do not have to meet.
    alone = listed_shares(prepared, fit, scored, alone=True)[:, FITTED]
    log_odds[: len(alone), FITTED] = logit(alone.clip(1e-9, 1 - 1e-9))
    rows = [(u, FITTED) for u, each in enumerate(placements) if not each.is_satellite]
    keys = [key_of(task, placements[u].listed) for u, _ in rows]
    shift, offsets = [fit.local[u, SHIFT] for u, _ in rows], decoy_offsets(prepared)
    fitted = len(rows)
    for index, number in decoys_of(prepared, scored):
        for u in prepared.reported[index]:
            name, *place = key_of(task, placements[u].listed)
            rows.append((u, LISTED + FREE * number))
            keys.append((decoy_name(name, number), place[0], place[1]))
            shift.append(scored.shift[rows[-1]] + offsets[number, u])
    multiplet, kind = np.array(rows).T
    owner = np.array([placements[u].metabolite for u in multiplet])
    odds, seen = log_odds[owner, kind], expit(2 * (scored.score[multiplet, kind] - SEEN_SCORE))
    weight = seen * np.sqrt(expit(odds + SEEN_SCORE))
    others = np.arange(fit.local.shape[1]) != SHIFT
    known = (1 - (fit.local_sd / fit.local_prior_sd)[multiplet][:, others] ** 2).clip(0, 1)
    departure = (fit.local - fit.local_prior_mean)[multiplet][:, others] / np.maximum(
        known, LEAST_SHAPE_SHARE
    )
    return Observation(
        task.spectrum.name,
        mhz,
        tuple(keys),
        np.array([placements[u].multiplet.position for u in multiplet]) + np.array(shift) / mhz,
        np.array([placements[u].multiplet.max_shift for u in multiplet]),
        weight,
        odds,
        np.log(scored.area_ratio[multiplet, kind].clip(LEAST_SHAPE_SHARE)),
        prepared.learned_shapes()[multiplet][:, others] + departure,
        known,
        _peaks_near_lines(
            prepared, fit, np.bincount(multiplet[:fitted], weight[:fitted], len(placements)).astype(float)
        ),
    )


def observe(
    tasks: Sequence[FitTask], settings: ModelSettings, on_device: OnDevice = call
) -> list[Observation]:
    return [observation_of(prepared, fit) for prepared, fit in search_tasks(tasks, settings, on_device)]
