"""Fit the spectra that a run still lacks. The workers turn each fit into its record, and save it."""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from torch_mccavi.atomic import OutputError
from torch_mccavi.nmr import fitting
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.job.dispatch import Dispatcher
from torch_mccavi.nmr.job.output.records import Record
from torch_mccavi.nmr.job.output.store import FolderStore, Packed, Store
from torch_mccavi.nmr.job.planning.fixing import library_positions
from torch_mccavi.nmr.job.planning.plan import Aligned, Plan, PlannedSpectrum
from torch_mccavi.nmr.job.planning.preparation import review_fit
from torch_mccavi.nmr.job.progress import Progress
from torch_mccavi.nmr.job.workers.batches import Keep
from torch_mccavi.nmr.results import SpectrumFit
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.study.eretic import measure_eretic
from torch_mccavi.nmr.study.unexplained import beyond_regions

_log = logging.getLogger(__name__)


def unfinished_batches(store: Store) -> list[list[int]]:
    """Batches are cut from all that the command set out to fit, so that a second attempt has the same."""
    spectra, size = store.manifest.spectra, store.manifest.settings.batch_size
    earlier = store.succeeds.manifest.spectra if isinstance(store, FolderStore) and store.succeeds else ()
    settled = {each.record for each in earlier if each.status == "fitted"}
    wanted = [i for i, each in enumerate(spectra) if each.status != "fitted" or each.record not in settled]
    batches = (wanted[start : start + size] for start in range(0, len(wanted), size))
    return [each for each in batches if any(spectra[index].status != "fitted" for index in each)]


def fit_and_save(plan: Plan, store: Store, dispatcher: Dispatcher, progress: Progress) -> None:
    statuses = store.manifest.spectra

    def keep(index: int) -> Keep:
        writes = dispatcher.workers.shares_disk and statuses[index].status == "pending"
        return partial(save, store.packer(index), writes)

    progress.start(len(statuses), sum(each.status == "fitted" for each in statuses))
    for index, ended in dispatcher.run(plan, unfinished_batches(store), fit_checked, keep):
        if (status := statuses[index]).status != "pending":
            continue  # fitted again only to keep its batch as it was
        if isinstance(ended, str):
            reason = ended.removeprefix(f"Spectrum {status.name}: ")  # always shown with the name
            status.status, status.error = "failed", reason
            progress.warn(f"{status.name} is not fitted: {reason}")
            progress.skip()
        else:
            packed, diagnostics = ended
            store.save(index, packed)
            _log.debug(diagnostics)
            progress.advance(1, dispatcher.under_way)


def fit_checked(
    tasks: Sequence[FitTask], settings: ModelSettings, on_device: fitting.OnDevice
) -> list[SpectrumFit | str]:
    return [
        fit
        if math.isfinite(fit.noise_sd) and any(math.isfinite(each.mean) for each in fit.concentrations)
        else "the fit gave no finite numbers"
        for fit in fitting.fit_tasks(tasks, settings, on_device)
    ]


def record_of(planned: PlannedSpectrum, task: FitTask, aligned: Aligned, fit: SpectrumFit) -> Record:
    library_ppm = library_positions(fit, task, aligned.task, planned.metabolites)
    (fit, axis, flags), spectrum = review_fit(task, aligned.axis, fit), aligned.spectrum
    eretic = measure_eretic(spectrum, planned.eretic.positions) if planned.eretic else None
    outside = None if planned.regions else beyond_regions(spectrum, axis.ppm, fit)
    return Record(fit, axis, flags, spectrum.mhz, aligned.processing, eretic, outside, library_ppm)


def save(
    pack: Callable[[Record], Packed],
    writes: bool,
    planned: PlannedSpectrum,
    task: FitTask,
    aligned: Aligned,
    fit: SpectrumFit,
) -> tuple[Packed, str]:
    """What the store still needs of a fit, and a line of diagnostics."""
    packed, axis = pack(record_of(planned, task, aligned, fit)), aligned.axis
    if writes:
        with suppress(OutputError):  # the store tries again, and stops the run with the reason
            packed.write()
    ph = "unknown" if axis.ph is None else f"{axis.ph:.2f}"
    return packed, (
        f"{fit.name} ({aligned.origin}): {len(aligned.spectrum.ppm):,} points at {task.spectrum.mhz:g} MHz; "
        f"aligned on {axis.standard or 'nothing'} by {axis.ppm:+.4f} ppm; pH {ph}; "
        f"noise sd {fit.noise_sd:.3g}; {'converged' if fit.converged else 'not converged'} "
        f"after {len(fit.noise_trace)} iterations and {fit.seconds:.2f} s"
    )
