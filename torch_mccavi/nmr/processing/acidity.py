"""A sample's pH, from a fine grid that follows the compounds that titrate near the rough value."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import logsumexp, softmax

from torch_mccavi.nmr.data import Array, Metabolite
from torch_mccavi.nmr.library import positions_at
from torch_mccavi.nmr.library.placement import for_matching
from torch_mccavi.nmr.processing.evidence import ABSENT_ON_AXIS, COARSE_PH, FINE_PH, by_ph, main_multiplets
from torch_mccavi.nmr.processing.metals import extra_widths, may_be_broad
from torch_mccavi.nmr.processing.offset import (
    BUFFERED_PH,
    BUFFERED_SD,
    DECISIVE,
    SEEN,
    SURE,
    Offset,
    PhPrior,
    around,
    own_ph_prior,
)
from torch_mccavi.nmr.processing.trace import Trace

_MODE_PH, _SHARP_MODE_PH = 0.45, 0.15
"""How far the posterior's peak reaches around the best pH, at most and where the peaks are sharp."""
_LEAST_TITRATION = 0.01
"""A compound that moves less than this over the fine grid, in ppm, says nothing of the pH."""
_MEASURED_PH_SD = 0.25
"""A posterior wider than this, near the buffered pH, is mostly the prior: nothing titrates. Far from it
twice as much still tells the user something."""
_NEAR_NEUTRAL = 1.5
"""Rough values of pH within this of the buffered one compete with those beyond."""
_BROADENING_HZ = 1.2
"""Exchange broadens titrating lines by differing amounts, which this evens out."""
_SAME_PEAK = 0.02
"""Multiplets this close, in ppm, may have matched one peak."""


@dataclass(frozen=True)
class Acidity:
    ph: float
    sd: float
    own: dict[str, tuple[float, float]]
    """By name: the mean and sd of the pH at which a titrating compound's own multiplets lie."""

    @property
    def is_measured(self) -> bool:
        """Whether it is worth reporting. A vaguer pH still says on which side to look for peaks."""
        return self.sd <= _MEASURED_PH_SD * (1 if abs(self.ph - BUFFERED_PH) < _NEAR_NEUTRAL else 2)


@dataclass(frozen=True)
class Rival:
    """A pH far from the one that is used."""

    ph: float
    log_odds: float


