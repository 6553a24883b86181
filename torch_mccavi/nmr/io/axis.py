"""An even ppm axis that was saved with too few digits to tell its points apart."""

import numpy as np

from torch_mccavi.nmr.data import Array


def is_rounded_line(values: Array, digit: float) -> bool:
    """Whether the values lie on a straight line, but for rounding to multiples of `digit`."""
    # Half a digit for the rounding, and a quarter for the line's own error.
    return bool(np.abs(values - _line(values)).max() <= 0.75 * digit)


def unrounded(ppm: Array) -> Array | None:
    """The axis that rounds to `ppm`, which repeats but never falls. None if rounding does not explain it."""
    steps = np.diff(ppm)
    after_repeats = steps[1:][(steps[:-1] == 0) & (steps[1:] > 0)]
    if after_repeats.size < 2:
        return None
    # The last digit is worth more past 1 or 10 ppm, where a number of significant digits is kept.
    digits = after_repeats[np.abs(np.log10(after_repeats) - np.log10(after_repeats).round()) < 0.01]
    if not digits.size:
        return None
    digit = float(digits.max())
    pieces = np.split(ppm, np.flatnonzero(steps > 1.5 * digit) + 1)  # at the stretches that were cut out
    if not all(piece[0] < piece[-1] and is_rounded_line(piece, digit) for piece in pieces):
        return None
    even = np.concatenate([_line(piece) for piece in pieces])
    return even if (np.diff(even) > 0).all() else None


def _line(values: Array) -> Array:
    centred = np.arange(values.size) - (values.size - 1) / 2
    return values.mean() + centred * float(centred @ values / (centred @ centred))
