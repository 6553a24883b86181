"""An ERETIC signal as the reference.

It is electronic, or drawn in by the instrument's software, so it lacks the shape of the sample's lines and
does not move with them. It stands alone, too. So it is integrated on the axis as recorded, and not fitted.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Spectrum
from torch_mccavi.nmr.io import Eretic
from torch_mccavi.nmr.results import Concentration
from torch_mccavi.nmr.study.reference import Reference

NAME = "ERETIC"
USUAL_PPM = (12.0, 15.0)
"""Where Bruker's IVDr methods put it, for urine and for plasma."""

_REQUEST = re.compile(r"(?i)\s*eretic\s*(?:@\s*([+-]?\d{1,2}(?:[.,]\d+)?)\s*(?:ppm)?\s*)?(=.*)?")
# Re-referencing a spectrum moves the signal by up to about this much.
_SEARCH_PPM = 0.15
_LEAST_SIGNAL_TO_NOISE = 20
# In line widths. In the wings a line falls as 1/x², which separates it from the baseline.
_CORE_WIDTHS, _WING_WIDTHS = 8, 48
_LEAST_WING_POINTS = 8
# A relative sd above this is too large for noise, and means other peaks in the wings.
_DOUBTFUL_SD = 0.02


@dataclass(frozen=True)
class EreticRequest:
    """What the user said of the signal. None leaves it to the instrument's files."""

    ppm: float | None
    millimolar: float | None

    @classmethod
    def parse(cls, text: str) -> "EreticRequest | None":
        """Read ERETIC[@PPM][=AMOUNT]. None if the text is of another reference."""
        if not (match := _REQUEST.fullmatch(text)):
            return None
        ppm = float(match[1].replace(",", ".")) if match[1] else None
        return cls(ppm, Reference.parse(text).millimolar if match[2] else None)

    def resolve(self, recorded: Sequence[Eretic | None]) -> tuple[list["ExpectedEretic"], list[str]]:
        """What to look for in each spectrum, given what its files record, and notes on what was assumed."""
        known = [each for each in recorded if each]
        amounts = sorted({each.millimolar for each in known})
        listed = " and ".join(f"{amount:g}" for amount in amounts)
        notes = []
        if self.millimolar is not None:
            if set(amounts) - {self.millimolar}:
                notes.append(
                    f"ERETIC is taken as {self.millimolar:g} mM, as given, "
                    f"though QuantFactorSample.xml says {listed} mM."
                )
        elif lacking := len(recorded) - len(known):
            if len(amounts) != 1:
                others = f", and the others' say {listed} mM" if amounts else ""
                raise InputError(
                    f"--reference: {lacking:,} of {len(recorded):,} spectra have no QuantFactorSample.xml "
                    f"that describes an ERETIC signal in them{others}. Give its mM of protons, as in "
                    "ERETIC=10mM or ERETIC@12ppm=10mM."
                )
            notes.append(
                f"{lacking:,} of {len(recorded):,} spectra have no QuantFactorSample.xml. "
                f"Their ERETIC signal is taken as {listed} mM, like the others'."
            )
        usual = tuple(sorted({each.position for each in known})) or USUAL_PPM
        expected = [
            ExpectedEretic(
                (self.ppm,) if self.ppm is not None else (own.position,) if own else usual,
                self.millimolar or (own.millimolar if own else amounts[0]),
            )
            for own in recorded
        ]
        return expected, notes


@dataclass(frozen=True, slots=True)
class ExpectedEretic:
    positions: tuple[float, ...]
    """In ppm. The signal is the tallest peak near any of them."""
    millimolar: float


def measure_eretic(spectrum: Spectrum, positions: Sequence[float]) -> Concentration | None:
    """The signal's area, or None if there is no clear peak with room for its wings."""
    ppm, intensity = spectrum.ppm, spectrum.intensity
    near = np.flatnonzero(np.abs(ppm[:, None] - np.array(positions)).min(axis=1) <= _SEARCH_PPM)
    if near.size < 2 * _LEAST_WING_POINTS:
        return None
    top = int(near[intensity[near].argmax()])
    level = float(np.median(intensity[near]))
    height = intensity[top] - level
    if not height > _LEAST_SIGNAL_TO_NOISE * 1.4826 * np.median(np.abs(intensity[near] - level)):
        return None
    below_half = np.flatnonzero(intensity < level + height / 2)
    after = int(below_half.searchsorted(top))
    if not 0 < after < below_half.size:
        return None
    width = ppm[below_half[after]] - ppm[below_half[after - 1] + 1]
    measured = _integral((ppm - ppm[top]) / width, intensity)
    if measured is None:
        return None
    area, sd = (float(width * value) for value in measured)
    flags = ("overlapped",) if sd > _DOUBTFUL_SD * area else ()
    return Concentration(NAME, area, sd, area - 1.96 * sd, area + 1.96 * sd, True, flags)


def _integral(offset: Array, intensity: Array) -> tuple[float, float] | None:
    """The area of the line at 0 and its sd, with `offset` in line widths."""
    core = np.abs(offset) <= _CORE_WIDTHS
    wings = ~core & (np.abs(offset) <= _WING_WIDTHS)
    outer, inner = offset[wings], offset[core]
    if min((outer < 0).sum(), (outer > 0).sum()) < _LEAST_WING_POINTS:
        return None
    design = np.column_stack([np.ones_like(outer), outer, outer**-2])
    solver = np.linalg.pinv(design)
    baseline_and_tail = solver @ intensity[wings]
    low, high = inner[[0, -1]]
    # Take the baseline from under the core, and add the two tails beyond it.
    correction = np.array([low - high, (low**2 - high**2) / 2, 1 / high - 1 / low])
    area = np.trapezoid(intensity[core], inner) + correction @ baseline_and_tail
    noise = np.std(intensity[wings] - design @ baseline_and_tail, ddof=design.shape[1])
    weights = math.hypot(np.linalg.norm(np.diff(inner)), np.linalg.norm(correction @ solver))
    return float(area), float(noise * weights)
