"""Turn an input and its options into a plan."""

import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Metabolite
from torch_mccavi.nmr.io import (
    InputWarning,
    SpectraLike,
    SpectrumSource,
    is_batman_folder,
    open_spectra,
    read_batman_folder,
    read_name_list,
)
from torch_mccavi.nmr.io.files.folders import find_entry
from torch_mccavi.nmr.job.planning.decisions import Decision, additions, applicable, renamed
from torch_mccavi.nmr.job.planning.options import Options
from torch_mccavi.nmr.job.planning.plan import Plan
from torch_mccavi.nmr.job.planning.positions import with_positions
from torch_mccavi.nmr.job.planning.priors import with_cohort
from torch_mccavi.nmr.job.planning.samples import with_calibration, with_eretic, with_study
from torch_mccavi.nmr.library import same_metabolite, select_metabolites, split_names
from torch_mccavi.nmr.library.selection import check_panel
from torch_mccavi.nmr.processing.blood import unlisted_edta
from torch_mccavi.nmr.processing.survey import survey
from torch_mccavi.nmr.regions import is_visible, parse_regions
from torch_mccavi.nmr.study.eretic import EreticRequest
from torch_mccavi.nmr.study.pooling import with_pulse_program
from torch_mccavi.nmr.study.reference import Reference

_EVERYWHERE = ((-1_000.0, 1_000.0),)


def make_plan(
    source: SpectraLike,
    options: Options,
    templates: Sequence[Metabolite] = (),
    follow: Callable[[Plan], Plan] = lambda plan: plan,
    decisions: Sequence[Decision] = (),
) -> Plan:
    """`templates` are metabolites built in Python, which stand in for names, panels and libraries.

    `follow` adds what a resumed run has stored, which the options' positions and prior then build on.
    """
    if templates and (options.panel or options.library):
        raise InputError("Metabolite objects cannot be combined with a panel or a library")
    if len({each.name for each in templates}) < len(templates):
        raise InputError("two of the metabolites have the same name")
    folder = _batman_folder(source, options, bool(templates))
    plan = _batman_plan(folder, options, templates) if folder else _plain_plan(source, options, templates)
    if eretic := _eretic(plan, options, folder):
        plan = with_eretic(plan, eretic)
    elif options.reference is not None:
        plan = _with_reference(plan, Reference.parse(options.reference), options, folder)
    if options.normalise == "creatinine":
        plan = _with_creatinine(plan, options, folder)
    if options.panel and not templates:
        plan = _with_edta(plan, options)
    plan = _with_added(plan, additions(decisions), options)
    if options.calibration is not None:
        plan = with_calibration(plan, Path(options.calibration).expanduser())
    plan = replace(
        with_study(plan, options),
        seed=plan.seed if options.seed is None else options.seed,
        align=options.align or plan.align,
    )
    plan = follow(replace(plan, study=replace(plan.study, min_verdict=options.min_verdict)))
    plan = _with_decisions(plan, decisions) if decisions else plan
    if options.positions is not None:
        plan = with_positions(plan, Path(options.positions).expanduser())
    return with_cohort(plan, options)


def _with_edta(plan: Plan, options: Options) -> Plan:
    """Report EDTA too in a study of blood whose first spectrum has it. Elsewhere it is only fitted."""
    listed = plan.metabolites_for
    forms = tuple(each for each in unlisted_edta(listed(0)) if is_visible(each, plan.regions or _EVERYWHERE))
    if not forms or check_panel(options.panel or "") != "serum":
        return plan
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            if not survey(plan.sources[0].load(), forms).has_edta:
                return plan
    except InputError:
        return plan
    return replace(plan, metabolites_for=lambda index: (*listed(index), *forms))


def _with_added(plan: Plan, names: Sequence[str], options: Options) -> Plan:
    listed, added = plan.metabolites_for, list[Metabolite]()
    for name in names:
        if _find(name, [*listed(0), *added]) is None:
            added.append(select_metabolites([name], panel=options.panel, library=options.library)[0])
            if plan.regions is not None and not is_visible(added[-1], plan.regions):
                raise InputError(f"{name}, which the review adds, has no multiplet in the regions to fit")
    return replace(plan, metabolites_for=lambda index: (*listed(index), *added), added=len(added))


