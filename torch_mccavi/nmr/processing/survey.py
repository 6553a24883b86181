"""Look at a spectrum before its fit: check it, align it, and place the compounds for its pH."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from torch_mccavi.nmr.data import Metabolite, Region, Spectrum
from torch_mccavi.nmr.library import for_spectrum, positions_at, select_metabolites
from torch_mccavi.nmr.library.compounds import DSS_FROM_TSP, REFERENCE_PH
from torch_mccavi.nmr.library.placement import PlacedCompound
from torch_mccavi.nmr.processing import checks
from torch_mccavi.nmr.processing.acidity import Acidity, estimate_ph
from torch_mccavi.nmr.processing.blood import has_edta, unlisted_edta
from torch_mccavi.nmr.processing.checks import Problem
from torch_mccavi.nmr.processing.landmarks import compounds_to_match, standard_name
from torch_mccavi.nmr.processing.metals import HIGHEST_PH, may_be_broad, with_measured_width
from torch_mccavi.nmr.processing.methyls import nearer_standard, stay_with_standard
from torch_mccavi.nmr.processing.offset import (
    GIVEN_PH_SD,
    OWN_PH_SDS,
    STANDARD_SD,
    SURE,
    Offset,
    OffsetPrior,
    PhPrior,
    estimate_offset,
)
from torch_mccavi.nmr.processing.referencing import (
    LARGEST_OFFSET,
    Alignment,
    Singlet,
    align,
    find_singlets,
    on_singlet,
)
from torch_mccavi.nmr.processing.standard import Standard, measure_standard, place_standard
from torch_mccavi.nmr.processing.trace import Trace, make_trace, water_of
from torch_mccavi.nmr.regions import WATER

COMPOUNDS = "compounds"
"""What an axis is aligned on when it has no standard."""

_BUFFERED_WITHOUT_STANDARD = 0.4
"""A standard comes with the buffer, so a sample that lacks one, and is not blood, often has neither."""


@dataclass(frozen=True, eq=False)
class Survey:
    spectrum: Spectrum
    metabolites: tuple[Metabolite, ...]
    aligned_on: str | None = None
    shift: float = 0.0
    """What was added to the axis, in ppm."""
    offset: Offset | None = None
    """The estimate from the compounds, if the axis follows them."""
    acidity: Acidity | None = None
    recognised: bool = False
    """Whether the peaks of known compounds are there beyond doubt."""
    standard: Standard | None = None
    problems: tuple[Problem, ...] = ()
    has_edta: bool = False
    unlisted: tuple[Metabolite, ...] = ()
    """What was recognised in the tube and is not listed, placed like the rest."""
    water: Region = WATER


@dataclass(frozen=True, eq=False)
class _Guess:
    """A first guess at the axis, and the offset that the compounds then show."""

    alignment: Alignment
    trace: Trace
    scale: str
    compounds: tuple[Metabolite, ...]
    standard: Standard | None
    is_anchored: bool
    ph_prior: PhPrior
    offset: Offset


def survey(
    spectrum: Spectrum, metabolites: Sequence[Metabolite], align_on: str = "auto", ph: float | None = None
) -> Survey:
    """`align_on` names the first guess, which the compounds then correct. "none" leaves the axis alone.

    `ph` is the pH in the tube, if it is known.
    """
    align_on = align_on.strip().lower()
    fixed, given = align_on == "none", None if ph is None else Acidity(ph, GIVEN_PH_SD, {})
    # The landmarks' positions are the library's. A table of the user's own may be on another scale.
    built_in = any(isinstance(each, PlacedCompound) and not standard_name(each.name) for each in metabolites)
    singlets = find_singlets(spectrum)
    alignments = _first_guesses(spectrum, singlets, metabolites, align_on)
    guesses = [_assess(each, singlets, metabolites, align_on, built_in, ph) for each, _ in alignments]
    if not (tried := [each for each in guesses if each]) or len(tried) < len(guesses):
        first = alignments[0][0]
        placed = _placed(metabolites, spectrum.mhz, first.standard, given)
        return Survey(first.spectrum, placed, first.standard, first.shift, acidity=given)
    chances = softmax(
        [each.offset.log_evidence + np.log(own) for each, (_, own) in zip(tried, alignments, strict=True)]
    )
    best = tried[int(chances.argmax())]
    guess, trace, scale, standard, offset = best.alignment, best.trace, best.scale, best.standard, best.offset
    known = best.is_anchored or offset.is_clear
    recognised = offset.support > checks.RECOGNISED or (not built_in and checks.is_familiar(spectrum))
    # The axis comes first: on a wrong one water is not where it should be, and may pass for a bad phase.
    problem = (
        checks.check_axis(spectrum, next(iter(singlets), None), metabolites, recognised)
        or checks.check_phase(guess.spectrum, trace)
        or checks.check_field(trace, metabolites, scale, offset.ppm if known else 0.0)
    )
    if problem and problem.flag in (checks.UPSIDE_DOWN, checks.MIRRORED, checks.STRETCHED):
        return Survey(spectrum, _placed(metabolites, spectrum.mhz, None, None), problems=(problem,))

    acidity, methyls_stay = given, False
    if known and built_in:
        listed = sum(not standard_name(each.name) for each in metabolites)
        acidity, rival = estimate_ph(trace, best.compounds, offset, scale, best.ph_prior, listed)
        used = acidity.ph if acidity else REFERENCE_PH
        seen = offset.seen(best.compounds, used)
        methyls_stay = (
            best.is_anchored and scale != "glucose" and stay_with_standard(trace, seen, offset.ppm, used)
        )
        if ph is not None:
            problem = problem or checks.check_given_ph(ph, rival)
        elif checks.is_titrating(metabolites):
            problem = problem or checks.check_ph(trace, seen, offset.ppm, used, rival)
    problems = [problem] if problem else []
    follows = known and not fixed
    correction = -offset.ppm if follows else 0.0
    aligned = replace(guess.spectrum, ppm=guess.spectrum.ppm + correction) if follows else guess.spectrum
    edta = known and built_in and has_edta(trace, scale, offset.ppm)
    wanted = (*metabolites, *(unlisted_edta(metabolites) if edta else ()))
    placed = _placed(
        wanted, spectrum.mhz, scale if follows else guess.standard or _own_scale(spectrum), acidity
    )
    if methyls_stay and follows:
        placed = tuple(nearer_standard(each, offset.ppm) for each in placed)
    if fixed and known and _is_out_of_reach(wanted, placed, best, acidity):
        words = f"Its peaks lie {offset.ppm:+.3f} ppm from their positions, beyond their limits. Use --align."
        problems.append(Problem(checks.AXIS_OFF, words))
    if offset.is_disputed:
        words = f"A few peaks place the axis, and say that {guess.standard} moved {-offset.ppm:+.3f} ppm."
        problems.append(Problem(checks.AXIS_UNCERTAIN, words))
    elif chances.max() < SURE and not offset.is_clear:
        words = f"Of {len(tried)} singlets, the one at {-guess.shift:.3f} ppm is taken for {guess.standard}."
        problems.append(Problem(checks.AXIS_UNCERTAIN, words))
    water = water_of(aligned) if acidity and acidity.ph < HIGHEST_PH else WATER
    if acidity and acidity.ph < HIGHEST_PH and (whole := make_trace(aligned, water=water)):
        placed = tuple(with_measured_width(m, whole) if may_be_broad(m, acidity.ph) else m for m in placed)
    if standard:
        standard = replace(standard, position=standard.position + correction)
        if built_in or not fixed:
            placed = place_standard(placed, standard)
    return Survey(
        aligned,
        placed[: len(metabolites)],
        guess.standard or (COMPOUNDS if follows else None),
        guess.shift + correction,
        offset if follows else None,
        acidity,
        recognised,
        standard,
        tuple(problems),
        edta,
        placed[len(metabolites) :],
        water,
    )


def _first_guesses(
    spectrum: Spectrum, singlets: Sequence[Singlet], metabolites: Sequence[Metabolite], align_on: str
) -> list[tuple[Alignment, float]]:
    """Each with its chance. There are several if several singlets could be the standard."""
    guess = align(spectrum, align_on, singlets)
    if guess.standard is None and align_on != "none":
        guess = align(spectrum, "auto", singlets)
    if guess.standard not in ("TSP", "DSS"):
        return [(guess, 1.0)]
    choice = "dss" if _lists_dss_alone(metabolites) else align_on  # deuterated DSS looks just like TSP
    return [(on_singlet(spectrum, each, choice), each.chance) for each in singlets]


def _lists_dss_alone(metabolites: Sequence[Metabolite]) -> bool:
    return {standard_name(each.name) for each in metabolites} - {None} == {"DSS"}


def _assess(
    guess: Alignment,
    singlets: Sequence[Singlet],
    metabolites: Sequence[Metabolite],
    align_on: str,
    built_in: bool,
    ph: float | None,
) -> _Guess | None:
    if (trace := make_trace(guess.spectrum)) is None:
        return None
    trace = trace.without_satellites()
    scale = guess.standard or ("DSS" if align_on == "dss" or _lists_dss_alone(metabolites) else "TSP")
    compounds = compounds_to_match(metabolites, trace.mhz, scale, landmarks=built_in)
    standard = measure_standard(singlets, guess.shift, trace)
    prior = _prior(guess, standard, align_on == "tsp" or any(standard_name(m.name) for m in metabolites))
    ph_prior = PhPrior(given=ph) if guess.standard or standard else PhPrior(_BUFFERED_WITHOUT_STANDARD, ph)
    offset = estimate_offset(trace, compounds, prior, ph_prior)
    if guess.standard == "TSP" and (rise := _tsp_at(offset.rough_ph)) > 2 * STANDARD_SD:
        prior = replace(prior, anchors=tuple(each - rise for each in prior.anchors))
        offset = estimate_offset(trace, compounds, prior, ph_prior)
    return _Guess(guess, trace, scale, compounds, standard, bool(prior.anchors), ph_prior, offset)


def _tsp_at(ph: float) -> float:
    """TSP is an acid too, and the library's positions count from its anion."""
    return float(positions_at(for_spectrum(select_metabolites("TSP"), mhz=600, standard="TSP")[0], ph).max())


