"""Spectra in the columns or rows of a text table or workbook.

The table is parsed once, a block at a time, and its numbers go to a temporary file.
"""

import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.io.acquisition import Acquisition
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.delimited import Line, content_lines, number_lines, split_cells, tabs
from torch_mccavi.nmr.io.files.numbers import to_number
from torch_mccavi.nmr.io.files.text import InputWarning
from torch_mccavi.nmr.io.source import (
    InMemory,
    Points,
    SpectrumSource,
    Unreadable,
    check_mhz,
    cut_out,
    rising,
    with_unique_names,
)
from torch_mccavi.nmr.io.tables.cells import Dialect
from torch_mccavi.nmr.io.tables.columns import InColumns
from torch_mccavi.nmr.io.tables.layout import find_layout
from torch_mccavi.nmr.io.tables.rows import InRows
from torch_mccavi.nmr.io.tables.spill import Spill
from torch_mccavi.nmr.io.tables.topspin import is_topspin_export, read_topspin_export

_BLOCK_CHARACTERS = 2 * limits.MB
# A spreadsheet's #DIV/0! and a sample called #12 are no comments.
_COMMENT = re.compile(r"[#%][#%\s]")
_TOTAL = re.compile(r"\W*(?:(?:grand |sub)?totals?|sum)\W*", re.IGNORECASE)
_IMAGINARY = re.compile(r"\W*imag(?:inary)?(?: part)?\W*", re.IGNORECASE)
_BLANK = re.compile(r"|-|nan|n/?a|#n/a|null", re.IGNORECASE)
_HEAD_LINES = 200
_FEWEST_HEAD_LINES = 24

_Named = tuple[str, Callable[[], Points]]


@dataclass(frozen=True, eq=False)
class _Spilled:
    """One spectrum of a table. Each block holds `length` points of every spectrum, one after another."""

    spill: Spill
    axis: tuple[int, int]
    blocks: Sequence[tuple[int, int]]
    index: int
    mhz: float

    def __call__(self) -> Points:
        pieces = [self.spill.read(start + self.index * length, length) for start, length in self.blocks]
        return self.spill.read(*self.axis), np.concatenate(pieces), self.mhz

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process cannot open the temporary file, so the numbers travel with the handle.
        return InMemory, self()


def open_table(path: Path, mhz: float | None) -> list[SpectrumSource]:
    return parse_table(spectra_lines(path), str(path), path.stem, mhz, Spill())


def spectra_lines(path: Path) -> Iterator[Line]:
    """The lines of a text file, or of a workbook's first tab that has a ppm axis."""
    likely = [tab for tab, raw in tabs(path) if tab and holds_spectra(number_lines(raw))]
    if len(likely) > 1:
        message = f"{path}: the tabs {', '.join(map(repr, likely))} hold spectra; only the first is read."
        warnings.warn(message, InputWarning, stacklevel=2)
    return content_lines(path, max_bytes=limits.TABLE_BYTES, tab=likely[0] if likely else "")


def holds_spectra(lines: Iterator[Line]) -> bool:
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            if not is_topspin_export(head := _take_head(lines)):
                find_layout(head, "")
    except InputError:
        return False
    return True


def parse_table(
    lines: Iterator[Line], where: str, stem: str, mhz: float | None, spill: Spill
) -> list[SpectrumSource]:
    """Spectra without a name of their own are named after `stem`."""
    head = _take_head(lines)
    if is_topspin_export(head):
        ppm, intensity = read_topspin_export(head, itertools.chain(head, lines), where)
        mhz = check_mhz(mhz, where)
        blocks = [(spill.append(intensity), intensity.size)]
        found: list[_Named] = [("", _Spilled(spill, (spill.append(ppm), ppm.size), blocks, 0, mhz))]
    else:
        layout = find_layout(head, where)
        mhz = check_mhz(mhz, where)
        body = _without_notes(itertools.chain(head[layout.first_line :], lines), layout.dialect)
        if isinstance(layout, InColumns):
            found = _read_columns(_without_totals(body, layout, where), layout, where, mhz, spill)
        else:
            found = _read_rows(body, layout, where, mhz, spill)
    if not found:
        raise InputError(f"{where}: has a ppm axis but no spectra")
    found = _without_derived(found, where)
    sources, acquisition = [], Acquisition(path=where, mhz=mhz)
    for number, (name, read) in enumerate(found, 1):
        name = name or (stem if len(found) == 1 else f"{stem}_{number}")
        sources.append(SpectrumSource(name, name, f"{where}, spectrum {number} ({name})", read, acquisition))
    return with_unique_names(sources)


