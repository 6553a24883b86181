"""Work out from its first lines how a table of spectra is laid out."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.delimited import DELIMITERS, Line, split_cells
from torch_mccavi.nmr.io.numbers import to_number
from torch_mccavi.nmr.io.source import MIN_POINTS
from torch_mccavi.nmr.io.text import InputWarning

_AXIS_NAME = re.compile(
    r"\W*(?:(?:1h|f1|chemical|chem)\W*)?(?:ppm|shifts?|delta|δ|x)?[\W_]*(?:in )?(?:ppm)?\W*"
)
_OTHER_AXIS_NAME = re.compile(r"(?:frequency|freq)?\W*hz\W*|index|point")
# R puts an X before a numeric column name, and turns its minus sign into a dot.
_R_NAME = re.compile(r"X(\.(?=\d+\.))?")
_DAMAGED_NUMBER = re.compile(r"^(?:|-|[+-]?(?:nan|inf|infinity)|n/?a|null|#.+)$|\d[.,]\d", re.IGNORECASE)
_SAMPLED_CHARACTERS = 2_000
_LARGEST_STEP = 0.25
_LABEL_COLUMNS = 50


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str


@dataclass(frozen=True)
class InColumns:
    dialect: Dialect
    first_line: int
    """Index into the lines examined of the first row of numbers."""
    width: int
    axis: int
    names: dict[int, str]
    """Each spectrum's column and name, which may be empty."""


@dataclass(frozen=True)
class InRows:
    dialect: Dialect
    first_line: int
    width: int
    first_point: int
    """The column of the first intensity. The columns before it are labels."""
    ppm: tuple[float, ...]


def find_layout(head: Sequence[Line], where: str) -> InColumns | InRows:
    if not head:
        raise InputError(f"{where}: is empty")
    delimiter = max(DELIMITERS, key=lambda candidate: _share_of_numbers(head, candidate))
    layout = _in_rows(head, delimiter, where) or _in_columns(head, delimiter, where)
    if layout is None:
        raise InputError(
            f"{where}: found no ppm axis. A table needs ppm in its first column and a spectrum in each "
            f"other column, or ppm in its first row and a spectrum in each other row; at least {MIN_POINTS} "
            f"points, less than {_LARGEST_STEP} ppm apart."
        )
    return layout


def _share_of_numbers(head: Sequence[Line], delimiter: str) -> float:
    rows = [split_cells(text[:_SAMPLED_CHARACTERS], delimiter) for _, text in head[-20:]]
    numbers = [sum(map(_is_number, cells)) / sum(map(bool, cells)) for cells in rows if len(cells) > 1]
    # A tab or semicolon in every row is the delimiter, even where runs of spaces would split them too.
    certain = delimiter in "\t;" and len(numbers) == len(rows) and sum(numbers) > 0.4 * len(rows)
    return certain + sum(numbers) / len(rows)


def _is_number(cell: str) -> bool:
    return any(to_number(cell, decimal) is not None for decimal in ".,")


def _is_axis(values: Sequence[float]) -> bool:
    """Whether the values step finely in one direction, which neither sample numbers nor intensities do."""
    if len(values) < MIN_POINTS:
        return False
    steps = np.diff(values)
    one_way = max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9
    return bool(one_way and steps.any() and np.median(np.abs(steps)) < _LARGEST_STEP)


def _is_axis_name(cell: str) -> bool:
    return len(cell) < 40 and any(map(str.isalpha, cell)) and bool(_AXIS_NAME.fullmatch(cell.lower()))


def _decimal(cells: Sequence[str]) -> str:
    """The axis always has decimals, so it settles the mark for the whole table."""
    return "," if sum("," in cell for cell in cells) > sum("." in cell for cell in cells) else "."


def _in_columns(head: Sequence[Line], delimiter: str, where: str) -> InColumns | None:
    starts = [split_cells(text[:_SAMPLED_CHARACTERS], delimiter)[:4] for _, text in head]
    axis = _axis_column(starts)
    if axis is None:
        return None
    cells = [row[axis] if len(row) > max(axis, 1) else "" for row in starts]
    numbered = [k for k, cell in enumerate(cells) if to_number(cell) is not None]
    if not numbered:
        return None
    first = _first_data_line(starts, numbered[0], axis)
    widths = [len(split_cells(head[k][1], delimiter)) for k in numbered[:9]]
    width = max(set(widths), key=lambda candidate: (widths.count(candidate), candidate))
    header = _header(head[:first], delimiter, axis, width, where)
    header += [""] * (width - len(header))
    skipped = {axis, 0} if axis > 0 and _counts([row[0] for row in starts[first:] if row]) else {axis}
    names = {
        k: name
        for k, name in enumerate(header)
        if k not in skipped and not _OTHER_AXIS_NAME.fullmatch(name.lower())
    }
    for k in _text_columns(head[first:], delimiter, names):
        warnings.warn(f"{where}: the column {names.pop(k)!r} holds text and is not read.", InputWarning, 2)
    if any(name.lower() == "ppm" for name in names.values()):
        raise InputError(
            f"{where}: has several ppm columns. Put spectra with their own axes in separate files."
        )
    return InColumns(Dialect(delimiter, _decimal(cells[first:])), first, len(header), axis, names)


