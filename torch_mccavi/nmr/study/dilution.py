"""Dilutions as people write them. Inside, a dilution is the sample's share of the tube's volume."""

import re
from collections.abc import Sequence

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.names import fold
from torch_mccavi.nmr.io.files.numbers import to_number

_FOLD = re.compile(r"[x×] ?(.+)|(.+?)[ -]?(?:[x×]|fold)")
# Beyond a thousandfold either way nothing could be measured, so the number is a volume or a slip.
_LARGEST_FACTOR = 999


def read_dilutions(cells: Sequence[tuple[str, str]]) -> tuple[list[float], list[str]]:
    """The share for each (place, text), and a note if bare numbers above 1 were read as so many fold."""
    bare = [(place, number) for place, text in cells if (number := to_number(text)) is not None]
    shares = [_share(place, text) for place, text in cells]
    above = next(((place, number) for place, number in bare if number > 1), None)
    if above is None:
        return shares, []
    place, number = above
    if any(other < 1 for _, other in bare):
        raise InputError(
            f"{place}: the dilution {number:g} is above 1, and others are below. Write {number:g}x if the "
            f"sample was diluted that much, or {100 * number:g}% if it was concentrated."
        )
    return shares, [
        f"{place}: a dilution above 1 is read as so many fold, so {number:g} means that the sample is "
        f"{1 / number:.3g} of the tube."
    ]


def _share(place: str, text: str) -> float:
    written = fold(text)
    part: float | None
    whole: float | None
    if (number := to_number(written)) is not None:
        part, whole = (1, number) if number > 1 else (number, 1)
    elif written.endswith("%"):
        part, whole = to_number(written[:-1]), 100
    elif match := _FOLD.fullmatch(written[:40]):
        part, whole = 1, to_number(match[1] or match[2])
    else:
        first, _, second = written.partition("/")
        part, whole = to_number(first), to_number(second)
    if not (part and whole and whole > 0 and 1 / _LARGEST_FACTOR <= part / whole <= _LARGEST_FACTOR):
        ratio = " A ratio could be sample to buffer or sample to total." if ":" in written else ""
        raise InputError(
            f"{place}: cannot read the dilution {text[:40]!r}.{ratio} Give the sample's share of the tube, "
            "as in 0.9, 90% or 540/600, or a factor, as in 2x."
        )
    return part / whole
