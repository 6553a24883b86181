"""The sample sheet: what each spectrum is a spectrum of."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import SpectrumSource
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.delimited import Row, read_table
from torch_mccavi.nmr.io.files.names import fold
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.study.columns import check_width, find_columns, is_empty
from torch_mccavi.nmr.study.dilution import read_dilutions
from torch_mccavi.nmr.study.matching import SpectrumFinder, some_of

QC = "QC"
MOST_NAMED = 50
"""Of the rows or spectra that lack a partner."""

# Where a sheet has several headings of a kind, the first listed here counts.
_HEADINGS = {
    "spectrum": "spectrum, spectrum name, spectrum id, spectra, file, file name, folder, path, dataset, "
    "experiment, expno, experiment number",
    "sample": "sample, sample name, sample id, name, id",
    "group": "group, sample group, class, condition, treatment, label",
    "dilution": "dilution, dilution factor",
    "qc": "qc, is qc, quality control",
    "type": "type, sample type, role",
    "replicate_of": "replicate of, replicate group, replicate set",
    "replicate": "replicate, replicates, is replicate, rep",
}
_YES = {"yes", "y", "true", "t", "x", "1", "1.0", "qc", "ja", "wahr", "oui", "vrai", "si", "sí", "✓"}
_NO = {"", "no", "n", "false", "f", "0", "0.0", "sample", "nein", "falsch", "non", "faux"}
_MEANS_QC = re.compile(r"(?:pool(?:ed)?[ _-]?)?(?:qcs?|quality control)(?:[ _-]?(?:pool|sample))?")


@dataclass(frozen=True, slots=True)
class Sample:
    """What is not known is empty or None."""

    name: str = ""
    group: str = ""
    is_qc: bool = False
    replicate_of: str = ""
    """Shared by spectra that should give the same values."""
    dilution: float | None = None
    """The sample's share of the tube's volume."""
    is_blank: bool = False
    run_order: float | None = None
    """Rises with the time of measurement."""
    ph: float | None = None
    """As the user measured it."""
    other: tuple[tuple[str, str], ...] = ()
    """The heading and the cell of each of the sheet's other columns."""


def read_sheet(path: StrPath, sources: Sequence[SpectrumSource]) -> tuple[dict[str, Sample], list[str]]:
    """The sample of each spectrum that has a row, by the spectrum's name, and notes for the user."""
    header, rows = read_table(
        path, _is_header, "a column spectrum or sample, and one of sample, group, dilution, qc or replicate"
    )
    limits.check_count(str(path), len(rows), 2 * limits.SPECTRA, "rows")
    columns = find_columns(header.cells, _HEADINGS, header.place)
    matched, notes = _match(header, rows, columns, SpectrumFinder(sources))
    if not matched:
        raise InputError(
            f"{path}: no row matches a spectrum. The spectra are {some_of([each.name for each in sources])}."
        )
    cells = [
        {kind: "" if is_empty(row.cell(index)) else row.cell(index) for kind, index in columns.items()}
        for row in matched.values()
    ]
    places = [row.place for row in matched.values()]
    diluted = {index: own["dilution"] for index, own in enumerate(cells) if own.get("dilution")}
    shares, dilution_notes = read_dilutions([(places[index], text) for index, text in diluted.items()])
    dilutions = dict(zip(diluted, shares, strict=True))
    groups = _one_spelling([own.get("group", "") for own in cells])
    samples = [
        Sample(own.get("sample", ""), groups[index], _is_qc(own, places[index]), "", dilutions.get(index))
        for index, own in enumerate(cells)
    ]
    labels, replicate_notes = _replicate_labels(samples, cells, header.place)
    samples = [replace(sample, replicate_of=label) for sample, label in zip(samples, labels, strict=True)]
    return dict(zip(matched, samples, strict=True)), [*notes, *dilution_notes, *replicate_notes]


def _is_header(cells: list[str]) -> bool:
    columns = find_columns(cells, _HEADINGS)
    return len(columns) > 1 and ("spectrum" in columns or "sample" in columns)


def _match(
    header: Row, rows: list[Row], columns: dict[str, int], finder: SpectrumFinder
) -> tuple[dict[str, Row], list[str]]:
    key = columns.get("spectrum", columns.get("sample"))
    matched: dict[str, Row] = {}
    unmatched = []
    for row in rows:
        check_width(row, header)
        if (name := finder.find(row.cell(key), row.place)) is None:
            unmatched.append(f"{row.cell(key)[:80] or 'no name'} ({row.place.rpartition(', ')[2]})")
            continue
        first = matched.setdefault(name, row)
        if any(first.cell(index) != row.cell(index) for index in columns.values()):
            raise InputError(f"{row.place}: {name} has another row, on {first.place.rpartition(', ')[2]}")
    note = f"Rows of the sample sheet that match no spectrum: {some_of(unmatched, MOST_NAMED)}."
    return matched, [note] if unmatched else []


def _one_spelling(labels: list[str]) -> list[str]:
    """Control and control are one group, under its first spelling."""
    first: dict[str, str] = {}
    return [first.setdefault(fold(label).rstrip("."), label) for label in labels]


def _is_qc(cells: dict[str, str], place: str) -> bool:
    mark = fold(cells.get("qc", ""))
    if mark not in _YES | _NO:
        raise InputError(f"{place}: qc must be yes or no, but is {cells['qc'][:40]!r}")
    return mark in _YES or any(_MEANS_QC.fullmatch(fold(cells.get(kind, ""))) for kind in ("type", "group"))


def _replicate_labels(
    samples: list[Sample], cells: list[dict[str, str]], place: str
) -> tuple[list[str], list[str]]:
    """A row's own label counts first, then a sample name that repeats, then being a QC."""
    marks = [own.get("replicate", "") for own in cells]
    names = Counter(fold(sample.name) for sample in samples)
    repeated = [sample.name if names[fold(sample.name)] > 1 else "" for sample in samples]
    numbers = [(sample.group, mark) for sample, mark in zip(samples, marks, strict=True) if mark]
    notes = []
    if all(fold(mark) in _YES | _NO for mark in marks) and not any(mark.isdecimal() for mark in marks):
        marks = [
            name or sample.group or "replicates" if fold(mark) in _YES else ""
            for sample, mark, name in zip(samples, marks, repeated, strict=True)
        ]
    elif all(re.fullmatch(r"(?:r|rep)? ?\d+(?:\.0)?|[a-z]", fold(mark)) for _, mark in numbers):
        # 1, 2, 3 could count tubes of one sample, or animals of one group, whose CV says nothing of quality.
        marks = [""] * len(marks)
        if not any(repeated):
            notes.append(
                f"{place}: the column replicate does not say what each row is a replicate of, and is not "
                "used. Give replicates the same sample name, or a shared label in a column replicate_of."
            )
    labels = [
        own.get("replicate_of") or mark or name or (sample.group or QC if sample.is_qc else "")
        for own, mark, name, sample in zip(cells, marks, repeated, samples, strict=True)
    ]
    return _one_spelling(labels), notes
