"""Names and groups as MetaboAnalyst takes them.

It wants samples in rows with the group in the second column, unique names in plain ASCII, positive numbers
or NA, and three samples or more in each group.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from torch_mccavi.nmr.study.matching import some_of
from torch_mccavi.nmr.study.sheet import QC, Sample

LEAST_IN_A_GROUP = 3
_NO_GROUP = "ungrouped"
_SPELLED = str.maketrans({"ß": "ss", "ø": "o", "Ø": "O", "æ": "ae", "ł": "l", "Ł": "L", "+": "_plus_"})


def _ascii(name: str, unsafe: str) -> str:
    letters = []
    for letter in unicodedata.normalize("NFKD", name.translate(_SPELLED)):
        described = unicodedata.name(letter, "")
        if not unicodedata.combining(letter):
            letters.append(described.split()[-1].lower() if described.startswith("GREEK") else letter)
    return re.sub(unsafe, "_", "".join(letters)).strip(" _-")


def plain_names(names: Sequence[str], fallback: str, *, punctuation: bool = False) -> list[str]:
    """A different plain name for each. Compounds keep their `punctuation`, by which it looks them up."""
    plain = [_ascii(name, r"[^A-Za-z0-9 ,.-]+" if punctuation else r"[^A-Za-z0-9]+") for name in names]
    plain = [name or fallback for name in plain]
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
    groups = [sample.group or (QC if sample.is_qc else _NO_GROUP) for sample in samples]
    distinct = list(dict.fromkeys(groups))
    plain = dict(zip(distinct, plain_names(distinct, "group"), strict=True))
    return [plain[group] for group in groups]


def left_out(labels: Sequence[str]) -> set[str]:
    """The groups that would make it refuse the table, provided that two others remain to compare."""
    counts = Counter(labels)
    small = {label for label, count in counts.items() if count < LEAST_IN_A_GROUP}
    return small if len(counts) - len(small) >= 2 else set()


def group_note(labels: Sequence[str]) -> str | None:
    needs = f"MetaboAnalyst compares groups of {LEAST_IN_A_GROUP} spectra or more"
    if omitted := left_out(labels):
        return f"{needs}, so its table leaves out: {some_of(sorted(omitted))}."
    counts = Counter(labels)
    if len(counts) > 1 and min(counts.values()) < LEAST_IN_A_GROUP:
        return f"{needs}, and this study does not have two such."
    return None
