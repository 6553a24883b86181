"""A compound's multiplets at one field: which spins go together, and the few lines that stand for them."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.library.compounds import Compound, connected
from torch_mccavi.nmr.library.hamiltonian import Transitions, system_transitions
from torch_mccavi.nmr.library.lines import BLUR_HZ, NEGLIGIBLE, Response, merged
from torch_mccavi.nmr.library.pattern_cache import Entry

Pair = tuple[float, float]
"""The shifts in Hz of two strongly coupled spins, which also stand for the spins equivalent to them."""
Group = tuple[int, ...]
"""The indices of the spins that form one multiplet."""
Detail = Literal["lines", "slopes", "variants"]
"""How much of a pattern is simulated. Each includes those before it, and costs about three times as much."""

_FIELD_STEP_MHZ = 50
"""Spins are grouped at the nominal field, so that all "600 MHz" instruments give the same multiplets."""
_REACH_SDS = 2.4
"""How far a spin's lines reach, in sds of its first-order pattern."""
_STRONG = 6.0
"""Within this many couplings, a pattern depends on the shift difference by more than its roof."""
_STRAY = 2.5
"""No line worth keeping is farther from its spin than this many times the first-order reach."""
_MOST_PAIRS = 3
"""The most strongly coupled pairs of a system whose shift difference is tried for the slopes."""
_DIFFERENCE_HZ = 0.5
"""The change of a shift difference over which the slopes are taken, by finite differences."""
_LEAST_SENSITIVITY = 0.015
"""A pattern that changes by less than this share for each Hz needs no slopes."""
_FAR_SENSITIVITY = 0.04
"""One that changes by more than this is too far from linear, and gets variants too."""
_VARIANTS_HZ = (-8.0, -4.0, 4.0, 8.0)
"""Changes of a shift difference that span what temperature and solvent do to it."""
_AREA_TOLERANCE = 0.02
"""Multiplets that titrate into each other exchange area. Below this share, it is reset to the protons."""


@dataclass(frozen=True)
class Pattern:
    offsets_hz: tuple[float, ...]
    """From the mean shift of the multiplet's protons."""
    areas: tuple[float, ...]
    slopes: tuple[tuple[float, float], ...] = ()
    variants: tuple["Pattern", ...] = ()


def groups(compound: Compound, mhz: float) -> tuple[Group, ...]:
    """The spins of each multiplet, by rising position. They depend on neither pH nor scale."""
    return _groups(compound, max(round(mhz / _FIELD_STEP_MHZ), 1) * _FIELD_STEP_MHZ)


@lru_cache(maxsize=2_048)
def _groups(compound: Compound, mhz: int) -> tuple[Group, ...]:
    ppm = np.array([spin.ppm for spin in compound.spins])
    apart = np.abs(ppm[:, None] - ppm) * mhz
    couplings = np.abs(compound.coupling_matrix[:, : len(ppm)])
    reach = _REACH_SDS * np.sqrt(couplings**2 @ [spin.protons for spin in compound.spins]) / 2
    # Two methyls on one carbon, as in leucine, would settle on the same lines if each moved on its own.
    methyls = couplings * np.array([[spin.protons == 3] for spin in compound.spins])
    tied = (apart < _STRONG * couplings) | (methyls @ methyls.T > 0)
    found = connected((apart == 0) | ((apart < reach[:, None] + reach) & tied))
    return tuple(sorted(found, key=lambda group: ppm[list(group)].mean()))


@lru_cache(maxsize=2_048)
def patterns(
    compound: Compound, mhz: float, ppm: tuple[float, ...], couplings_hz: tuple[float, ...], detail: Detail
) -> tuple[Pattern, ...]:
    """The lines of each of `groups`, with the spins at `ppm` and these values for `compound.couplings`."""
    entry = Entry(compound, mhz, (ppm, couplings_hz, detail))
    if (stored := entry.load()) is not None:
        return tuple(map(_restored, stored))
    simulated = _simulated(compound, mhz, ppm, couplings_hz, detail)
    entry.save([_stored(each) for each in simulated])
    return simulated


def _stored(pattern: Pattern) -> list[Any]:
    return [pattern.offsets_hz, pattern.areas, pattern.slopes, [_stored(each) for each in pattern.variants]]


def _restored(stored: list[Any]) -> Pattern:
    offsets, areas, slopes, variants = stored
    return Pattern(tuple(offsets), tuple(areas), tuple(map(tuple, slopes)), tuple(map(_restored, variants)))


def _simulated(
    compound: Compound, mhz: float, ppm: tuple[float, ...], couplings_hz: tuple[float, ...], detail: Detail
) -> tuple[Pattern, ...]:
    simulation = _Simulation(compound, np.array(ppm) * mhz, compound.as_matrix(couplings_hz))
    if detail != "lines" and not any(map(simulation.strongest_pairs, groups(compound, mhz))):
        return patterns(compound, mhz, ppm, couplings_hz, "lines")
    return tuple(_pattern(simulation, group, detail) for group in groups(compound, mhz))