def _own_scale(spectrum: Spectrum) -> str | None:
    """Glucose, for serum whose axis is on that scale as it stands, so that it gets serum's patterns."""
    found = align(spectrum)
    return found.standard if found.standard == "glucose" and abs(found.shift) < 2 * STANDARD_SD else None


def _prior(guess: Alignment, standard: Standard | None, named: bool) -> OffsetPrior:
    if guess.standard is None or (guess.standard != "glucose" and standard and standard.is_bound):
        return OffsetPrior(reach=LARGEST_OFFSET)
    return OffsetPrior((0.0, DSS_FROM_TSP) if guess.standard == "TSP" and not named else (0.0,))


def _placed(
    metabolites: Sequence[Metabolite], mhz: float, scale: str | None, acidity: Acidity | None
) -> tuple[Metabolite, ...]:
    if acidity is None:
        return for_spectrum(metabolites, mhz=mhz, standard=scale)
    usual = (acidity.ph, float(np.sqrt(acidity.sd**2 + np.mean(np.square(OWN_PH_SDS)))))
    own = (acidity.own.get(each.name, usual) for each in metabolites)
    return tuple(
        for_spectrum([each], mhz=mhz, standard=scale, ph=ph, ph_sd=sd)[0]
        for each, (ph, sd) in zip(metabolites, own, strict=True)
    )


def _is_out_of_reach(
    listed: Sequence[Metabolite], placed: Sequence[Metabolite], guess: _Guess, acidity: Acidity | None
) -> bool:
    """Whether most multiplets, at the offset that the compounds show, lie beyond their limits."""
    ph = acidity.ph if acidity else REFERENCE_PH
    beyond = [
        abs(position + guess.offset.ppm - multiplet.position) > multiplet.max_shift
        for each, final in zip(listed, placed, strict=True)
        for position, multiplet in zip(
            positions_at(for_spectrum([each], mhz=guess.trace.mhz, standard=guess.scale)[0], ph).ravel(),
            final.multiplets,
            strict=True,
        )
    ]
    return bool(2 * sum(beyond) > len(beyond))
