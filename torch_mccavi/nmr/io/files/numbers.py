"""Numbers as spreadsheets write them."""

import math
import re

from torch_mccavi.errors import InputError

_PLAIN = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_TO_ASCII = str.maketrans("−–－＋．，０１２３４５６７８９", "---+.,0123456789")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[,' ’\u202f]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[.' ’\u202f]\d{3})+(?:,\d*)?"),
}


def to_number(cell: str, decimal: str | None = None) -> float | None:
    """The finite number in `cell`, or None.

    Once the `decimal` mark is known, the other mark can only group thousands. Until then either is a
    decimal mark.
    """
    cell = cell.strip()
    if not cell.isascii():
        cell = cell.translate(_TO_ASCII)
    if decimal is not None:
        if _GROUPED[decimal].fullmatch(cell):
            cell = re.sub(rf"[^\d+\-{decimal}]", "", cell)
        elif ("," if decimal == "." else ".") in cell:
            return None
    cell = cell.replace(",", ".")
    if not _PLAIN.fullmatch(cell):
        return None
    value = float(cell)
    return value if math.isfinite(value) else None


def require_number(cell: str, place: str, what: str) -> float:
    value = to_number(cell)
    if value is None:
        found = f"is {cell.strip()[:40]!r}" if cell.strip() else "is empty"
        raise InputError(f"{place}: {what} must be a number, but {found}")
    return value
