"""The template parameters: an amount for each metabolite, locals for each multiplet, then the commons."""

from torch_mccavi.nmr.model.bases.lineshape import TERMS

AREA, SHIFT, WIDTH, ROOF, STRETCH, BLUNTNESS = range(6)
PER_MULTIPLET = 6
"""Each multiplet's own parameters: relative excess area, shift, log width offset, roof, relative change in
its lines' spacing, and extra Gaussian share, as unresolved couplings give."""
SHARED = 1 + len(TERMS)
"""The log half width, then the line shape's terms."""
