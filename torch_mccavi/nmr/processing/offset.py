"""The offset of a spectrum's axis, from the compounds and the standard, on a coarse grid of offset and pH."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import softmax

from torch_mccavi.nmr.data import Array, Metabolite
from torch_mccavi.nmr.library.compounds import DSS_FROM_TSP
from torch_mccavi.nmr.processing.evidence import COARSE_PH, FINE_PH, OFFSET_STEP, by_ph_and_offset
from torch_mccavi.nmr.processing.trace import Trace
from torch_mccavi.nmr.signals import even_spline


@dataclass(frozen=True)
class OffsetPrior:
    components: tuple[tuple[float, float, float], ...]
    """The weight, mean and sd of each normal component, in ppm."""
    reach: float
    anchors: tuple[float, ...] = ()
    """The offsets that a standard vouches for. One of them stands unless the compounds support another."""

    def log_density(self, offsets: Array) -> Array:
        weight, mean, sd = np.array(self.components).T[..., None]
        return log_sum(np.log(weight / sd / np.sqrt(2 * np.pi)) - 0.5 * ((offsets - mean) / sd) ** 2)

    def moved(self, ppm: float) -> "OffsetPrior":
        components = tuple((weight, mean + ppm, sd) for weight, mean, sd in self.components)
        return replace(self, components=components, anchors=tuple(each + ppm for each in self.anchors))


@dataclass(frozen=True)
class PhPrior:
    buffered: float = 0.8
    """The chance that the sample is near neutral. Otherwise it may have any pH."""
    given: float | None = None

    def log_density(self, ph: Array) -> Array:
        if self.given is not None:
            return -0.5 * ((ph - self.given) / GIVEN_PH_SD) ** 2 - np.log(GIVEN_PH_SD * np.sqrt(2 * np.pi))
        near = np.exp(-0.5 * ((ph - BUFFERED_PH) / BUFFERED_SD) ** 2) / (BUFFERED_SD * np.sqrt(2 * np.pi))
        return np.log(self.buffered * near + (1 - self.buffered) / np.ptp(COARSE_PH))


_MOVED = ((0.02, -0.014, 0.004), (0.03, 0, 0.018), (0.01, 0, 0.04))
"""Acid and salt move a standard up against the compounds, and seldom does it move farther."""
AFTER_STANDARD = OffsetPrior(((0.94, 0, 0.002), *_MOVED), 0.1, anchors=(0.0,))
AFTER_TSP_OR_DSS = OffsetPrior(
    ((0.7, 0, 0.002), (0.24, DSS_FROM_TSP, 0.002), *_MOVED), 0.1, anchors=(0.0, DSS_FROM_TSP)
)
"""For a singlet that nobody named, since deuterated DSS looks just like TSP."""
WITHOUT_STANDARD = OffsetPrior(((0.6, 0, 0.015), (0.4, 0, 0.12)), 0.3)

LISTED_PH = 7.4
"""Compounds are matched with the patterns and limits of this pH, until the sample's is known."""
_CERTAIN, _LEAST_SUPPORT = 0.9, 7.5
"""An offset is clear with this probability and support. One or two peaks alone could be anything."""
BUFFERED_PH, BUFFERED_SD = 7.1, 0.45
GIVEN_PH_SD = 0.15
"""How far a meter's reading lies from the scale of the library's pKa values."""
_ANY_SAMPLE = PhPrior()
_OWN_PH_SDS = (0.03, 0.12)
"""How far salt, D2O and temperature move one compound's pKa against the others': as often little as much."""
SEEN = 2.0
"""The likelihood ratio of a compound that matches."""
_FINE_STEP = 0.0001
_MODE_PPM = 0.008
"""How far the posterior's peak reaches around the best offset."""
_LEAST_LOG = -100.0
"""Smaller terms add nothing to a sum, and underflow is slow."""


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
    trace: Trace, metabolites: Sequence[Metabolite], prior: OffsetPrior, ph_prior: PhPrior = _ANY_SAMPLE
) -> Offset:
    """The metabolites are placed for `LISTED_PH`."""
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
    marginal = log_sum(joint)

    offsets = np.arange(grid[0], grid[-1], _FINE_STEP)
    log_posterior = even_spline(grid, marginal)(offsets) + prior.log_density(offsets) + np.log(_FINE_STEP)
    posterior = softmax(log_posterior)
    offset, sd, certainty = around(offsets, posterior, offsets[posterior.argmax()], _MODE_PPM)
    supports = marginal - np.median(marginal)
    best, *anchored = (float(supports[np.abs(grid - each).argmin()]) for each in (offset, *prior.anchors))
    is_clear = best > _LEAST_SUPPORT and certainty > _CERTAIN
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
        float(log_sum(log_posterior)),
        float(supports[column]),
        float(COARSE_PH[joint[:, column].argmax()]),
        logs[:, column].astype(float),
        np.array([np.broadcast_to(table[:, column], COARSE_PH.shape) for table in tables]),
    )


@cache
def own_ph_prior(*, fine: bool) -> Array:
    """The pH at which a compound's multiplets lie (columns), given the sample's (rows)."""
    ph = FINE_PH if fine else COARSE_PH
    weights = np.sum([np.exp(-0.5 * ((ph[:, None] - ph) / sd) ** 2) / sd for sd in _OWN_PH_SDS], axis=0)
    weights[weights < 1e-9] = 0  # denormal numbers are slow
    return weights / weights.sum(axis=1, keepdims=True)


def log_sum(logs: Array) -> Array:
    """SciPy's `logsumexp` over the first axis, without the overhead that outweighs these small sums."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(np.maximum(logs - top, _LEAST_LOG)).sum(axis=0))


def around(values: Array, probabilities: Array, centre: float, reach: float) -> tuple[float, float, float]:
    """The mean, sd and probability of the values within `reach` of `centre`."""
    near = np.abs(values - centre) <= reach
    share = probabilities[near].sum()
    mean = values[near] @ probabilities[near] / share
    variance = (values[near] - mean) ** 2 @ probabilities[near] / share + (values[1] - values[0]) ** 2 / 12
    return float(mean), float(np.sqrt(variance)), float(share)
