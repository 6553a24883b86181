"""Matching and suggesting names."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

_SPELLED_OUT = str.maketrans(
    {"α": "alpha", "β": "beta", "γ": "gamma", "π": "pi", "τ": "tau", "–": "-", "‐": "-", "−": "-", "’": "'"}
)
FORMULA_START = r"""(?:"|[^\S\t\r\n])*[=+\-@＝＋－＠]"""
_ESCAPE = re.compile(rf"(?:^|(?<=[,;\t\r\n]))'(?={FORMULA_START})")


def unescaped(cell: str) -> str:
    """A cell of one of our own tables, less the apostrophes that kept it from being taken for a formula."""
    return _ESCAPE.sub("", cell)


@lru_cache(maxsize=8_192)
def fold(name: str) -> str:
    """A name without the differences that carry no meaning: letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().translate(_SPELLED_OUT).split())


def stem(name: str) -> str:
    """A looser key, under which L-Lactic acid and lactate are the same."""
    key = re.sub(r"^(?:dl|d|l)[- _]", "", fold(name))
    return re.sub(r"icacid$", "ate", re.sub(r"[-\s_,']", "", key))


def nearest(name: str, known: Iterable[str], count: int = 3, cutoff: float = 0.6) -> list[str]:
    by_stem: dict[str, str] = {}
    for candidate in known:
        by_stem.setdefault(stem(candidate), candidate)
    return [by_stem[key] for key in difflib.get_close_matches(stem(name), by_stem, count, cutoff)]


def did_you_mean(candidates: Sequence[str]) -> str:
    return f" Did you mean {' or '.join(map(repr, candidates))}?" if candidates else ""


def unique_names(names: Sequence[str]) -> list[str]:
    """Number the repeats: A, A, A becomes A, A (2), A (3). A name that stands once is never changed."""
    taken = set(names)
    repeats: dict[str, int] = {}
    unique = []
    for name in names:
        candidate = name
        if name in repeats:
            while candidate in taken:
                repeats[name] += 1
                candidate = f"{name} ({repeats[name]})"
            taken.add(candidate)
        repeats.setdefault(name, 1)
        unique.append(candidate)
    return unique
