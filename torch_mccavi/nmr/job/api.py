"""`fit`: the whole job, from spectra to tables."""

import os
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import FitTask, Metabolite
from torch_mccavi.nmr.io import FidSettings, InputWarning, SpectraLike, is_batman_folder
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.job.following import follow
from torch_mccavi.nmr.job.output.run import Run
from torch_mccavi.nmr.job.output.store import earlier_run
from torch_mccavi.nmr.job.planning.decisions import DECISIONS, merged, read_decisions
from torch_mccavi.nmr.job.planning.inputs import make_plan
from torch_mccavi.nmr.job.planning.options import Options, gather_options
from torch_mccavi.nmr.job.planning.plan import Aligned, Plan
from torch_mccavi.nmr.job.planning.request import request_of
from torch_mccavi.nmr.job.progress import Progress
from torch_mccavi.nmr.job.starting import without_collections
from torch_mccavi.nmr.regions import RegionsLike
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.simulation import Simulation


def fit(
    source: SpectraLike | Simulation,
    *,
    out: StrPath | None = None,
    panel: str | None = None,
    metabolites: StrPath | Iterable[str] | Iterable[Metabolite] | None = None,
    library: StrPath | None = None,
    regions: RegionsLike | None = None,
    spectra: str | int | Sequence[int] | None = None,
    mhz: float | None = None,
    align: str | None = None,
    reference: str | None = None,
    method: str | None = None,
    backend: str | None = None,
    device: str | None = None,
    settings: ModelSettings | None = None,
    config: StrPath | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    batch_size: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | Progress = True,
    from_fid: bool | None = None,
    fid_settings: FidSettings | None = None,
    pulse_program: str | None = None,
    samples: StrPath | None = None,
    dilution: float | str | None = None,
    normalise: str | None = None,
    correct_gain: bool | None = None,
    positions: StrPath | None = None,
    cohort: bool | None = None,
    prior: StrPath | None = None,
    relearn: bool | None = None,
    min_verdict: str | None = None,
    mirror_fid: bool | None = None,
    decisions: StrPath | None = None,
    ph: float | None = None,
    calibration: StrPath | None = None,
) -> Run:
    """Quantify metabolites in spectra. The keywords are the options of `mccavi fit`.

    A keyword left at None takes its value from `config`, from a BATMAN folder, or else its default. Notes
    about the input are warnings of the class `InputWarning`. A spectrum that cannot be fitted gives such a
    warning and an entry in `Run.failures`, and the others go on.

    Args:
        source: A path to spectra or FIDs, a `Spectrum`, a list of those, or what `from_arrays`,
            `open_spectra` or `simulate` returns. A simulation brings its own metabolites and regions,
            and is not aligned.
        out: The folder in which each result is saved as it finishes, and then the tables and the report.
            Without it nothing is written, and the fits stay in memory.
        panel: A built-in set of metabolites, such as "urine" or "serum".
        metabolites: Names, a file of names, or `Metabolite` objects. Names add to the panel.
        library: A file of your own compounds: spin systems in TOML, or a multiplet table.
        regions: ppm ranges, as "1.2-1.6,2.1-2.8" or as pairs; by default those around the metabolites.
        spectra: Which spectra, counted from 1, as "1,3-4" or as numbers; by default all.
        mhz: The spectrometer's frequency, for inputs that do not record it.
        align: What to align the axis on: "auto", "tsp", "dss", "glucose" or "none".
        reference: A compound of known concentration, as "TSP=0.5mM", or "ERETIC". It adds values in mM.
        method: "mccavi", or one of its much slower comparators, "mcmc" and "nuts".
        backend: "auto", "numba" or "torch".
        device: "auto", "cpu", "cuda" or "cuda:N". "cpu:0" drives one core in the way of a GPU.
        settings: Stands in for the config's `[model]` table.
        config: A TOML file with these keywords as keys.
        seed: By default 0. Each spectrum's seed follows from it and from the spectrum's name.
        jobs: Processes on this machine; by default every usable core, as memory allows.
        scheduler: A Dask address or `Client`, in place of `jobs`. A client is left open.
        batch_size: Spectra in a batch of the torch back end; by default as memory allows.
        resume: Carry on or update the run in `out`, or start it if there is none.
        overwrite: Remove the run in `out` first.
        progress: Show progress lines on stderr.
        from_fid: Process the FID wherever there is one, even beside a processed spectrum.
        fid_settings: Stands in for the config's `[fid]` table.
        pulse_program: Fit only the spectra whose pulse program has, or holds, this name.
        samples: A sample sheet, CSV or xlsx.
        dilution: The sample's share of the tube, as 0.9 or "90%". It adds undiluted values.
        normalise: "creatinine" or "pqn". It adds normalised values.
        correct_gain: Add areas divided by the receiver gain and the scans.
        positions: A table of positions set by hand.
        cohort: Learn positions, shapes and recurring peaks from the whole study, and fit with them.
        prior: Fit with the cohort-prior.json of an earlier run.
        relearn: With `resume`, learn the cohort's prior again from the spectra as they are now.
        min_verdict: "use" or "check". Compounds with a worse verdict leave the tables of values.
        mirror_fid: Read the FIDs as turning the other way, if their spectra come out mirrored.
        decisions: Follow the decisions.json of a review.
        ph: The pH in the tubes, where the sheet gives none; by default it is found from the peaks.
        calibration: The calibration.json of `calibrate`, whose factors give calibrated mM.

    Returns:
        The tables, and each spectrum's fit.

    Raises:
        InputError: If an input or option cannot be used.
        MCCAVIError: If the results cannot be written, or no spectrum could be fitted.

    Examples:
        >>> from torch_mccavi import nmr
        >>> run = nmr.fit(nmr.simulate(kind="clean"), progress=False)
        >>> bool(run.wide("detected").loc["S1", "Alanine"])
        True
    """
    started = time.monotonic()
    metabolites, templates = _split_templates(metabolites)
    client = None if isinstance(scheduler, str) else scheduler
    if client is not None and jobs is not None:
        raise InputError("jobs starts workers here and scheduler uses a cluster's. Give only one.")
    given = {
        **{"panel": panel, "metabolites": metabolites, "library": library, "regions": regions},
        **{"spectra": spectra, "mhz": mhz, "align": align, "reference": reference, "seed": seed},
        **{"method": method, "backend": backend, "device": device, "model": settings, "jobs": jobs},
        **{"scheduler": scheduler if client is None else None, "batch_size": batch_size},
        **{"from_fid": from_fid, "fid": fid_settings, "pulse_program": pulse_program, "samples": samples},
        **{"dilution": dilution, "normalise": normalise, "correct_gain": correct_gain},
        **{"positions": positions, "cohort": cohort, "prior": prior, "relearn": relearn},
        **{"min_verdict": min_verdict, "mirror_fid": mirror_fid, "decisions": decisions, "ph": ph},
        "calibration": calibration,
    }
    options = gather_options(config, given)
    if isinstance(source, Simulation):
        if not (templates or options.metabolites or options.panel or options.library):
            templates = source.metabolites
        options = replace(options, regions=options.regions or source.regions, align=options.align or "none")
        source = source.spectra
    folder = _output_folder(out, source, options, resume, overwrite)
    earlier = earlier_run(folder, replaceable=True) if folder and resume else None
    resumed = earlier if earlier and earlier.holds_results() else None
    stored = read_decisions(folder / DECISIONS, missing_ok=True) if folder else ()
    brought = read_decisions(Path(options.decisions).expanduser()) if options.decisions else ()
    log = merged(stored if resume else (), brought)

    with warnings.catch_warnings(record=True) as caught, without_collections():
        warnings.simplefilter("always", InputWarning)
        plan = make_plan(
            source, options, templates, lambda new: follow(new, options, resumed) if resumed else new, log
        )
    notices = tuple(dict.fromkeys([*(str(warning.message) for warning in caught), *plan.notices]))
    for notice in notices:
        warnings.warn(notice, InputWarning, stacklevel=2)
    index, sample, first = _first_spectrum(plan)

    # Importing torch takes seconds, so the faults of the input are reported first.
    with without_collections():
        from torch_mccavi.nmr.job.execution import Job, execute

    job = Job(
        plan=replace(plan, notices=notices, kept={index: first}),
        sample=sample,
        options=options,
        source=str(Path(source).expanduser().resolve()) if isinstance(source, str | PathLike) else "",
        request=None if templates else request_of(source, options, config, folder),
        stored_decisions=stored,
        decisions=log,
        client=client,
        out=folder,
        resumed=resumed,
        overwrite=overwrite,
        started=started,
    )
    return execute(job, progress if isinstance(progress, Progress) else Progress(progress))


