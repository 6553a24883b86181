"""Carry out a plan: find the workers, claim the folder, fit, and write the tables and report."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch_mccavi._version import __version__
from torch_mccavi.atomic import OutputError
from torch_mccavi.errors import InputError, MCCAVIError
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.job.dispatch import Dispatcher
from torch_mccavi.nmr.job.following import carry_on
from torch_mccavi.nmr.job.output.finishing import finish
from torch_mccavi.nmr.job.output.manifest import new_manifest
from torch_mccavi.nmr.job.output.run import Run
from torch_mccavi.nmr.job.output.store import (
    FolderStore,
    MemoryStore,
    Store,
    earlier_run,
    keep_decisions,
    locked,
    open_folder,
)
from torch_mccavi.nmr.job.planning.decisions import DECISIONS, Decision, read_decisions
from torch_mccavi.nmr.job.planning.options import Options
from torch_mccavi.nmr.job.planning.plan import Plan
from torch_mccavi.nmr.job.planning.request import Request
from torch_mccavi.nmr.job.progress import Progress, duration
from torch_mccavi.nmr.job.saving import fit_and_save, fit_checked, record_of, unfinished_batches
from torch_mccavi.nmr.job.workers.batches import compile_kernels, in_parent
from torch_mccavi.nmr.job.workers.cluster import Cluster
from torch_mccavi.nmr.job.workers.devices import CPU_BATCH, Capacity, measure_capacity
from torch_mccavi.nmr.job.workers.interface import Workers, in_order
from torch_mccavi.nmr.job.workers.machine import usable_cores
from torch_mccavi.nmr.job.workers.processes import Processes, default_jobs
from torch_mccavi.nmr.job.workers.trial import Verdict, try_gpu, why_not_try
from torch_mccavi.nmr.model.backends import is_batched
from torch_mccavi.nmr.report.methods import counted


@dataclass(frozen=True, kw_only=True)
class Job:
    plan: Plan
    sample: FitTask
    """The task of the first spectrum that can be read."""
    options: Options
    source: str
    request: Request | None
    stored_decisions: tuple[Decision, ...]
    """The folder's decisions.json, as it was when the plan was made."""
    decisions: tuple[Decision, ...]
    """What it is to be."""
    client: Any
    out: Path | None
    resumed: FolderStore | None
    """The run to carry on, as it was when the plan was made."""
    overwrite: bool
    started: float


def execute(job: Job, progress: Progress) -> Run:
    with ExitStack() as stack:
        stack.callback(progress.clear)
        scheduler = job.options.scheduler if job.client is None else job.client
        cluster = None if scheduler is None else Cluster(scheduler, progress.say)
        host, settings = stack.enter_context(closing(cluster or Workers())), job.options.model
        if job.resumed and settings.dtype == "auto" and settings.backend != "numba":
            settings = replace(settings, dtype=job.resumed.manifest.settings.model.dtype)
        capacity = host.call(measure_capacity, settings, job.sample)
        if capacity.version != __version__:
            raise InputError(
                f"the cluster has torch_mccavi {capacity.version}, and this machine {__version__}"
            )
        if job.out is not None:
            stack.enter_context(locked(job.out))
        earlier = earlier_run(job.out, replaceable=bool(job.resumed) or job.overwrite) if job.out else None
        if job.out and not _is_as_planned(job, job.out, earlier):
            raise OutputError(f"another run has just written to {job.out}. Repeat the command.")
        if capacity.may_try_gpu:
            device = _choose_device(job, host, progress)
            capacity = host.call(measure_capacity, replace(settings, device=device), job.sample)
        jobs = 1 if cluster else job.options.jobs or _default_jobs(job, capacity)
        store = _open_store(job, capacity, jobs, earlier, progress)
        with _resume_hint(store), closing(_local_workers(jobs, capacity, store)) as local:
            if unfinished_batches(store) or (job.plan.cohort and not job.plan.prior):
                _fit_the_rest(job, store, capacity, cluster or local, progress)
            share_out = partial(in_order, local) if isinstance(local, Processes) else None
            return Run(store, finish(store, job.started, progress.warn, share_out))


def _is_as_planned(job: Job, folder: Path, earlier: FolderStore | None) -> bool:
    if job.resumed and not (earlier and earlier.manifest.to_json() == job.resumed.manifest.to_json()):
        return False
    return read_decisions(folder / DECISIONS, missing_ok=True) == job.stored_decisions


def _choose_device(job: Job, host: Workers, progress: Progress) -> str:
    if job.resumed:  # a second trial could go the other way
        return job.resumed.manifest.settings.model.device.partition(":")[0]
    settings, spectra = job.options.model, len(job.plan.sources)
    if reason := why_not_try(settings, spectra):
        verdict = Verdict(False, reason)
    else:
        progress.say("Trying the GPU on one spectrum, against the CPU.")
        sample = replace(job.plan, kept={}).spectrum(*job.plan.kept).portable(host.shares_disk)
        # A cluster's workers are taken to be alike, with a GPU and a core each.
        cores = 1 if isinstance(host, Cluster) else job.options.jobs or usable_cores()
        verdict = host.call(try_gpu, settings, sample, fit_checked, record_of, spectra, cores)
    if verdict.use_gpu:
        progress.say(f"Using the GPU: {verdict.reason}.")
        return "cuda"
    progress.say(f"The GPU is not used: {verdict.reason}. --device cuda would use it all the same.")
    return "cpu"


