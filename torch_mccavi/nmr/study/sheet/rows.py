"""The tab that is the sheet, the meaning of its columns, and each spectrum's row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import SpectrumSource
from torch_mccavi.nmr.io.files.delimited import Row, Table, is_comment, only_table, read_tables
from torch_mccavi.nmr.io.files.names import unescaped, unique_names
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.study.columns import check_width, find_columns
from torch_mccavi.nmr.study.matching import Match, SpectrumFinder, some_of
from torch_mccavi.nmr.study.sheet import metabolights
from torch_mccavi.nmr.study.sheet.sample import MOST_NAMED

_FILES = "spectrum, spectrum name, spectrum id, spectra, file, file name, spectrum file, data file"
_FOLDERS = "folder, folder name, directory, path, file path, archive, zip, zip file, dataset, fid"
_NUMBERS = "expno, experiment number, experiment no, experiment"
# Where a sheet has several headings of a kind, the first listed here counts.
_HEADINGS = {
    "spectrum": f"{_FILES}, {_FOLDERS}, {_NUMBERS}, {metabolights.SPECTRUM_HEADINGS}",
    "sample": "sample, sample name, sample id, name, id",
    "group": "group, sample group, class, condition, treatment, label",
    "dilution": "dilution, dilution factor",
    "qc": "qc, is qc, quality control",
    "blank": "blank, is blank",
    "type": "type, sample type, role",
    "replicate_of": "replicate of, replicate group, replicate set",
    "replicate": "replicate, replicates, is replicate, rep",
    "run_order": "run order, injection order, acquisition order, measurement order, analysis order, "
    "analytical order, run index, injection, injection number, order, run number, run no, acquisition time, "
    "acquired time, acquisition date, acquired",
    "ph": "measured ph, ph, sample ph, ph value",
}
_COMPUTED = re.compile(
    "source|experiment|title|pulse_program|scans|receiver_gain|mhz|line_width_hz|signal_to_noise|"
    "offset(_sd)?_ppm|ph(_sd)?|explained|eretic_area|quotient|processing|problems|diagnosis|outlier|error"
)
"""What a run writes to samples.csv. In a copy of that, these are not the user's: least of all the pH."""


@dataclass(frozen=True)
class Sheet:
    header: Row
    columns: dict[str, int]
    others: dict[int, str]
    """The heading of each column that has no meaning here."""
    rows: dict[str, Row]
    """By the spectrum's name."""
    notes: list[str]


def find_rows(path: StrPath, sources: Sequence[SpectrumSource]) -> Sheet:
    expected = "a column spectrum or sample, and one more"
    tables = read_tables(path, _header_score, expected, keep_comments=True)
    finder = SpectrumFinder(sources)
    table, notes = _choose_tab(tables, finder, path)
    for row in table.rows:
        if not is_comment(row.cell(0)):
            check_width(row, table.header)
    if is_assay := metabolights.is_assay(table.header):
        table, columns, own_notes = metabolights.read_assay(path, table, finder)
        notes += own_notes
    else:
        columns = _columns(table.header)
    for key in [[columns["spectrum"]]] if is_assay else _keys(table.header, columns):
        columns["spectrum"] = key[-1]
        rows, own_notes = _match(table, key, columns, finder)
        if rows:
            return Sheet(table.header, columns, _others(table, columns), rows, notes + own_notes)
    raise InputError(
        f"{path}: no row matches a spectrum. The spectra are {some_of([each.name for each in sources])}."
    )


def _header_score(cells: list[str]) -> float:
    """The header has the most known headings. A line such as `Experiment,urine` can hold one too."""
    columns = find_columns(cells, _HEADINGS) if len(cells) > 1 else {}
    if not columns.keys() & {"spectrum", "sample"}:
        return 0
    return 2 * len(columns) + len(find_columns(cells, {"file": _FILES})) - 1 / len(cells)


def _choose_tab(tables: list[Table], finder: SpectrumFinder, path: StrPath) -> tuple[Table, list[str]]:
    """Of the tabs that name some of the spectra, one that also has a column with a meaning comes first."""
    if len(tables) == 1:
        return tables[0], []

    def names_spectra(table: Table) -> bool:
        columns = find_columns(table.header.cells, _HEADINGS)
        key = columns.get("spectrum", columns.get("sample"))
        try:
            return any(finder.match(row.cell(key), row.place) for row in table.rows)
        except InputError:
            return True

    likely = [each for each in tables if names_spectra(each)] or tables
    designs = [each for each in likely if len(find_columns(each.header.cells, _HEADINGS)) > 1]
    table = only_table(designs or likely, path)
    passed = [repr(each.tab) for each in likely if each is not table]
    return table, [f"The sample sheet is the tab {table.tab!r}, not {some_of(passed)}."] if passed else []


