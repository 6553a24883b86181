"""The refinement itself, and its account of each multiplet.

Least squares by graduated optimisation: the misfit is first smoothed so much that only the multiplets'
positions count, and then less and less. Spins listed at one position stay together, and so do equal couplings
between them, which keeps a molecule's symmetry.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Spectrum
from torch_mccavi.nmr.library.compounds import REFERENCE_PH, Compound
from torch_mccavi.nmr.library.patterns import groups
from torch_mccavi.nmr.library.refinement.pure_spectrum import PureSpectrum, Ties

_SMOOTHING_HZ = (16.0, 8.0, 4.0, 2.0, 1.0, 0.5, 0.0)
"""The sd of the Gaussian that smooths the misfit, stage by stage."""
_PH_TRIED = np.arange(1.0, 13.0, 0.1)
_RESTART_STAGE = 3
_COUPLINGS_HELD_ABOVE_HZ = 5.0
_COUPLING_SD_HZ = 0.5
"""The prior about the listed couplings. It decides only those that the spectrum leaves open."""
_RESTART_SD = (3.0, 0.6)
"""How far a restart scatters the shifts within a multiplet, and the couplings, in Hz."""
_GEMINAL_HZ = -9.0
_MOST_STEPS = 12
_CONVERGED = 0.005
"""A stage ends when a step lowers the cost by less than this share."""
_POOR_MISFIT = 0.15
"""A right entry's median misfit is under 10%, even with poor shims."""
_MISSED = 0.6
"""A multiplet with this misfit, or with this share of its area missing, is not on its peak."""
_TITRATED_PPM = 0.02
"""A shift that is off by less than this is within the usual limits."""
_LEAST_WIDTH_HZ = 0.25
"""A smaller difference in width between multiplets is not worth listing."""


@dataclass(frozen=True)
class MultipletFit:
    spins: tuple[str, ...]
    ppm: float
    """Where it was found, against TSP."""
    area: float
    """Its area per proton, relative to the compound's."""
    misfit: float
    """The norm of the residual about it, as a share of the signal's."""
    quantifies: bool
    axis: Array
    measured: Array
    fitted: Array


@dataclass(frozen=True)
class PureFit:
    name: str
    mhz: float
    multiplets: tuple[MultipletFit, ...]

    @property
    def is_poor(self) -> bool:
        """Whether the entry is wrong for this spectrum, rather than disturbed here and there."""
        misfits = [each.misfit for each in self.multiplets]
        missed = any(max(each.misfit, 1 - each.area) > _MISSED for each in self.multiplets if each.quantifies)
        return not misfits or missed or not np.median(misfits) <= _POOR_MISFIT


@dataclass(frozen=True)
class Refinement:
    compound: Compound
    spectra: tuple[PureFit, ...]
    apparent_ph: float | None = None
    """The pH that the first spectrum's shifts suggest, if they clearly contradict the one given."""


@dataclass(frozen=True)
class _State:
    couplings: Array
    own: tuple[Array, ...]
    """Each spectrum's shifts, amplitudes and line shapes."""
    cost: float = np.inf


def refine(
    compound: Compound,
    spectra: Sequence[Spectrum],
    *,
    ph: float = REFERENCE_PH,
    keep_positions: bool = False,
    restarts: int = 0,
    seed: int = 0,
) -> Refinement:
    """Fit spectra whose axes are on the scale of TSP. They share couplings, and the first gives the shifts.

    `ph` is the first spectrum's. With `keep_positions` each multiplet stays centred where it is listed.
    """
    first, state = _fit_alone(compound, spectra[0], ph)
    for pair in _methylenes(compound):
        other = _fit_alone(_exchanged(first.compound, pair), spectra[0], ph)
        if other[1].cost < (1 - _CONVERGED) * state.cost:
            first, state = other
    compound, ties, pure = first.compound, first.ties, [first]
    random = np.random.default_rng(seed)
    for _ in range(restarts):
        scatter = np.minimum(_RESTART_SD[1], np.abs(ties.couplings) / 4)
        couplings = ties.couplings + scatter * random.standard_normal(scatter.size)
        scattered = _State(couplings, (first.scattered(state.own[0], _RESTART_SD[0], random),))
        restarted = _anneal(pure, ties, scattered, _SMOOTHING_HZ[_RESTART_STAGE:])
        state = min(state, restarted, key=lambda each: each.cost)
    for spectrum in spectra[1:]:
        added, alone = _fit_alone(compound, spectrum, ph, (first.shifts(state.own[0]), state.couplings))
        pure.append(added)
        state = _State(state.couplings, (*state.own, *alone.own))
    state = _anneal(pure, ties, state, _SMOOTHING_HZ[-2:])
    fits = tuple(
        _describe(compound, each, own, state.couplings) for each, own in zip(pure, state.own, strict=True)
    )
    apparent_ph = _apparent_ph(compound, first.shifts(state.own[0])[ties.of_spin], ph)
    return Refinement(_refined(compound, ties, pure, state, ph, keep_positions), fits, apparent_ph)


