"""Aliphatic protons may stay with the standard when the other peaks move against it.

TSP's methyls are hydrophobic, and the solvent acts alike on those of leucine and valine.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from torch_mccavi.nmr.data import Metabolite
from torch_mccavi.nmr.library import positions_at
from torch_mccavi.nmr.processing.evidence import ABSENT_ON_AXIS, main_multiplets
from torch_mccavi.nmr.processing.landmarks import standard_name
from torch_mccavi.nmr.processing.loops import smooth
from torch_mccavi.nmr.processing.matching import match
from torch_mccavi.nmr.processing.offset import STANDARD_SD, SURE
from torch_mccavi.nmr.processing.trace import STEP, Trace, gaussian

_POLAR_PPM = 3.3
"""The share of the offset that a proton takes rises from none at 0 ppm to all of it here."""


def _share_left(position: float) -> float:
    """The share of the offset that a proton at this position does not take."""
    return max(1 - position / _POLAR_PPM, 0.0)


def stay_with_standard(trace: Trace, seen: Sequence[Metabolite], offset: float, ph: float) -> bool:
    """Whether the compounds that are seen match better that way. The trace has its standard at 0."""
    if abs(offset) < 2 * STANDARD_SD:
        return False
    logs, blur = np.zeros(2), gaussian(STANDARD_SD / STEP)
    for metabolite in seen:
        odds, positions = np.ones(2), positions_at(metabolite, ph).ravel()
        for index, multiplet in main_multiplets(metabolite).items():
            places = positions[index] + offset * np.array([1, 1 - _share_left(positions[index])])
            found = match(trace, multiplet, places.min(), places.max())
            odds *= np.interp(places, found.ppm, smooth(found.odds(trace), blur))
        logs += np.log(ABSENT_ON_AXIS + (1 - ABSENT_ON_AXIS) * odds)
    return bool(expit(logs[1] - logs[0]) > SURE)


def nearer_standard(metabolite: Metabolite, offset: float) -> Metabolite:
    """Placed on an axis from which the offset has been taken."""
    if standard_name(metabolite.name):
        return metabolite
    moved = (
        replace(m, position=round(m.position - offset * _share_left(m.position), 5))
        for m in metabolite.multiplets
    )
    return replace(metabolite, multiplets=tuple(moved))
