"""The result tables, written one spectrum at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import astuple, fields
from functools import partial
from pathlib import Path

import numpy as np

from torch_mccavi.atomic import atomic_open, writing
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.io.files.names import unique_names
from torch_mccavi.nmr.job.output import manifest as names
from torch_mccavi.nmr.job.output.escaping import Cell, line
from torch_mccavi.nmr.job.output.exchange import maf_rows, metaboanalyst_names, metaboanalyst_rows
from torch_mccavi.nmr.job.output.study import Converted, SpectrumFacts, Study, count_marks
from torch_mccavi.nmr.job.output.unknowns import UnknownRow, unknowns_table
from torch_mccavi.nmr.library.identifiers import Identifiers, identifiers_of
from torch_mccavi.nmr.results import Concentration
from torch_mccavi.nmr.study.quality import Repeatability
from torch_mccavi.nmr.study.verdicts import Verdict

SHIFT_COLUMNS = (
    *("spectrum", "metabolite", "expected_ppm", "fitted_ppm", "fitted_ppm_sd"),
    *("shift_ppm", "width_hz", "area_ratio", "review"),
)
_SAMPLE_COLUMNS = (
    *("spectrum", "sample", "group", "qc", "replicate_of", "dilution"),
    *("source", "experiment", "title", "pulse_program", "scans", "receiver_gain"),
    *(field.name for field in fields(SpectrumFacts)[:-1]),
    *("outlier", "error", "blank", "run_order", "measured_ph", "metaboanalyst_name", "review"),
    *("anticoagulant", "eretic_from"),
)
COMPOUND_COLUMNS = (
    *(field.name for field in fields(Verdict)),
    *("unit", *(field.name for field in fields(Identifiers)), "metaboanalyst_name", "review"),
)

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
    for area, *amounts in zip(spectrum.record.fit.concentrations, *spectrum.amounts, strict=True):
        cells = [[*_numbers(amount), "|".join(amount.flags)] for amount in amounts]
        yield [
            *(status.name, area.metabolite, *_numbers(area), bool(area.detected), "|".join(area.flags)),
            *(cell for index in before for cell in cells[index]),
            float(area.probability),
            *(cell for index in after for cell in cells[index]),
            *(sample if study.manifest.study.sheet is not None else ()),
            *(float(area.q_value), area.rival, float(area.rival_ppm), float(area.rival_amount)),
            spectrum.review(area.metabolite),
        ]


def shift_rows(spectrum: Converted) -> Iterator[list[Cell]]:
    fit = spectrum.record.fit
    for each in fit.multiplets:
        position = [
            each.expected_ppm,
            each.fitted_ppm,
            each.fitted_ppm_sd,
            each.fitted_ppm - each.expected_ppm,
        ]
        yield [
            fit.name,
            each.metabolite,
            *position,
            each.width_hz,
            each.area_ratio,
            spectrum.review(each.metabolite),
        ]


def _sheets_headings(study: Study) -> list[str]:
    return list(dict.fromkeys(heading for each in study.manifest.spectra for heading, _ in each.sample.other))


def sample_columns(study: Study) -> list[str]:
    others = (f"{each}_sheet" if each in _SAMPLE_COLUMNS else each for each in _sheets_headings(study))
    return unique_names([*_SAMPLE_COLUMNS, *others])


def sample_rows(study: Study) -> Iterator[list[Cell]]:
    """A row for every spectrum, fitted or not."""
    overview = study.overview
    found = dict(zip(study.fitted, zip(overview.facts, overview.outliers, strict=True), strict=True))
    plain, headings = (
        dict(zip(study.fitted, metaboanalyst_names(study)[0], strict=True)),
        _sheets_headings(study),
    )
    reviews = dict(zip(study.fitted, overview.reviews, strict=True))
    for index, status in enumerate(study.manifest.spectra):
        sample, recorded = status.sample, status.acquisition
        other = dict(sample.other)
        facts, reasons = found.get(index, (SpectrumFacts(mhz=recorded.mhz or np.nan), ()))
        cells = (
            *(status.name, sample.name or status.name, sample.group, sample.is_qc, sample.replicate_of),
            *(sample.dilution, recorded.path, recorded.experiment, recorded.title, recorded.pulse_program),
            *(recorded.scans, recorded.receiver_gain, *astuple(facts)[:-1], reasons, status.error or ""),
            *(sample.is_blank, sample.run_order, sample.ph, plain.get(index, "")),
            tuple(count_marks(reviews.get(index, {}).values())),
            *(facts.anticoagulant, status.carried_eretic.origin if status.carried_eretic else ""),
            *(other.get(heading, "") for heading in headings),
        )
        yield [
            np.nan if cell is None else "|".join(cell) if isinstance(cell, tuple) else cell for cell in cells
        ]


def _replicate_rows(study: Study) -> Iterator[Iterable[Cell]]:
    yield [*(field.name for field in fields(Repeatability)), "unit", "review"]
    sets = defaultdict(list)
    for status, review in zip(study.fitted.values(), study.overview.reviews, strict=True):
        sets[status.sample.replicate_of].append(review)
    for row in study.repeatability():
        marks = count_marks(each.get(row.metabolite, "") for each in sets[row.replicate_of])
        yield [*astuple(row), study.final_unit.label, "|".join(marks)]


def compound_rows(study: Study) -> Iterator[list[Cell]]:
    for each, plain in zip(study.verdicts, metaboanalyst_names(study)[1], strict=True):
        unit = study.unit_judged(each.metabolite).label
        yield [
            *astuple(each),
            unit,
            *astuple(identifiers_of(each.metabolite)),
            plain,
            study.compound_review(each.metabolite),
        ]


def _cell_verdicts(study: Study) -> Iterator[list[Cell]]:
    """For each cell of the wide tables, its compound's verdict and all that concerns that value alone."""
    overview = study.overview
    yield ["spectrum", *(study.metabolites[index] for index in study.kept)]
    for status, sds, flags, review in zip(
        study.fitted.values(), overview.relative_sd, overview.flags, overview.reviews, strict=True
    ):
        cells = (
            [
                study.verdicts[index].verdict,
                *(["not detected"] if np.isnan(sds[index]) else []),
                *flags[index],
                *filter(None, [review.get(study.metabolites[index])]),
            ]
            for index in study.kept
        )
        yield [status.name, *map("|".join, cells)]


