"""What the user should hear once the spectra are fitted."""

from collections.abc import Iterator
from itertools import zip_longest

from torch_mccavi.nmr.job.output.manifest import CELL_VERDICTS, METABOANALYST
from torch_mccavi.nmr.job.output.study import Study
from torch_mccavi.nmr.processing.blood import EDTA
from torch_mccavi.nmr.processing.survey import COMPOUNDS
from torch_mccavi.nmr.study import metaboanalyst, quotients
from torch_mccavi.nmr.study.matching import some_of

_SOUGHT = {"auto": "TSP, DSS or glucose", "glucose": "glucose"}


def closing_notices(study: Study) -> Iterator[str]:
    yield from _of_whole_spectra(study)
    yield from _of_units(study)
    if study.manifest.study.sheet is not None:
        yield from _of_the_study(study)


def _of_whole_spectra(study: Study) -> Iterator[str]:
    align = study.manifest.settings.align
    fallbacks: dict[str | None, list[str]] = {}
    troubled: dict[str, dict[str, str]] = {}
    for status, facts in zip(study.fitted.values(), study.overview.facts, strict=True):
        used = (status.aligned_on or "").lower()
        if used != align and (used in ("", COMPOUNDS) or align != "auto") and (used or not facts.problems):
            fallbacks.setdefault(status.aligned_on, []).append(status.name)
        for flag, sentence in zip_longest(facts.problems, facts.diagnosis, fillvalue=""):
            troubled.setdefault(flag, {})[status.name] = sentence
    for on, names in fallbacks.items() if align != "none" else ():
        done = f"aligned on {'the compounds' if on == COMPOUNDS else on}" if on else "used as it stands"
        reason = f"there is no clear {_SOUGHT.get(align, align.upper())} peak"
        if (align, on) == ("tsp", "DSS"):
            reason = "DSS is listed, and TSP is not"
        yield f"The ppm axis is {done} in {some_of(names)}: {reason}."
    pairs = zip(study.fitted.values(), study.overview.facts, strict=True)
    if with_edta := [status.name for status, facts in pairs if facts.anticoagulant]:
        hint = "" if EDTA in study.metabolites else " List EDTA, Ca-EDTA and Mg-EDTA to have their amounts."
        yield f"There is EDTA in {some_of(with_edta)}. Its peaks are fitted too.{hint}"
    for flag, sentences in troubled.items():
        name, sentence = next(iter(sentences.items()))
        example = f"In {name}: " if len(sentences) > 1 else ""
        yield f'Every value of {some_of([*sentences])} is flagged "{flag}". {example}{sentence}'


def _of_units(study: Study) -> Iterator[str]:
    settings, reference = study.manifest.study, study.manifest.settings.reference
    explanations = {
        "gain not recorded": "The corrected areas are left empty in {}: gain or scans are not recorded.",
        "creatinine not detected": f"Normalised values are left empty in {{}}: {settings.creatinine} is not "
        "detected.",
        "too few compounds for a quotient": "Normalised values are left empty in {}: fewer than "
        f"{quotients.LEAST_COMPOUNDS} of the study's usual compounds are detected.",
        "reference not detected": "mM is left empty in {}: the reference, "
        f"{reference.name if reference else ''}, is not detected.",
        "reference rejected": "mM is left empty in {}: the review has rejected the reference.",
        "creatinine rejected": "Normalised values are left empty in {}: the review has rejected creatinine.",
    }
    lacking: dict[str, list[str]] = {}
    for status, flags in zip(study.fitted.values(), study.overview.unit_flags, strict=True):
        for flag in flags & explanations.keys():
            lacking.setdefault(flag, []).append(status.name)
    for flag, names in sorted(lacking.items()):
        yield explanations[flag].replace("{}", some_of(names), 1)


def _of_the_study(study: Study) -> Iterator[str]:
    overview, statuses = study.overview, study.fitted.values()
    reasons = zip(statuses, overview.outliers, strict=True)
    if outlying := [f"{status.name} ({', '.join(own)})" for status, own in reasons if own]:
        yield f"These spectra stand apart from the others: {some_of(outlying)}. They stay in every table."
    if note := metaboanalyst.group_note(metaboanalyst.group_labels([each.sample for each in statuses])):
        yield note
    if troubled := [
        status.name for status, own in zip(statuses, overview.facts, strict=True) if own.problems
    ]:
        yield f"{METABOANALYST} holds spectra that are flagged as a whole: {some_of(troubled)}."
    if flagged := sum(
        bool(flags[index]) for flags in overview.flags for index in study.varying if index in study.kept
    ):
        yield f"{METABOANALYST} cannot show the flags of {flagged:,} of its values. {CELL_VERDICTS} has them."
