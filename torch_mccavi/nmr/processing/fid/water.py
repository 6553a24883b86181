"""What suppression left of the water signal. Its phase is its own, and its tails reach across the spectrum."""

import re

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.processing.fid.data import ComplexArray

USUAL_PPM = 4.77
HALF_WIDTH_PPM = 0.15
"""Of the window that is given up: wide enough for the hump under the line."""

_CARRIER_PPM = (4.5, 5.1)
"""Water is suppressed with the carrier on it. Otherwise it is a peak like any other, in phase with them."""
_SOUGHT_PPM = (4.6, 4.95)
_TAIL_TERMS = 4
_ORGANIC = re.compile(
    r"(?i)cdcl3|chloroform|dmso|oxide|acet|benz|c6d6|meo[dh]|methanol|cd[23]|pyr|tol|thf|dmf"
)
_AQUEOUS = re.compile(r"(?i)[hd]2o|water|deuterium")


def find_water(ppm: Array, spectrum: ComplexArray, carrier_ppm: float, solvent: str) -> float | None:
    """Its position, or None if the experiment is not one with suppressed water."""
    is_organic = _ORGANIC.search(solvent) and not _AQUEOUS.search(solvent)
    inside = (ppm > _SOUGHT_PPM[0]) & (ppm < _SOUGHT_PPM[1])
    if is_organic or not _CARRIER_PPM[0] <= carrier_ppm <= _CARRIER_PPM[1] or not inside.any():
        return None
    power = np.abs(spectrum[inside] - spectrum[inside].mean()) ** 2
    return float(ppm[inside] @ power / power.sum()) if power.any() else None


def water_tails(ppm: Array, position: float | None) -> Array:
    """Columns that span the tails of any signal inside the window: the powers of 1 / distance."""
    if position is None:
        return np.empty((ppm.size, 0))
    distance = (ppm - position) / HALF_WIDTH_PPM
    inverse = np.divide(1, distance, out=np.zeros(ppm.size), where=np.abs(distance) > 1)
    return np.cumprod(np.tile(inverse[:, None], _TAIL_TERMS), axis=1)
