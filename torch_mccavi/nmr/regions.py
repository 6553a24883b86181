"""The ppm ranges to fit: read from text, or chosen from the metabolites."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Metabolite, Multiplet, Region, Spectrum

RegionsLike = str | Iterable[str | Sequence[float]]

WATER: Region = (4.6, 5.0)
"""The residual water peak and what its suppression distorts."""
BLANK_RUN = 20
"""A stretch of this many steps of the axis without data, or with zeros, was cut out."""

_MARGIN = 0.03
_SMALLEST_GAP = 0.02
_FEWEST_POINTS = 4
_BETWEEN_ENDS = r"\s*(?:-|:|\.\.\.?|to)\s*"


def parse_regions(regions: RegionsLike, *, where: str = "--regions") -> tuple[Region, ...]:
    """Read ranges such as `1.2-1.6,2.1-2.8`, `1.2:1.6` or `(1.2, 1.6) (2.1, 2.8)`, or pairs of numbers.

    The ends may come in either order. The result is sorted, and ranges that overlap are merged.
    """
    try:
        items: list[Any] = [regions] if isinstance(regions, str) else list(regions)
        if len(items) == 2 and all(isinstance(item, int | float) for item in items):
            items = [items]
        pairs = [pair for item in items for pair in (_parse_text(item) if isinstance(item, str) else [item])]
        ends = [(float(first), float(second)) for first, second in pairs]
    except (TypeError, ValueError):
        raise InputError(
            f"{where}: cannot read {regions!r} as ppm ranges. "
            "Write them as 1.2-1.6,2.1-2.8 or (1.2,1.6) (2.1,2.8)."
        ) from None
    if not ends:
        raise InputError(f"{where}: no region is given")
    for first, second in ends:
        if first == second or not math.isfinite(first - second):
            raise InputError(f"{where}: the region from {first:g} to {second:g} ppm is empty")
    return merge_regions((min(pair), max(pair)) for pair in ends)


def _parse_text(text: str) -> list[tuple[float, float]]:
    text = re.sub("[−–—]", "-", text.lower().replace("ppm", " ")).strip(" \t\n,;\"'")
    if not text:
        return []
    bracketed = re.search(r"[(\[]", text) is not None
    # Decimal commas come last, so that 1-2,3-4 is two ranges.
    numbers = [r"(?:\d+(?:\.\d+)?|\.\d+)(?:e[+-]?\d+)?"] + ([] if "." in text else [r"\d+(?:,\d+)?"])
    for digits in numbers:
        number = f"([+-]?{digits})"
        if bracketed:
            forms = [rf"[(\[]\s*{number}(?:\s*[,;]\s*|\s+(?=-?[\d.])|{_BETWEEN_ENDS}){number}\s*[)\]]"]
        else:
            forms = [number + _BETWEEN_ENDS + number]
            if "." in text and re.fullmatch(rf"{number}[\s,]+{number}", text):
                forms.insert(0, rf"{number}[\s,]+{number}")
        for form in forms:
            # What is left between the ranges must be separators alone.
            pattern = form if bracketed else rf"(?<![\d.]){form}(?![\d.])"
            if re.fullmatch(r"[\s,;\[\]]*", re.sub(pattern, "", text)):
                found = re.findall(pattern, text)
                return [(float(a.replace(",", ".")), float(b.replace(",", "."))) for a, b in found]
    raise ValueError(text)


def merge_regions(regions: Iterable[Region], *, gap: float = 0.0) -> tuple[Region, ...]:
    """Sort the regions, and join those that are no more than `gap` ppm apart."""
    merged: list[Region] = []
    for low, high in sorted(regions):
        if merged and low <= merged[-1][1] + gap:
            merged[-1] = (merged[-1][0], max(merged[-1][1], high))
        else:
            merged.append((low, high))
    return tuple(merged)


def default_regions(
    metabolites: Sequence[Metabolite], spectrum: Spectrum, *, exclude: Iterable[Region] = (WATER,)
) -> tuple[Region, ...]:
    """Regions that hold each multiplet wherever it may shift, with some baseline on both sides.

    They leave out `exclude`, and whatever the spectrum lacks: beyond its ends, cut out or set to zero.
    """
    holes = merge_regions([*exclude, *_missing(spectrum)])
    wanted = []
    for metabolite in metabolites:
        for multiplet in metabolite.multiplets:
            if not any(low < multiplet.position < high for low, high in holes):
                low, high = _extent(multiplet, spectrum.mhz)
                reach = multiplet.max_shift + _MARGIN
                wanted.append((round(low - reach, 4), round(high + reach, 4)))
    regions = list(merge_regions(wanted, gap=_SMALLEST_GAP))
    for start, end in holes:
        pieces = [
            piece for low, high in regions for piece in ((low, min(high, start)), (max(low, end), high))
        ]
        regions = [(low, high) for low, high in pieces if low < high]
    positions = [multiplet.position for metabolite in metabolites for multiplet in metabolite.multiplets]
    regions = [
        region
        for region in regions
        if _count_points(region, spectrum.ppm) >= _FEWEST_POINTS
        and any(region[0] <= position <= region[1] for position in positions)
    ]
    if not regions:
        raise InputError(
            f"{spectrum.name}: none of the metabolites has a multiplet outside the water region and inside "
            f"the spectrum, which runs from {spectrum.ppm[0]:.3f} to {spectrum.ppm[-1]:.3f} ppm"
        )
    return tuple(regions)


def is_visible(metabolite: Metabolite, regions: Sequence[Region]) -> bool:
    """Whether a multiplet is centred in one of the regions. If none is, the metabolite cannot be measured."""
    return any(low <= each.position <= high for each in metabolite.multiplets for low, high in regions)


def check_regions(regions: Iterable[Region], ppm: Array, where: str) -> None:
    """Refuse a region that holds too few points of the rising axis `ppm` to be fitted."""
    for low, high in regions:
        count = _count_points((low, high), ppm)
        if count < _FEWEST_POINTS:
            state = f"holds only {count} point(s)" if count else "is empty"
            raise InputError(
                f"{where}: the region from {low:g} to {high:g} ppm {state}; "
                f"the spectrum has {ppm.size:,} points from {ppm[0]:.3f} to {ppm[-1]:.3f} ppm"
            )


def _count_points(region: Region, ppm: Array) -> int:
    return int(np.searchsorted(ppm, region[1], "right") - np.searchsorted(ppm, region[0], "left"))


def _extent(multiplet: Multiplet, mhz: float) -> Region:
    if multiplet.raster:
        low, high = multiplet.raster[0][[0, -1]].tolist()
    else:
        low, high = min(multiplet.offsets_hz) / mhz, max(multiplet.offsets_hz) / mhz
    return multiplet.position + low, multiplet.position + high


def _missing(spectrum: Spectrum) -> list[Region]:
    """Where the spectrum has no data: beyond its ends, in gaps of the axis, and in long runs of zeros."""
    ppm = spectrum.ppm
    step = np.median(np.diff(ppm))
    measured = ppm[spectrum.intensity != 0]
    # A simulated spectrum without noise is zero between its peaks, and nothing is missing there.
    if measured.size < ppm.size / 2:
        measured = ppm
    gaps = np.flatnonzero(np.diff(measured) > BLANK_RUN * step)
    inner = [(float(measured[k]), float(measured[k + 1])) for k in gaps]
    return [(-math.inf, float(measured[0])), *inner, (float(measured[-1]), math.inf)]
