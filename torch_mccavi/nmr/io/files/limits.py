"""Limits on the size of inputs, set well above real use. docs/formats.md lists them."""

from torch_mccavi.errors import InputError

MB = 2**20

TEXT_BYTES = 64 * MB
"""Libraries, lists, options and configs."""
SPECTRUM_BYTES = 256 * MB
"""One instrument's file, on disk or unpacked."""
TABLE_BYTES = 16_384 * MB
"""A text table of spectra."""
WORKBOOK_BYTES = 2_048 * MB
"""What an xlsx file unpacks to."""
ZIP_BYTES = 16_384 * MB
"""What the spectra in a zip unpack to."""
FILES = 2_000_000
"""Files in a folder or zip."""
LINE_CHARACTERS = 64 * MB
POINTS = 2**21
FID_POINTS = POINTS // 2
"""Complex points, which zero filling doubles."""
XML_TAGS = 1_000_000
SPECTRA = 100_000
ROWS = 2 * SPECTRA
"""Of a sample sheet, list or other small table."""
MULTIPLET_LINES = 1_024


def check_bytes(where: str, size: int, limit: int, verb: str = "is") -> None:
    if size > limit:
        raise InputError(f"{where}: {verb} {size / MB:,.0f} MB, over the limit of {limit / MB:,.0f} MB")


def check_count(where: str, count: int, limit: int, things: str) -> None:
    if count > limit:
        raise InputError(f"{where}: has more than the limit of {limit:,} {things}")
