"""The cells of an xlsx workbook, as tab-separated lines, so that one parser serves text and workbooks."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.text import reading

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(path: Path) -> bool:
    with reading(path), path.open("rb") as stream:
        start = stream.read(4)
    if start == _OLD_EXCEL:
        raise InputError(f"{path}: is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    return start == b"PK\x03\x04" and path.suffix.lower() in (".xlsx", ".xlsm")


def workbook_tabs(path: Path) -> Iterator[tuple[str, Iterator[str]]]:
    """Each visible tab's title and lines. They are read as they are asked for, until the next tab is."""
    import openpyxl

    with _as_input_error(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        limits.check_bytes(str(path), size, limits.WORKBOOK_BYTES, "unpacks to")
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(path, read_only=True, data_only=True)
    try:
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible":
                yield sheet.title, _lines(sheet, path)
    finally:
        book.close()


def _lines(sheet: Any, path: Path) -> Iterator[str]:
    with _as_input_error(path):
        sheet.reset_dimensions()  # some writers record the wrong extent
        for row in sheet.iter_rows(values_only=True):
            yield "\t".join(map(_cell_text, row))


@contextmanager
def _as_input_error(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zip, zlib and XML parsers through
        raise InputError(f"{path}: is not a readable xlsx workbook ({error})") from None


def _cell_text(cell: object) -> str:
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    text = " ".join(cell.split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
