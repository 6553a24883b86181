"""The library's compounds that an unknown multiplet could belong to."""

from collections.abc import Sequence

import numpy as np

from torch_mccavi.nmr.data import Array, Multiplet
from torch_mccavi.nmr.library.compounds import REFERENCE_PH, Compound
from torch_mccavi.nmr.library.placement import place
from torch_mccavi.nmr.study.unexplained import STEP_HZ, points
from torch_mccavi.nmr.study.unknowns import BROAD, Unknown

_HALF_WIDTH_HZ = 1.0
"""Of a usual line, once it is smoothed and averaged."""
_SLACK_PPM = 0.005
_NEAR_PPM = 0.04
"""A compound is simulated only if enough of its spins lie this near, since that takes the time."""
_PH_SD = 0.1
_LEAST_MATCH = 0.8
_LEAST_FOUND = 0.4
"""The share of a compound's protons that must be found. The others may be lost in crowded regions."""
_MOST = 3
_LEAST_CONCORDANCE = 0.5
"""Between one compound's multiplets. It is low, since overlaps distort areas and the patterns match too."""


def find_candidates(
    unknowns: Sequence[Unknown],
    concordance: Array | None,
    library: Sequence[Compound],
    mhz: float,
    standard: str | None,
    ph: float | None,
) -> list[dict[str, list[int]]]:
    """For each unknown, best first, the compounds with a multiplet of its place and shape.

    The compound's other multiplets must be found too, with areas to suit, among the unknowns that vary with
    it or, in a study too small to tell, among all. Each name comes with the unknowns that it explains.
    """
    ppm, sizes = np.array([each.ppm for each in unknowns]), np.array([each.shape.sum() for each in unknowns])
    together = np.ones((len(ppm),) * 2, np.float32)
    if concordance is not None:
        together *= concordance[: len(ppm), : len(ppm)] > _LEAST_CONCORDANCE
        np.fill_diagonal(together, 1)
    scored: list[dict[str, tuple[float, list[int]]]] = [{} for _ in unknowns]
    for compound in library:
        spins = compound.titration(ph or REFERENCE_PH) + [
            [s.position(standard or "TSP")] for s in compound.spins
        ]
        reached = together @ (np.abs(spins - ppm) < _NEAR_PPM).T > 0
        if not (reached @ compound.areas > _LEAST_FOUND * compound.areas.sum()).any():
            continue
        multiplets = place(
            compound, compound.name, True, mhz, standard, ph, _PH_SD, detail="lines"
        ).multiplets
        protons, matches = (
            np.array([each.protons for each in multiplets]),
            _matches(multiplets, unknowns, ppm),
        )
        per_proton = np.log(sizes / protons[:, None])
        for number, index in np.argwhere(matches):
            in_proportion = together[index] * (np.abs(per_proton - per_proton[number, index]) < np.log(2))
            suited = matches * in_proportion
            found = suited.max(axis=1)
            if (share := found @ protons / protons.sum()) > _LEAST_FOUND:
                best = suited.argmax(axis=1)
                best[number] = index
                scored[index][compound.name] = share * found.sum(), best[found > 0].tolist()
    return [
        {name: scores[name][1] for name in sorted(scores, key=scores.__getitem__, reverse=True)[:_MOST]}
        for scores in scored
    ]


def _matches(multiplets: Sequence[Multiplet], unknowns: Sequence[Unknown], ppm: Array) -> Array:
    """How like each unknown (columns) each multiplet is: 0 if it is too far off or too unlike."""
    matches = np.zeros((len(multiplets), len(unknowns)))
    for row, each in zip(matches, multiplets, strict=True):
        if (near := np.flatnonzero(np.abs(ppm - each.position) < each.max_shift + _SLACK_PPM)).size:
            drawn = _drawn(each)
            row[near] = [_cosine(drawn, unknowns[index].shape) for index in near.tolist()]
    # Only the top of a broad line is in its shape, which almost any pattern would match.
    return np.where((matches < _LEAST_MATCH) | [each.pattern == BROAD for each in unknowns], 0, matches)


def _drawn(multiplet: Multiplet) -> Array:
    offsets, margin = np.array(multiplet.offsets_hz), STEP_HZ * points(5 * _HALF_WIDTH_HZ)
    hz = np.arange(offsets.min() - margin, offsets.max() + margin, STEP_HZ)
    width = _HALF_WIDTH_HZ + multiplet.extra_width_hz / 2
    return 1 / (1 + ((hz[:, None] - offsets) / width) ** 2) @ multiplet.areas


def _cosine(first: Array, second: Array) -> float:
    """The cosine similarity of two curves, at the shift that makes it greatest."""
    return float(np.correlate(first, second, "full").max() / np.linalg.norm(first) / np.linalg.norm(second))
