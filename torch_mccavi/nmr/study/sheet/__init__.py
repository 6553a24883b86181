"""The sample sheet: what each spectrum is a spectrum of.

`rows` finds each spectrum's row, `reading` makes a `Sample` of it, and `replicates` compares the samples.
"""

from torch_mccavi.nmr.study.sheet.reading import completed, read_sheet
from torch_mccavi.nmr.study.sheet.sample import MOST_NAMED, QC, Sample

__all__ = ["MOST_NAMED", "QC", "Sample", "completed", "read_sheet"]
