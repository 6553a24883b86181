"""Hand a stored run to the report."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path

from torch_mccavi.nmr.job.output.study import Study
from torch_mccavi.nmr.job.output.unknowns import UnknownRow
from torch_mccavi.nmr.report.html import write_report
from torch_mccavi.nmr.report.info import ReportedSpectrum, ReportInfo

_STANDARDS = {
    "TSP": "TSP at 0 ppm",
    "DSS": "DSS at 0 ppm",
    "glucose": "the anomeric doublet of glucose",
    "compounds": "the peaks of known compounds",
}


def report_on(study: Study, unknowns: Sequence[UnknownRow], path: Path) -> None:
    manifest = study.manifest
    standards = Counter(each.aligned_on for each in study.fitted.values() if each.aligned_on)
    aligned_on = " or ".join(_STANDARDS.get(name, name) for name, _ in standards.most_common())
    if aligned_on and any(math.isfinite(each.offset_sd_ppm) for each in study.overview.facts):
        aligned_on += ", and each spectrum's offset was refined on the compounds' peaks"
    info = ReportInfo(
        spectra=len(study.fitted),
        title=Path(manifest.input).name,
        settings=manifest.settings.model,
        seed=manifest.seed,
        versions=manifest.versions,
        failures=list(manifest.failures.items()),
        notices=manifest.notices,
        library=manifest.library,
        aligned_on=aligned_on,
        reference=manifest.settings.reference,
        study=manifest.study,
        learned_from=manifest.learned_from,
        is_own_prior=manifest.settings.cohort,
        fixed_by_hand=sum(bool(manifest.positions_of(each)) for each in study.fitted.values()),
        repeatability=study.repeatability(),
        verdicts=study.verdicts,
        unknowns=[{key: value for key, value in vars(each).items() if key != "areas"} for each in unknowns],
        error_rate=study.error_rate,
    )
    write_report(path, fits=_spectra(study), info=info)


def _spectra(study: Study) -> Iterator[ReportedSpectrum]:
    overview = study.overview
    for each, facts, reasons in zip(study, overview.facts, overview.outliers, strict=True):
        yield ReportedSpectrum(
            fit=each.record.fit,
            amounts=each.amounts,
            sample=each.status.sample,
            acquisition=each.status.acquisition,
            processing=each.record.processing,
            facts=asdict(facts) | {"outlier": reasons},
            by_hand={position.metabolite for position in study.manifest.positions_of(each.status)},
        )
