"""The probability of each way to explain a compound: its fitted peaks, other peaks, or none."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import expit, logit, logsumexp

from torch_mccavi.nmr.data import Array, LearnedCompound
from torch_mccavi.nmr.model.bases.layout import SHIFT
from torch_mccavi.nmr.model.identity.candidates import (
    BEYOND,
    DETECTION_LIMIT_SD,
    FITTED,
    FREE,
    HELD,
    LISTED,
    SAME_PEAK_HALF_WIDTHS,
)
from torch_mccavi.nmr.model.identity.score import NEVER, exclusive, with_absence
from torch_mccavi.nmr.model.posterior.positions import DEGREES
from torch_mccavi.nmr.model.posterior.priors import INITIAL_ERROR
from torch_mccavi.nmr.model.setup.prepare import Prepared
from torch_mccavi.nmr.model.setup.scanning import DECOYS
from torch_mccavi.nmr.model.summary.estimates import Estimates, Scored
from torch_mccavi.nmr.results import UNKNOWN_PEAK

PRIOR_ODDS, PRIOR_COUNT = (0.45, 1.5), 4
"""The range of the odds that a listed compound shows, and how many of each kind they start from."""
DOUBT = 0.15
"""A row is flagged when the explanations that contradict it have this much probability."""
SIZE_LOG_ODDS = (-1.7, 0.3)
"""Compounds that are not in doubt set the usual height. Each sd below it costs a nat, within this range."""
EXCEPTION_ODDS = 0.1
"""How the odds fall for a compound that the rest of its study does not show. A clear one survives it."""
SHARED_EVIDENCE = 0.6
"""A rival with this share of its score on the fitted peaks does not dispute the name."""
SEEN_BROAD_LOG_ODDS = 1.8
"""The least for an acid whose broad lines were matched before the fit, and hardly show in the scan. A hump
can pass that match, so this leaves the row flagged."""
UNSCANNED_WIDTHS = 10.0
"""A multiplet that is this many times broader than a line has nothing sharp for the scan to see."""


@dataclass(frozen=True)
class Rival:
    """An explanation other than the fit's."""

    name: str
    """Whose the peak in question is, or would be."""
    ppm: float
    amount: float
    """The compound's own, if this explanation holds."""
    probability: float
    beyond_limits: bool = False
    shares_peaks: bool = False
    """Whether it rests mostly on the fitted peaks, so that only the amount is in question."""


@dataclass(frozen=True)
class Presence:
    fitted: float = 1.0
    """The probability that the compound has its fitted peaks."""
    ppm: float = np.nan
    """Where the clearest of them lies."""
    scanned_amount: float = np.nan
    """What the scan, which draws the library's widths, makes of them."""
    rivals: tuple[Rival, ...] = ()
    largest_hidden: float = 0.0
    """The largest amount that the data do not rule out at some shift."""
    shared_with: str = ""
    """A look-alike with which the fit divided its peak, leaving one of them too little to measure."""


def is_scanned(prepared: Prepared, own: list[int]) -> bool:
    widest = UNSCANNED_WIDTHS * prepared.grid.width_hz
    return any(prepared.placements[u].multiplet.extra_width_hz < widest for u in own)


def _with_prior(prepared: Prepared, fit: Estimates, scored: Scored) -> Array:
    """The score is trained at even odds. The spectrum's other compounds say what to expect of this one."""
    count, odds = len(prepared.task.metabolites), 1.0
    height = np.log((scored.amount * fit.height[scored.main, None]).clip(1))
    sure, fitted = expit(scored.log_odds[:count, FITTED] + logit(DOUBT)) + 1e-9, height[:count, FITTED]
    usual = np.average(fitted, weights=sure)
    sd = np.sqrt((sure @ (fitted - usual) ** 2 + PRIOR_COUNT) / (sure.sum() + PRIOR_COUNT))
    # The odds fall for a peak that is small beside theirs, and, by EM, in a list of which few show.
    log_odds = scored.log_odds + ((height - usual) / sd + SIZE_LOG_ODDS[1]).clip(*SIZE_LOG_ODDS)
    evidence = logsumexp(log_odds[:count, :LISTED], axis=1)
    for _ in range(PRIOR_COUNT):
        present = expit(evidence + np.log(odds))
        odds = np.clip((present.sum() + PRIOR_COUNT) / ((1 - present).sum() + PRIOR_COUNT), *PRIOR_ODDS)
    return np.asarray(log_odds + np.log(odds))


