"""The identifiers of a metabolite, under whichever name it was asked for."""

from torch_mccavi.nmr.library.built_in import find
from torch_mccavi.nmr.library.identifier_table import Identifiers, listed_under

__all__ = ["Identifiers", "identifiers_of"]


def identifiers_of(name: str) -> Identifiers:
    """Look a compound up by its name, or by any that the built-in library has for it."""
    return listed_under((compound.name, *compound.synonyms) if (compound := find(name)) else (name,))
