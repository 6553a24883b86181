"""A MetaboLights assay table (ISA-Tab's a_*.txt) as a sample sheet."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.delimited import Row, Table, read_table
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.study.columns import find_columns
from torch_mccavi.nmr.study.matching import SpectrumFinder, some_of

SPECTRUM_HEADINGS = (
    "free induction decay data file, raw spectral data file, derived spectral data file, "
    "acquisition parameter data file, nmr assay name"
)
_FACTOR = re.compile(r"(?i)factor value ?\[.*\]")
_TYPE = re.compile(r"(?i)characteristics ?\[sample type\]")
_QUALIFIED = re.compile(r"(?i)(?:parameter value|comment) ?\[(.*)\]")


def is_assay(header: Row) -> bool:
    """The study's table of samples, s_*.txt, counts too."""
    return bool(find_columns(header.cells, {"isa": f"{SPECTRUM_HEADINGS}, protocol ref, factor value"}))


def read_assay(
    path: StrPath, table: Table, finder: SpectrumFinder
) -> tuple[Table, dict[str, int], list[str]]:
    """The table with the study's factors added, the columns that have a meaning, and notes.

    `Label` is an isotope here, and `Sample pH` is most often the buffer's, so neither has one.
    """
    columns = find_columns(table.header.cells, {"sample": "sample name", "group": "group"})
    spellings = [*SPECTRUM_HEADINGS.split(","), "spectrum", "sample name"]
    keys = find_columns(table.header.cells, {each: each for each in spellings})
    if not keys:
        raise InputError(f"{table.header.place}: has no column Sample Name, and none of data files")
    # Depositors name one file for all rows as often as one for each.
    columns["spectrum"] = max(keys.values(), key=lambda key: _uniquely_named(table, key, finder))
    table, notes = _with_factors(Path(path), table, columns.get("sample"))
    headings = table.header.cells
    inner = [match[1] if (match := _QUALIFIED.fullmatch(cell)) else cell for cell in headings]
    columns |= find_columns(inner, {"run_order": "run order, injection order, acquisition order"})
    if types := [index for index, cell in enumerate(headings) if _TYPE.fullmatch(cell)]:
        columns["type"] = types[0]
    factors = [index for index, cell in enumerate(headings) if _FACTOR.fullmatch(cell)]
    varying = [index for index in factors if len({row.cell(index) for row in table.rows}) > 1] or factors
    if len(varying) == 1:
        columns.setdefault("group", varying[0])
    elif varying and "group" not in columns:
        names = some_of([headings[index] for index in varying])
        notes.append(
            f"{path}: the study has several factors: {names}. For groups, add a column headed group."
        )
    return table, columns, notes


def _uniquely_named(table: Table, key: int, finder: SpectrumFinder) -> int:
    """How many spectra are named in this column by exactly one row."""
    counts = Counter[tuple[str, ...]]()
    for row in table.rows:
        try:
            match = finder.match(row.cell(key), row.place)
        except InputError:
            continue
        counts.update([match.names] if match else [])
    return sum(count == 1 for count in counts.values())


def _with_factors(path: Path, table: Table, sample: int | None) -> tuple[Table, list[str]]:
    """Factors and sample types stand in the study's table, if that lies beside this one."""
    studies = [each for each in path.parent.glob("s_*.txt") if each.name != path.name]
    if sample is None or len(studies) != 1:
        return table, []
    header, rows = read_table(studies[0], lambda cells: "Sample Name" in cells, "a column Sample Name")
    by_name = {row.cell(header.cells.index("Sample Name")): row for row in rows}
    added = [
        index
        for index, cell in enumerate(header.cells)
        if (_FACTOR.fullmatch(cell) or _TYPE.fullmatch(cell)) and cell not in table.header.cells
    ]
    if not added or not any(row.cell(sample) in by_name for row in table.rows):
        return table, []

    def extended(row: Row, other: Row) -> Row:
        own = map(row.cell, range(len(table.header.cells)))
        return replace(row, cells=(*own, *map(other.cell, added)))

    joined = [extended(row, by_name.get(row.cell(sample), Row("", ()))) for row in table.rows]
    note = f"{some_of([header.cells[index] for index in added])}: read from {studies[0]}."
    return Table(table.tab, extended(table.header, header), joined), [note]