def _shares(
    log_odds: Array, learned: list[LearnedCompound | None], usual: Array, holder: Array | None
) -> Array:
    """Of the candidates (M, K). `usual` is how well each keeps to the place that a cohort has learned."""

    def given(odds: Array) -> Array:
        tensor = torch.from_numpy(log_odds + np.log(odds))
        tensor = tensor if holder is None else exclusive(tensor, torch.from_numpy(holder))
        return with_absence(tensor)[:, :-1].exp().numpy()

    known = np.array([(1 / (1 / each.prevalence - 1), each.identity) if each else (0, 0) for each in learned])
    prevalence_odds, identity = known.T[..., None]
    rare = np.array([EXCEPTION_ODDS if each else 1.0 for each in learned])[:, None]
    return identity * given(rare + prevalence_odds * usual) + (1 - identity) * given(rare)


def _takes_a_part(prepared: Prepared, fit: Estimates, scored: Scored) -> NDArray[np.bool_]:
    """Which compounds were fitted to the peak of a larger look-alike, and cannot be measured beside it."""
    count = len(prepared.task.metabolites)
    main, holder, amount = scored.main[:count], scored.holder[:count], fit.amounts[:count]
    listed = [each.multiplet.position * prepared.task.spectrum.mhz for each in prepared.placements]
    hz = np.pad(listed, (0, len(fit.local) - len(listed))) + fit.local[:, SHIFT]
    together = np.abs(hz[main] - hz[scored.main[holder]]) < SAME_PEAK_HALF_WIDTHS * np.exp(fit.common[0])
    minor = amount < np.minimum(fit.amounts[holder], DETECTION_LIMIT_SD * fit.amount_sd[:count])
    return np.asarray(together & minor & (scored.amount[:count, HELD] > 0) & (holder < count))


def listed_shares(prepared: Prepared, fit: Estimates, scored: Scored, *, alone: bool = False) -> Array:
    """The probabilities (M, LISTED) of the candidates. `alone` leaves out what a cohort says of the names."""
    task, count = prepared.task, len(prepared.task.metabolites)
    log_odds, main, holder = (
        _with_prior(prepared, fit, scored)[:count, :LISTED],
        scored.main[:count],
        scored.holder[:count],
    )
    # A divided peak belongs wholly to one of the two, so the larger has no second peak to take.
    minor = np.flatnonzero(_takes_a_part(prepared, fit, scored))
    log_odds[minor, FITTED] = log_odds[holder[minor][holder[holder[minor]] == minor], HELD] = NEVER
    for row, own in zip(log_odds, prepared.reported, strict=True):
        if not is_scanned(prepared, own) or any(prepared.placements[u].multiplet.set_by_hand for u in own):
            row[:], row[FITTED] = NEVER, -NEVER / 2
        elif any(prepared.placements[u].multiplet.seen_broad for u in own):
            row[FITTED] = max(row[FITTED], SEEN_BROAD_LOG_ODDS)
    # A position cannot be told more finely than a fraction of the line's width.
    sd = np.hypot(fit.position_sd[main], np.exp(fit.common[0]) / 4)[:, None]
    distance = (scored.shift[main, :LISTED] - fit.position_mean[main, None]) / sd
    usual = (1 + distance**2 / DEGREES) ** (-(DEGREES + 1) / 2)
    learned = [
        task.cohort.compounds.get(index) if task.cohort and not alone else None for index in range(count)
    ]
    return _shares(log_odds, learned, usual, np.where(holder < count, holder, -1))


