"""The result tables, written one spectrum at a time."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import astuple, fields
from pathlib import Path

import numpy as np

from torch_mccavi.atomic import atomic_open, writing
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.job.output import manifest as names
from torch_mccavi.nmr.job.output.escaping import Cell, line
from torch_mccavi.nmr.job.output.study import Converted, SpectrumFacts, Study
from torch_mccavi.nmr.results import Concentration, SpectrumFit
from torch_mccavi.nmr.study import metaboanalyst
from torch_mccavi.nmr.study.quality import Repeatability

SHIFT_COLUMNS = (
    *("spectrum", "metabolite", "expected_ppm", "fitted_ppm", "fitted_ppm_sd"),
    *("shift_ppm", "width_hz", "area_ratio"),
)
SAMPLE_COLUMNS = (
    *("spectrum", "sample", "group", "qc", "replicate_of", "dilution"),
    *("source", "experiment", "title", "pulse_program", "scans", "receiver_gain"),
    *(field.name for field in fields(SpectrumFacts)),
    *("outlier", "error"),
)

SET_BY_HAND = "set by hand"
_AMOUNT_COLUMNS = ("mean", "sd", "lower", "upper", "flags")


def _unit_order(study: Study) -> tuple[list[int], list[int]]:
    """The units before and after `probability`. Columns keep the places that they were released in."""
    first = [index for index, unit in enumerate(study.units) if unit.suffix == "mM"]
    return first, [index for index in range(len(study.units)) if index not in first]


def concentration_columns(study: Study) -> list[str]:
    before, after = (
        [f"{column}_{study.units[index].suffix}" for index in part for column in _AMOUNT_COLUMNS]
        for part in _unit_order(study)
    )
    sample = ["sample", "group"] if study.manifest.study.sheet is not None else []
    return [
        *("spectrum", "metabolite", "mean", "sd", "lower", "upper", "detected", "flags"),
        *(*before, "probability", *after, *sample),
        *("q_value", "rival", "rival_ppm", "rival_amount", "review"),
    ]


def _numbers(result: Concentration) -> list[Cell]:
    return [float(result.mean), float(result.sd), float(result.lower), float(result.upper)]


def concentration_rows(study: Study, spectrum: Converted) -> Iterator[list[Cell]]:
    status, (before, after) = spectrum.status, _unit_order(study)
    sample = [status.sample.name or status.name, status.sample.group]
    by_hand = {each.metabolite for each in study.manifest.positions_of(status)}
    for area, *amounts in zip(spectrum.record.fit.concentrations, *spectrum.amounts, strict=True):
        cells = [[*_numbers(amount), "|".join(amount.flags)] for amount in amounts]
        yield [
            *(status.name, area.metabolite, *_numbers(area), bool(area.detected), "|".join(area.flags)),
            *(cell for index in before for cell in cells[index]),
            float(area.probability),
            *(cell for index in after for cell in cells[index]),
            *(sample if study.manifest.study.sheet is not None else ()),
            *(float(area.q_value), area.rival, float(area.rival_ppm), float(area.rival_amount)),
            SET_BY_HAND if area.metabolite in by_hand else "",
        ]


def shift_rows(fit: SpectrumFit) -> Iterator[list[Cell]]:
    for each in fit.multiplets:
        position = [
            each.expected_ppm,
            each.fitted_ppm,
            each.fitted_ppm_sd,
            each.fitted_ppm - each.expected_ppm,
        ]
        yield [fit.name, each.metabolite, *position, each.width_hz, each.area_ratio]


def sample_rows(study: Study) -> Iterator[list[Cell]]:
    """A row for every spectrum, fitted or not."""
    overview = study.overview
    found = dict(zip(study.fitted, zip(overview.facts, overview.outliers, strict=True), strict=True))
    for index, status in enumerate(study.manifest.spectra):
        sample, recorded = status.sample, status.acquisition
        facts, reasons = found.get(index, (SpectrumFacts(mhz=recorded.mhz or np.nan), ()))
        cells = (
            *(status.name, sample.name or status.name, sample.group, sample.is_qc, sample.replicate_of),
            *(sample.dilution, recorded.path, recorded.experiment, recorded.title, recorded.pulse_program),
            *(recorded.scans, recorded.receiver_gain, *astuple(facts), reasons, status.error or ""),
        )
        yield [
            np.nan if cell is None else "|".join(cell) if isinstance(cell, tuple) else cell for cell in cells
        ]


def _replicate_rows(study: Study) -> Iterator[Iterable[Cell]]:
    yield [*(field.name for field in fields(Repeatability)), "unit"]
    for row in study.repeatability():
        yield [*astuple(row), study.final_unit.label]


def _metaboanalyst_rows(study: Study) -> Iterator[Iterable[Cell]]:
    statuses = study.fitted.values()
    samples = metaboanalyst.plain_names([each.sample.name or each.name for each in statuses], "sample")
    labels = metaboanalyst.group_labels([each.sample for each in statuses])
    omitted, values = metaboanalyst.left_out(labels), study.overview.values
    rows = [row for row, label in enumerate(labels) if label not in omitted]
    columns = [index for index in study.varying if np.isfinite(values[rows, index]).any()]
    compounds = [study.metabolites[index] for index in columns]
    yield ["Sample", "Group", *metaboanalyst.plain_names(compounds, "compound", punctuation=True)]
    for row in rows:
        yield [samples[row], labels[row], *values[row, columns].tolist()]


def write_tables(folder: Path, study: Study) -> None:
    manifest = study.manifest
    wide = [names.WIDE, *map(names.wide_table, study.units)]
    areas = np.empty((len(study.metabolites), len(study.fitted), 3))
    with ExitStack() as stack:
        files = {name: stack.enter_context(atomic_open(folder / name)) for name in manifest.tables}

        def write(name: str, rows: Iterable[Iterable[Cell]], separator: str = ",", missing: str = "") -> None:
            if name in files:
                with writing(folder / name):
                    files[name].writelines(line(row, separator, missing) for row in rows)

        write(names.CONCENTRATIONS, [concentration_columns(study)])
        write(names.SHIFTS, [SHIFT_COLUMNS])
        for name in wide:
            write(name, [["spectrum", *study.metabolites]])
        for index, spectrum in enumerate(study):
            fit = spectrum.record.fit
            write(names.CONCENTRATIONS, concentration_rows(study, spectrum))
            write(names.SHIFTS, shift_rows(fit))
            for name, amounts in zip(wide, (fit.concentrations, *spectrum.amounts), strict=True):
                write(name, [[fit.name, *(amount.mean for amount in amounts)]])
            areas[:, index] = [(area.mean, area.lower, area.upper) for area in fit.concentrations]
        write(names.SAMPLES, [SAMPLE_COLUMNS])
        write(names.SAMPLES, sample_rows(study))
        write(names.REPLICATES, _replicate_rows(study))
        write(names.METABOANALYST, _metaboanalyst_rows(study), missing="NA")

        spectra = [status.original_name for status in study.fitted.values()]
        scaled = areas / manifest.settings.scale_factor
        twice = ["Metabolite", *(name for name in spectra for _ in range(2))]
        for name, headers, values in (
            (names.BATMAN_MEANS, [["Metabolite", *spectra]], scaled[..., :1]),
            (
                names.BATMAN_INTERVALS,
                [twice, ["Percentage", *["2.5%", "97.5%"] * len(spectra)]],
                scaled[..., 1:],
            ),
        ):
            write(name, headers, "\t")
            write(name, _by_metabolite(study.metabolites, values), "\t", "NA")


def _by_metabolite(metabolites: Iterable[str], values: Array) -> Iterator[list[Cell]]:
    for metabolite, row in zip(metabolites, values, strict=True):
        yield [metabolite, *row.ravel().tolist()]
