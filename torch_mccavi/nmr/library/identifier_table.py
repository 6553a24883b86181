"""Compounds' identifiers in HMDB, ChEBI and KEGG, by name. docs/library.md says where they come from."""

import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib import resources

from torch_mccavi.nmr.io.files.names import fold, stem

_SPELLINGS = {
    r"hmdb[:_ ]*(?:hmdb)?(\d{1,7})": "HMDB{:07d}",  # older ones have five digits
    r"chebi[:_ ]*(\d{1,7})": "CHEBI:{:d}",
    r"(?:(?:kegg|cpd)[:_ ]*)?c(\d{5})": "C{:05d}",
}


@dataclass(frozen=True)
class Identifiers:
    """What is not known is empty."""

    hmdb_id: str = ""
    chebi_id: str = ""
    kegg_id: str = ""


@cache
def _rows() -> list[list[str]]:
    text = resources.files("torch_mccavi.nmr.library").joinpath("identifiers.csv").read_text("utf-8")
    return list(csv.reader(text.splitlines()))[1:]


@cache
def _by_stem() -> dict[str, Identifiers]:
    return {stem(name): Identifiers(*row[2:]) for row in _rows() for name in row[:2] if name}


def listed_under(names: Iterable[str]) -> Identifiers:
    return next(filter(None, (_by_stem().get(stem(name)) for name in names)), Identifiers())


def as_identifier(text: str) -> str | None:
    """The usual spelling, if the text has the form of an identifier."""
    for pattern, spelling in _SPELLINGS.items():
        if match := re.fullmatch(pattern, fold(text)):
            return spelling.format(int(match[1]))
    return None


def names_for(text: str) -> list[str]:
    """The names of the compound that has this identifier, whether or not the library holds it."""
    if (identifier := as_identifier(text)) is None:
        return []
    return [name for row in _rows() if identifier in row[2:] for name in row[:2] if name]
