"""A FID, the choices in processing it, and the record of what was done."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.errors import InputError

ComplexArray = NDArray[np.complex128]

_MOST_BROADENING_HZ = 100
_MOST_ZERO_FILLING = 8


@dataclass(frozen=True, eq=False)
class Fid:
    signal: ComplexArray
    """A signal above the carrier in ppm turns anticlockwise."""
    width_hz: float
    """The spectral width: complex points a second."""
    mhz: float
    carrier_ppm: float | None
    """None if the file does not say."""
    group_delay: float | None
    """Points by which the digital filter delays the signal. None if the file does not say."""
    solvent: str = ""
    missed_points: int = 0
    """Points that passed before the first was recorded, which the file asks to have predicted."""


@dataclass(frozen=True, kw_only=True)
class FidSettings:
    """How FIDs are processed, and the keys of a config's `[fid]` table.

    Raises:
        InputError: If a value is out of range.
    """

    line_broadening: float = 0.3
    """Exponential, in Hz, from 0 to 100."""
    zero_filling: int = 2
    """The spectrum has at least this many times the FID's complex points, from 1 to 8."""
    remove_water: bool = True
    """Subtract the water's tails, and cut out its peak. Phasing allows for it either way."""
    correct_baseline: bool = True
    """Subtract a stiff curve through the gaps between the peaks."""
    phase: tuple[float, float] | None = None
    """Degrees to take out at the centre, and their growth across the width toward higher ppm.

    These are not TopSpin's PHC0 and PHC1. None finds them.
    """
    mirror: bool = field(default=False, repr=False)  # stored runs hash the repr, and the signal shows this
    """Take the FID to turn the other way than its format says, which mirrors it about the carrier."""

    def __post_init__(self) -> None:
        if not 0 <= self.line_broadening <= _MOST_BROADENING_HZ:
            raise InputError(
                f"the line broadening must be 0 to {_MOST_BROADENING_HZ} Hz, but is {self.line_broadening:g}"
            )
        if not 1 <= self.zero_filling <= _MOST_ZERO_FILLING:
            raise InputError(
                f"the zero filling must be 1 to {_MOST_ZERO_FILLING} times, but is {self.zero_filling}"
            )
        if self.phase is not None and not (len(self.phase) == 2 and all(map(math.isfinite, self.phase))):
            raise InputError(f"the phase must be two finite angles in degrees, but is {self.phase}")


@dataclass(frozen=True)
class FidProcessing:
    """What was done to a FID."""

    steps: tuple[str, ...]
    """A phrase for each step, in order. They leave out the angles, so like FIDs have the same steps."""
    zero_order: float
    """Degrees of phase taken out at the centre of the spectrum."""
    first_order: float
    """Degrees by which that grows across the spectral width, toward higher ppm."""
    doubt: str = ""
    """Why the phasing may be wrong. Empty if there is no reason to think so."""

    @property
    def doubtful(self) -> bool:
        return bool(self.doubt)
