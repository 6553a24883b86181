"""Work out from its first lines how a table of spectra is laid out."""

import re
from collections.abc import Sequence

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.delimited import DELIMITERS, Line, split_cells
from torch_mccavi.nmr.io.source import MIN_POINTS
from torch_mccavi.nmr.io.tables.cells import (
    LARGEST_STEP,
    SAMPLED_CHARACTERS,
    is_number,
)
from torch_mccavi.nmr.io.tables.columns import InColumns, find_in_columns
from torch_mccavi.nmr.io.tables.rows import InRows, find_in_rows

_NUMBER = re.compile(r"\d+(?:[.,]\d+)?")
_PPM = r"-?\d{1,2}[.,_]\d+"
_BUCKET = re.compile(
    rf"(?i)(?:bin|bucket)[ ._]?-?\d|(?<![^\W_])b{_PPM}|(?<![\d.]){_PPM} ?(?:-|–|_|:|\.\.+|to) ?{_PPM}"
    rf"|[\[(]{_PPM}[,;] ?{_PPM}[\])]"
)
"""Bin.9.98, B9_98, 9.96-10.00 or (9.96,10.0]."""


def find_layout(head: Sequence[Line], where: str) -> InColumns | InRows:
    if not head:
        raise InputError(f"{where}: is empty")
    delimiter = max(DELIMITERS, key=lambda candidate: _share_of_numbers(head, candidate))
    try:
        layout = find_in_rows(head, delimiter, where) or find_in_columns(head, delimiter, where)
    except InputError:
        _refuse_buckets(head, where)
        raise
    if layout is None:
        _refuse_buckets(head, where)
        raise InputError(
            f"{where}: found no ppm axis. A table needs ppm in its first column and a spectrum in each "
            f"other column, or ppm in its first row and a spectrum in each other row; at least {MIN_POINTS} "
            f"points, less than {LARGEST_STEP} ppm apart."
        )
    return layout


def _refuse_buckets(head: Sequence[Line], where: str) -> None:
    if sum(len(_BUCKET.findall(text[:SAMPLED_CHARACTERS])) for _, text in head) >= MIN_POINTS:
        raise InputError(
            f"{where}: is a bucket table, of sums over ranges of ppm. The shapes of the peaks are lost in "
            "it. Give the spectra that it was made from."
        )


def _share_of_numbers(head: Sequence[Line], delimiter: str) -> float:
    rows = [split_cells(text[:SAMPLED_CHARACTERS], delimiter) for _, text in head[-20:]]
    numbers = [sum(map(is_number, cells)) / sum(map(bool, cells)) for cells in rows if len(cells) > 1]
    # A tab or semicolon in every row of data is the delimiter, even where runs of spaces would split them
    # too. Titles and closing remarks hold none, and can be most of the lines of a table with few rows.
    with_data = sum(len(_NUMBER.findall(text[:SAMPLED_CHARACTERS])) > 1 for _, text in head[-20:])
    certain = delimiter in "\t;" and len(numbers) >= with_data and sum(numbers) > 0.4 * len(numbers)
    return certain + sum(numbers) / len(rows)
