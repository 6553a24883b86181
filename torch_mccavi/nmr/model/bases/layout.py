"""The template parameters: an amount for each metabolite, a row for each multiplet, then the shared ones."""

from torch_mccavi.nmr.model.bases.lineshape import TERMS

PER_MULTIPLET = 6
AREA, SHIFT, WIDTH, PATTERN, STRETCH, GAUSSIAN = range(PER_MULTIPLET)
"""Each multiplet's own parameters: relative excess area; shift; log width offset; the roof of a first-order
pattern, or the shift difference within a strongly coupled one; relative change in its lines' spacing; and
extra Gaussian share, as unresolved couplings give."""
VARIANTS = 2
"""A multiplet's lines are stored at whole values of `PATTERN` up to this far from 0, and linear between."""
SHARED = 1 + len(TERMS)
"""The log half width, then the line shape's terms."""
AMOUNTS = 32
"""How many the scan tries for each metabolite."""
