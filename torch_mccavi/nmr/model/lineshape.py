"""The line shape that all peaks of a spectrum share: a Lorentzian plus terms of zero area.

Shapes are functions of u, the distance from the line's centre in half widths. They are tabulated against
u / (1 + |u|), so that one short table reaches to infinity and the cost does not grow with the terms.
"""

from functools import cache

import numpy as np

from torch_mccavi.nmr.data import Array

NODES = 2049
TERMS = (
    "gaussian_share",
    "phase",
    "asymmetry",
    "far_asymmetry",
    "core_asymmetry",
    "shoulders",
    "far_shoulders",
    "core_sharpness",
    "foot",
)


def _lorentzian(u: Array) -> Array:
    return 1 / (np.pi * (1 + u**2))


def _gaussian(u: Array) -> Array:
    return np.sqrt(np.log(2) / np.pi) * np.exp(-np.log(2) * u**2)


def _satellite(u: Array, centre: float, width: float) -> Array:
    scaled = (u - centre) / width
    return (_lorentzian(scaled) + _gaussian(scaled)) / (2 * width)


@cache
def shape_table() -> Array:
    """Nodes by (Lorentzian, then each of `TERMS`)."""
    compressed = np.linspace(-1, 1, NODES)[1:-1]
    u = compressed / (1 - np.abs(compressed))
    step = np.gradient(u)
    lorentzian = _lorentzian(u)

    def without(term: Array, direction: Array) -> Array:
        return term - direction * (term * direction @ step) / (direction**2 @ step)

    # Terms must not mimic a shift or a change of width, which have parameters of their own.
    def odd(centre: float, width: float) -> Array:
        term = (_satellite(u, centre, width) - _satellite(u, -centre, width)) / 2
        return without(term, u * lorentzian**2)

    def even(centre: float, width: float) -> Array:
        term = (_satellite(u, centre, width) + _satellite(u, -centre, width)) / 2 - _satellite(u, 0, 1)
        return without(term, (1 - u**2) * lorentzian**2)

    columns = (
        lorentzian,
        _gaussian(u) - lorentzian,
        u * lorentzian,
        odd(1.5, 1.0),
        odd(3.0, 1.3),
        odd(0.6, 0.6),
        even(1.5, 1.0),
        even(3.0, 1.3),
        even(0.0, 0.6),
        even(0.0, 4.0),
    )
    return np.pad(np.stack(columns, axis=1), ((1, 1), (0, 0)))
