"""The offset of a spectrum's axis and its pH, from the compounds and from what the standard suggests.

A coarse grid of both finds the offset and the rough pH. A fine grid of pH then follows the compounds that
titrate there, with the patterns that they have at that pH.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d
from scipy.special import softmax

from torch_mccavi.nmr.data import Array, Metabolite
from torch_mccavi.nmr.library import positions_at
from torch_mccavi.nmr.library.compounds import DSS_FROM_TSP
from torch_mccavi.nmr.library.placement import for_matching
from torch_mccavi.nmr.processing.evidence import (
    COARSE_PH,
    FINE_PH,
    OFFSET_STEP,
    by_ph,
    by_ph_and_offset,
    telling_multiplets,
)
from torch_mccavi.nmr.processing.trace import Trace


@dataclass(frozen=True)
class OffsetPrior:
    components: tuple[tuple[float, float, float], ...]
    """The weight, mean and sd of each normal component, in ppm."""
    reach: float
    anchors: tuple[float, ...] = ()
    """The offsets that a standard vouches for. One of them stands unless the compounds support another."""

    def log_density(self, offsets: Array) -> Array:
        weight, mean, sd = np.array(self.components).T[..., None]
        return _log_sum(np.log(weight / sd / np.sqrt(2 * np.pi)) - 0.5 * ((offsets - mean) / sd) ** 2)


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
_BUFFERED, _BUFFERED_PH, _BUFFERED_SD = 0.8, 7.1, 0.45
"""The share of samples near neutral pH, and their mean and sd. The rest may have any pH."""
_OWN_PH_SDS = (0.03, 0.12)
"""How far salt, D2O and temperature move one compound's pKa against the others': as often little as much."""
_FINE_STEP = 0.0001
_MODE_PPM, _MODE_PH = 0.008, 0.6
"""How far the posterior's peak reaches around the best offset, and around the best pH."""
_LEAST_TITRATION = 0.01
"""A compound that moves less than this over the fine grid, in ppm, says nothing of the pH."""
_MEASURED_PH_SD = 0.25
"""A posterior wider than this, near the buffered pH, is mostly the prior: nothing titrates."""
_NEAR_NEUTRAL = 1.5
"""Rough values of pH within this of the buffered one compete with those beyond."""
_BROADENING_HZ = 1.2
"""Exchange broadens titrating lines by differing amounts, which this evens out."""
_LEAST_CHANCE = 0.01
_JURY = 12
"""The most compounds that are asked to choose between two rough values of pH."""
_LEAST_LOG = -100.0
"""Smaller terms add nothing to a sum, and underflow is slow."""
_SAME_PEAK = 0.02
_PEAK_PH, _MAIN_PEAK = 0.15, 0.85
"""How far the fine posterior's main peak reaches, and the share of it that makes the rest negligible."""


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
    rough_ph: Array
    """The posterior on the coarse grid."""
    likelihoods: Array
    """Each compound's (rows) on that grid."""


@dataclass(frozen=True)
class Acidity:
    ph: float
    sd: float
    own: dict[str, tuple[float, float]]
    """By name: the mean and sd of the pH at which a titrating compound's own multiplets lie."""

    @property
    def is_measured(self) -> bool:
        """Whether it is worth reporting. A vaguer pH still says on which side to look for peaks."""
        return self.sd <= _MEASURED_PH_SD


def estimate_offset(trace: Trace, metabolites: Sequence[Metabolite], prior: OffsetPrior) -> Offset:
    """The metabolites are placed for `LISTED_PH`."""
    steps = round(prior.reach / OFFSET_STEP)
    grid = np.arange(-steps, steps + 1, dtype=np.float64) * OFFSET_STEP
    own_prior = _own_ph_prior(fine=False).astype(np.float32)
    tables = [by_ph_and_offset(trace, each, grid) for each in metabolites]
    joint = np.log(_ph_density(COARSE_PH) * np.diff(COARSE_PH)[0])[:, None].repeat(grid.size, axis=1)
    # Single precision is twice as quick, and each compound's log is small.
    logs = np.zeros(joint.shape, np.float32)
    for table in tables:
        logs += np.log(table if len(table) == 1 else own_prior @ table)
    joint += logs
    marginal = _log_sum(joint)

    offsets = np.arange(grid[0], grid[-1], _FINE_STEP)
    log_posterior = CubicSpline(grid, marginal)(offsets) + prior.log_density(offsets) + np.log(_FINE_STEP)
    posterior = softmax(log_posterior)
    offset, sd, certainty = _around(offsets, posterior, offsets[posterior.argmax()], _MODE_PPM)
    supports = marginal - np.median(marginal)
    best, *anchored = (float(supports[np.abs(grid - each).argmin()]) for each in (offset, *prior.anchors))
    is_clear = best > _LEAST_SUPPORT and certainty > _CERTAIN
    # Peaks that half match where the standard puts them more likely have a wrong position in the library.
    overrules = best - max([0.0, *anchored]) > _LEAST_SUPPORT and certainty > 0.5
    if prior.anchors and not (is_clear or overrules):
        near = [_around(offsets, posterior, anchor, _MODE_PPM) for anchor in prior.anchors]
        offset, sd, _ = max(near, key=lambda each: each[2])
    is_disputed = not is_clear and min((abs(offset - each) for each in prior.anchors), default=0) > _MODE_PPM
    column = np.abs(grid - offset).argmin()
    return Offset(
        offset,
        sd,
        is_clear,
        is_disputed,
        float(_log_sum(log_posterior)),
        float(supports[column]),
        softmax(joint[:, column]),
        np.array([np.broadcast_to(table[:, column], COARSE_PH.shape) for table in tables]),
    )


