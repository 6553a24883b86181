"""Compounds' identifiers in HMDB, ChEBI and KEGG.

In identifiers.csv, HMDB's are from rDolphin (github.com/danielcanueto/rDolphin), and ChEBI's and KEGG's from
Human-GEM (github.com/SysBioChalmers/Human-GEM, CC BY 4.0). A model matched the names.
"""

import csv
from dataclasses import dataclass
from functools import cache
from importlib import resources

from torch_mccavi.nmr.io.files.names import stem
from torch_mccavi.nmr.library.built_in import find


@dataclass(frozen=True)
class Identifiers:
    """What is not known is empty."""

    hmdb_id: str = ""
    chebi_id: str = ""
    kegg_id: str = ""


@cache
def _by_stem() -> dict[str, Identifiers]:
    text = resources.files("torch_mccavi.nmr.library").joinpath("identifiers.csv").read_text("utf-8")
    _, *rows = csv.reader(text.splitlines())
    return {stem(name): Identifiers(*row[2:]) for row in rows for name in row[:2] if name}


def identifiers_of(name: str) -> Identifiers:
    """Look a compound up by its name, or by any that the built-in library has for it."""
    names = (compound.name, *compound.synonyms) if (compound := find(name)) else (name,)
    return next(filter(None, (_by_stem().get(stem(each)) for each in names)), Identifiers())
