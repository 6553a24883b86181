"""A sample, and the words in which labs mark their QCs and blanks."""

import re
from dataclasses import dataclass

from torch_mccavi.nmr.io.files.names import fold

QC = "QC"
MOST_NAMED = 50
"""A note lists at most this many unmatched rows or spectra."""

YES = {"yes", "y", "true", "t", "x", "1", "1.0", "qc", "blank", "ja", "wahr", "oui", "vrai", "si", "sí", "✓"}
NO = {"", "no", "n", "false", "f", "0", "0.0", "sample", "nein", "falsch", "non", "faux"}

_COUNT = r"(?: ?(?:samples?|pool))?(?: ?\d+[a-z]?)*"
_QC = re.compile(rf"(?:(?:pool(?:ed)?|study|internal|external) ?)?(?:p?qcs?|quality controls?){_COUNT}")
_QC_TYPE = re.compile(rf"(?:(?:study )?pool(?:ed)?|(?:study|long term|external) ?reference|sr|ltr){_COUNT}")
"""Under `type` alone, since a group or a sample may well be called pool."""
_BLANK = re.compile(
    r"(?:(?:buffer|solvent|water|d2o|extraction|process(?:ing)?|procedur(?:e|al)|method|reagent|filter|"
    rf"medi(?:a|um)|sample|field|instrument) ?)?(?:blanks?|blk|blanc|blanco){_COUNT}"
)


@dataclass(frozen=True, slots=True)
class Sample:
    """What is not known is empty or None."""

    name: str = ""
    group: str = ""
    is_qc: bool = False
    replicate_of: str = ""
    """Shared by spectra that should give the same values."""
    dilution: float | None = None
    """The sample's share of the tube's volume."""
    is_blank: bool = False
    run_order: float | None = None
    """Rises with the time of measurement."""
    ph: float | None = None
    """As the user measured it."""
    other: tuple[tuple[str, str], ...] = ()
    """The heading and the cell of each of the sheet's other columns."""


def _words(label: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", fold(label[:60])))


def means_qc(label: str, *, is_type: bool = False) -> bool:
    return bool(_QC.fullmatch(_words(label)) or (is_type and _QC_TYPE.fullmatch(_words(label))))


def means_blank(label: str) -> bool:
    return _BLANK.fullmatch(_words(label)) is not None
