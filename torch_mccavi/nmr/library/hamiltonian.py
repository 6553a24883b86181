"""The exact spectrum of a system of coupled protons.

Equivalent protons are composite particles, and the Hamiltonian is diagonalised in blocks of one total
magnetic quantum number. Other nuclei are far off resonance, so each of their states only shifts the protons.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, product
from math import comb, prod

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.library.compounds import NUCLEI, Compound, nucleus

Indices = NDArray[np.intp]

_WEAKEST_LINE = 1e-6
"""In protons. All the weaker transitions of a nine-spin system add up to under 0.01% of it."""


@dataclass(frozen=True)
class Transitions:
    """Lines of several variants of one compound (rows), matched between the variants (columns)."""

    hz: Array
    areas: Array
    spin: Indices
    """The spin that contributes most to each line, in the first variant."""


@dataclass(frozen=True)
class _Block:
    """The product states of one total magnetic quantum number."""

    m: Array
    """Each state's quantum number for each particle."""
    flips: tuple[Indices, Indices, Indices, Indices, Array]
    """The two states, the two particles and the matrix element of each flip-flop."""
    lowering: Array
    """The total lowering operator, from this block to the one before."""


def transitions(compound: Compound, shifts_hz: Array, couplings_hz: Array | None = None) -> Transitions:
    """Simulate variants of a compound: `shifts_hz` has a row for each, and `couplings_hz` a matrix."""
    parts = [system_transitions(compound, system, shifts_hz, couplings_hz) for system in compound.systems]
    return _joined(parts)


def system_transitions(
    compound: Compound, system: Sequence[int], shifts_hz: Array, couplings_hz: Array | None = None
) -> Transitions:
    """As `transitions`, for one of `compound.systems`."""
    members = np.array(system)
    couplings = (compound.coupling_matrix[None] if couplings_hz is None else couplings_hz)[:, members]
    protons = [compound.spins[index].protons for index in system]
    # Scaled so that the lines add up to the protons, times the form's fraction.
    scale = compound.areas[system[0]] / protons[0] / 2 ** (sum(protons) - 1)
    parts = []
    for splitting, share in _other_nuclei(compound, couplings[:, :, len(compound.spins) :]):
        for doubled, count in _composite_spins(protons):
            hz, areas, particle = _lines(doubled, shifts_hz[:, members] + splitting, couplings[:, :, members])
            areas = areas * (scale * share * count)
            keep = areas.max(axis=0) > _WEAKEST_LINE
            parts.append(Transitions(hz[:, keep], areas[:, keep], members[particle[keep]]))
    return _joined(parts)


def states(protons: Sequence[int]) -> int:
    """The size of the largest basis that a system with these groups of protons needs."""
    return prod(count + 1 for count in protons)


def _joined(parts: list[Transitions]) -> Transitions:
    return Transitions(
        np.concatenate([each.hz for each in parts], axis=1),
        np.concatenate([each.areas for each in parts], axis=1),
        np.concatenate([each.spin for each in parts]),
    )


def _other_nuclei(compound: Compound, couplings: Array) -> Iterator[tuple[Array, float]]:
    """What each joint state of the other nuclei adds to the shifts, and its share."""
    used = np.flatnonzero(couplings.any(axis=(0, 1)))
    for state in product(*(NUCLEI[nucleus(compound.nuclei[index]) or ""] for index in used)):
        yield couplings[:, :, used] @ np.array([m for m, _ in state]), prod(share for _, share in state)


def _composite_spins(protons: Sequence[int]) -> Iterator[tuple[tuple[int, ...], int]]:
    """Twice the total spin of each group of protons, and how often that combination occurs."""
    options = [
        [(n - 2 * k, comb(n, k) - (comb(n, k - 1) if k else 0)) for k in range(n // 2 + 1)] for n in protons
    ]
    for choice in product(*options):
        doubled = tuple(spin for spin, _ in choice)
        if any(doubled):
            yield doubled, prod(count for _, count in choice)


def _lines(doubled: tuple[int, ...], shifts: Array, couplings: Array) -> tuple[Array, Array, Indices]:
    if len(doubled) == 1:
        return shifts, np.full_like(shifts, comb(doubled[0] + 2, 3)), np.zeros(1, dtype=np.intp)
    solved = []
    for block in _blocks(doubled):
        rows, columns, first, second, elements = block.flips
        diagonal = np.arange(len(block.m))
        hamiltonian = np.zeros((len(shifts), len(diagonal), len(diagonal)))
        hamiltonian[:, rows, columns] = couplings[:, first, second] * elements
        hamiltonian[:, diagonal, diagonal] = shifts @ block.m.T + (block.m @ couplings * block.m).sum(-1) / 2
        energies, vectors = np.linalg.eigh(hamiltonian)
        solved.append((energies, vectors, vectors[0].T ** 2 @ block.m, block.lowering))
    hz, areas, particle = [], [], []
    for (low, below, m_below, _), (high, above, m_above, lowering) in pairwise(solved):
        strength = (below.swapaxes(1, 2) @ lowering @ above) ** 2
        rows, columns = np.nonzero(strength.max(axis=0) > _WEAKEST_LINE)
        hz.append(high[:, columns] - low[:, rows])
        areas.append(strength[:, rows, columns])
        # The derivative of a line's frequency by a spin's shift says how far the line is that spin's.
        particle.append((m_above[columns] - m_below[rows]).argmax(axis=1))
    return np.concatenate(hz, axis=1), np.concatenate(areas, axis=1), np.concatenate(particle)


@lru_cache(maxsize=256)
def _blocks(doubled: tuple[int, ...]) -> tuple[_Block, ...]:
    sizes = np.array(doubled) + 1
    quanta = np.indices(tuple(sizes)).reshape(len(sizes), -1).T
    strides = np.array([prod(sizes[index + 1 :]) for index in range(len(sizes))])
    lower = np.sqrt(quanta * (sizes - quanta))
    lift = np.sqrt((quanta + 1) * (sizes - quanta - 1))
    members = [np.flatnonzero(quanta.sum(axis=1) == total) for total in range(sum(doubled) + 1)]
    place = np.empty(len(quanta), dtype=np.intp)
    for each in members:
        place[each] = np.arange(len(each))
    blocks = []
    for total, each in enumerate(members):
        elements = lower[each, :, None] * lift[each, None, :] * (1 - np.eye(len(sizes))) / 2
        state, down, up = np.nonzero(elements)
        flips = state, place[each[state] - strides[down] + strides[up]], down, up, elements[state, down, up]
        lowering = np.zeros((len(members[total - 1]) if total else 0, len(each)))
        state, down = np.nonzero(lower[each])
        lowering[place[each[state] - strides[down]], state] = lower[each[state], down]
        blocks.append(_Block(quanta[each] - (sizes - 1) / 2, flips, lowering))
    return tuple(blocks)
