"""Add the study to a plan: the sample sheet, the dilutions, and what its units need."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.calibration.factors import Method, read_calibration
from torch_mccavi.nmr.job.planning.options import Options
from torch_mccavi.nmr.job.planning.plan import Plan
from torch_mccavi.nmr.library import same_metabolite
from torch_mccavi.nmr.study import quotients
from torch_mccavi.nmr.study.carrying import carry_eretic
from torch_mccavi.nmr.study.dilution import read_dilutions
from torch_mccavi.nmr.study.eretic import NAME, EreticRequest
from torch_mccavi.nmr.study.matching import some_of
from torch_mccavi.nmr.study.pooling import pooling_notes
from torch_mccavi.nmr.study.reference import Reference
from torch_mccavi.nmr.study.sheet import MOST_NAMED, Sample, completed, read_sheet


def with_eretic(plan: Plan, request: EreticRequest) -> Plan:
    carried, carry_notes = carry_eretic(plan.sources, plan.passed_over, request.ppm)
    if all(source.is_fid for source in plan.sources) and request.ppm is None and not carried:
        raise InputError(
            "--reference: Bruker's software adds ERETIC to the processed spectrum, so these FIDs lack it. "
            "If yours is a real signal, give its place and amount, as in ERETIC@12ppm=10mM."
        )
    holders = [carried[each.name][0] if each.name in carried else each for each in plan.sources]
    expected, notes = request.resolve([each.acquisition.eretic for each in holders])
    return replace(
        plan,
        reference=Reference(NAME, expected[0].millimolar, is_eretic=True, ppm=request.ppm),
        eretics={source.name: each for source, each in zip(plan.sources, expected, strict=True)},
        carried={name: own for name, (_, own) in carried.items()},
        notices=(*plan.notices, *notes, *carry_notes),
    )


def with_calibration(plan: Plan, path: Path) -> Plan:
    calibration = read_calibration(path)
    wanted, listed = calibration.reference, [each.name for each in plan.metabolites_for(0)]
    if wanted and not (plan.reference and same_metabolite(wanted, plan.reference.name)):
        raise InputError(f"{path}: its factors are against {wanted}, so give --reference {wanted}=AMOUNT too")
    names = [
        next((n for n in listed if same_metabolite(n, each.metabolite)), None) for each in calibration.factors
    ]
    if not any(names):
        known = some_of([each.metabolite for each in calibration.factors])
        raise InputError(f"{path}: has a factor for none of these metabolites. It has {known}.")
    calibration = replace(
        calibration.renamed(names), reference=plan.reference.name if wanted and plan.reference else None
    )
    unlike, methods = defaultdict(list), [Method.of(each.acquisition) for each in plan.sources]
    for source, method in zip(plan.sources, methods, strict=True):
        if differences := "; ".join(calibration.method.differences(method)):
            unlike[differences].append(source.name)
    notes = [
        f"The calibration may not hold for {some_of(own)}, where {differences}."
        for differences, own in list(unlike.items())[:MOST_NAMED]
    ]
    if not all(each.delays for each in (calibration.method, *methods)):
        notes.append(
            "The files do not record the delays. The calibration holds only if they were the standards'."
        )
    if lacking := [name for name in listed if name not in (*names, calibration.reference)]:
        notes.append(
            f'The calibration has no factor for {some_of(lacking)}: their values are "not calibrated".'
        )
    return replace(plan, study=replace(plan.study, calibration=calibration), notices=(*plan.notices, *notes))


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
    if options.ph is not None:
        samples = {name: replace(each, ph=each.ph or options.ph) for name, each in samples.items()}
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
