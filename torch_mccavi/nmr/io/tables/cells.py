"""What the two layouts of a table of spectra share."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_mccavi.nmr.io.files.numbers import to_number
from torch_mccavi.nmr.io.source import MIN_POINTS

LARGEST_STEP = 0.25
SAMPLED_CHARACTERS = 2_000

_DAMAGED_NUMBER = re.compile(r"^(?:|-|[+-]?(?:nan|inf|infinity)|n/?a|null|#\S+)$|\d[.,]\d", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str


def is_number(cell: str) -> bool:
    return any(to_number(cell, decimal) is not None for decimal in ".,")


def is_damaged_number(cell: str) -> bool:
    """Whether a cell that is no number was meant to be one, rather than a name."""
    return _DAMAGED_NUMBER.search(cell) is not None


def is_axis(values: Sequence[float]) -> bool:
    """Whether the values step finely in one direction, which neither sample numbers nor intensities do."""
    if len(values) < MIN_POINTS:
        return False
    steps = np.diff(values)
    one_way = max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9
    return bool(one_way and steps.any() and np.median(np.abs(steps)) < LARGEST_STEP)


def decimal_mark(cells: Sequence[str]) -> str:
    """The axis always has decimals, so it settles the mark for the whole table."""
    return "," if sum("," in cell for cell in cells) > sum("." in cell for cell in cells) else "."