def _split_templates(metabolites: Any) -> tuple[Any, tuple[Metabolite, ...]]:
    """Tell names, which are an option like any other, from Metabolite objects."""
    if isinstance(metabolites, Metabolite):
        return None, (metabolites,)
    if isinstance(metabolites, str) or not isinstance(metabolites, Iterable):
        return metabolites, ()
    items = tuple(metabolites)
    if items and all(isinstance(item, Metabolite) for item in items):
        return None, items
    return items, ()


def _output_folder(
    out: StrPath | None, source: SpectraLike, options: Options, resume: bool, overwrite: bool
) -> Path | None:
    if resume and overwrite:
        raise InputError("--resume keeps the earlier results and --overwrite removes them. Give only one.")
    if out is None:
        if resume:
            raise InputError("resume needs `out`, the folder of the run to carry on")
        return None
    if out == "":
        raise InputError("--out: the folder's name is empty")
    folder = Path(out).expanduser().absolute()
    is_input = isinstance(source, str | PathLike) and folder.resolve() == Path(source).expanduser().resolve()
    if is_input and not is_batman_folder(folder):
        raise InputError(f"--out: {out} is the input, where the result tables would be taken for spectra")
    if earlier := earlier_run(folder, replaceable=resume or overwrite):
        replaced = {path.resolve() for path in earlier.summary_paths()}
        listing = {"metabolites": options.metabolites} if isinstance(options.metabolites, str) else {}
        for key, name in (options.files | listing).items():
            if Path(os.path.realpath(Path(name).expanduser())) in replaced and not (
                resume and key == "prior"
            ):
                raise InputError(
                    f"--{key}: {name} would be replaced by this run's own. Copy it elsewhere first."
                )
    return folder


def _first_spectrum(plan: Plan) -> tuple[int, FitTask, Aligned]:
    """The first that can be fitted. If there is none, the run stops before it has written anything."""
    errors: list[InputError] = []
    for index in range(len(plan.sources)):
        try:
            # One thread, as on the workers, so that the sums round as they would there.
            with threadpool_limits(1):
                return index, *plan.spectrum(index).prepare()
        except InputError as error:
            errors = errors or [error]
    if len(plan.sources) == 1:
        raise errors[0]
    raise InputError(f"none of the {len(plan.sources):,} spectra can be fitted. The first: {errors[0]}")
