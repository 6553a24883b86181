"""MC-CAVI's outer level: the cohort's factors alternate with the blocks of its spectra.

The factors share these statistics, over S spectra and U multiplets, of which the last are unknown peaks:

    position, limit, weight, log_odds, area_ratio, shape, shape_weight  (S, U, ...), as in `Observation`
    coefficients, position_sd, learned, scores, agreement               as in `PositionModel`
    usual_shape                  (U, 5)
    prevalence, pooled           (U,) and (U, F), of each multiplet's compound or decoy
    unknown_hz                   each recurring unknown peak's first position, or 0

No amount is among them, so none is drawn toward the cohort's.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from torch_mccavi.errors import InputError
from torch_mccavi.factors import Factor, Statistics, Step
from torch_mccavi.inference import MCCAVITrainer, Model
from torch_mccavi.nmr.cohort.identity import FEATURES, identity_of, pooled_features
from torch_mccavi.nmr.cohort.observation import Observation
from torch_mccavi.nmr.cohort.positions import PRIOR_COUNT, RECURRING_SHARE, fit_positions
from torch_mccavi.nmr.cohort.prior import (
    DECOY_MARK,
    MOST_FACTORS,
    MOST_UNKNOWN_PEAKS,
    UNKNOWN_LIMIT_HZ,
    CohortPrior,
    StoredCompound,
    StoredMultiplet,
    is_same_field,
)
from torch_mccavi.nmr.data import Array, LearnedCompound, LearnedMultiplet

PASSES = 2
LEAST_SPECTRA, MOST_SPECTRA = 8, 32
"""Learning takes a subset of at most this many, so that its time and memory do not grow with the cohort."""
ROWS_PER_FACTOR = 5
"""Spectra, and multiplets, for each factor. With fewer, a factor would fit wrong assignments."""
UNKNOWN_SD_HZ, UNKNOWN_STEP_HZ = 0.5, 0.1

RunPass = Callable[[CohortPrior | None], Iterable[Observation]]


def learning_subset(count: int) -> list[int]:
    return np.linspace(0, count - 1, min(count, MOST_SPECTRA)).round().astype(int).tolist()


def _arrays(expected: Statistics, *names: str) -> list[Array]:
    return [expected[name].numpy() for name in names]


def _tensors(**arrays: Array) -> Statistics:
    return {name: torch.from_numpy(np.ascontiguousarray(array)) for name, array in arrays.items()}


class _SpectraFactor(Factor):
    """All the spectra's own blocks. An update fits them anew, under the cohort's factors as they stand."""

    def __init__(self, first: Sequence[Observation], run_pass: RunPass) -> None:
        super().__init__()
        self.first, self.run_pass, self.mhz = first, run_pass, float(np.mean([each.mhz for each in first]))
        listed = sorted({key for each in first for key in each.keys if key[0]})
        self.keys = [*listed, *(("", index, 1) for index in range(MOST_UNKNOWN_PEAKS))]
        self.listed = len(listed)

    def _gather(self, observations: Iterable[Observation], unknowns: int) -> Statistics:
        rows = {each.name: row for row, each in enumerate(self.first)}
        columns = {key: column for column, key in enumerate(self.keys[: self.listed + unknowns])}
        names = "position", "limit", "weight", "log_odds", "area_ratio", "shape", "shape_weight"
        arrays = {
            name: np.zeros((len(rows), len(self.keys), *getattr(self.first[0], name).shape[1:]))
            for name in names
        }
        for each in observations:
            known = [u for u, key in enumerate(each.keys) if key in columns and each.name in rows]
            for name, array in arrays.items() if known else ():
                array[rows[each.name], [columns[each.keys[u]] for u in known]] = getattr(each, name)[known]
        return _tensors(**arrays)

    def initial_statistics(self) -> Statistics:
        return self._gather(self.first, 0)

    def update(self, expected: Statistics, step: Step) -> Statistics:
        if step.iteration == 0:
            return {}
        prior = self.prior(expected, final=False)
        return self._gather(self.run_pass(prior), len(prior.unknown_peaks))

    def prior(self, expected: Statistics, *, final: bool) -> CohortPrior:
        """Until it is `final`, the prior tries every unknown peak and says nothing of what is present."""
        coefficients, sd, shape, learned = _arrays(
            expected, "coefficients", "position_sd", "usual_shape", "learned"
        )
        prevalence, pooled, unknown_hz = _arrays(expected, "prevalence", "pooled", "unknown_hz")

        def multiplet(usual: float, loadings: Array, own_sd: float, own_shape: Array) -> LearnedMultiplet:
            rounded = (tuple(each.round(4).tolist()) for each in (loadings, own_shape))
            return LearnedMultiplet(round(float(usual) / self.mhz, 6), round(float(own_sd), 4), *rounded)

        found = {
            u: multiplet(coefficients[u, 0], coefficients[u, 1:], sd[u], shape[u])
            for u in np.flatnonzero(learned)
        }
        listed = [u for u in found if u < self.listed and DECOY_MARK not in self.keys[u][0]]
        compounds = [
            StoredCompound(
                name, LearnedCompound(round(float(prevalence[u]), 4), round(identity_of(pooled[u]), 4))
            )
            for name, u in {key[0]: u for u, key in enumerate(self.keys[: self.listed])}.items()
        ]
        if final:
            unknowns = [each for u, each in found.items() if u >= self.listed]
        else:
            common = _common_loadings(expected)
            unknowns = [multiplet(hz, common, UNKNOWN_SD_HZ, 0 * shape[0]) for hz in unknown_hz if hz]
        return CohortPrior(
            self.mhz,
            len(self.first),
            tuple(StoredMultiplet(self.keys[u], found[u]) for u in listed),
            tuple(each for each in compounds if DECOY_MARK not in each.name),
            tuple(unknowns),
            tuple(each for each in compounds if DECOY_MARK in each.name) if final else None,
        )


def _common_loadings(expected: Statistics) -> Array:
    """How the typical multiplet moves."""
    coefficients, learned = _arrays(expected, "coefficients", "learned")
    return (
        np.median(coefficients[learned > 0, 1:], axis=0)
        if learned.any()
        else np.zeros(coefficients.shape[1] - 1)
    )


class _PositionFactor(Factor):
    def __init__(self, first: Sequence[Observation], mhz: float) -> None:
        super().__init__()
        seen = float(
            np.mean([each.weight @ [DECOY_MARK not in key[0] for key in each.keys] for each in first])
        )
        self.mhz, self.factors = mhz, int(np.clip(min(len(first), seen) // ROWS_PER_FACTOR, 1, MOST_FACTORS))

    def update(self, expected: Statistics, step: Step) -> Statistics:
        position, limit, weight = _arrays(expected, "position", "limit", "weight")
        limit = np.maximum(limit.max(axis=0) * self.mhz, UNKNOWN_LIMIT_HZ)
        model = fit_positions(position * self.mhz, weight, limit, self.factors)
        return _tensors(
            coefficients=model.coefficients,
            position_sd=model.sd,
            learned=model.learned,
            scores=model.scores,
            agreement=model.agreement,
        )


class _ShapeFactor(Factor):
    """Each multiplet's usual area, width, pattern and line shape, where it was rightly assigned."""

    def update(self, expected: Statistics, step: Step) -> Statistics:
        shape, weight, agreement = _arrays(expected, "shape", "shape_weight", "agreement")
        weight = weight * agreement[..., None]
        return _tensors(usual_shape=(weight * shape).sum(axis=0) / (weight.sum(axis=0) + PRIOR_COUNT))