def _fit_alone(
    compound: Compound, spectrum: Spectrum, ph: float, found: tuple[Array, Array] | None = None
) -> tuple[PureSpectrum, _State]:
    """The better of the fits from the positions at `ph`, and at the pH that meets the most signal.

    `found` are the shifts and couplings of a spectrum at that pH. Its couplings are then held.
    """
    ties = Ties(compound)
    moved = compound.titration(np.r_[ph, _PH_TRIED])[ties.first_spin]
    shifts, couplings = found or (ties.shifts + moved[:, 0], ties.couplings)
    starts = shifts[:, None] + moved - moved[:, :1]
    attempts: list[tuple[float, PureSpectrum, _State]] = []
    failure = InputError(spectrum.name)
    for columns in (starts[:, :1], starts) if compound.pka else (starts[:, :1],):
        try:
            pure = PureSpectrum(compound, ties, spectrum, columns)
        except InputError as error:
            failure = error
            continue
        if any(
            np.abs(pure.shifts(pure.start - other.start)).max() < _TITRATED_PPM for _, other, _ in attempts
        ):
            continue
        state = _anneal([pure], ties, _State(couplings, (pure.start,)), _SMOOTHING_HZ, held=found is not None)
        fit = _describe(compound, pure, state.own[0], state.couplings)
        attempts.append((sum(each.misfit for each in fit.multiplets), pure, state))
    if not attempts:
        raise failure
    return min(attempts, key=lambda attempt: attempt[0])[1:]


def _methylenes(compound: Compound) -> list[tuple[str, str]]:
    """The unlike protons of each CH2 in a chain. Which has which couplings is easily listed the wrong way."""
    ppm = {spin.name: spin.ppm for spin in compound.spins}
    neighbours = dict(zip(ppm, np.count_nonzero(compound.coupling_matrix, axis=1), strict=True))
    return [
        (each.first, each.second)
        for each in compound.couplings
        if each.hz < _GEMINAL_HZ
        and ppm[each.first] != ppm.get(each.second, ppm[each.first])
        and neighbours[each.first] > 2
    ]


def _exchanged(compound: Compound, pair: tuple[str, str]) -> Compound:
    other = dict([pair, pair[::-1]])
    couplings = tuple(
        replace(each, first=other.get(each.first, each.first), second=other.get(each.second, each.second))
        for each in compound.couplings
    )
    return replace(compound, couplings=couplings)


def _anneal(
    pure: list[PureSpectrum], ties: Ties, state: _State, stages: Sequence[float], *, held: bool = False
) -> _State:
    for smoothing in stages:
        state = _descend(pure, ties, state, smoothing, held or smoothing > _COUPLINGS_HELD_ABOVE_HZ)
    return state


