"""Fit the spectra that a run still lacks, and save each result as it comes."""

import logging

from torch_mccavi.nmr.job.dispatch import Dispatcher, Failed, Finished
from torch_mccavi.nmr.job.output.records import Record
from torch_mccavi.nmr.job.output.store import FolderStore, Store
from torch_mccavi.nmr.job.planning.plan import Plan
from torch_mccavi.nmr.job.progress import Progress
from torch_mccavi.nmr.job.workers.batches import fit_checked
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
    progress.start(len(statuses), sum(each.status == "fitted" for each in statuses))
    for ended in dispatcher.run(plan, unfinished_batches(store), fit_checked):
        status = statuses[ended.index]
        if status.status != "pending":
            continue  # fitted again only to keep its batch as it was
        if isinstance(ended, Failed):
            reason = ended.reason.removeprefix(f"Spectrum {status.name}: ")  # always shown with the name
            status.status, status.error = "failed", reason
            progress.warn(f"{status.name} is not fitted: {reason}")
            progress.skip()
        else:
            store.save(ended.index, record_of(plan, ended))
            _log.debug(_diagnostics(ended))
            progress.advance(1, dispatcher.under_way)


def _diagnostics(finished: Finished) -> str:
    loaded, fit, axis = finished.spectrum, finished.fitted.result, finished.fitted.axis
    ph = "unknown" if axis.ph is None else f"{axis.ph:.2f}"
    return (
        f"{fit.name} ({loaded.origin}): {len(loaded.spectrum.ppm):,} points at {loaded.spectrum.mhz:g} MHz; "
        f"aligned on {axis.standard or 'nothing'} by {axis.ppm:+.4f} ppm; pH {ph}; "
        f"noise sd {fit.noise_sd:.3g}; {'converged' if fit.converged else 'not converged'} "
        f"after {len(fit.noise_trace)} iterations and {fit.seconds:.2f} s"
    )


def record_of(plan: Plan, finished: Finished) -> Record:
    loaded, fitted = finished.spectrum, finished.fitted
    expected = plan.eretics.get(plan.sources[finished.index].name)
    eretic = measure_eretic(loaded.spectrum, expected.positions) if expected else None
    outside = None if plan.regions else beyond_regions(loaded.spectrum, fitted.axis.ppm, fitted.result)
    return Record(
        fitted.result,
        fitted.axis,
        fitted.flags,
        loaded.spectrum.mhz,
        loaded.processing,
        eretic,
        outside,
        fitted.library_ppm,
    )