def _wide_tables(study: Study) -> list[str]:
    return [names.WIDE, *map(names.wide_table, study.units)]


def _spectrum_lines(kept: list[int], study: Study, row: int) -> tuple[dict[str, str], Array]:
    """One spectrum's text by the table's name, and its areas with their intervals."""
    spectrum = study.converted(row)
    fit, rejected = spectrum.record.fit, spectrum.rejected
    rows: dict[str, Iterable[list[Cell]]] = {
        names.CONCENTRATIONS: concentration_rows(study, spectrum),
        names.SHIFTS: shift_rows(spectrum),
    }
    for name, amounts in zip(_wide_tables(study), (fit.concentrations, *spectrum.amounts), strict=True):
        rows[name] = [[fit.name, *(np.nan if rejected[k] else amounts[k].mean for k in kept)]]
    areas = np.array([(area.mean, area.lower, area.upper) for area in fit.concentrations])
    areas[rejected] = np.nan
    return {name: "".join(map(line, own)) for name, own in rows.items()}, areas


def write_tables(folder: Path, study: Study, unknowns: list[UnknownRow]) -> None:
    manifest = study.manifest
    areas = np.empty((len(study.metabolites), len(study.fitted), 3))
    with ExitStack() as stack:
        files = {name: stack.enter_context(atomic_open(folder / name)) for name in manifest.tables}

        def write(name: str, rows: Iterable[Iterable[Cell]], separator: str = ",", missing: str = "") -> None:
            if name in files:
                with writing(folder / name):
                    files[name].writelines(line(row, separator, missing) for row in rows)

        write(names.CONCENTRATIONS, [concentration_columns(study)])
        write(names.SHIFTS, [SHIFT_COLUMNS])
        for name in _wide_tables(study):
            write(name, [["spectrum", *(study.metabolites[kept] for kept in study.kept)]])
        for row, (texts, own) in enumerate(study.map(partial(_spectrum_lines, study.kept))):
            areas[:, row] = own
            for name, text in texts.items():
                with writing(folder / name):
                    files[name].write(text)
        write(names.SAMPLES, [sample_columns(study)])
        write(names.SAMPLES, sample_rows(study))
        write(names.REPLICATES, _replicate_rows(study))
        write(names.METABOANALYST, metaboanalyst_rows(study), missing="NA")
        write(names.COMPOUNDS, [COMPOUND_COLUMNS, *compound_rows(study)])
        write(names.CELL_VERDICTS, _cell_verdicts(study))
        write(names.UNKNOWNS, unknowns_table(study, unknowns))
        write(names.MAF, maf_rows(study), "\t")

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
