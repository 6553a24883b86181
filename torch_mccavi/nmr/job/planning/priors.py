"""Add --cohort or --prior to a plan, refusing early what cannot work."""

from dataclasses import replace
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.job.planning.options import Options
from torch_mccavi.nmr.job.planning.plan import Plan
from torch_mccavi.nmr.study.matching import some_of

_SUGGEST_COHORT_FROM = 10


def with_cohort(plan: Plan, options: Options) -> Plan:
    """A resumed run's plan holds its stored prior already."""
    if options.prior is not None:
        return _with_prior(plan, Path(options.prior).expanduser())
    if plan.prior is not None:
        return plan
    if options.cohort or options.relearn:
        _check_cohort(plan)
        return replace(plan, cohort=True, learns_from_review=options.relearn)
    if options.panel and len(plan.sources) >= _SUGGEST_COHORT_FROM:
        notice = (
            "Each spectrum is fitted alone. If they are of one kind of sample and from one field, --cohort "
            "learns from all of them where the peaks lie, and assigns more of them rightly."
        )
        return replace(plan, notices=(*plan.notices, notice))
    return plan


def _check_cohort(plan: Plan) -> None:
    from torch_mccavi.nmr.cohort.learning import LEAST_SPECTRA  # brings in torch
    from torch_mccavi.nmr.cohort.prior import is_same_field

    if len(plan.sources) < LEAST_SPECTRA:
        raise InputError(
            f"--cohort needs {LEAST_SPECTRA} or more spectra to learn from, and has {len(plan.sources)}. "
            "Fit them without it, or with --prior from a larger study."
        )
    # Learning sees only a subset, so it could miss the one spectrum from another field.
    fields = sorted((each.acquisition.mhz, each.name) for each in plan.sources if each.acquisition.mhz)
    if fields and not is_same_field(fields[0][0], fields[-1][0]):
        found = " and ".join(f"{name} is at {mhz:.0f} MHz" for mhz, name in (fields[0], fields[-1]))
        raise InputError(f"--cohort needs spectra from one field, but {found}. Fit each field by itself.")


def _with_prior(plan: Plan, path: Path) -> Plan:
    from torch_mccavi.nmr.cohort.prior import CohortPrior, is_same_field

    prior = CohortPrior.load(path)
    fields = [each.acquisition.mhz for each in plan.sources]
    if all(mhz and not is_same_field(mhz, prior.mhz) for mhz in fields):
        raise InputError(
            f"{path}: was learned at {prior.mhz:.0f} MHz, and these spectra are at {fields[0]:.0f} MHz. "
            "Patterns differ between fields, so learn a prior for each."
        )
    names = {each.key[0] for each in prior.multiplets}
    unknown = [each.name for each in plan.metabolites_for(0) if each.name not in names]
    if len(unknown) == len(plan.metabolites_for(0)):
        known = some_of(sorted(names))
        raise InputError(f"{path}: knows none of these metabolites. Its names are {known or 'none'}.")
    if plan.prior is None or plan.prior.to_json() != prior.to_json():
        plan = replace(plan, prior=prior, prior_file=None, cohort=False)
    notices = [f"The prior has learned nothing of {some_of(unknown)}."] if unknown else []
    return replace(plan, notices=(*plan.notices, *notices))
