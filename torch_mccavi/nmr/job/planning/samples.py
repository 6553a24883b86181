"""Add the study to a plan: the sample sheet, the dilutions, and what its units need."""

from dataclasses import replace
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.job.planning.options import Options
from torch_mccavi.nmr.job.planning.plan import Plan
from torch_mccavi.nmr.study import quotients
from torch_mccavi.nmr.study.dilution import read_dilutions
from torch_mccavi.nmr.study.eretic import NAME, EreticRequest
from torch_mccavi.nmr.study.matching import some_of
from torch_mccavi.nmr.study.pooling import pooling_notes
from torch_mccavi.nmr.study.reference import Reference
from torch_mccavi.nmr.study.sheet import MOST_NAMED, Sample, completed, read_sheet


def with_eretic(plan: Plan, request: EreticRequest) -> Plan:
    if all(source.is_fid for source in plan.sources) and request.ppm is None:
        raise InputError(
            "--reference: Bruker's software adds ERETIC to the processed spectrum, so these FIDs lack it. "
            "If yours is a real signal, give its place and amount, as in ERETIC@12ppm=10mM."
        )
    expected, notes = request.resolve([source.acquisition.eretic for source in plan.sources])
    return replace(
        plan,
        reference=Reference(NAME, expected[0].millimolar, is_eretic=True, ppm=request.ppm),
        eretics={source.name: each for source, each in zip(plan.sources, expected, strict=True)},
        notices=(*plan.notices, *notes),
    )


def with_study(plan: Plan, options: Options) -> Plan:
    if options.normalise == "pqn" and (
        len(plan.sources) < quotients.LEAST_SPECTRA
        or len(plan.metabolites_for(0)) < quotients.LEAST_COMPOUNDS
    ):
        raise InputError(
            f"--normalise pqn compares each spectrum with the others, so it needs at least "
            f"{quotients.LEAST_SPECTRA} spectra and {quotients.LEAST_COMPOUNDS} metabolites"
        )
    notes = list(pooling_notes(plan.sources, correct_gain=options.correct_gain))
    listed: dict[str, Sample] = {}
    if options.samples is not None:
        listed, sheet_notes = read_sheet(Path(options.samples).expanduser(), plan.sources, plan.passed_over)
        notes += sheet_notes
        if unlisted := [each.name for each in plan.sources if each.name not in listed]:
            notes.append(f"Spectra with no row in the sample sheet: {some_of(unlisted, MOST_NAMED)}.")
    samples, own_notes = completed(listed, plan.sources)
    notes += own_notes
    if options.dilution is not None:
        (share,), dilution_notes = read_dilutions([("--dilution", str(options.dilution))])
        notes += dilution_notes
        samples = {name: replace(each, dilution=each.dilution or share) for name, each in samples.items()}
    undiluted = [name for name, sample in samples.items() if sample.dilution is None]
    diluted = len(undiluted) < len(samples)
    if diluted and undiluted:
        notes.append(
            f"The sample sheet gives no dilution for {some_of(undiluted)}, whose undiluted values are left "
            "empty. --dilution gives one to all such spectra."
        )
    study = replace(
        plan.study,
        sheet=None if options.samples is None else Path(options.samples).name,
        correct_gain=options.correct_gain,
        diluted=diluted,
        normalise=options.normalise,
    )
    return replace(plan, samples=samples, study=study, notices=(*plan.notices, *notes))
