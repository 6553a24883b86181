"""What can be wrong with a spectrum as a whole. Each fault has a flag for its rows, and a sentence."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import chain

import numpy as np

from torch_mccavi.nmr.data import Metabolite, Spectrum
from torch_mccavi.nmr.fid.water import REFERENCING_ERROR
from torch_mccavi.nmr.library import positions_at
from torch_mccavi.nmr.processing.acidity import Rival
from torch_mccavi.nmr.processing.landmarks import compounds_to_match, standard_name
from torch_mccavi.nmr.processing.offset import DECISIVE, SEEN, Offset, OffsetPrior, PhPrior, estimate_offset
from torch_mccavi.nmr.processing.phase import is_magnitude, is_upside_down, phase_error
from torch_mccavi.nmr.processing.referencing import Singlet, align, library_spin
from torch_mccavi.nmr.processing.scale import LARGEST_FACTOR, better_field, likely_stretches
from torch_mccavi.nmr.processing.standard import Standard
from torch_mccavi.nmr.processing.trace import MAJOR_SHARE, Trace, make_trace

UPSIDE_DOWN = "upside down"
MAGNITUDE = "magnitude mode"
BADLY_PHASED = "badly phased"
MIRRORED = "mirrored axis"
STRETCHED = "stretched axis"
WRONG_MHZ = "wrong MHz"
AXIS_OFF = "axis off"
AXIS_UNCERTAIN = "axis uncertain"
PH_UNEXPLAINED = "pH unexplained"
BROAD_STANDARD = "broad standard"
LITTLE_EXPLAINED = "little explained"

RECOGNISED = 11.0
"""The support for an offset that chance does not give."""

_WORST_PHASE = 22.0
"""In degrees. The fit's line shape absorbs less than this."""
_SLIGHT_STRETCH = 1.03
"""Up to this factor, some compounds still match on the wrong axis, and the splittings hardly change."""
_LEAST_EXPLAINED = 0.25
_SEVERAL = 4
"""So many titrating compounds that match settle the pH, and so many unexplained peaks call it in question."""
_USUAL_PH, _LEAST_TITRATION = (3.0, 9.0), 0.04
"""A compound titrates if it moves so far, in ppm, over this range."""
_MOST_LISTED = 12
"""A longer list adds time to a check, and little that the landmarks lack."""


@dataclass(frozen=True)
class Problem:
    flag: str
    words: str


def check_phase(spectrum: Spectrum, trace: Trace) -> Problem | None:
    error = phase_error(trace, harmless=_WORST_PHASE)
    # Under a large water peak a magnitude looks out of phase, but a wrong phase would dip below zero.
    if is_magnitude(spectrum, trace) or (error > _WORST_PHASE and spectrum.intensity.min() >= 0):
        return Problem(
            MAGNITUDE, "It is a magnitude spectrum, whose areas are not amounts. Export the real part."
        )
    if is_upside_down(trace):
        return Problem(UPSIDE_DOWN, "Its peaks point down. Turn its phase by 180°.")
    if error > _WORST_PHASE:
        return Problem(BADLY_PHASED, f"It is out of phase by about {round(error, -1):.0f}°. Phase it again.")
    return None


def check_reference(reference: str | None, standard: Standard | None) -> Problem | None:
    """Whether the compound that gives mM is a standard that protein has bound."""
    if not (reference and standard_name(reference) and standard and standard.is_bound):
        return None
    return Problem(
        BROAD_STANDARD,
        f"{reference} is {standard.width_hz:.1f} Hz wide, and other lines {standard.usual_width_hz:.1f} Hz. "
        "If protein binds it, part of it is unseen and every mM is too high.",
    )


def check_given_ph(given: float, rival: Rival | None) -> Problem | None:
    if rival is None or rival.log_odds < DECISIVE:
        return None
    words = f"Its peaks suit a pH of about {rival.ph:.1f}, not the {given:g} that was given."
    return Problem(PH_UNEXPLAINED, f"{words} Give the pH in the tube, or none.")


def check_ph(
    trace: Trace, seen: Sequence[Metabolite], offset: float, ph: float, rival: Rival | None
) -> Problem | None:
    """`seen` are the compounds that match at the pH that is used."""
    titrating = sum(map(_titrates, seen))
    is_close = rival and rival.log_odds > -np.log(SEEN) and abs(rival.ph - ph) > 1
    if rival and is_close and titrating < _SEVERAL:
        words = f"Its peaks suit a pH of about {rival.ph:.1f} nearly as well as {ph:.1f}."
    elif not titrating:
        words = "No pH puts the compounds that titrate on its peaks."
    else:
        return None
    # In a tube of one compound the pH is unknown too, but no peak is left that it could concern.
    # If the tallest is unknown, and little else speaks for another pH, the fault is with the list.
    left = _unexplained_peaks(trace, seen, offset, ph)
    if left.sum() < _SEVERAL or (left[0] and not (seen and is_close)):
        return None
    return Problem(PH_UNEXPLAINED, f"{words} Give it with --ph, or in the sample sheet.")