def _computed(header: Row) -> set[int]:
    is_copy = {"source", "pulse_program"} <= set(header.cells) or {"ph", "ph_sd"} <= set(header.cells)
    return {index for index, cell in enumerate(header.cells) if is_copy and _COMPUTED.fullmatch(cell)}


def _columns(header: Row) -> dict[str, int]:
    computed = _computed(header)
    cells = ["" if index in computed else cell for index, cell in enumerate(header.cells)]
    return find_columns(cells, _HEADINGS, header.place)


def _others(table: Table, columns: dict[str, int]) -> dict[int, str]:
    # A type or a replicate's number says more than is used of it, so those two are kept as well.
    used = {index for kind, index in columns.items() if kind not in ("type", "replicate")}
    used |= _computed(table.header)
    headings = {
        index: unescaped(cell) or f"column {index + 1}"
        for index, cell in enumerate(table.header.cells)
        # pandas and R write row numbers first, under no heading.
        if index not in used and (cell or (index and any(row.cell(index) for row in table.rows)))
    }
    return dict(zip(headings, unique_names(list(headings.values())), strict=True))


def _keys(header: Row, columns: dict[str, int]) -> list[list[int]]:
    """The columns to find a spectrum by, best first.

    A folder may have its file or number in another column. A heading such as experiment or zip may mean
    something else, and then the sample's name serves.
    """
    found = find_columns(
        header.cells, {"folder": _FOLDERS, "inside": f"{_FILES}, {_NUMBERS}", "file": _FILES}
    )
    keys = [[found["folder"], found["inside"]]] if found.keys() >= {"folder", "inside"} else []
    kinds = ("spectrum",) if "file" in found else ("spectrum", "sample")
    return keys + [[columns[kind]] for kind in kinds if kind in columns]


def _match(
    table: Table, key: list[int], columns: dict[str, int], finder: SpectrumFinder
) -> tuple[dict[str, Row], list[str]]:
    claims: dict[str, list[tuple[Match, Row]]] = {}
    cells = {row.place: "/".join(filter(None, map(row.cell, key))) for row in table.rows}
    for row in table.rows:
        # #A1 may be a sample's name. It is one if it has a spectrum, and no other row has that.
        if is_marked := is_comment(row.cell(0)):
            is_remark = re.match(r"[#%](?:\s|$)", row.cell(0)) and not re.fullmatch(r"# \d+", row.cell(0))
            if is_remark or len(row.cells) > len(table.header.cells):
                continue
        if match := finder.match(cells[row.place], row.place):
            match = replace(match, rank=(3, 0)) if is_marked else match
            for name in match.names:
                claims.setdefault(name, []).append((match, row))
    matched, used, by_number = {}, set(), []
    shared: dict[str, int] = {}
    for name, own in claims.items():
        best = min(match.rank for match, _ in own)
        (match, first), *rivals = (each for each in own if each[0].rank == best)
        for _, row in rivals:
            if any(first.cell(index) != row.cell(index) for index in columns.values()):
                raise InputError(f"{row.place}: {name} has another row, on {_line(first)}")
        rows = [first, *(row for _, row in rivals)]
        used |= {row.place for row in rows}
        matched[name] = _merged(rows)
        shared |= {cells[first.place]: len(match.names)} if len(match.names) > 1 else {}
        by_number += [f"{cells[first.place]} as {name}"] if match.by_number else []
    unmatched = [
        f"{cells[row.place][:80] or 'no name'} ({_line(row)})"
        for row in table.rows
        if row.place not in used and not is_comment(row.cell(0))
    ]
    notes = {
        "that match no spectrum": unmatched,
        "that serve several spectra each": [f"{cell} ({count:,})" for cell, count in shared.items()],
        "whose folder is another, and that match by the experiment number alone": by_number,
    }
    return matched, [
        f"Rows of the sample sheet {what}: {some_of(rows, MOST_NAMED)}."
        for what, rows in notes.items()
        if rows
    ]


def _merged(rows: list[Row]) -> Row:
    """Rows for one spectrum may differ in their remarks, all of which are kept."""
    if len(rows) == 1:
        return rows[0]
    columns = ([row.cell(index) for row in rows] for index in range(max(len(row.cells) for row in rows)))
    return Row(rows[0].place, tuple(" | ".join(dict.fromkeys(filter(None, each))) for each in columns))


def _line(row: Row) -> str:
    return row.place.rpartition(", ")[2]
