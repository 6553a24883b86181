"""The built-in library of metabolites, its panels, and users' own tables."""

from torch_mccavi.nmr.library.entries import PANELS
from torch_mccavi.nmr.library.selection import for_standard, same_metabolite, select_metabolites, split_names

__all__ = ["PANELS", "for_standard", "same_metabolite", "select_metabolites", "split_names"]