class _Simulation:
    """A compound's transitions, each system simulated once however many multiplets it has."""

    def __init__(self, compound: Compound, shifts: Array, couplings: Array) -> None:
        self.compound, self.shifts, self.couplings = compound, shifts, couplings
        self._done: dict[tuple[Group, tuple[Pair, ...], float], Transitions] = {}

    def strongest_pairs(self, group: Group) -> tuple[Pair, ...]:
        spins = np.concatenate(self._systems(group))
        shifts, couplings = self.shifts[spins], np.abs(self.couplings[np.ix_(spins, spins)])
        apart = shifts - shifts[:, None]
        pairs = {
            (shifts[low], shifts[high]): apart[low, high] / couplings[low, high]
            for low, high in np.argwhere((apart > 0) & (apart < _STRONG * couplings))
        }
        return tuple(sorted(pairs, key=pairs.__getitem__)[:_MOST_PAIRS])

    def lines(self, group: Group, pairs: tuple[Pair, ...], wider_hz: float = 0.0) -> tuple[Array, Array]:
        """A multiplet's frequencies and areas, with the pairs `wider_hz` farther apart than listed.

        After the first row comes one for each pair, in which it is farther apart again by `_DIFFERENCE_HZ`.
        """
        member = np.zeros(len(self.shifts), dtype=bool)
        member[list(group)] = True
        parts = [self._system(system, pairs, wider_hz) for system in self._systems(group)]
        return (
            np.hstack([each.hz[:, member[each.spin]] for each in parts]),
            np.hstack([each.areas[:, member[each.spin]] for each in parts]),
        )

    def _systems(self, group: Group) -> list[Group]:
        return [system for system in self.compound.systems if not set(system).isdisjoint(group)]

    def _system(self, system: Group, pairs: tuple[Pair, ...], wider_hz: float) -> Transitions:
        if (key := (system, pairs, wider_hz)) not in self._done:
            apart = [(self.shifts == high) / 2 - (self.shifts == low) / 2 for low, high in pairs]
            shifts = self.shifts + wider_hz * sum(apart)
            rows = np.array([shifts, *(shifts + _DIFFERENCE_HZ * each for each in apart)])
            lines = system_transitions(self.compound, system, rows, self.couplings[None])
            self._done[key] = _without_strays(lines, np.array(system), shifts, self.compound.reach_hz)
        return self._done[key]


def _without_strays(lines: Transitions, system: np.ndarray, shifts: Array, reach_hz: Array) -> Transitions:
    """A combination line can lie far from its main spin. It goes to one nearby, or to none."""
    limits, spin = _STRAY * reach_hz + BLUR_HZ, lines.spin.copy()
    near = np.abs(lines.hz[0] - shifts[spin]) < limits[spin]
    if near.all():
        return lines
    strays = np.flatnonzero(~near)
    beyond = np.abs(lines.hz[0, strays, None] - shifts[system]) - limits[system]
    spin[strays], near[strays] = system[beyond.argmin(axis=1)], beyond.min(axis=1) < 0
    return Transitions(lines.hz[:, near], lines.areas[:, near], spin[near])


def _pattern(simulation: _Simulation, group: Group, detail: Detail) -> Pattern:
    weights = simulation.compound.areas[list(group)]
    protons, centre = float(weights.sum()), np.average(simulation.shifts[list(group)], weights=weights)
    pairs = () if detail == "lines" else simulation.strongest_pairs(group)
    hz, areas = simulation.lines(group, pairs)
    if not areas[0].any():
        return Pattern((0.0,), (NEGLIGIBLE * protons,))
    if abs(areas[0].sum() / protons - 1) > _AREA_TOLERANCE:
        protons = float(areas[0].sum())
    offsets, shares = merged(hz[0] - centre, areas[0])
    response = Response(offsets, shares, hz - centre, areas) if pairs and len(offsets) > 1 else None
    if response is None or (sensitivity := response.sizes.max() / _DIFFERENCE_HZ) < _LEAST_SENSITIVITY:
        return _frozen(offsets, shares, np.empty((0, 2)), protons)
    most_sensitive = int(response.sizes.argmax())
    pattern = _frozen(offsets, shares, response.of(most_sensitive), protons)
    if detail != "variants" or sensitivity < _FAR_SENSITIVITY:
        return pattern
    others = (simulation.lines(group, (pairs[most_sensitive],), wider) for wider in _VARIANTS_HZ)
    return replace(pattern, variants=tuple(_variant(pattern, *each) for each in others))


def _variant(listed: Pattern, hz: Array, areas: Array) -> Pattern:
    """Other transitions of a multiplet, with the centroid and area of the listed pattern."""
    if not areas[0].any():
        return listed
    offsets, shares = merged(hz[0], areas[0])
    back = np.average(listed.offsets_hz, weights=listed.areas) - offsets @ shares
    moves = Response(offsets, shares, hz, areas).of(0) if len(offsets) > 1 else np.zeros((1, 2))
    return _frozen(offsets + back, shares, moves, sum(listed.areas))


def _frozen(offsets: Array, shares: Array, changes: Array, protons: float) -> Pattern:
    slopes = (changes * (1, protons) / _DIFFERENCE_HZ).tolist()
    return Pattern(
        tuple(offsets.round(4).tolist()),
        tuple((shares * protons).tolist()),
        tuple((move, gain) for move, gain in slopes),
    )
