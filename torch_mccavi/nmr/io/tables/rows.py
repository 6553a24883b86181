"""Recognise a table with ppm in its header and a spectrum in each row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.delimited import Line, split_cells
from torch_mccavi.nmr.io.files.numbers import to_number
from torch_mccavi.nmr.io.source import MIN_POINTS
from torch_mccavi.nmr.io.tables.cells import (
    Dialect,
    decimal_mark,
    is_axis,
    is_damaged_number,
)

# R puts an X before a numeric column name, and turns its minus sign into a dot.
_R_NAME = re.compile(r"X(\.(?=\d+\.))?")
_LABEL_COLUMNS = 50


@dataclass(frozen=True)
class InRows:
    dialect: Dialect
    first_line: int
    width: int
    first_point: int
    """The column of the first intensity. The columns before it are labels."""
    ppm: tuple[float, ...]


def find_in_rows(head: Sequence[Line], delimiter: str, where: str) -> InRows | None:
    for index, (number, text) in enumerate(head):
        cells = split_cells(text, delimiter)
        start = next((k for k, cell in enumerate(cells[:_LABEL_COLUMNS]) if _ppm(cell) is not None), None)
        if start is None:
            continue
        limits.check_count(where, len(cells), limits.POINTS + _LABEL_COLUMNS, "values in a row")
        values = [_ppm(cell) for cell in cells]
        ppm = [value for value in values if value is not None]
        if len(ppm) < MIN_POINTS:
            continue
        step = next((abs(value - ppm[1]) for value in ppm[2:] if value != ppm[1]), 0.0)
        if not is_axis(ppm) or (start == 0 and abs(ppm[1] - ppm[0]) > 3 * step):
            return None  # numbered samples, or a ppm value and then intensities that happen to rise
        end = start + len(ppm)
        damaged = [k for k in range(start, end) if values[k] is None]
        damaged += [k for k in (start - 1, end) if 0 < k < len(cells) and is_damaged_number(cells[k])]
        if start > 1 and not any(cells[:start]):
            damaged = [k for k in damaged if k >= start]  # several label columns, none with a name
        if damaged:
            raise InputError(
                f"{where}, line {number}, column {damaged[0] + 1}: "
                f"the ppm value is {cells[damaged[0]][:40]!r}, not a number"
            )
        dialect = Dialect(delimiter, decimal_mark(cells[start:end]))
        below = [len(split_cells(line, delimiter)) for _, line in head[index + 1 : index + 4]]
        unnamed = int(bool(below) and all(width == len(cells) + 1 for width in below))
        return InRows(dialect, index + 1, len(cells) + unnamed, start + unnamed, tuple(ppm))
    return None


def _ppm(cell: str) -> float | None:
    if match := _R_NAME.match(cell):
        cell = ("-" if match[1] else "") + cell[match.end() :]
    return to_number(cell.lower().removesuffix("ppm").removeprefix("ppm").strip("_ "))