def _descend(pure: list[PureSpectrum], ties: Ties, state: _State, smoothing: float, held: bool) -> _State:
    """Levenberg-Marquardt steps at one smoothing."""
    shared = 0 if held else ties.couplings.size
    ends = np.cumsum([shared, *(own.size for own in state.own)])

    def costed(couplings: Array, own: Sequence[Array]) -> _State:
        prior = (((couplings - ties.couplings) / _COUPLING_SD_HZ) ** 2).sum()
        costs = [each.cost(mine, couplings, smoothing) for each, mine in zip(pure, own, strict=True)]
        return _State(couplings, tuple(own), float(prior + sum(costs)))

    state, damping = costed(state.couplings, state.own), 1e-3
    for _ in range(_MOST_STEPS):
        curvature, gradient = np.zeros((ends[-1], ends[-1])), np.zeros(ends[-1])
        curvature[range(shared), range(shared)] = _COUPLING_SD_HZ**-2
        gradient[:shared] = (state.couplings - ties.couplings)[:shared] / _COUPLING_SD_HZ**2
        for index, (each, own) in enumerate(zip(pure, state.own, strict=True)):
            columns = np.r_[:shared, ends[index] : ends[index + 1]]
            own_curvature, own_gradient = each.normal_equations(own, state.couplings, smoothing, held)
            curvature[np.ix_(columns, columns)] += own_curvature
            gradient[columns] += own_gradient
        before = state.cost
        while damping < 1e3 and state.cost == before:
            step = -np.linalg.solve(curvature + damping * np.diag(curvature.diagonal()), gradient)
            moved, *steps = np.split(step, ends[:-1])
            trial = costed(
                state.couplings if held else state.couplings + moved,
                [own + change for own, change in zip(state.own, steps, strict=True)],
            )
            state, damping = (trial, damping / 8) if trial.cost < before else (state, damping * 8)
        if before - state.cost <= _CONVERGED * before:
            break
    return state


def _describe(compound: Compound, pure: PureSpectrum, own: Array, couplings: Array) -> PureFit:
    fitted, baseline = pure.fitted(own, couplings)
    shifts, areas = pure.shifts(own)[pure.ties.of_spin], pure.relative_areas(own)
    multiplets = []
    for group, area in zip(pure.groups, areas, strict=True):
        if not (near := pure.around(own, group)).any() or np.ptp(fitted[near]) == 0:
            continue  # under the water, or wholly under the floor of a blanked spectrum
        measured = pure.measured[near] - baseline[near]
        multiplets.append(
            MultipletFit(
                tuple(compound.spins[index].name for index in group),
                float(np.average(shifts[list(group)], weights=compound.areas[list(group)])),
                float(area),
                float(
                    np.linalg.norm(measured - fitted[near])
                    / np.linalg.norm(fitted[near] - fitted[near].min())
                ),
                compound.spins[group[0]].quantifies is True,
                pure.ppm[near],
                measured,
                fitted[near],
            )
        )
    return PureFit(pure.name, pure.mhz, tuple(multiplets))


def _apparent_ph(compound: Compound, ppm: Array, ph: float) -> float | None:
    moved = ppm - [spin.ppm for spin in compound.spins]
    errors = np.abs(moved[:, None] - compound.titration(np.r_[ph, _PH_TRIED])).max(axis=0)
    explained = errors[0] > _TITRATED_PPM and errors.min() < errors[0] / 2
    return float(_PH_TRIED[errors[1:].argmin()]) if explained else None


def _refined(
    compound: Compound, ties: Ties, pure: list[PureSpectrum], state: _State, ph: float, keep_positions: bool
) -> Compound:
    listed = np.array([spin.ppm for spin in compound.spins])
    ppm = pure[0].shifts(state.own[0])[ties.of_spin] - compound.titration(ph)[:, 0]
    kept = np.zeros(len(ppm))
    for group in map(list, groups(compound, pure[0].mhz)):
        kept[group] = np.average((listed - ppm)[group], weights=compound.areas[group])
    # Positions in serum were measured there, so only the differences within a multiplet carry over.
    in_serum = ppm + kept - listed
    ppm += kept * keep_positions
    widths = np.min([each.extra_widths(own) for each, own in zip(pure, state.own, strict=True)], axis=0)
    spins = tuple(
        replace(
            spin,
            ppm=round(float(ppm[index]), 4),
            serum=None if spin.serum is None else round(spin.serum + float(in_serum[index]), 4),
            width=round(float(widths[index]), 1) if widths[index] >= _LEAST_WIDTH_HZ else 0.0,
        )
        for index, spin in enumerate(compound.spins)
    )
    hz = state.couplings[ties.of_coupling] - compound.coupling_titration(ph)
    couplings = tuple(
        replace(each, hz=round(float(value), 2) or 0.01)
        for each, value in zip(compound.couplings, hz, strict=True)
    )
    fields = tuple(sorted({int(round(each.mhz, -1)) for each in pure}))
    return replace(compound, spins=spins, couplings=couplings, fitted=fields)