class _PresenceFactor(Factor):
    """How often each compound is there, and the evidence that its usual peaks are its own."""

    def __init__(self, names: Sequence[str], mhz: float) -> None:
        super().__init__()
        compound = np.unique(names, return_inverse=True)[1]
        self.members, self.mhz = [np.flatnonzero(compound == each) for each in np.unique(compound)], mhz

    def update(self, expected: Statistics, step: Step) -> Statistics:
        names = "log_odds", "agreement", "area_ratio", "position_sd", "limit"
        log_odds, agreement, area_ratio, sd, limit = _arrays(expected, *names)
        seen = (agreement.sum(axis=0) + 0.5) / (len(agreement) + 1)
        scatter = sd / np.maximum(limit.max(axis=0) * self.mhz, sd)
        prevalence, pooled = np.zeros(len(seen)), np.zeros((len(seen), len(FEATURES)))
        for own in self.members:
            prevalence[own], pooled[own] = (
                seen[own].max(),
                pooled_features(own, log_odds, agreement, area_ratio, scatter),
            )
        # Later passes look where the cohort says, so only the first can tell whose the peaks there are.
        return _tensors(prevalence=prevalence, **({} if step.iteration else {"pooled": pooled}))


class _UnknownPeakFactor(Factor):
    """The unknown peaks that recur beside listed lines. Once found they are multiplets like any other."""

    def __init__(self, first: Sequence[Observation], mhz: float) -> None:
        super().__init__()
        self.peaks, self.mhz = [each.peaks for each in first], mhz

    def update(self, expected: Statistics, step: Step) -> Statistics:
        if step.iteration > 0:
            return {}
        moved = expected["scores"].numpy() @ _common_loadings(expected)
        hz = np.concatenate([each[:, 0] * self.mhz - by for each, by in zip(self.peaks, moved, strict=True)])
        chosen = np.zeros(MOST_UNKNOWN_PEAKS)
        if len(hz):
            low, width = hz.min() - UNKNOWN_LIMIT_HZ, UNKNOWN_SD_HZ / UNKNOWN_STEP_HZ
            place = ((hz - low) / UNKNOWN_STEP_HZ).round().astype(int)
            share, disturbance = (
                gaussian_filter1d(np.bincount(place, weights, place.max() + 10 * round(width)), width)
                * (np.sqrt(2 * np.pi) * width / len(self.peaks))
                for weights in (np.ones(len(hz)), np.concatenate(self.peaks)[:, 1])
            )
            highest = share == maximum_filter1d(share, 4 * round(width) + 1)
            tops = np.flatnonzero(highest & (share > RECURRING_SHARE) & (disturbance > 0))
            tops = np.sort(tops[np.argsort(-disturbance[tops])][:MOST_UNKNOWN_PEAKS])
            chosen[: len(tops)] = low + UNKNOWN_STEP_HZ * tops
        return _tensors(unknown_hz=chosen)