def _take_head(lines: Iterator[Line]) -> list[Line]:
    head, size = [], 0
    for line in lines:
        head.append(line)
        size += len(line[1])
        if len(head) >= (_FEWEST_HEAD_LINES if size > _BLOCK_CHARACTERS else _HEAD_LINES):
            break
    return head


def _without_notes(lines: Iterable[Line], dialect: Dialect) -> Iterator[Line]:
    """Drop comments and remarks: short lines with one cell, of text."""
    for number, text in lines:
        if len(text) < 1_000 and text.lstrip(' "')[:1] not in "-+.0123456789":
            cells = split_cells(text, dialect.delimiter)
            remark = len(cells) == 1 and to_number(cells[0]) is None
            if remark or _COMMENT.match(text):
                continue
        yield number, text


def _without_totals(lines: Iterable[Line], layout: InColumns, where: str) -> Iterator[Line]:
    """Drop a spreadsheet's line of sums under the columns."""
    delimiter = layout.dialect.delimiter
    for number, text in lines:
        if _TOTAL.fullmatch(text[:100].lstrip(delimiter).partition(delimiter)[0]):
            warnings.warn(f"{where}, line {number}: the totals are not read.", InputWarning, stacklevel=2)
        else:
            yield number, text


def _without_derived(found: list[_Named], where: str) -> list[_Named]:
    """Drop what stands beside the spectra and looks like one: their sum, or an imaginary part."""
    derived = [name for name, _ in found if _TOTAL.fullmatch(name) or _IMAGINARY.fullmatch(name)]
    if len(derived) == len(found):
        return found
    for name in derived:
        message = f"{where}: {name!r} is not read as a spectrum. Rename it if it is one."
        warnings.warn(message, InputWarning, stacklevel=2)
    return [each for each in found if each[0] not in derived]


def _blocks(lines: Iterable[Line]) -> Iterator[list[Line]]:
    block, size = [], 0
    for line in lines:
        block.append(line)
        size += len(line[1]) + 100  # short lines cost more as objects than as text
        if size > _BLOCK_CHARACTERS:
            yield block
            block, size = [], 0
    if block:
        yield block


def _read_columns(
    body: Iterable[Line], layout: InColumns, where: str, mhz: float, spill: Spill
) -> list[_Named]:
    limits.check_count(where, len(layout.names), limits.SPECTRA, "spectra")
    columns = list(layout.names)
    faults: dict[int, str] = {}
    axis_pieces, line_numbers, blocks, points = [], [], [], 0
    has_blanks = np.zeros(layout.width, dtype=bool)
    for block in _blocks(body):
        values = _parse_quickly([text for _, text in block], layout.dialect, layout.width)
        if values is None:
            values = np.array([_parse_row(line, layout, where, faults) for line in block])
            has_blanks |= np.isnan(values).any(axis=0)
        line_numbers.append(np.array([number for number, _ in block]))
        points += len(block)
        limits.check_count(where, points, limits.POINTS, "points")
        axis_pieces.append(values[:, layout.axis].copy())
        blocks.append((spill.append(values.T[columns]), len(block)))
    ppm = np.concatenate(axis_pieces)
    rising(ppm, np.zeros(ppm.size), where)
    axis = spill.append(ppm), ppm.size
    found: list[_Named] = []
    gaps = np.zeros(ppm.size, dtype=bool)
    for index, (column, name) in enumerate(layout.names.items()):
        read = _Spilled(spill, axis, blocks, index, mhz)
        if has_blanks[column] and column not in faults:
            intensity = read()[1]
            gap = cut_out(ppm, intensity)
            gaps |= gap
            if (stray := np.flatnonzero(np.isnan(intensity) & ~gap)).size:
                place = f"{where}, line {np.concatenate(line_numbers)[stray[0]]}"
                faults[column] = _bad_intensity(place, column, name, f"{ppm[stray[0]]:g}", "")
        found.append((name, Unreadable(faults[column]) if column in faults else read))
    _warn_of_gaps(ppm, gaps, where)
    return found


def _warn_of_gaps(ppm: Array, gaps: NDArray[np.bool_], where: str) -> None:
    edges = np.flatnonzero(np.diff(gaps, prepend=False, append=False)).reshape(-1, 2)
    if ranges := [f"{ppm[start:end].min():.2f} to {ppm[start:end].max():.2f}" for start, end in edges[:5]]:
        message = f"{where}: blank cells at {', '.join(ranges)} ppm are taken as cut out, and are not fitted."
        warnings.warn(message, InputWarning, stacklevel=2)


def _bad_intensity(place: str, column: int, name: str, ppm: str, cell: str) -> str:
    return (
        f"{place}, column {column + 1}: the intensity of {name or 'the spectrum'} at {ppm} ppm "
        f"is {_describe(cell)}"
    )


