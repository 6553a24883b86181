"""Small delimited tables, however they were saved."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.text import StrPath, iter_lines
from torch_mccavi.nmr.io.files.workbook import is_workbook, workbook_lines

DELIMITERS = ("\t", ";", "|", ",", " ")
"""In order of preference. A space stands for any run of white space."""

Line = tuple[int, str]
"""A line's number, from 1, and its text."""

_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV\b|[A-Z/0]+[!?])")
_MOST_LINES_IN_A_CELL = 50
_CONTENT = re.compile(r'[^\s,;|"]')


@dataclass(frozen=True)
class Row:
    place: str
    """The file and line, for messages."""
    cells: tuple[str, ...]

    def cell(self, index: int | None) -> str:
        return self.cells[index] if index is not None and index < len(self.cells) else ""


def content_lines(path: StrPath, *, max_bytes: int = limits.TEXT_BYTES) -> Iterator[Line]:
    """The lines of a text file or workbook that hold more than separators."""
    return number_lines(_raw_lines(Path(path), max_bytes))


def table_lines(path: StrPath) -> list[Line]:
    """The same for a small table, in which a row may run over several lines."""
    return list(number_lines(_with_cells_whole(_raw_lines(Path(path), limits.TEXT_BYTES))))


def _raw_lines(path: Path, max_bytes: int) -> Iterator[str]:
    return workbook_lines(path) if is_workbook(path) else iter_lines(path, max_bytes=max_bytes)


def _with_cells_whole(raw: Iterable[str]) -> Iterator[str]:
    """A spreadsheet quotes a cell that holds a line break. Join its lines, and keep the count with blanks."""
    lines, index = list(raw), 0
    while index < len(lines):
        text, last = lines[index], index
        if text.count('"') % 2 and not is_comment(text) and _opens_cell(text):
            ahead = range(index + 1, min(index + _MOST_LINES_IN_A_CELL, len(lines)))
            last = next((k for k in ahead if lines[k].count('"') % 2), index)
        yield " ".join(line.rstrip("\n") for line in lines[index : last + 1])
        yield from [""] * (last - index)
        index = last + 1


def _opens_cell(text: str) -> bool:
    """Whether the last lone quote starts a cell, as an inch mark does not."""
    return text.replace('""', "").rpartition('"')[0].rstrip(" ")[-1:] in ("", *DELIMITERS)


def number_lines(lines: Iterable[str]) -> Iterator[Line]:
    for number, line in enumerate(lines, 1):
        if _CONTENT.search(line) and not (len(line) < 10 and line.lower().startswith("sep=")):
            yield number, line.rstrip("\n")


def is_comment(line: str) -> bool:
    """Whether a line starts with % or #, other than as a spreadsheet's error such as #N/A."""
    line = line.lstrip(' "')
    return line.startswith(("%", "#")) and not _SPREADSHEET_ERROR.match(line)


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split one line, without quotes, stray spaces or empty cells at the end."""
    if '"' in line:
        try:
            text = line.strip().replace("\t", " ") if delimiter == " " else line
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = line.split(delimiter)
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_table(path: StrPath, is_header: Callable[[list[str]], bool], expected: str) -> tuple[Row, list[Row]]:
    """The header and the rows under it. Titles above the header and comment lines are passed over.

    The delimiter is the one under which `is_header` accepts a line; `expected` describes that line.
    """
    lines = [line for line in table_lines(path) if not is_comment(line[1])]
    if not lines:
        raise InputError(f"{path}: is empty")
    for start, (_, text) in enumerate(lines[:100]):
        for delimiter in DELIMITERS:
            if is_header(split_cells(text, delimiter)):
                header, *rows = (
                    Row(f"{path}, line {number}", tuple(split_cells(line, delimiter)))
                    for number, line in lines[start:]
                )
                return header, [row for row in rows if row.cells != header.cells]
    raise InputError(f"{path}: found no header row with {expected}")
