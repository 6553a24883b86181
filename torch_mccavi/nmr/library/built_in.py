"""The built-in compounds, and finding one by name."""

import tomllib
from functools import cache, lru_cache
from importlib import resources

from torch_mccavi.nmr.io.files.names import stem
from torch_mccavi.nmr.library.compounds import Compound
from torch_mccavi.nmr.library.identifier_table import names_for
from torch_mccavi.nmr.library.spin_file import parse_compounds

PANELS = ("urine", "serum", "media", "urine-extended", "extract", "faeces", "csf", "wine")
UNTESTED_PANELS = ("faeces", "csf")
"""No real sample of these kinds has been fitted."""


@cache
def built_in() -> tuple[Compound, ...]:
    text = resources.files("torch_mccavi.nmr.library").joinpath("metabolites.toml").read_text("utf-8")
    return parse_compounds(tomllib.loads(text), "the built-in library")


@cache
def _by_stem() -> dict[str, Compound]:
    return {stem(name): each for each in built_in() for name in (each.name, *each.synonyms)}


@lru_cache(maxsize=4_096)
def find(name: str) -> Compound | None:
    """The compound with this name, synonym or identifier."""
    return next(filter(None, (_by_stem().get(stem(each)) for each in (name, *names_for(name)))), None)


@lru_cache(maxsize=16_384)
def same_metabolite(first: str, second: str) -> bool:
    """Whether two names are spellings or synonyms of one compound."""
    compound = find(first)
    return stem(first) == stem(second) or (compound is not None and compound is find(second))
