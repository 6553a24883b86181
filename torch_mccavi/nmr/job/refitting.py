"""Fit one spectrum of a stored run again, as --resume would, without going through all the others."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from torch_mccavi.errors import InputError, MCCAVIError
from torch_mccavi.nmr.io import InputWarning
from torch_mccavi.nmr.job.following import follow
from torch_mccavi.nmr.job.output.manifest import new_manifest, record_after
from torch_mccavi.nmr.job.output.store import FolderStore
from torch_mccavi.nmr.job.planning.decisions import Decision
from torch_mccavi.nmr.job.planning.inputs import make_plan
from torch_mccavi.nmr.job.planning.options import gather_options
from torch_mccavi.nmr.job.planning.plan import Plan
from torch_mccavi.nmr.job.saving import fit_checked, record_of
from torch_mccavi.nmr.job.workers.batches import Batch, compile_kernels


class Refitter:
    """It only adds files to store/. The caller holds the folder's lock."""

    def __init__(self, store: FolderStore) -> None:
        manifest, self._store = store.manifest, store
        if manifest.request is None:
            raise InputError(
                "this run's spectra or compounds were given in Python, so only there can it be fitted"
            )
        source, given = manifest.request.arguments(store.folder)
        options = replace(gather_options(None, given), samples=None)  # the run has its own copy
        self._statuses = {each.name: each for each in manifest.spectra}

        def trusting(plan: Plan) -> Plan:
            """A spectrum's data are checked when its turn comes."""
            known = {each.name: each.fingerprint for each in manifest.spectra}
            fingerprints = {each.name: known.get(each.name, "") for each in plan.sources}
            samples = {**plan.samples, **{each.name: each.sample for each in manifest.spectra}}
            return follow(replace(plan, fingerprints=fingerprints, samples=samples), options, store)

        with warnings.catch_warnings(action="ignore", category=InputWarning):
            self._plan = plan = make_plan(source, options, (), trusting, manifest.decisions)
        now = new_manifest(plan, "", manifest.settings.model, 1).spectra
        self._indices = {(each.name, each.first_record): index for index, each in enumerate(now)}

    def warm_up(self) -> None:
        """Load the compiled code, and simulate the library's patterns at this field."""
        if self._store.manifest.settings.model.backend == "numba":
            compile_kernels()
        self._plan.prepare(0)

    def refit(self, name: str, decisions: Sequence[Decision]) -> None:
        status, plan = self._statuses[name], replace(self._plan, decisions=tuple(decisions))
        index = self._indices.get((name, status.first_record))
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            if index is None or plan.sources[index].fingerprint() != status.fingerprint:
                raise InputError(
                    f"{name} or the library is no longer as it was fitted. Bring the run up to date first."
                )
        batch = Batch(
            [(plan.spectrum(index), record_of)], fit_checked, self._store.manifest.settings.model, 1
        )
        (record,) = batch().kept
        if isinstance(record, str):
            raise MCCAVIError(f"{name} could not be fitted: {record.removeprefix(f'Spectrum {name}: ')}")
        self._store.add(record_after(status, decisions), record)
