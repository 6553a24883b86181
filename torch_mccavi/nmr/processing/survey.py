"""Look at a spectrum before its fit: check it, align it, and place the compounds for its field."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch_mccavi.nmr.data import Metabolite, Spectrum
from torch_mccavi.nmr.library import for_spectrum
from torch_mccavi.nmr.library.placement import PlacedCompound
from torch_mccavi.nmr.processing import checks
from torch_mccavi.nmr.processing.checks import Problem
from torch_mccavi.nmr.processing.landmarks import standard_name, witnesses
from torch_mccavi.nmr.processing.offset import (
    AFTER_STANDARD,
    WITHOUT_STANDARD,
    Acidity,
    Offset,
    estimate_offset,
)
from torch_mccavi.nmr.processing.referencing import Alignment, align
from torch_mccavi.nmr.processing.standard import Standard, measure_standard
from torch_mccavi.nmr.processing.trace import make_trace


@dataclass(frozen=True, eq=False)
class Survey:
    spectrum: Spectrum
    metabolites: tuple[Metabolite, ...]
    aligned_on: str | None = None
    shift: float = 0.0
    """What was added to the axis, in ppm."""
    offset: Offset | None = None
    """What the compounds said, if the axis follows them."""
    acidity: Acidity | None = None
    recognised: bool = False
    """Whether the peaks of known compounds are there beyond doubt."""
    standard: Standard | None = None
    problems: tuple[Problem, ...] = ()


def survey(spectrum: Spectrum, metabolites: Sequence[Metabolite], align_on: str = "auto") -> Survey:
    """`align_on` names the standard. "none" leaves the axis alone."""
    guess = _first_guess(spectrum, metabolites, align_on)
    if (trace := make_trace(guess.spectrum)) is None:
        placed = for_spectrum(metabolites, mhz=spectrum.mhz, standard=guess.standard)
        return Survey(guess.spectrum, placed, guess.standard, guess.shift)
    scale = guess.standard or "TSP"
    # The landmarks' positions are the library's. A table of the user's own may be on another scale.
    built_in = any(isinstance(each, PlacedCompound) and not standard_name(each.name) for each in metabolites)
    compounds = witnesses(metabolites, spectrum.mhz, scale, landmarks=built_in)
    standard = measure_standard(guess.spectrum, trace)
    trusted = guess.standard == "glucose" or (guess.standard and not (standard and standard.is_bound))
    offset = estimate_offset(trace, compounds, AFTER_STANDARD if trusted else WITHOUT_STANDARD)
    recognised = offset.support > checks.RECOGNISED or (not built_in and checks.is_familiar(spectrum))
    # The axis comes first: on a wrong one water is not where it should be, and may pass for a bad phase.
    problem = (
        checks.check_axis(spectrum, metabolites, recognised)
        or checks.check_phase(guess.spectrum, trace)
        or checks.check_field(trace, metabolites, scale, offset.ppm if trusted or offset.is_clear else 0.0)
    )
    if problem and problem.flag in (checks.UPSIDE_DOWN, checks.MIRRORED, checks.STRETCHED):
        return Survey(
            spectrum, for_spectrum(metabolites, mhz=spectrum.mhz, standard=None), problems=(problem,)
        )

    problems = [problem] if problem else []
    placed = for_spectrum(metabolites, mhz=spectrum.mhz, standard=guess.standard)
    return Survey(
        guess.spectrum, placed, guess.standard, guess.shift, None, None, recognised, standard, tuple(problems)
    )


def _first_guess(spectrum: Spectrum, metabolites: Sequence[Metabolite], align_on: str) -> Alignment:
    guess = align(spectrum, align_on)
    if guess.standard is None and align_on.strip().lower() != "none":
        guess = align(spectrum)
    if guess.standard == "TSP" and {standard_name(each.name) for each in metabolites} - {None} == {"DSS"}:
        return replace(guess, standard="DSS")  # deuterated DSS looks just like TSP
    return guess
