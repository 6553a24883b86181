"""Refining a compound's shifts and couplings against spectra of the pure compound."""

from torch_mccavi.nmr.library.refinement.descent import Refinement, refine

__all__ = ["Refinement", "refine"]