def learn(run_pass: RunPass) -> CohortPrior:
    """`run_pass` searches the same spectra each time, under the prior that it is given."""
    first = list(run_pass(None))
    if len(first) < LEAST_SPECTRA:
        raise InputError(
            f"--cohort needs {LEAST_SPECTRA} or more sound spectra to learn from, and has {len(first)}. "
            "Fit them without it, or with --prior from a larger study."
        )
    low, high = min(first, key=lambda each: each.mhz), max(first, key=lambda each: each.mhz)
    if not is_same_field(low.mhz, high.mhz):
        raise InputError(
            f"--cohort needs spectra from one field, but {low.name} is at {low.mhz:.0f} MHz and {high.name} "
            f"at {high.mhz:.0f} MHz. Fit each field by itself."
        )
    spectra = _SpectraFactor(first, run_pass)
    return spectra.prior(_ascend(spectra, PASSES), final=True)


def pooled_evidence(first: Sequence[Observation]) -> dict[str, Array]:
    """The features that `learn` gives to `identity_of`, by the name of each compound and decoy."""
    spectra = _SpectraFactor(first, lambda _: ())
    pooled = _ascend(spectra, 1)["pooled"].numpy()
    return {key[0]: row for key, row in zip(spectra.keys, pooled, strict=True)}


def _ascend(spectra: _SpectraFactor, passes: int) -> Statistics:
    factors = {
        "spectra": spectra,
        "positions": _PositionFactor(spectra.first, spectra.mhz),
        "shapes": _ShapeFactor(),
        "presence": _PresenceFactor([key[0] for key in spectra.keys], spectra.mhz),
        "unknown peaks": _UnknownPeakFactor(spectra.first, spectra.mhz),
    }
    trainer = MCCAVITrainer(
        Model(factors),
        schedule=1,
        max_iterations=passes,
        burn_in=passes - 1,
        stopping=None,
        check_every=None,
        trace=("weight",),
        seed=0,
        in_place=True,
    )
    trainer.fit()
    return trainer.statistics