def estimate_ph(
    trace: Trace, metabolites: Sequence[Metabolite], offset: Offset, scale: str, prior: PhPrior, listed: int
) -> tuple[Acidity | None, Rival | None]:
    """No pH if nothing that titrates shows it. The metabolites are those that gave the offset.

    Only the first `listed` of them are expected in a sample that is far from neutral. The rest must match.
    """
    trace, own_prior = trace.broadened(_BROADENING_HZ), own_ph_prior(fine=True)

    def likelihoods(chosen: Sequence[Metabolite], centre: float) -> dict[str, Array]:
        found = {}
        for each in for_matching(chosen, trace.mhz, scale, centre):
            extras = extra_widths(trace, ratio=2) if may_be_broad(each, centre) else (0.0,)
            found[each.name] = np.mean([by_ph(trace, each, centre, offset.ppm, hz) for hz in extras], axis=0)
        return found

    def log_posterior(own: dict[str, Array], centre: float, prior: PhPrior) -> Array:
        return sum((np.log(own_prior @ each) for each in own.values()), prior.log_density(centre + FINE_PH))

    def log_evidence(mode: int, prior: PhPrior) -> float:
        """The compounds that do not match at this pH count as absent."""
        ph = float(COARSE_PH[mode])
        best = _best_matching(metabolites, offset.likelihoods[:, mode], ph)
        # The coarse grid knew them only with sharp lines, and the patterns of a neutral sample.
        own = likelihoods([*best, *(m for m in metabolites if m not in best and may_be_broad(m, ph))], ph)
        return float(logsumexp(log_posterior(own, ph, prior)) - len(own) * np.log(ABSENT_ON_AXIS))

    free = PhPrior(prior.buffered)
    modes = [(mode, free) for mode in _rough_modes(softmax(offset.by_ph + free.log_density(COARSE_PH)))]
    if prior.given is not None:
        given = int(np.abs(COARSE_PH - prior.given).argmin())
        far = [each for each in modes if abs(COARSE_PH[each[0]] - prior.given) > _MODE_PH]
        modes = [(given, prior), *far]
    best, rival = 0, None
    if len(modes) > 1:
        logs = np.array([log_evidence(*each) for each in modes])
        best = int(logs.argmax()) if prior.given is None else 0
        other = max((index for index in range(len(modes)) if index != best), key=logs.__getitem__)
        rival = Rival(float(COARSE_PH[modes[other][0]]), float(logs[other] - logs[best]))
    centre = float(COARSE_PH[modes[best][0]])
    grid = centre + FINE_PH
    if abs(centre - BUFFERED_PH) > _NEAR_NEUTRAL:
        seen = offset.likelihoods[:, modes[best][0]] > SEEN
        metabolites = [each for index, each in enumerate(metabolites) if index < listed or seen[index]]
    titrating = [each for each in metabolites if _titration_range(each, centre) > _LEAST_TITRATION]
    own = likelihoods(titrating, centre)
    posterior = softmax(log_posterior(own, centre, prior))
    ph, sd = _summary(grid, posterior)
    if prior.given is None and sd > _MEASURED_PH_SD and abs(ph - BUFFERED_PH) < BUFFERED_SD:
        return None, rival
    # Each compound's own pH, from the sample's pH by the other compounds, and from its own peaks.
    each_own = {name: (posterior / (own_prior @ each)) @ own_prior * each for name, each in own.items()}
    summaries = {name: _summary(grid, each / each.sum()) for name, each in each_own.items()}
    return Acidity(ph, sd, summaries), rival


def _rough_modes(posterior: Array) -> list[int]:
    """The likeliest pH of a buffered sample and that of another, as indices, if each has a chance."""
    near = np.abs(COARSE_PH - BUFFERED_PH) < _NEAR_NEUTRAL
    peaks = posterior >= maximum_filter1d(posterior, 2 * round(_MODE_PH / np.diff(COARSE_PH)[0]) + 1)
    modes = [int((posterior * side).argmax()) for side in (near, peaks & ~near)]
    least = posterior.max() / np.exp(DECISIVE)
    return [index for index in modes if posterior[index] > least] or [int(posterior.argmax())]


def _best_matching(metabolites: Sequence[Metabolite], likelihoods: Array, ph: float) -> list[Metabolite]:
    """The compounds that match best at this pH, but for any whose main peak a better one has claimed."""
    chosen, claimed = [], np.empty(0)
    for index in np.argsort(-likelihoods)[: (likelihoods > SEEN).sum()]:
        positions = positions_at(metabolites[index], ph).ravel()
        main = positions[next(iter(main_multiplets(metabolites[index])))]
        if not (np.abs(claimed - main) < _SAME_PEAK).any():
            chosen.append(metabolites[index])
            claimed = np.concatenate([claimed, positions])
    return chosen


@lru_cache(maxsize=4_096)
def _titration_range(metabolite: Metabolite, centre: float) -> float:
    """How far its multiplets move at most, over the fine grid around this pH."""
    ends = centre + FINE_PH[[0, -1]]
    return float(np.ptp(positions_at(metabolite, ends), axis=-1).max()) if metabolite.multiplets else 0.0


def _summary(ph: Array, posterior: Array) -> tuple[float, float]:
    """The mean and sd of the main peak if that is nearly all, and else of the whole."""
    for reach in (_SHARP_MODE_PH, _MODE_PH):
        mean, sd, share = around(ph, posterior, ph[posterior.argmax()], reach)
        if share > SURE:
            return mean, sd
    # Past the end of a titration the posterior has a long tail, which should widen only the sd.
    mean = mean if share > 0.5 else float(ph @ posterior)
    return mean, float(np.sqrt((ph - mean) ** 2 @ posterior))
