"""A compound's multiplets at one field: which spins go together, and the few lines that stand for them."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.library.compounds import Compound, connected
from torch_mccavi.nmr.library.hamiltonian import Transitions, system_transitions

Group = tuple[int, ...]
"""The indices of the spins that form one multiplet."""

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
_PROBE_HZ = 0.5
"""The change of a shift difference over which the slopes are taken."""
_LEAST_SENSITIVITY = 0.015
"""A pattern that changes by less than this share for each Hz needs no slopes."""
_BLUR_HZ = 0.6
"""The sd of the line with which patterns are compared: that of a well-shimmed spectrum."""
_BIN_HZ = 0.1
_MERGE_COST = 0.003
"""Two lines merge if that takes less than this from the multiplet's variance about its lines, in Hz², ..."""
_ALWAYS_MERGED_HZ = 0.3
"""... or if they are this close, ..."""
_FARTHEST_MERGE_HZ = 2.0
"""... but never from farther apart than a line is wide."""
_NEGLIGIBLE = 0.0015
"""A line with less than this share of its multiplet is folded into the others."""
_BORROWED = 0.02
"""Multiplets that titrate into each other exchange area. Below this share, it is reset to the protons."""
_SLOPE_RIDGE = 0.02
"""Keeps the slopes of overlapping lines small, at the cost of a few percent of the change."""


@dataclass(frozen=True)
class Pattern:
    offsets_hz: tuple[float, ...]
    """From the mean shift of the multiplet's protons."""
    areas: tuple[float, ...]
    slopes: tuple[tuple[float, float], ...] = ()


def groups(compound: Compound, mhz: float) -> tuple[Group, ...]:
    """The spins of each multiplet, by rising position. They depend on neither pH nor scale."""
    return _groups(compound, max(round(mhz / _FIELD_STEP_MHZ), 1) * _FIELD_STEP_MHZ)


@lru_cache(maxsize=2_048)
def _groups(compound: Compound, mhz: int) -> tuple[Group, ...]:
    ppm = np.array([spin.ppm for spin in compound.spins])
    apart = np.abs(ppm[:, None] - ppm) * mhz
    couplings = np.abs(compound.coupling_matrix[:, : len(ppm)])
    reach = _REACH_SDS * np.sqrt(couplings**2 @ [spin.protons for spin in compound.spins]) / 2
    found = connected((apart == 0) | ((apart < reach[:, None] + reach) & (apart < _STRONG * couplings)))
    return tuple(sorted(found, key=lambda group: ppm[list(group)].mean()))


@lru_cache(maxsize=8_192)
def patterns(
    compound: Compound, mhz: float, ppm: tuple[float, ...], couplings_hz: tuple[float, ...]
) -> tuple[Pattern, ...]:
    """The lines of each of `groups`, with the spins at `ppm` and these values for `compound.couplings`."""
    shifts, couplings = np.array(ppm) * mhz, compound.as_matrix(couplings_hz)[None]
    simulated = []
    for system in compound.systems:
        lines = system_transitions(compound, system, _probed(compound, system, shifts), couplings)
        simulated.append(_without_strays(lines, np.array(system), shifts, compound.reach_hz))
    return tuple(_pattern(compound, group, shifts, simulated) for group in groups(compound, mhz))


def _without_strays(lines: Transitions, system: np.ndarray, shifts: Array, reach_hz: Array) -> Transitions:
    """A combination line can lie far from the spin it owes most to. It goes to one nearby, or to none."""
    beyond = np.abs(lines.hz[0][:, None] - shifts) - _STRAY * reach_hz - _BLUR_HZ
    index = np.arange(len(beyond))
    spin = np.where(beyond[index, lines.spin] < 0, lines.spin, system[beyond[:, system].argmin(axis=1)])
    near = beyond[index, spin] < 0
    return Transitions(lines.hz[:, near], lines.areas[:, near], spin[near])


def _probed(compound: Compound, system: Group, shifts: Array) -> Array:
    """The shifts, and a variant for each strongly coupled pair, in which the two lie farther apart."""
    couplings = np.abs(compound.coupling_matrix)
    pairs = {}
    for low in system:
        for high in system:
            apart = shifts[high] - shifts[low]
            if 0 < apart < _STRONG * couplings[low, high]:
                pairs[shifts[low], shifts[high]] = apart / couplings[low, high]
    variants = [shifts]
    for low_hz, high_hz in sorted(pairs, key=pairs.__getitem__)[:_MOST_PAIRS]:
        variants.append(shifts + _PROBE_HZ / 2 * (1.0 * (shifts == high_hz) - (shifts == low_hz)))
    return np.array(variants)


