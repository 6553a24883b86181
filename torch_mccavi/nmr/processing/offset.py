"""The offset of a spectrum's axis, from the compounds and the standard, on a coarse grid of offset and pH."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import logsumexp, softmax

from torch_mccavi.nmr.data import Array, Metabolite
from torch_mccavi.nmr.fid.water import REFERENCING_ERROR
from torch_mccavi.nmr.library.placement import LIMIT_SDS
from torch_mccavi.nmr.processing.evidence import COARSE_PH, FINE_PH, OFFSET_STEP, by_ph_and_offset
from torch_mccavi.nmr.processing.trace import Trace
from torch_mccavi.nmr.signals import even_spline

STANDARD_SD = 0.002
"""How far, in ppm, the compounds lie from where a free standard puts them."""
BUFFERED_PH, BUFFERED_SD = 7.1, 0.45
GIVEN_PH_SD = 0.15
"""How far a meter's reading lies from the scale of the library's pKa values."""
OWN_PH_SDS = (0.03, 0.12)
"""How far salt, D2O and temperature move one compound's pKa against the others': as often little as much."""
SEEN = 2.0
"""The likelihood ratio of a compound that matches."""
SURE = 0.85
"""The posterior probability at which the alternatives are dropped."""
DECISIVE = 5.0
"""The log Bayes factor that overrules what the user or the file says."""

_MOVED_SHARE, _MOVED_SCALE = 0.06, 0.02
"""How often the standard has moved, and the scale in ppm of the Cauchy prior that then holds."""
_DSS_SHARE = 0.25
_LEAST_SUPPORT = 7.5
"""An offset is clear only with this support. One or two peaks alone could be anything."""
_FINE_STEP = 0.0001
_MODE_PPM = LIMIT_SDS * STANDARD_SD + OFFSET_STEP
"""How far the posterior's peak reaches around the best offset, allowing for the grid."""


@dataclass(frozen=True)
class OffsetPrior:
    anchors: tuple[float, ...] = ()
    """The offset that the standard implies, and then that of deuterated DSS if the singlet could be either.

    One of them stands unless the compounds support another.
    """
    reach: float = REFERENCING_ERROR

    def log_density(self, offsets: Array) -> Array:
        moved = _MOVED_SCALE / np.pi / (_MOVED_SCALE**2 + offsets**2)
        if not self.anchors:
            return np.log(moved)
        first, last = (_normal(offsets, self.anchors[index], STANDARD_SD) for index in (0, -1))
        return np.log((1 - _MOVED_SHARE) * (first + _DSS_SHARE * (last - first)) + _MOVED_SHARE * moved)


@dataclass(frozen=True)
class PhPrior:
    buffered: float = 0.8
    """The chance that the sample is near neutral. Otherwise it may have any pH."""
    given: float | None = None

    def log_density(self, ph: Array) -> Array:
        if self.given is not None:
            return -0.5 * ((ph - self.given) / GIVEN_PH_SD) ** 2 - np.log(GIVEN_PH_SD * np.sqrt(2 * np.pi))
        near = _normal(ph, BUFFERED_PH, BUFFERED_SD)
        return np.log(self.buffered * near + (1 - self.buffered) / np.ptp(COARSE_PH))


@dataclass(frozen=True, eq=False)
class Offset:
    ppm: float
    """How far the peaks lie above their listed positions."""
    sd: float
    is_clear: bool
    """Whether the compounds alone single it out."""
    is_disputed: bool
    """Whether it overrules the standard without being clear."""
    log_evidence: float
    """For the compounds, over all offsets and pH."""
    support: float
    """The log likelihood of this offset, against that of a typical wrong one."""
    rough_ph: float
    by_ph: Array
    """The log likelihood of each pH of the coarse grid, at this offset."""
    likelihoods: Array
    """Each compound's (rows) on that grid."""

    def seen(self, metabolites: Sequence[Metabolite], ph: float) -> list[Metabolite]:
        """Of the metabolites that gave it, those that match at this pH."""
        own = self.likelihoods[:, np.abs(COARSE_PH - ph).argmin()]
        return [metabolites[index] for index in np.flatnonzero(own > SEEN).tolist()]


def estimate_offset(
    trace: Trace, metabolites: Sequence[Metabolite], prior: OffsetPrior, ph_prior: PhPrior
) -> Offset:
    """The metabolites are placed for the library's reference pH."""
    steps = round(prior.reach / OFFSET_STEP)
    grid = np.arange(-steps, steps + 1, dtype=np.float64) * OFFSET_STEP
    own_prior = own_ph_prior(fine=False).astype(np.float32)
    tables = [by_ph_and_offset(trace, each, grid) for each in metabolites]
    joint = (ph_prior.log_density(COARSE_PH) + np.log(np.diff(COARSE_PH)[0]))[:, None].repeat(grid.size, 1)
    # Single precision is twice as quick, and each compound's log is small.
    logs = np.zeros(joint.shape, np.float32)
    for table in tables:
        logs += np.log(table if len(table) == 1 else own_prior @ table)
    joint += logs
    marginal = logsumexp(joint, axis=0)

    offsets = np.arange(grid[0], grid[-1], _FINE_STEP)
    log_posterior = even_spline(grid, marginal)(offsets) + prior.log_density(offsets) + np.log(_FINE_STEP)
    posterior = softmax(log_posterior)
    offset, sd, certainty = around(offsets, posterior, offsets[posterior.argmax()], _MODE_PPM)
    supports = marginal - np.median(marginal)
    best, *anchored = (float(supports[np.abs(grid - each).argmin()]) for each in (offset, *prior.anchors))
    is_clear = best > _LEAST_SUPPORT and certainty > SURE
    # Peaks that half match where the standard puts them more likely have a wrong position in the library.
    overrules = best - max([0.0, *anchored]) > _LEAST_SUPPORT and certainty > 0.5
    if prior.anchors and not (is_clear or overrules):
        near = [around(offsets, posterior, anchor, _MODE_PPM) for anchor in prior.anchors]
        offset, sd, _ = max(near, key=lambda each: each[2])
    is_disputed = not is_clear and min((abs(offset - each) for each in prior.anchors), default=0) > _MODE_PPM
    column = np.abs(grid - offset).argmin()
    return Offset(
        offset,
        sd,
        is_clear,
        is_disputed,
        float(logsumexp(log_posterior)),
        float(supports[column]),
        float(COARSE_PH[joint[:, column].argmax()]),
        logs[:, column].astype(float),
        np.array([np.broadcast_to(table[:, column], COARSE_PH.shape) for table in tables]),
    )


@cache
def own_ph_prior(*, fine: bool) -> Array:
    """The pH at which a compound's multiplets lie (columns), given the sample's (rows)."""
    ph = FINE_PH if fine else COARSE_PH
    weights = np.sum([_normal(ph[:, None], ph, sd) for sd in OWN_PH_SDS], axis=0)
    weights[weights < 1e-9] = 0  # denormal numbers are slow
    return weights / weights.sum(axis=1, keepdims=True)


def _normal(values: Array, mean: Array | float, sd: float) -> Array:
    return np.exp(-0.5 * ((values - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def around(values: Array, probabilities: Array, centre: float, reach: float) -> tuple[float, float, float]:
    """The mean, sd and probability of the values within `reach` of `centre`."""
    near = np.abs(values - centre) <= reach
    share = probabilities[near].sum()
    mean = values[near] @ probabilities[near] / share
    variance = (values[near] - mean) ** 2 @ probabilities[near] / share + (values[1] - values[0]) ** 2 / 12
    return float(mean), float(np.sqrt(variance)), float(share)
