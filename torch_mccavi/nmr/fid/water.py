"""What suppression left of water. Its phase is its own, and its tails reach across the spectrum."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.fid.data import ComplexArray
from torch_mccavi.nmr.regions import WATER

USUAL_PPM = 4.77
HALF_WIDTH_PPM = 0.15
"""Of the window that is given up: wide enough for the hump under the line."""
REFERENCING_ERROR = 0.1
"""How far, in ppm, the compounds may lie from where the lock or an internal standard puts them."""
WIDE_WATER = (min(WATER) - REFERENCING_ERROR, max(WATER) + REFERENCING_ERROR)
"""Water and what its suppression distorts, on an axis that is not yet aligned."""

_MOST_TAIL_TERMS = 8
_TERM_RATIO = 0.3
"""Each term of the tails is about this share of the one before: the line's extent over the window's."""
_NEGLIGIBLE = 0.05
"""As a share of the other peaks' height. A term that water does not need would eat into protein's hump."""
_PEAK_QUANTILE = 0.99
_PEAK_REACH_PPM = 0.01
_ORGANIC = re.compile(
    r"(?i)cdcl3|chloroform|dmso|oxide|acet|benz|c6d6|meo[dh]|methanol|cd[23]|pyr|tol|thf|dmf"
)
_AQUEOUS = re.compile(r"(?i)[hd]2o|water|deuterium")


@dataclass(frozen=True)
class Water:
    position: float
    terms: int

    def covers(self, ppm: Array) -> NDArray[np.bool_]:
        return np.abs(ppm - self.position) <= HALF_WIDTH_PPM


def find_water(ppm: Array, spectrum: ComplexArray, carrier_ppm: float, solvent: str) -> Water | None:
    """None if the experiment is not one with suppressed water."""
    is_organic = _ORGANIC.search(solvent) and not _AQUEOUS.search(solvent)
    inside = (ppm > WATER[0]) & (ppm < WATER[1])
    # Water is suppressed with the carrier on it. Otherwise it is a peak like any other, in phase with them.
    if is_organic or not WIDE_WATER[0] <= carrier_ppm <= WIDE_WATER[1] or not inside.any():
        return None
    power = np.abs(spectrum[inside] - spectrum[inside].mean()) ** 2
    if not power.any():
        return None
    position = float(ppm[inside] @ power / power.sum())
    return Water(position, _terms_needed(ppm, spectrum, position))


def water_tails(ppm: Array, water: Water | None) -> Array:
    """Columns that span the tails of any signal inside the window: the powers of 1 / distance."""
    if water is None:
        return np.empty((ppm.size, 0))
    inverse = np.divide(
        HALF_WIDTH_PPM, ppm - water.position, out=np.zeros(ppm.size), where=~water.covers(ppm)
    )
    return np.cumprod(np.tile(inverse[:, None], water.terms), axis=1)


def _terms_needed(ppm: Array, spectrum: ComplexArray, position: float) -> int:
    below, above = np.interp(position + np.array([-1, 1]) * HALF_WIDTH_PPM, ppm, spectrum)
    reach = max(round(_PEAK_REACH_PPM / (ppm[1] - ppm[0])), 1)
    sharp = np.abs(spectrum - (np.roll(spectrum, reach) + np.roll(spectrum, -reach)) / 2)
    peaks = np.quantile(sharp[np.abs(ppm - position) > 2 * HALF_WIDTH_PPM], _PEAK_QUANTILE)
    sizes = abs(above - below) / 2 * _TERM_RATIO ** np.arange(1, _MOST_TAIL_TERMS)
    return 1 + int((sizes > _NEGLIGIBLE * peaks).sum())