def is_titrating(listed: Sequence[Metabolite]) -> bool:
    return any(_titrates(each) for each in listed if not standard_name(each.name))


@lru_cache(maxsize=4_096)
def _titrates(metabolite: Metabolite) -> bool:
    return bool(np.ptp(positions_at(metabolite, _USUAL_PH), axis=-1).max(initial=0) > _LEAST_TITRATION)


def _unexplained_peaks(trace: Trace, known: Sequence[Metabolite], offset: float, ph: float) -> np.ndarray:
    """For each peak but the standard's, tallest first, whether it is none of these compounds'."""
    peaks = trace.peaks[trace.sharp[trace.peaks] > MAJOR_SHARE * trace.ceiling]
    ppm = trace.ppm[peaks] - offset
    ppm = ppm[ppm > library_spin("DSS", "H3a")[0].ppm + REFERENCING_ERROR]
    other = np.ones(ppm.size, bool)
    for compound in known:
        for multiplet, position in zip(compound.multiplets, positions_at(compound, ph).ravel(), strict=True):
            reach = max(map(abs, multiplet.offsets_hz), default=0) / trace.mhz + 2 * multiplet.max_shift
            other &= np.abs(ppm - position) > reach
    return other


def check_explained(share: float) -> Problem | None:
    """Only for a spectrum that is not recognised, since a short list explains little of a sound one."""
    if not share < _LEAST_EXPLAINED:  # NaN if the fit does not say
        return None
    return Problem(
        LITTLE_EXPLAINED,
        f"The listed compounds explain {max(share, 0):.0%} of the signal in the regions, and no common "
        "ones are recognised. Check the sample, the axis and the list.",
    )


def is_familiar(spectrum: Spectrum) -> bool:
    """Whether the landmarks alone are recognised in it."""
    found = _match(spectrum, compounds_to_match((), spectrum.mhz, "TSP", landmarks=True))
    return found is not None and found.support > RECOGNISED


def check_axis(
    spectrum: Spectrum, singlet: Singlet | None, listed: Sequence[Metabolite], recognised: bool
) -> Problem | None:
    """Whether the compounds match much better on a mirrored or stretched axis than on the one given."""
    compounds = _for_checks(listed, spectrum.mhz, "TSP")
    given = cache(lambda: _match(spectrum, compounds))
    mirrored = () if recognised else _mirrored(spectrum, singlet)
    centred = replace(spectrum, ppm=spectrum.ppm - singlet.position) if singlet else spectrum
    for rival, problem in chain(mirrored, _shrunk(centred, compounds, recognised)):
        found = _match(rival, compounds)
        if found and found.support > RECOGNISED:
            own = given()
            if own is None or found.log_evidence > own.log_evidence + DECISIVE:
                return problem
    return None


def check_field(trace: Trace, listed: Sequence[Metabolite], scale: str, offset: float) -> Problem | None:
    """Whether the splittings are those of another frequency. The peaks lie `offset` above that `scale`."""
    if (mhz := better_field(trace, _for_checks(listed, trace.mhz, scale), offset)) is None:
        return None
    words = f"Its splittings suit about {round(mhz, -1):.0f} MHz, not {trace.mhz:.0f}. Check --mhz."
    return Problem(WRONG_MHZ, words)


def _for_checks(listed: Sequence[Metabolite], mhz: float, scale: str) -> tuple[Metabolite, ...]:
    return compounds_to_match(listed if len(listed) <= _MOST_LISTED else (), mhz, scale, landmarks=True)


def _mirrored(spectrum: Spectrum, singlet: Singlet | None) -> Iterator[tuple[Spectrum, Problem]]:
    ppm = spectrum.ppm
    mirrored = replace(spectrum, ppm=ppm[0] + ppm[-1] - ppm[::-1], intensity=spectrum.intensity[::-1])
    if not singlet or align(mirrored).standard:
        yield mirrored, Problem(MIRRORED, "Its intensities run the opposite way to its ppm axis.")


def _shrunk(
    spectrum: Spectrum, compounds: Sequence[Metabolite], recognised: bool
) -> Iterator[tuple[Spectrum, Problem]]:
    # On a stretched axis, water is not in its usual place.
    if (trace := make_trace(spectrum, water=None)) is None:
        return
    for factor in likely_stretches(trace, compounds, _SLIGHT_STRETCH if recognised else LARGEST_FACTOR):
        slight = max(factor, 1 / factor) < _SLIGHT_STRETCH
        words = f"Its peaks lie at {factor:.3f} times their ppm. Check the MHz that made the axis."
        # An axis made from Hz with a wrong frequency has the splittings that suit that frequency.
        for mhz in (spectrum.mhz, spectrum.mhz * factor)[: 1 if slight else 2]:
            yield replace(spectrum, ppm=spectrum.ppm / factor, mhz=mhz), Problem(STRETCHED, words)


def _match(spectrum: Spectrum, compounds: Sequence[Metabolite]) -> Offset | None:
    if (trace := make_trace(align(spectrum).spectrum)) is None:
        return None
    return estimate_offset(trace, compounds, OffsetPrior(), PhPrior())
