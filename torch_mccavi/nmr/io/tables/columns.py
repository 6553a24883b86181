"""Recognise a table with ppm in one column and a spectrum in each of the others."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.axis import is_rounded_line
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.delimited import Line, split_cells
from torch_mccavi.nmr.io.files.numbers import to_number
from torch_mccavi.nmr.io.files.text import InputWarning
from torch_mccavi.nmr.io.tables.cells import (
    SAMPLED_CHARACTERS,
    Dialect,
    decimal_mark,
    is_axis,
    is_damaged_number,
    is_number,
)

_PPM_NAME = re.compile(r"\W*(?:(?:1h|f1|chemical|chem)\W*)?(?:ppm|shifts?|delta|δ)[\W_]*(?:in )?(?:ppm)?\W*")
_HZ_NAME = re.compile(r"\W*(?:frequency|freq)?\W*hz\W*")
_TIME_NAME = re.compile(r"\W*(?:time|t|seconds)\W*(?:m?s|sec)?\W*")
_COUNTER_NAME = re.compile(r"(?:index|point|no|row|unnamed: 0)?\W*")
_GROUP_ROWS = ("label", "class", "group")
_UNIT = re.compile(r"\W*(?:a\.?u|arb.*|counts|intensity)\W*")
_LONGEST_LABEL = 40
_NUMBERS_IN_TITLES = 5
_UNNAMED_AXIS_COLUMNS = 4


@dataclass(frozen=True)
class InColumns:
    dialect: Dialect
    first_line: int
    """Index into the lines examined of the first row of numbers."""
    width: int
    axis: int
    names: dict[int, str]
    """Each spectrum's column and name, which may be empty."""


def find_in_columns(head: Sequence[Line], delimiter: str, where: str) -> InColumns | None:
    starts = [_cells(text[:SAMPLED_CHARACTERS], delimiter) for _, text in head]
    axis = _axis_column(starts)
    first = None if axis is None else _first_data_line(starts, axis)
    if axis is None or first is None:
        return None
    widths = [len(split_cells(text, delimiter)) for _, text in head[first : first + 9]]
    width = max(set(widths), key=lambda candidate: (widths.count(candidate), candidate))
    limits.check_count(where, width, limits.SPECTRA + _UNNAMED_AXIS_COLUMNS, "columns")
    header = _header(head[:first], delimiter, axis, width, where)
    header += [""] * (max(width, axis + 1) - len(header))
    if _matches(_TIME_NAME, header[axis]):
        raise InputError(
            f"{where}: its axis is time, so it is a raw FID. Fourier-transform and phase it first."
        )
    if _matches(_HZ_NAME, header[axis]):
        raise InputError(f"{where}: its axis is in Hz. Save it with an axis in ppm.")
    names = {k: name for k, name in enumerate(header) if k != axis}
    if any(name.lower() == "ppm" for name in names.values()):
        raise InputError(
            f"{where}: has several ppm columns. Put spectra with their own axes in separate files."
        )
    ppm = _column(starts[first:], axis)
    for k in range(min(len(header), _UNNAMED_AXIS_COLUMNS)):
        if k != axis and _repeats_axis(names[k], _column(starts[first:], k), ppm):
            del names[k]
    for k, has_text in _without_numbers(head[first:], delimiter, names).items():
        if has_text:
            warnings.warn(f"{where}: the column {names[k]!r} holds text and is not read.", InputWarning, 2)
        if has_text or not names[k]:
            del names[k]
    return InColumns(Dialect(delimiter, decimal_mark(ppm)), first, len(header), axis, names)


def _cells(text: str, delimiter: str) -> list[str]:
    """NumPy writes its header as a comment."""
    return split_cells(re.sub(r"^(?:[#%]+ +|#(?=ppm))", "", text), delimiter)


def _column(rows: Sequence[list[str]], index: int) -> list[str]:
    return [row[index] if index < len(row) else "" for row in rows]


def _matches(pattern: re.Pattern[str], cell: str) -> bool:
    return len(cell) < _LONGEST_LABEL and pattern.fullmatch(cell.lower()) is not None


