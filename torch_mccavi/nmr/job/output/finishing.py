"""Once every fit is stored: the closing notes, the tables and the report."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import asdict

from torch_mccavi.errors import MCCAVIError
from torch_mccavi.nmr.job.output.notices import closing_notices
from torch_mccavi.nmr.job.output.reporting import report_on
from torch_mccavi.nmr.job.output.store import REPORT, FolderStore, Store
from torch_mccavi.nmr.job.output.study import ShareOut, Study
from torch_mccavi.nmr.job.output.tables import write_tables
from torch_mccavi.nmr.job.output.unknowns import unknowns_of

_log = logging.getLogger(__name__)


def finish(
    store: Store, started: float, warn: Callable[[str], object], share_out: ShareOut | None = None
) -> Study:
    manifest = store.manifest
    if len(manifest.failures) == len(manifest.spectra):
        raise MCCAVIError(
            f"no spectrum could be fitted. {manifest.spectra[0].name}: {manifest.spectra[0].error}"
        )
    study = Study(store)
    study.share_out = share_out
    manifest.notices = manifest.notices[: manifest.opening_notices]
    for notice in closing_notices(study):
        manifest.notices += (notice,)
        warn(notice)
    rate = study.overview.error_rate
    manifest.error_rate = {key: None if math.isnan(n) else n for key, n in asdict(rate).items()}
    manifest.notices += (rate.sentence(),)  # no warning: every run has it
    if isinstance(store, FolderStore):
        _log.debug("Writing the tables and the report in %s", store.folder)
        unknowns = unknowns_of(study)
        store.take_over()
        write_tables(store.folder, study, unknowns.rows)
        report_on(study, unknowns, store.folder / REPORT)
    manifest.complete, study.share_out = True, None
    if isinstance(store, FolderStore):
        manifest.seconds = round(manifest.seconds + time.monotonic() - started, 3)
        store.write_manifest()
    return study
