"""Choosing spectra by number, as in `1,3-4`."""

import re

from torch_mccavi.errors import InputError


def parse_selection(text: str, count: int, where: str = "--spectra") -> tuple[int, ...]:
    """Turn numbers from 1 into rising indices from 0, for an input with `count` spectra."""
    if text.strip().lower() == "all":
        return tuple(range(count))
    chosen: set[int] = set()
    for part in re.split(r"[,;\s]+", re.sub(r"\s*(?:[-–—:]|\.\.)\s*", "-", text).strip(",; \t")):
        match = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", part)
        if not match:
            raise InputError(
                f"{where}: cannot read {text[:80]!r}. Write spectrum numbers from 1, as in 1,3-4."
            )
        first, last = sorted((int(match[1]), int(match[2] or match[1])))
        if first < 1 or last > count:
            missing = first if first < 1 else last
            raise InputError(f"{where}: there is no spectrum {missing}; the input has spectra 1 to {count}")
        chosen.update(range(first - 1, last))
    return tuple(sorted(chosen))
