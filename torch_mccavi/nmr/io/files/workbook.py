"""The cells of an xlsx workbook, as tab-separated lines, so that one parser serves text and workbooks."""

import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.text import InputWarning, reading

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path) -> bool:
    with reading(path), path.open("rb") as stream:
        start = stream.read(4)
    if start == _OLD_EXCEL:
        raise InputError(f"{path}: is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    return start == b"PK\x03\x04" and path.suffix.lower() in (".xlsx", ".xlsm")


def workbook_lines(path: Path) -> Iterator[str]:
    """One line for each row of the first visible sheet that holds a table."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check_bytes(str(path), size, limits.WORKBOOK_BYTES, "unpacks to")
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        try:
            for row in _choose_sheet(book, path).iter_rows(values_only=True):
                yield "\t".join(map(_cell_text, row))
        finally:
            book.close()
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zip, zlib and XML parsers through
        raise InputError(f"{path}: is not a readable xlsx workbook ({error})") from None


def _choose_sheet(book: Any, path: Path) -> Any:
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers record the wrong extent
    tables = [sheet for sheet in sheets if _holds_numbers(sheet)]
    if len(tables) > 1:
        message = f"{path}: several sheets hold numbers; only the first, {tables[0].title!r}, is read."
        warnings.warn(message, InputWarning, stacklevel=2)
    return (tables or sheets)[0]


def _holds_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=100, max_col=20, values_only=True)
    return sum(isinstance(cell, float) for row in rows for cell in row) >= 2


def _cell_text(cell: object) -> str:
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    text = " ".join(cell.split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
