"""Fit the spectra that a run still lacks, and save each result as it comes."""

from torch_mccavi.nmr.job.dispatch import Dispatcher, Failed, Finished
from torch_mccavi.nmr.job.output.manifest import Manifest
from torch_mccavi.nmr.job.output.records import Record
from torch_mccavi.nmr.job.output.store import Store
from torch_mccavi.nmr.job.planning.plan import Plan
from torch_mccavi.nmr.job.progress import Progress
from torch_mccavi.nmr.job.workers.batches import fit_checked
from torch_mccavi.nmr.study.eretic import measure_eretic


def unfinished_batches(manifest: Manifest) -> list[range]:
    """Batches are cut from the whole list, so that a resumed run fits the same spectra together."""
    count, size = len(manifest.spectra), manifest.settings.batch_size
    batches = (range(start, min(start + size, count)) for start in range(0, count, size))
    return [each for each in batches if any(manifest.spectra[index].status != "fitted" for index in each)]


def fit_and_save(plan: Plan, store: Store, dispatcher: Dispatcher, progress: Progress) -> None:
    statuses = store.manifest.spectra
    progress.start(len(statuses), sum(each.status == "fitted" for each in statuses))
    for ended in dispatcher.run(plan, unfinished_batches(store.manifest), fit_checked):
        status = statuses[ended.index]
        if status.status != "pending":
            continue  # fitted again only to keep its batch as it was
        if isinstance(ended, Failed):
            reason = ended.reason.removeprefix(f"Spectrum {status.name}: ")  # always shown with the name
            status.status, status.error = "failed", reason
            progress.warn(f"{status.name} is not fitted: {reason}")
            progress.skip()
        else:
            store.save(ended.index, _record(plan, ended))
            progress.advance(1, dispatcher.under_way)


def _record(plan: Plan, finished: Finished) -> Record:
    loaded, fitted = finished.spectrum, finished.fitted
    expected = plan.eretics.get(plan.sources[finished.index].name)
    eretic = measure_eretic(loaded.spectrum, expected.positions) if expected else None
    return Record(fitted.result, fitted.axis, fitted.flags, loaded.spectrum.mhz, loaded.processing, eretic)