def _with_decisions(plan: Plan, log: Sequence[Decision]) -> Plan:
    fingerprints = plan.fingerprints or plan.read_fingerprints()
    decisions = applicable(renamed(log, fingerprints, [each.name for each in plan.metabolites_for(0)]))
    notices = plan.notices
    if waiting := sum(each.undone is None for each in log) - len(decisions):
        notices += (
            f"Decisions of the review that concern a compound or data that this run lacks are not used "
            f"({waiting:,}).",
        )
    return replace(plan, decisions=decisions, fingerprints=fingerprints, notices=notices)


def _batman_folder(source: SpectraLike, options: Options, has_templates: bool) -> Path | None:
    if not isinstance(source, str | PathLike) or not is_batman_folder(folder := Path(source).expanduser()):
        return None
    chosen = has_templates or options.panel or options.library or options.metabolites
    only_spectra = (
        find_entry(folder, "NMRdata.txt").is_file() and not find_entry(folder, "batmanOptions.txt").exists()
    )
    return None if chosen and only_spectra else folder


def _plain_plan(source: SpectraLike, options: Options, templates: Sequence[Metabolite]) -> Plan:
    fid = replace(options.fid, mirror=True) if options.mirror_fid else options.fid
    found = open_spectra(source, mhz=options.mhz, from_fid=options.from_fid, fid_settings=fid)
    # The sample sheet often lies among the spectra.
    tables = {Path(name).expanduser().resolve() for name in options.files.values()}
    found = [each for each in found if not is_among(each, tables)] or found
    suitable = found if options.pulse_program is None else with_pulse_program(found, options.pulse_program)
    sources = tuple(suitable[index] for index in options.select(len(suitable)))
    plan = Plan(
        sources=sources,
        passed_over=_others(found, sources),
        metabolites_for=lambda _: (),
        regions=None,
        align="auto",
        library="",
    )
    return _with_chosen(plan, options, templates)


def is_among(source: SpectrumSource, files: Collection[Path]) -> bool:
    path = Path(source.acquisition.path)
    return any(path.name == each.name and path.resolve() == each for each in files)


def _others(found: Sequence[SpectrumSource], chosen: Sequence[SpectrumSource]) -> tuple[SpectrumSource, ...]:
    names = {each.name for each in chosen}
    return tuple(each for each in found if each.name not in names)


def _batman_plan(folder: Path, options: Options, templates: Sequence[Metabolite]) -> Plan:
    if options.from_fid or options.pulse_program is not None:
        raise InputError(f"{folder}: is a BATMAN folder, where --from-fid and --pulse-program do not apply")
    own_tables = not (templates or options.panel or options.library)
    project = read_batman_folder(
        folder,
        spectra=options.selection,
        metabolites=_names(options) if own_tables else None,
        regions=options.regions if own_tables else None,  # type: ignore[arg-type]
        mhz=options.mhz,
    )
    sources = tuple(project.sources[index] for index in project.selected)
    plan = Plan(
        sources=sources,
        passed_over=_others(project.sources, sources),
        metabolites_for=lambda index: project.metabolites_for(project.selected[index]),
        regions=project.regions,
        align="none",
        library="the BATMAN folder's multiplet tables",
        seed=project.seed,
        scale_factor=project.scale_factor,
        # 1 is what BATMAN's options file ships with, so it is taken as not set.
        processes=project.processes if project.processes > 1 else None,
        notices=project.notices,
    )
    if own_tables:
        return plan
    if options.metabolites is None and options.panel is None:
        options = replace(options, metabolites=tuple(each.name for each in project.metabolites))
    notice = "The folder's multiplet tables and per-spectrum shifts are not used, since others were given."
    still_true = [each for each in project.notices if "multiplet" not in each]
    return _with_chosen(replace(plan, notices=(*still_true, notice)), options, templates)


def _names(options: Options) -> list[str] | None:
    names = options.metabolites
    if not isinstance(names, str):
        return None if names is None else list(names)
    if names.lower().endswith((".txt", ".csv", ".tsv", ".xlsx")):
        return read_name_list(names)
    if not (listed := split_names(names)):
        raise InputError("--metabolites: no name is given")
    return listed