def _first_data_line(starts: Sequence[list[str]], first: int, axis: int) -> int:
    """Step back over rows of intensities whose ppm value is damaged, which must not pass for a header."""
    while first > 1:
        cells = starts[first - 1]
        label = cells[axis] if axis < len(cells) else ""
        others = cells[:axis] + cells[axis + 1 :]
        if not others or not all(map(_is_number, others)) or not _is_damaged_number(label):
            break
        if not label and not any(len(row) > 1 for row in starts[: first - 1]):
            break  # numbered samples, under a title
        first -= 1
    return first


def _is_damaged_number(cell: str) -> bool:
    return _DAMAGED_NUMBER.search(cell) is not None


def _text_columns(rows: Sequence[Line], delimiter: str, names: dict[int, str]) -> list[int]:
    """Columns of remarks or assignments: words, and never a number."""
    candidates, worded = set(names), set()
    for _, text in rows:
        if not candidates:
            break
        cells = split_cells(text, delimiter)
        for k in [k for k in candidates if k < len(cells)]:
            if _is_number(cells[k]):
                candidates.remove(k)
            elif not _is_damaged_number(cells[k]):
                worded.add(k)
    return sorted(candidates & worded)


def _axis_column(starts: Sequence[list[str]]) -> int | None:
    for cells in starts:
        for k, cell in enumerate(cells):
            if cell.lower() == "ppm" and len(cells) > 1:
                return k
    for k in (0, 1):
        values = [to_number(row[k]) for row in starts if k < len(row)]
        if _is_axis([value for value in values if value is not None]):
            return k
    return None


def _counts(cells: Sequence[str]) -> bool:
    """Whether a column is the row index that pandas and R add."""
    values = [value for value in map(to_number, cells) if value is not None]
    return bool(np.all(np.abs(np.diff(values)) == 1))


def _header(above: Sequence[Line], delimiter: str, axis: int, width: int, where: str) -> list[str]:
    rows = [(number, split_cells(text.lstrip("#%"), delimiter)) for number, text in above]
    for number, cells in rows:
        if len(cells) > max(axis, 1) and _is_axis_name(cells[axis]):
            if delimiter == " " and len(cells) != width:
                raise InputError(
                    f"{where}, line {number}: {len(cells)} names stand over {width} columns. "
                    "Put names that hold spaces in quotes, or separate the columns with tabs."
                )
            return cells
    for _, cells in reversed(rows):
        if len(cells) == width:
            return cells
    if rows and len(rows[-1][1]) == width - 1 > 1:
        return ["", *rows[-1][1]]  # R writes no name over its row names
    return []


def _in_rows(head: Sequence[Line], delimiter: str, where: str) -> InRows | None:
    for index, (number, text) in enumerate(head):
        cells = split_cells(text, delimiter)
        start = next((k for k, cell in enumerate(cells[:_LABEL_COLUMNS]) if _ppm(cell) is not None), None)
        if start is None:
            continue
        values = [_ppm(cell) for cell in cells]
        ppm = [value for value in values if value is not None]
        if len(ppm) < MIN_POINTS:
            continue
        if not _is_axis(ppm) or (start == 0 and abs(ppm[1] - ppm[0]) > 3 * abs(ppm[2] - ppm[1])):
            return None  # numbered samples, or a ppm value and then intensities that happen to rise
        end = start + len(ppm)
        damaged = [k for k in range(start, end) if values[k] is None]
        damaged += [k for k in (start - 1, end) if 0 < k < len(cells) and _is_damaged_number(cells[k])]
        if start > 1 and not any(cells[:start]):
            damaged = [k for k in damaged if k >= start]  # several label columns, none with a name
        if damaged:
            raise InputError(
                f"{where}, line {number}, column {damaged[0] + 1}: "
                f"the ppm value is {cells[damaged[0]][:40]!r}, not a number"
            )
        dialect = Dialect(delimiter, _decimal(cells[start:end]))
        below = [len(split_cells(line, delimiter)) for _, line in head[index + 1 : index + 4]]
        unnamed = int(bool(below) and all(width == len(cells) + 1 for width in below))
        return InRows(dialect, index + 1, len(cells) + unnamed, start + unnamed, tuple(ppm))
    return None


def _ppm(cell: str) -> float | None:
    if match := _R_NAME.match(cell):
        cell = ("-" if match[1] else "") + cell[match.end() :]
    return to_number(cell.lower().removesuffix("ppm").removeprefix("ppm").strip("_ "))
