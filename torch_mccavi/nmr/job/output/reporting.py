"""Hand a stored run to the report."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torch_mccavi.nmr.job.output.study import Converted, SpectrumFacts, Study
from torch_mccavi.nmr.job.output.unknowns import Unknowns
from torch_mccavi.nmr.report.html import render, write_page
from torch_mccavi.nmr.report.info import ReportedSpectrum, ReportInfo
from torch_mccavi.nmr.study.components import principal_components
from torch_mccavi.nmr.study.verdicts import USE

_STANDARDS = {
    "TSP": "TSP at 0 ppm",
    "DSS": "DSS at 0 ppm",
    "glucose": "the anomeric doublet of glucose",
    "compounds": "the peaks of known compounds",
}


def report_on(study: Study, unknowns: Unknowns, path: Path) -> None:
    def rendered(allowance: int) -> Iterator[tuple[str, ReportedSpectrum]]:
        facts, outliers = study.overview.facts, study.overview.outliers
        return study.map(partial(_rendered, allowance), range(len(facts)), facts, outliers)

    write_page(path, rendered, replace(report_info(study), unknowns=unknowns.picture))


def _rendered(
    allowance: int, study: Study, row: int, number: int, facts: SpectrumFacts, outlier: Sequence[str]
) -> tuple[str, ReportedSpectrum]:
    return render(reported(study.converted(row), facts, outlier), number, allowance)


def report_info(study: Study) -> ReportInfo:
    """Everything but the unknowns, for which every curve would have to be read."""
    manifest = study.manifest
    standards = Counter(each.aligned_on for each in study.fitted.values() if each.aligned_on)
    aligned_on = " or ".join(_STANDARDS.get(name, name) for name, _ in standards.most_common())
    if aligned_on and any(math.isfinite(each.offset_sd_ppm) for each in study.overview.facts):
        aligned_on += ", and each spectrum's offset was refined on the compounds' peaks"
    return ReportInfo(
        spectra=len(study.fitted),
        title=_title(Path(manifest.input)),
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
        components=_components(study),
        decisions=[asdict(each) for each in manifest.decisions],
        error_rate=study.overview.error_rate,
    )


def _title(source: Path) -> str:
    says_nothing = source.stem.lower() in ("spectra", "data", "nmr", "fids", "raw")
    return (says_nothing and source.parent.name) or source.name


def _components(study: Study) -> dict[str, Any] | None:
    rows = [row for row, each in enumerate(study.fitted.values()) if not each.sample.is_blank]
    columns = [index for index in study.varying if study.verdicts[index].verdict == USE]
    cells, overview = np.ix_(rows, columns), study.overview
    if not (found := principal_components(overview.values[cells], np.isnan(overview.relative_sd[cells]))):
        return None
    return {
        "spectra": rows,
        "compounds": [study.metabolites[index] for index in columns],
        **{key: value.round(3).tolist() for key, value in vars(found).items()},
    }


def reported_spectra(study: Study) -> Iterator[ReportedSpectrum]:
    return map(reported, study, study.overview.facts, study.overview.outliers)


def reported(spectrum: Converted, facts: SpectrumFacts, outlier: Sequence[str]) -> ReportedSpectrum:
    return ReportedSpectrum(
        fit=spectrum.record.fit,
        amounts=spectrum.amounts,
        sample=spectrum.status.sample,
        acquisition=spectrum.status.acquisition,
        processing=spectrum.record.processing,
        facts=asdict(facts) | {"outlier": outlier},
        by_hand=spectrum.by_hand,
        judgements=spectrum.own_judgements,
        record=spectrum.status.record,
    )
