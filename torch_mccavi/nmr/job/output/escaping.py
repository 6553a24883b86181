"""Users' names as spreadsheet cells and as file names."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from torch_mccavi.nmr.io.files.names import FORMULA_START

_FORMULA = re.compile(rf"\s*[\t\r\n]|{FORMULA_START}")
_HARMLESS = re.compile(r"[+-](?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)?")
"""A number, or a sign alone."""
# Quotes protect a cell only from a spreadsheet that splits at the file's own separator.
_INNER_FORMULA = {
    ",": re.compile(rf"(?<=[;\t\r\n])(?={FORMULA_START})"),
    "\t": re.compile(rf"(?<=[;,\t\r\n])(?={FORMULA_START})"),
}
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_WINDOWS_DEVICE = re.compile(r"(?i)(?:con|prn|aux|nul|com\d|lpt\d) *(?:\..*)?")
_LONGEST_STEM_BYTES = 120

Cell = str | bool | float


@lru_cache(maxsize=4096)  # most cells repeat a compound's name or a flag
def text_cell(text: str, separator: str = ",") -> str:
    """Text that a spreadsheet shows and does not evaluate."""
    text = _INNER_FORMULA[separator].sub("'", text)
    if _FORMULA.match(text) and not _HARMLESS.fullmatch(text):
        text = "'" + text
    if _NEEDS_QUOTES.search(text if separator == "," else text.replace(",", "")):
        text = '"' + text.replace('"', '""') + '"'
    return text


def line(cells: Iterable[Cell], separator: str = ",", missing: str = "") -> str:
    def spelled(cell: Cell) -> str:
        if isinstance(cell, str):
            return text_cell(cell, separator)
        if isinstance(cell, bool):
            return "true" if cell else "false"
        return missing if math.isnan(cell) else f"{cell:.9g}"

    text = separator.join(map(spelled, cells))
    # Split at another mark, a line that starts with a lone sign would be one cell, and a formula.
    return ("'" if text[:2] in ("+" + separator, "-" + separator) else "") + text + "\n"


def file_stem(name: str) -> str:
    """The nearest name that is a plain, visible file on Linux, macOS and Windows."""
    stem = re.sub(r"[^\w .()+-]", "_", unicodedata.normalize("NFC", name))
    stem = stem.encode()[:_LONGEST_STEM_BYTES].decode(errors="ignore")
    stem = re.sub(r"^[ .+-]|[ .]$", "_", unicodedata.normalize("NFC", stem))
    return "_" + stem if not stem or _WINDOWS_DEVICE.fullmatch(stem) else stem


def file_stems(names: Iterable[str]) -> list[str]:
    """A stem for each name, all different even where the file system ignores letter case."""
    taken: set[str] = set()
    stems = []
    for number, name in enumerate(names, start=1):
        stem = file_stem(name)
        while stem.casefold() in taken:
            stem += f"_{number}"
        taken.add(stem.casefold())
        stems.append(stem)
    return stems