def _axis_column(starts: Sequence[list[str]]) -> int | None:
    named = [
        k for cells in starts if len(cells) > 1 for k, cell in enumerate(cells) if _matches(_PPM_NAME, cell)
    ]
    fine = []
    for k in dict.fromkeys([*named, *range(_UNNAMED_AXIS_COLUMNS)]):
        values = [value for value in map(to_number, _column(starts, k)) if value is not None]
        if is_axis(values) and (k in named or _is_even(values)):
            fine.append((k not in named, abs(float(np.median(values))) > 100, k))
    # A named column first, and then one whose values are not Hz.
    return min(fine)[-1] if fine else next(iter(named), None)


def _is_even(values: Sequence[float]) -> bool:
    """Unlike an axis, the smooth flank of a noiseless spectrum takes steps that change."""
    steps = np.diff(values)
    typical = np.median(steps)
    if typical == 0 or is_rounded_line(np.array(values), abs(float(typical))):
        return True
    return bool(np.mean(np.abs(steps - typical) <= 0.55 * abs(typical)) > 0.8)


def _first_data_line(starts: Sequence[list[str]], axis: int) -> int | None:
    """A title may start with a number, and a row whose ppm value is damaged must not pass for a header."""
    first, numbered = None, 0
    for index, cells in enumerate(starts):
        label = cells[axis] if axis < len(cells) else ""
        others = [cell for cell in cells[:axis] + cells[axis + 1 : axis + 5] if cell]
        like_data = any(map(is_number, others))
        if is_number(label) and len(cells) > 1:
            numbered += 1
            if numbered > _NUMBERS_IN_TITLES:
                break
            if first is None:
                first = index
        elif like_data and is_damaged_number(label):
            under_header = any(len(row) > 1 for row in starts[:index])
            if first is None and (label or under_header):
                first = index
        elif len(cells) > 1 and (_matches(_PPM_NAME, label) or not like_data):
            first = None
    return first


def _header(above: Sequence[Line], delimiter: str, axis: int, width: int, where: str) -> list[str]:
    rows = [(number, _cells(text, delimiter)) for number, text in above]
    rows = [(number, cells) for number, cells in rows if cells and not _is_subheader(cells, axis)] or rows
    named = [row for row in rows if len(row[1]) > max(axis, 1) and _matches(_PPM_NAME, row[1][axis])]
    if named:
        number, cells = named[-1]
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


def _is_subheader(cells: list[str], axis: int) -> bool:
    """A row of units or of group labels, under the names."""
    others = cells[axis + 1 :]
    return cells[0].lower() in _GROUP_ROWS or (bool(others) and all(_matches(_UNIT, cell) for cell in others))


def _repeats_axis(name: str, cells: list[str], ppm: list[str]) -> bool:
    """Whether a column only numbers the rows, or gives the axis again in Hz."""
    if _matches(_HZ_NAME, name):
        return True
    pairs = np.array([(to_number(a), to_number(b)) for a, b in zip(cells, ppm, strict=True)], dtype=float)
    values, axis = pairs[np.isfinite(pairs).all(axis=1)].T
    if not _matches(_COUNTER_NAME, name) or values.size < 3 or not axis.any():
        return False
    mhz = values @ axis / (axis @ axis)
    in_hz = 10 < mhz < 3_000 and np.allclose(values / mhz, axis, rtol=0, atol=2e-4)
    return bool(in_hz or np.all(np.abs(np.diff(values)) == 1))


def _without_numbers(rows: Sequence[Line], delimiter: str, names: dict[int, str]) -> dict[int, bool]:
    """The columns that are blank or hold remarks, and for each whether it holds any."""
    found = dict.fromkeys(names, False)
    for _, text in rows:
        if not found:
            break
        cells = split_cells(text, delimiter)
        for k in [k for k in found if k < len(cells) and cells[k]]:
            if is_number(cells[k]) or (is_damaged_number(cells[k]) and not found[k]):
                del found[k]
            else:
                found[k] = True
    return found
