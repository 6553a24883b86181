"""Headings and cells of the small tables that users type."""

import re
from collections.abc import Mapping, Sequence

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.delimited import Row
from torch_mccavi.nmr.io.files.names import fold

_EMPTY = {"", "-", "na", "n/a", "#n/a", "nan", "null"}
_LONGEST_HEADING = 100


def _plain(heading: str) -> str:
    """Without letter case, spacing, or a remark in brackets."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", fold(heading[:_LONGEST_HEADING]))


def find_columns(cells: Sequence[str], headings: Mapping[str, str], place: str = "") -> dict[str, int]:
    """Where each kind of column is. `headings` lists each kind's spellings, best first, between commas.

    With a `place`, a heading that stands twice is an error.
    """
    plain = [_plain(cell) for cell in cells]
    columns = {}
    for kind, spellings in headings.items():
        if found := next((each for each in map(_plain, spellings.split(",")) if each in plain), None):
            columns[kind] = plain.index(found)
            if place and plain.count(found) > 1:
                raise InputError(f"{place}: two columns are headed {cells[columns[kind]]!r}")
    return columns


def is_empty(cell: str) -> bool:
    return fold(cell) in _EMPTY


def check_width(row: Row, header: Row) -> None:
    if len(row.cells) > len(header.cells):
        raise InputError(
            f"{row.place}: has {len(row.cells)} cells under {len(header.cells)} headings. Head every column, "
            "and put quotes around a cell that holds the separator, such as a decimal comma."
        )
