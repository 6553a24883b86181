"""Compounds as spin systems, built in or the user's own, and their multiplets for a spectrum."""

from torch_mccavi.nmr.library.built_in import PANELS, same_metabolite
from torch_mccavi.nmr.library.placement import for_spectrum, for_standard, positions_at
from torch_mccavi.nmr.library.selection import select_metabolites, split_names

__all__ = [
    "PANELS",
    "for_spectrum",
    "for_standard",
    "positions_at",
    "same_metabolite",
    "select_metabolites",
    "split_names",
]