def _with_chosen(plan: Plan, options: Options, templates: Sequence[Metabolite]) -> Plan:
    """Put in the metabolites and regions that the options ask for."""
    chosen = tuple(templates) or select_metabolites(
        options.metabolites, panel=options.panel, library=options.library
    )
    is_compound = options.reference and not EreticRequest.parse(options.reference)
    reference = Reference.parse(options.reference).name if options.reference and is_compound else ""
    if reference and options.panel and _find(reference, chosen) is None:
        # Named along with the panel, DSS takes the place of the panel's TSP.
        named = (
            select_metabolites(options.metabolites, library=options.library) if options.metabolites else ()
        )
        names = [*(each.name for each in named), reference]
        chosen = select_metabolites(names, panel=options.panel, library=options.library)
    regions = plan.regions if options.regions is None else parse_regions(options.regions)  # type: ignore[arg-type]
    notices = plan.notices
    if regions is not None:
        needed = _find(reference, chosen) if reference else None
        unseen = [each for each in chosen if not is_visible(each, regions)]
        if len(unseen) == len(chosen):
            raise InputError("none of the metabolites has a multiplet in the regions to fit")
        if left_out := [each for each in unseen if each is not needed]:
            notices += (
                f"Left out, with no multiplet in the regions: {', '.join(m.name for m in left_out)}.",
            )
            chosen = tuple(each for each in chosen if each not in left_out)
    library = "the built-in library" if not templates else "the given multiplets"
    if options.library:
        library = f"the library {Path(options.library).name}"
        library += " and the built-in library" if options.panel or options.metabolites else ""
    return replace(plan, metabolites_for=lambda _: chosen, regions=regions, library=library, notices=notices)


def _find(name: str, metabolites: Sequence[Metabolite]) -> Metabolite | None:
    exact = (each for each in metabolites if each.name == name)
    return next(exact, None) or next((each for each in metabolites if same_metabolite(each.name, name)), None)


def _eretic(plan: Plan, options: Options, folder: Path | None) -> EreticRequest | None:
    """The electronic reference, if one is asked for. A user's own compound of that name comes first."""
    request = EreticRequest.parse(options.reference or "")
    if request is None or request.ppm is not None or request.millimolar is None:
        return request
    try:
        _find("ERETIC", plan.metabolites_for(0)) or _look_up("ERETIC", options, folder)
    except InputError:
        return request
    return None


def _with_creatinine(plan: Plan, options: Options, folder: Path | None) -> Plan:
    listed = plan.metabolites_for
    if (creatinine := _find("Creatinine", listed(0))) is None:
        added = creatinine = _look_up("Creatinine", options, folder)
        notices = (*plan.notices, "Creatinine is fitted too, to normalise by.")
        plan = replace(plan, metabolites_for=lambda index: (*listed(index), added), notices=notices)
    if plan.regions is not None and not is_visible(creatinine, plan.regions):
        raise InputError(
            "--normalise creatinine: the regions must hold one of its peaks, at 3.04 or 4.06 ppm"
        )
    return replace(plan, study=replace(plan.study, creatinine=creatinine.name))


def _with_reference(plan: Plan, reference: Reference, options: Options, folder: Path | None) -> Plan:
    """See that the reference is fitted, and call it by the name that it has in the results."""
    listed, notices = plan.metabolites_for, plan.notices
    metabolite = _find(reference.name, listed(0))
    if metabolite is None:
        added = metabolite = _look_up(reference.name, options, folder)
        plan = replace(plan, metabolites_for=lambda index: (*listed(index), added))
        notices += (f"{metabolite.name} is fitted too, as the reference.",)
    if plan.regions is not None and not is_visible(metabolite, plan.regions):
        notices += (f"A region is added around the reference, {metabolite.name}.",)
    return replace(plan, reference=replace(reference, name=metabolite.name), notices=notices)


def _look_up(name: str, options: Options, folder: Path | None) -> Metabolite:
    if folder is not None and options.library is None:
        try:
            project = read_batman_folder(
                folder, spectra="1", metabolites=[name], regions=_EVERYWHERE, mhz=options.mhz
            )
            return project.metabolites[0]
        except InputError:
            pass  # not in the folder's tables, which have been read without fault before
    try:
        return select_metabolites([name], library=options.library)[0]
    except InputError as error:
        raise InputError(f"--reference: {error}") from None