def decoys_of(prepared: Prepared, scored: Scored) -> list[tuple[int, int]]:
    """Those that were sought, each as its metabolite's place and its own number."""
    scanned = [index for index, own in enumerate(prepared.reported) if is_scanned(prepared, own)]
    return [
        (index, number) for index in scanned for number in range(DECOYS) if scored.has_decoy[index, number]
    ]


def decoy_probabilities(prepared: Prepared, fit: Estimates) -> tuple[float, ...]:
    cohort, scored = prepared.task.cohort, fit.scored
    decoys = decoys_of(prepared, scored) if scored else []
    if not (scored and decoys):
        return ()
    by_decoy = _with_prior(prepared, fit, scored)[:, LISTED:].reshape(-1, DECOYS, FREE)
    log_odds = np.array([by_decoy[each] for each in decoys])
    learned = [cohort.decoys.get(each) if cohort else None for each in decoys]
    shares = _shares(log_odds, learned, np.arange(FREE) == 0, None)
    return tuple(shares.sum(axis=1).round(6).tolist())


def presence_of(prepared: Prepared, fit: Estimates) -> list[Presence]:
    """For each of the task's metabolites."""
    task, scored, placements = prepared.task, fit.scored, prepared.placements
    if scored is None:
        return [Presence()] * len(task.metabolites)
    shares, names = listed_shares(prepared, fit, scored), [each.name for each in task.metabolites]
    listed = np.array([each.multiplet.position for each in placements])
    fitted_ppm = listed + fit.local[: len(listed), SHIFT] / task.spectrum.mhz
    ppm = listed[:, None] + scored.shift[: len(listed), :LISTED] / task.spectrum.mhz
    tallest = np.array([fit.signal[max(each.first, 0) : each.last + 1].max(initial=0) for each in placements])
    # A fitted peak may have taken in another that is as small as its template's error.
    under_others = INITIAL_ERROR * tallest / fit.height[: len(listed)]
    minor = np.flatnonzero(_takes_a_part(prepared, fit, scored))
    shared = {one: names[other] for m in minor for one, other in permutations((m, scored.holder[m]))}
    found, reach = [], SAME_PEAK_HALF_WIDTHS * np.exp(fit.common[0]) / task.spectrum.mhz
    for index, own in enumerate(prepared.reported):
        if not own:
            found.append(Presence())
            continue
        main, holder, rivals = scored.main[index], scored.holder[index], []
        amount = scored.amount[index]
        for k in HELD + np.flatnonzero(amount[HELD:LISTED]):
            # The multiplet that differs from the fit, and shows clearly, is the one to look at.
            score = scored.score[own, k].clip(0)
            moved = score * (np.abs(ppm[own, k] - fitted_ppm[own]) > reach)
            shown = own[int(moved.argmax())] if moved.any() and k == BEYOND else main
            shares_peaks = amount[FITTED] > 0 and moved.sum() < (1 - SHARED_EVIDENCE) * score.sum()
            name = names[holder] if k == HELD and holder < len(names) else UNKNOWN_PEAK
            rivals.append(Rival(name, ppm[shown, k], amount[k], shares[index, k], k == BEYOND, shares_peaks))
        for taker in np.flatnonzero(scored.holder[: len(names)] == index):
            taken = min(shares[taker, HELD], 1 - shares[index].sum())
            rivals += [Rival(names[taker], ppm[scored.main[taker], HELD], 0.0, taken)] if taken > 0 else []
        hidden = max(scored.largest_hidden[index], under_others[own].min())
        found.append(
            Presence(
                shares[index, FITTED],
                fitted_ppm[main],
                amount[FITTED],
                tuple(rivals),
                hidden,
                shared.get(index, ""),
            )
        )
    return found
