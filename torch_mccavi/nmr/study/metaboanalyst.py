"""Names and groups as MetaboAnalyst takes them.

It wants samples in rows with the group in the second column, unique names in plain ASCII, positive numbers
or NA, and two groups or more of three samples each. The labels QC and blank do not count as groups. These are
the rules of `SanityCheckData` in MetaboAnalystR.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from torch_mccavi.nmr.study.matching import some_of
from torch_mccavi.nmr.study.sheet import QC, Sample

LEAST_IN_A_GROUP = 3
_NO_GROUP, _BLANK = "ungrouped", "blank"
_SPELLED = str.maketrans({"ß": "ss", "ø": "o", "Ø": "O", "æ": "ae", "ł": "l", "Ł": "L", "+": "_plus_"})


def _ascii(name: str, unsafe: str) -> str:
    letters = []
    for letter in unicodedata.normalize("NFKD", name.translate(_SPELLED)):
        described = unicodedata.name(letter, "")
        if not unicodedata.combining(letter):
            letters.append(described.split()[-1].lower() if described.startswith("GREEK") else letter)
    return re.sub(unsafe, "_", "".join(letters)).strip(" _-")


def plain_names(names: Sequence[str], fallback: str, *, punctuation: bool = False) -> list[str]:
    """A different plain name for each. Compounds keep their `punctuation`, which its look-up needs."""
    plain = [_ascii(name, r"[^A-Za-z0-9 ,.-]+" if punctuation else r"[^A-Za-z0-9]+") for name in names]
    plain = [f"{fallback}_NA" if name == "NA" else name or fallback for name in plain]  # R's missing value
    counts, numbers = Counter(plain), Counter[str]()
    unique = []
    for name in plain:
        candidate = name
        while counts[name] > 1 and candidate in counts:
            numbers[name] += 1
            candidate = f"{name}_{numbers[name]}"
        unique.append(candidate)
    return unique


def group_labels(samples: Sequence[Sample]) -> list[str]:
    groups = [_BLANK if each.is_blank else QC if each.is_qc else each.group or _NO_GROUP for each in samples]
    distinct = list(dict.fromkeys(groups))
    # A sign, as in -/- or CD4-, tells groups apart. A hyphen does not.
    signed = [re.sub(r"(?<!\w)[-−]|[-−](?!\w)", "_minus_", group) for group in distinct]
    plain = dict(zip(distinct, plain_names(signed, "group"), strict=True))
    return [plain[group] for group in groups]


def _group_sizes(labels: Sequence[str]) -> Counter[str]:
    return Counter(label for label in labels if label.lower() not in (QC.lower(), _BLANK))


def left_out(labels: Sequence[str]) -> set[str]:
    """The groups too small for MetaboAnalyst, provided that two others remain to compare."""
    sizes = _group_sizes(labels)
    small = {label for label, size in sizes.items() if size < LEAST_IN_A_GROUP}
    return small if len(sizes) - len(small) >= 2 else set()


def group_note(labels: Sequence[str]) -> str | None:
    needs = f"MetaboAnalyst compares groups of {LEAST_IN_A_GROUP} spectra or more, other than QCs and blanks"
    if omitted := left_out(labels):
        return f"{needs}, so its table leaves out: {some_of(sorted(omitted))}."
    sizes = _group_sizes(labels)
    if set(sizes) - {_NO_GROUP} and (len(sizes) < 2 or min(sizes.values()) < LEAST_IN_A_GROUP):
        return f"{needs}, and this study does not have two such."
    return None