def _parse_quickly(texts: list[str], dialect: Dialect, width: int) -> Array | None:
    """The numbers of a block in which nothing is amiss, or None."""
    texts = [text.rstrip(dialect.delimiter + " ") for text in texts]
    if dialect.decimal == ",":
        if dialect.delimiter == "," or any("." in text for text in texts):
            return None
        texts = [text.replace(",", ".") for text in texts]
    delimiter = None if dialect.delimiter == " " else dialect.delimiter
    try:
        values = np.loadtxt(texts, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
    except ValueError:
        return None
    return values if values.shape == (len(texts), width) and np.isfinite(values).all() else None


def _parse_cells(cells: list[str], decimal: str) -> Array:
    """NaN marks each cell that is not a finite number."""
    values = np.empty(len(cells))
    for k, cell in enumerate(cells):
        try:
            values[k] = float(cell if decimal == "." else cell.replace(".", "?").replace(",", "."))
        except ValueError:
            number = to_number(cell, decimal)
            values[k] = np.nan if number is None else number
    return np.where(np.isfinite(values), values, np.nan)


def _describe(cell: str) -> str:
    return f"{cell[:40]!r}, not a finite number" if cell else "missing (NaN)"


def _parse_row(line: Line, layout: InColumns, where: str, faults: dict[int, str]) -> Array:
    """Parse a row cell by cell, noting in `faults` each spectrum's first bad cell. Blanks become NaN."""
    number, text = line
    delimiter = layout.dialect.delimiter
    cells = split_cells(text, delimiter)
    ends_in_blanks = delimiter != " " and text.count(delimiter) >= layout.width - 1
    ends_in_blanks |= len(cells) == layout.axis + 1  # the ppm value alone
    if len(cells) > layout.width or (len(cells) < layout.width and not ends_in_blanks):
        raise InputError(
            f"{where}, line {number}: malformed row, with {len(cells)} values for {layout.width} columns"
        )
    cells += [""] * (layout.width - len(cells))
    values = _parse_cells(cells, layout.dialect.decimal)
    for column in np.flatnonzero(np.isnan(values)).tolist():
        if column == layout.axis:
            raise InputError(f"{where}, line {number}: the ppm value is {_describe(cells[column])}")
        if column in layout.names and column not in faults and not _BLANK.fullmatch(cells[column]):
            place, name = f"{where}, line {number}", layout.names[column]
            faults[column] = _bad_intensity(place, column, name, cells[layout.axis], cells[column])
    return values


def _read_rows(body: Iterable[Line], layout: InRows, where: str, mhz: float, spill: Spill) -> list[_Named]:
    ppm = np.array(layout.ppm)
    rising(ppm, np.zeros(ppm.size), where)
    axis = spill.append(ppm), ppm.size
    found: list[_Named] = []
    labels = []
    gaps = np.zeros(ppm.size, dtype=bool)
    for number, text in body:
        limits.check_count(where, len(found) + 1, limits.SPECTRA, "spectra")
        cells = split_cells(text, layout.dialect.delimiter)
        labels.append((cells + [""] * layout.first_point)[: layout.first_point])
        read: Callable[[], Points]
        try:
            values = _row_intensities(cells, layout, ppm, f"{where}, line {number}")
        except InputError as error:
            read = Unreadable(str(error))
        else:
            gaps |= np.isnan(values)
            read = _Spilled(spill, axis, [(spill.append(values), values.size)], 0, mhz)
        found.append(("", read))
    _warn_of_gaps(ppm, gaps, where)
    return [(name, read) for name, (_, read) in zip(_sample_names(labels), found, strict=True)]


def _row_intensities(cells: list[str], layout: InRows, ppm: Array, place: str) -> Array:
    end = layout.first_point + len(layout.ppm)
    if not end <= len(cells) <= layout.width:
        raise InputError(f"{place}: malformed row, with {len(cells)} values for {layout.width} columns")
    cells = cells[layout.first_point : end]
    values = _parse_cells(cells, layout.dialect.decimal)
    gap = cut_out(ppm, values)
    if bad := [k for k in np.flatnonzero(np.isnan(values)) if not (gap[k] and _BLANK.fullmatch(cells[k]))]:
        raise InputError(
            f"{place}: the intensity at {layout.ppm[bad[0]]:g} ppm is {_describe(cells[bad[0]])}"
        )
    return values


def _sample_names(labels: list[list[str]]) -> list[str]:
    """The first label column, unless it only counts the rows and the next one tells them apart."""
    columns = [list(column) for column in zip(*labels, strict=True) if any(column)]
    if not columns:
        return [""] * len(labels)
    counts = any(columns[0] == [str(first + k) for k in range(len(labels))] for first in (0, 1))
    if counts and len(columns) > 1 and len(set(columns[1])) == len(labels):
        return columns[1]
    return columns[0]