def _open_store(
    job: Job, capacity: Capacity, jobs: int, earlier: FolderStore | None, progress: Progress
) -> Store:
    batch_size, resumed = capacity.batch_size, job.resumed
    if is_batched(capacity.settings):
        if capacity.is_fed and jobs > 1:  # each worker gets a batch, unless that would make them small
            batch_size = min(batch_size, max(CPU_BATCH, math.ceil(len(job.plan.sources) / (jobs + 1))))
        if resumed and resumed.manifest.settings.model.backend == capacity.settings.backend:
            batch_size = resumed.manifest.settings.batch_size  # free memory may differ this time
        batch_size = job.options.batch_size or batch_size
    manifest = new_manifest(job.plan, job.source, capacity.settings, batch_size)
    changes = carry_on(resumed, manifest) if resumed else []
    manifest.notices = (*job.plan.notices, *changes)
    manifest.request, manifest.opening_notices = job.request, len(manifest.notices)
    if job.out is None:
        return MemoryStore(manifest)
    store = open_folder(job.out, manifest, earlier, resume=bool(resumed))
    for notice in filter(None, [*changes, keep_decisions(job.out, job.stored_decisions, job.decisions)]):
        progress.warn(notice)
    if job.plan.prior:
        store.save_prior(job.plan.prior.to_json())
    return store


def _fit_the_rest(job: Job, store: Store, capacity: Capacity, workers: Workers, progress: Progress) -> None:
    manifest, settings = store.manifest, capacity.settings
    if job.options.batch_size and not is_batched(settings):
        progress.warn(
            "The batch size is not used: only the torch back end, under mccavi or mcmc, fits in batches."
        )
    if capacity.needs_compiling:
        progress.say("Compiling the fit for this machine. This is done once, and can take a minute or two.")
        started = time.monotonic()
        workers.call(compile_kernels)
        progress.say(f"Compiled in {duration(time.monotonic() - started)}.")
    left = sum(entry.status != "fitted" for entry in manifest.spectra)
    if left < len(manifest.spectra):
        progress.say(
            f"Resuming: {len(manifest.spectra) - left:,} of {len(manifest.spectra):,} spectra are done."
        )
    is_parent = isinstance(workers, Processes)
    is_fed = is_parent and capacity.is_fed
    place = f"with {counted(workers.count, 'process', 'processes')}{' that feed this one' if is_fed else ''}"
    place = "on the cluster" if isinstance(workers, Cluster) else place
    progress.say(
        f"Fitting {counted(len(manifest.settings.metabolites), 'metabolite', 'metabolites')} in "
        f"{counted(left, 'spectrum', 'spectra')} {place} "
        f"({settings.method}, {settings.backend} on {settings.device})."
    )
    if is_parent and settings.backend == "numba" and not capacity.needs_compiling:
        compile_kernels()  # loaded here once, forked workers have them already
    plan, dispatcher = job.plan, Dispatcher(workers, settings, manifest.settings.batch_size, progress)
    if is_fed:
        dispatcher.device = in_parent
    if plan.cohort and not plan.prior:
        from torch_mccavi.nmr.job.learning import with_learned_prior  # slow to import

        plan = with_learned_prior(plan, store, dispatcher, progress)
    fit_and_save(plan, store, dispatcher, progress)


def _default_jobs(job: Job, capacity: Capacity) -> int:
    multiplets = len(job.plan.sources) * sum(len(each.multiplets) for each in job.sample.metabolites)
    batch_size = job.options.batch_size if is_batched(capacity.settings) else None
    jobs = default_jobs(capacity.settings, multiplets, capacity.worker_bytes(batch_size))
    return min(jobs, job.plan.processes or jobs)


def _local_workers(jobs: int, capacity: Capacity, store: Store) -> Workers:
    """A fed device needs one more, since the worker whose batch it is fitting only waits."""
    count = min(jobs + capacity.is_fed, len(unfinished_batches(store)))
    return Processes(count, capacity.settings) if min(jobs, count) > 1 else Workers()


@contextmanager
def _resume_hint(store: Store) -> Iterator[None]:
    try:
        yield
    except (MCCAVIError, KeyboardInterrupt) as error:
        spectra = store.manifest.spectra
        done = sum(entry.status == "fitted" for entry in spectra)
        if done and isinstance(store, FolderStore):
            error.add_note(
                f"{done:,} of {len(spectra):,} spectra are saved in {store.folder}. --resume carries on."
            )
        raise