def _pattern(compound: Compound, group: Group, shifts: Array, simulated: list[Transitions]) -> Pattern:
    weights = compound.areas[list(group)]
    protons, centre = weights.sum(), np.average(shifts[list(group)], weights=weights)
    member = np.zeros(len(shifts), dtype=bool)
    member[list(group)] = True
    own = [
        (lines.hz[:, mine] - centre, lines.areas[:, mine])
        for lines in simulated
        if (mine := member[lines.spin]).any()
    ]
    if not own:
        return Pattern((0.0,), (float(_NEGLIGIBLE * protons),))
    variants = min(len(hz) for hz, _ in own)
    hz, areas = (np.hstack([part[k][:variants] for part in own]) for k in range(2))
    if abs(areas[0].sum() / protons - 1) > _BORROWED:
        protons = areas[0].sum()
    offsets, shares = _merged(hz[0], areas[0])
    slopes = _slopes(offsets, shares, hz, areas) * (1, protons)
    return Pattern(
        tuple(offsets.round(4).tolist()),
        tuple((shares * protons).tolist()),
        tuple((float(offset), float(area)) for offset, area in slopes),
    )


def _merged(hz: Array, areas: Array) -> tuple[Array, Array]:
    """Fewer lines that look the same, with shares that add up to 1. A merge keeps area and centroid."""
    bins = np.unique(np.round(hz / _BIN_HZ), return_inverse=True)[1]
    shares = np.bincount(bins, areas) / areas.sum()
    hz = np.bincount(bins, areas * hz) / areas.sum() / shares
    while len(hz) > 1:
        gaps, both = np.diff(hz), shares[:-1] + shares[1:]
        cost = shares[:-1] * shares[1:] / both * gaps**2
        allowed = (gaps < _ALWAYS_MERGED_HZ) | ((cost < _MERGE_COST) & (gaps < _FARTHEST_MERGE_HZ))
        cost = np.concatenate([[np.inf], np.where(allowed, cost, np.inf), [np.inf]])
        # Each pair that is cheaper than the pairs on both sides merges in this round.
        left = np.flatnonzero((cost[1:-1] <= cost[:-2]) & (cost[1:-1] < cost[2:]))
        if not left.size:
            break
        hz[left] += gaps[left] * shares[left + 1] / both[left]
        shares[left] = both[left]
        hz, shares = np.delete(hz, left + 1), np.delete(shares, left + 1)
    keep = shares >= min(_NEGLIGIBLE, shares.max())
    return hz[keep], shares[keep] / shares[keep].sum()


def _slopes(offsets: Array, shares: Array, hz: Array, areas: Array) -> Array:
    """The moves and changes of share, for each Hz, that best give the change in the most telling variant."""
    none = np.empty((0, 2))
    if len(hz) == 1 or len(offsets) == 1:
        return none
    fine = np.arange(offsets[0] - 5 * _BLUR_HZ, offsets[-1] + 5 * _BLUR_HZ, _BIN_HZ)
    areas = areas * ((fine[0] + _PROBE_HZ < hz[0]) & (hz[0] < fine[-1] - _PROBE_HZ))
    # Moving the whole multiplet is the fit's own business.
    centroids = np.average(hz, weights=areas, axis=1, keepdims=True)
    hz = hz - (centroids - centroids[0])
    curves = np.array([_blurred(fine, *variant) for variant in zip(hz, areas, strict=True)])
    grid, curves = fine[::4], curves[:, ::4]
    distance = (grid[:, None] - offsets) / _BLUR_HZ
    lines = np.exp(-(distance**2) / 2)
    moves = lines * distance / _BLUR_HZ * shares
    changes = (curves[1:] - curves[0]) / _PROBE_HZ
    drift = moves.sum(axis=1)
    reshaping = np.linalg.norm(changes - np.outer(changes @ drift / (drift @ drift), drift), axis=1)
    if reshaping.max() < _LEAST_SENSITIVITY * np.linalg.norm(curves[0]):
        return none
    change = changes[reshaping.argmax()]
    design = np.hstack([moves, lines])
    gram = design.T @ design
    gram += _SLOPE_RIDGE * np.diag(gram.diagonal())
    count = len(offsets)
    held = np.array([np.r_[np.zeros(count), np.ones(count)], np.r_[shares, offsets]])
    system = np.block([[gram, held.T], [held, np.zeros((2, 2))]])
    return np.linalg.solve(system, np.r_[design.T @ change, 0, 0])[:-2].reshape(2, count).T


def _blurred(grid: Array, hz: Array, areas: Array) -> Array:
    """Lines of unit total area as Gaussians whose height is their share."""
    inside = (grid[0] <= hz) & (hz < grid[-1])
    place, shares = (hz[inside] - grid[0]) / _BIN_HZ, areas[inside] / areas[inside].sum()
    below = np.minimum(place.astype(int), len(grid) - 2)
    sticks = np.bincount(below, shares * (below + 1 - place), len(grid))
    sticks += np.bincount(below + 1, shares * (place - below), len(grid))
    reach = int(4 * _BLUR_HZ / _BIN_HZ)
    return np.convolve(
        sticks, np.exp(-((np.arange(-reach, reach + 1) * _BIN_HZ / _BLUR_HZ) ** 2) / 2), "same"
    )