def estimate_ph(
    trace: Trace, metabolites: Sequence[Metabolite], offset: Offset, scale: str
) -> Acidity | None:
    """None if nothing that titrates shows the pH. The metabolites are those that gave the offset."""

    trace = trace.broadened(_BROADENING_HZ)

    def likelihoods(chosen: Sequence[Metabolite], centre: float) -> dict[str, Array]:
        placed = for_matching(chosen, trace.mhz, scale, centre)
        return {each.name: by_ph(trace, each, centre, offset.ppm) for each in placed}

    own_prior = _own_ph_prior(fine=True)

    def log_posterior(own: dict[str, Array], centre: float) -> Array:
        return sum((np.log(own_prior @ each) for each in own.values()), np.log(_ph_density(centre + FINE_PH)))

    modes = _rough_modes(offset.rough_ph)
    if len(modes) > 1:
        odds = []
        for mode in modes:
            ph = float(COARSE_PH[mode])
            jury = _jury(metabolites, offset.likelihoods[:, mode], ph)
            odds.append(_log_sum(log_posterior(likelihoods(jury, ph), ph)))
        modes = [modes[int(np.argmax(odds))]]
    centre = float(COARSE_PH[modes[0]])
    grid = centre + FINE_PH
    moving = [each for each in metabolites if _travel(each, centre) > _LEAST_TITRATION]
    own = likelihoods(moving, centre)
    posterior = softmax(log_posterior(own, centre))
    ph, sd = _summary(grid, posterior)
    if sd > _MEASURED_PH_SD and abs(ph - _BUFFERED_PH) < _BUFFERED_SD:
        return None
    # Given the other compounds' word on the sample's pH, and its own peaks.
    each_own = {name: (posterior / (own_prior @ each)) @ own_prior * each for name, each in own.items()}
    return Acidity(ph, sd, {name: _summary(grid, each / each.sum()) for name, each in each_own.items()})


def _rough_modes(posterior: Array) -> list[int]:
    """The likeliest pH of a buffered sample and that of another, as indices, if each has a chance."""
    near = np.abs(COARSE_PH - _BUFFERED_PH) < _NEAR_NEUTRAL
    peaks = posterior >= maximum_filter1d(posterior, 2 * round(_MODE_PH / np.diff(COARSE_PH)[0]) + 1)
    modes = [int((posterior * side).argmax()) for side in (near, peaks & ~near)]
    return [index for index in modes if posterior[index] > _LEAST_CHANCE * posterior.max()] or [
        int(posterior.argmax())
    ]


def _jury(metabolites: Sequence[Metabolite], likelihoods: Array, ph: float) -> list[Metabolite]:
    """The compounds that match best at this pH, but for any whose main peak a better one has claimed."""
    jury, claimed = [], np.empty(0)
    for index in np.argsort(-likelihoods)[: min(_JURY, (likelihoods > 1).sum())]:
        positions = positions_at(metabolites[index], ph).ravel()
        main = positions[telling_multiplets(metabolites[index])[0]]
        if not (np.abs(claimed - main) < _SAME_PEAK).any():
            jury.append(metabolites[index])
            claimed = np.concatenate([claimed, positions])
    return jury


@lru_cache(maxsize=4_096)
def _travel(metabolite: Metabolite, centre: float) -> float:
    """How far its multiplets move at most, over the fine grid around this pH."""
    ends = centre + FINE_PH[[0, -1]]
    return float(np.ptp(positions_at(metabolite, ends), axis=-1).max()) if metabolite.multiplets else 0.0


@cache
def _own_ph_prior(*, fine: bool) -> Array:
    """The pH at which a compound's multiplets lie (columns), given the sample's (rows)."""
    ph = FINE_PH if fine else COARSE_PH
    weights = np.sum([np.exp(-0.5 * ((ph[:, None] - ph) / sd) ** 2) / sd for sd in _OWN_PH_SDS], axis=0)
    weights[weights < 1e-9] = 0  # denormal numbers are slow
    return weights / weights.sum(axis=1, keepdims=True)


def _ph_density(ph: Array) -> Array:
    buffered = np.exp(-0.5 * ((ph - _BUFFERED_PH) / _BUFFERED_SD) ** 2) / (_BUFFERED_SD * np.sqrt(2 * np.pi))
    return _BUFFERED * buffered + (1 - _BUFFERED) / np.ptp(COARSE_PH)


def _log_sum(logs: Array) -> Array:
    """SciPy's `logsumexp` over the first axis, without the overhead that outweighs these small sums."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(np.maximum(logs - top, _LEAST_LOG)).sum(axis=0))


def _summary(ph: Array, posterior: Array) -> tuple[float, float]:
    """The mean and sd of the main peak if that is nearly all, and else of the whole."""
    mean, sd, share = _around(ph, posterior, ph[posterior.argmax()], _PEAK_PH)
    return (mean, sd) if share > _MAIN_PEAK else _around(ph, posterior, mean, np.inf)[:2]


def _around(values: Array, probabilities: Array, centre: float, reach: float) -> tuple[float, float, float]:
    """The mean, sd and probability of the values within `reach` of `centre`."""
    near = np.abs(values - centre) <= reach
    share = probabilities[near].sum()
    mean = values[near] @ probabilities[near] / share
    variance = (values[near] - mean) ** 2 @ probabilities[near] / share + (values[1] - values[0]) ** 2 / 12
    return float(mean), float(np.sqrt(variance)), float(share)
