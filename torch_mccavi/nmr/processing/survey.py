"""Look at a spectrum before its fit: check it, align it, and place the compounds for its pH."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torch_mccavi.nmr.data import Metabolite, Spectrum
from torch_mccavi.nmr.library import for_spectrum, positions_at
from torch_mccavi.nmr.library.placement import PlacedCompound
from torch_mccavi.nmr.processing import checks
from torch_mccavi.nmr.processing.checks import Problem
from torch_mccavi.nmr.processing.evidence import LIMIT_SDS
from torch_mccavi.nmr.processing.landmarks import standard_name, witnesses
from torch_mccavi.nmr.processing.offset import (
    AFTER_STANDARD,
    AFTER_TSP_OR_DSS,
    LISTED_PH,
    WITHOUT_STANDARD,
    Acidity,
    Offset,
    OffsetPrior,
    estimate_offset,
    estimate_ph,
)
from torch_mccavi.nmr.processing.referencing import Alignment, align
from torch_mccavi.nmr.processing.standard import Standard, measure_standard, place_standard
from torch_mccavi.nmr.processing.trace import make_trace

COMPOUNDS = "compounds"
"""What an axis is aligned on when it has no standard."""

_ON_SCALE_PPM = 0.003
"""Well inside the tightest shift limits."""
_OWN_PH_SD = 0.1
"""How far from the sample's pH a compound lies whose own peaks were not sought."""
_WIDEST_PH_SD = 0.17
"""Limits span at most one unit of pH, as they do for a buffered sample. Wider ones catch other peaks."""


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
    """`align_on` names the first guess, which the compounds then correct. "none" leaves the axis alone."""
    align_on = align_on.strip().lower()
    guess, fixed = _first_guess(spectrum, metabolites, align_on), align_on == "none"
    if (trace := make_trace(guess.spectrum)) is None:
        placed = _placed(metabolites, spectrum.mhz, guess.standard, None)
        return Survey(guess.spectrum, placed, guess.standard, guess.shift)
    scale = guess.standard or "TSP"
    # The landmarks' positions are the library's. A table of the user's own may be on another scale.
    built_in = any(isinstance(each, PlacedCompound) and not standard_name(each.name) for each in metabolites)
    compounds = witnesses(metabolites, spectrum.mhz, scale, landmarks=built_in)
    standard = measure_standard(guess.spectrum, trace)
    named = align_on == "tsp" or any(standard_name(each.name) for each in metabolites)
    prior = _prior(guess, standard, named)
    offset = estimate_offset(trace, compounds, prior)
    known = bool(prior.anchors) or offset.is_clear
    recognised = offset.support > checks.RECOGNISED or (not built_in and checks.is_familiar(spectrum))
    # The axis comes first: on a wrong one water is not where it should be, and may pass for a bad phase.
    problem = (
        checks.check_axis(spectrum, metabolites, recognised)
        or checks.check_phase(guess.spectrum, trace)
        or checks.check_field(trace, metabolites, scale, offset.ppm if known else 0.0)
    )
    if problem and problem.flag in (checks.UPSIDE_DOWN, checks.MIRRORED, checks.STRETCHED):
        return Survey(spectrum, _placed(metabolites, spectrum.mhz, None, None), problems=(problem,))

    problems = [problem] if problem else []
    acidity = estimate_ph(trace, compounds, offset, scale) if known and built_in else None
    follows = known and not fixed
    correction = -offset.ppm if follows else 0.0
    aligned = replace(guess.spectrum, ppm=guess.spectrum.ppm + correction) if follows else guess.spectrum
    placed = _placed(
        metabolites, spectrum.mhz, scale if follows else guess.standard or _own_scale(spectrum), acidity
    )
    if fixed and known and _is_out_of_reach(metabolites, placed, spectrum.mhz, offset.ppm, acidity):
        words = f"Its peaks lie {offset.ppm:+.3f} ppm from their positions, beyond their limits. Use --align."
        problems.append(Problem(checks.AXIS_OFF, words))
    if offset.is_disputed:
        words = f"A few peaks place the axis, and say that {guess.standard} moved {-offset.ppm:+.3f} ppm."
        problems.append(Problem(checks.AXIS_UNCERTAIN, words))
    if standard:
        standard = replace(standard, position=standard.position + correction)
        if built_in or not fixed:
            placed = place_standard(placed, standard)
    return Survey(
        aligned,
        placed,
        guess.standard or (COMPOUNDS if follows else None),
        guess.shift + correction,
        offset if follows else None,
        acidity,
        recognised,
        standard,
        tuple(problems),
    )


def _first_guess(spectrum: Spectrum, metabolites: Sequence[Metabolite], align_on: str) -> Alignment:
    guess = align(spectrum, align_on)
    if guess.standard is None and align_on != "none":
        guess = align(spectrum)
    if guess.standard == "TSP" and {standard_name(each.name) for each in metabolites} - {None} == {"DSS"}:
        return replace(guess, standard="DSS")  # deuterated DSS looks just like TSP
    return guess


def _own_scale(spectrum: Spectrum) -> str | None:
    """Glucose, for serum whose axis is on that scale as it stands, so that it gets serum's patterns."""
    found = align(spectrum)
    return found.standard if found.standard == "glucose" and abs(found.shift) < _ON_SCALE_PPM else None


def _prior(guess: Alignment, standard: Standard | None, named: bool) -> OffsetPrior:
    if guess.standard is None or (guess.standard != "glucose" and standard and standard.is_bound):
        return WITHOUT_STANDARD
    return AFTER_TSP_OR_DSS if guess.standard == "TSP" and not named else AFTER_STANDARD


def _placed(
    metabolites: Sequence[Metabolite], mhz: float, scale: str | None, acidity: Acidity | None
) -> tuple[Metabolite, ...]:
    if acidity is None:
        return for_spectrum(metabolites, mhz=mhz, standard=scale)
    usual = (acidity.ph, float(np.hypot(acidity.sd, _OWN_PH_SD)))
    return tuple(_at_ph(each, mhz, scale, *acidity.own.get(each.name, usual)) for each in metabolites)


def _at_ph(metabolite: Metabolite, mhz: float, scale: str | None, ph: float, sd: float) -> Metabolite:
    """The errors of the pH and of the library are independent, so their limits add in quadrature."""
    if not isinstance(metabolite, PlacedCompound):
        return metabolite
    (placed,) = for_spectrum([metabolite], mhz=mhz, standard=scale, ph=ph)
    reach = LIMIT_SDS * min(sd, _WIDEST_PH_SD)
    curves = positions_at(placed, [ph, ph - reach, ph + reach])
    doubts = np.abs(curves - curves[:, :1]).max(axis=1)
    multiplets = tuple(
        replace(each, max_shift=round(float(np.hypot(each.max_shift, doubt)), 5))
        for each, doubt in zip(placed.multiplets, doubts, strict=True)
    )
    return replace(placed, multiplets=multiplets)


def _is_out_of_reach(
    listed: Sequence[Metabolite],
    placed: Sequence[Metabolite],
    mhz: float,
    offset: float,
    acidity: Acidity | None,
) -> bool:
    """Whether most multiplets, at this offset from the TSP scale, lie beyond their limits."""
    ph = acidity.ph if acidity else LISTED_PH
    beyond = [
        abs(position + offset - multiplet.position) > multiplet.max_shift
        for each, final in zip(listed, placed, strict=True)
        for position, multiplet in zip(
            positions_at(for_spectrum([each], mhz=mhz, standard="TSP")[0], ph).ravel(),
            final.multiplets,
            strict=True,
        )
    ]
    return bool(2 * sum(beyond) > len(beyond))
