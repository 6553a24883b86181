"""Small delimited tables, however they were saved."""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.text import StrPath, iter_lines
from torch_mccavi.nmr.io.files.workbook import is_workbook, workbook_tabs

DELIMITERS = ("\t", ";", "|", ",", " ")
"""In order of preference. A space stands for any run of white space."""

Line = tuple[int, str]
"""A line's number, from 1, and its text."""

_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NV\b|[A-Z/0]+[!?])")
_NUMBERED = re.compile(r'[ "]*#\d+"? *[\t;|,]')
_MOST_LINES_IN_A_CELL = 50
_TITLE_LINES = 100
_CONTENT = re.compile(r'[^\s,;|"]')


@dataclass(frozen=True)
class Row:
    place: str
    """The file and line, for messages."""
    cells: tuple[str, ...]

    def cell(self, index: int | None) -> str:
        return self.cells[index] if index is not None and index < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    tab: str
    """The title of the workbook's tab. Empty for a text file."""
    header: Row
    rows: list[Row]


def tabs(path: StrPath, max_bytes: int = limits.TEXT_BYTES) -> Iterator[tuple[str, Iterator[str]]]:
    """The title and the lines of each tab of a workbook. A text file is one tab, without a title."""
    if is_workbook(Path(path)):
        yield from workbook_tabs(Path(path))
    else:
        yield "", iter_lines(path, max_bytes=max_bytes)


def content_lines(path: StrPath, *, max_bytes: int = limits.TEXT_BYTES, tab: str = "") -> Iterator[Line]:
    """The lines that hold more than separators, of a text file, or of a workbook's first or given tab."""
    for title, lines in tabs(path, max_bytes):
        if tab in ("", title):
            yield from number_lines(lines)
            return


def table_lines(raw: Iterable[str], where: str, most_rows: int = limits.ROWS) -> Iterator[Line]:
    """The same for a small table, in which a row may run over several lines."""
    for count, line in enumerate(number_lines(_with_cells_whole(iter(raw)))):
        if count > most_rows + _TITLE_LINES:
            limits.check_count(where, count, most_rows, "rows")
        yield line


def _with_cells_whole(raw: Iterator[str]) -> Iterator[str]:
    """A spreadsheet quotes a cell that holds a line break. Join its lines, and keep the count with blanks."""
    ahead: deque[str] = deque()
    while (text := ahead.popleft() if ahead else next(raw, None)) is not None:
        if not (text.count('"') % 2 and not is_comment(text) and _opens_cell(text)):
            yield text
            continue
        ahead.extend(islice(raw, _MOST_LINES_IN_A_CELL - len(ahead)))
        joined = next((count for count, line in enumerate(ahead, 1) if line.count('"') % 2), 0)
        yield " ".join(line.rstrip("\n") for line in [text, *(ahead.popleft() for _ in range(joined))])
        yield from [""] * joined


def _opens_cell(text: str) -> bool:
    """Whether the last lone quote starts a cell, as an inch mark does not."""
    return text.replace('""', "").rpartition('"')[0].rstrip(" ")[-1:] in ("", *DELIMITERS)


def number_lines(lines: Iterable[str]) -> Iterator[Line]:
    for number, line in enumerate(lines, 1):
        if _CONTENT.search(line) and not (len(line) < 10 and line.lower().startswith("sep=")):
            yield number, line.rstrip("\n")


def is_comment(line: str) -> bool:
    """Whether a line starts with % or #, other than as a spreadsheet's #N/A or a row's name such as #12."""
    line = line.lstrip(' "')
    return line.startswith(("%", "#")) and not (_SPREADSHEET_ERROR.match(line) or _NUMBERED.match(line))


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


def read_table(
    path: StrPath, is_header: Callable[[list[str]], bool], expected: str, *, most_rows: int = limits.ROWS
) -> tuple[Row, list[Row]]:
    """The header and the rows under it. Titles above the header and comment lines are passed over.

    The tab and the delimiter are those under which `is_header` accepts a line; `expected` describes it.
    """
    table = only_table(read_tables(path, is_header, expected, most_rows=most_rows), path)
    return table.header, table.rows


def read_tables(
    path: StrPath,
    likeness: Callable[[list[str]], float],
    expected: str,
    *,
    most_rows: int = limits.ROWS,
    keep_comments: bool = False,
) -> list[Table]:
    """A table for each tab that has a header: the first of its top lines with the greatest `likeness`."""
    tables, is_empty = [], True
    for tab, raw in tabs(path):
        where = f"{path}, tab {tab!r}" if tab else str(path)
        lines = table_lines(raw, where, most_rows)
        head: list[Line] = []
        plain: list[Line] = []
        while len(plain) < _TITLE_LINES and (line := next(lines, None)):
            head.append(line)
            plain += [] if is_comment(line[1]) else [line]
        is_empty &= not plain
        # A header may start with #, but one that was commented out gives way to another.
        found = _find_header(plain, likeness)
        if keep_comments and (marked := _find_header(head[:_TITLE_LINES], likeness)):
            found = found if found and found[0] >= marked[0] - 1 else marked
        if found is None:
            continue
        _, start, delimiter = found
        body = [line for line in chain(head, lines) if line[0] >= start]
        header, *rows = (
            Row(f"{where}, line {number}", tuple(split_cells(text, delimiter)))
            for number, text in body
            if keep_comments or not is_comment(text)
        )
        rows = [row for row in rows if row.cells != header.cells]
        limits.check_count(where, len(rows), most_rows, "rows")
        tables.append(Table(tab, header, rows))
    if not tables:
        raise InputError(f"{path}: is empty" if is_empty else f"{path}: found no header row with {expected}")
    return tables


def only_table(tables: Sequence[Table], path: StrPath) -> Table:
    """A blank form and an exact copy are no rivals."""
    distinct = {tuple(row.cells for row in (each.header, *each.rows)) for each in tables if each.rows}
    if len(distinct) > 1:
        titles = ", ".join(repr(each.tab) for each in tables if each.rows)
        raise InputError(
            f"{path}: the tabs {titles} could each be the table. Hide or delete the others, or save the "
            "right one as CSV."
        )
    return max(tables, key=lambda each: bool(each.rows))


def _find_header(lines: list[Line], likeness: Callable[[list[str]], float]) -> tuple[float, int, str] | None:
    """Its likeness, line number and delimiter."""
    best = None
    for number, text in lines:
        for delimiter in DELIMITERS:
            score = likeness(split_cells(text, delimiter))
            if score is True:
                return score, number, delimiter
            score /= 2 if delimiter == " " else 1  # the words of a title can look like headings
            if score > (best[0] if best else 0):
                best = score, number, delimiter
    return best
