"""The line shape that all peaks of a spectrum share: a Lorentzian plus terms of zero area.

The first two terms are the Gaussian share and the phase error. The rest are the principal components of what
those two leave unexplained in a family of badly shimmed lines: lopsided, with shoulders, or on a foot. They
are scaled to that family's spread, so a coefficient of 1 is an ordinary amount.

Shapes are functions of u, the distance from the line's centre in half widths. They are tabulated against
u / (1 + |u|), so that one short table reaches to infinity and the cost does not grow with the terms.
"""

from functools import cache

import numpy as np

from torch_mccavi.nmr.data import Array

NODES = 2049
ODD_TERMS = ("asymmetry", "asymmetry_2", "asymmetry_3", "asymmetry_4")
EVEN_TERMS = ("shoulders", "shoulders_2", "shoulders_3", "shoulders_4")
TERMS = ("gaussian_share", "phase", *ODD_TERMS, *EVEN_TERMS)
FAMILY = 200


def _lorentzian(u: Array) -> Array:
    return 1 / (np.pi * (1 + u**2))


def _gaussian(u: Array) -> Array:
    return np.sqrt(np.log(2) / np.pi) * np.exp(-np.log(2) * np.minimum(u**2, 100))


class _ShimmedLines:
    """A fixed family of plausible lines of unit area: each a skewed main line, a shoulder and a foot."""

    def __init__(self) -> None:
        self._draws = np.random.default_rng(0).random((8, FAMILY, 1))

    def __call__(self, u: Array, centre: Array, width: Array) -> Array:
        share, skew, shoulder, offset, breadth, foot, foot_breadth, foot_offset = self._draws

        def line(x: Array, scale: Array | float) -> Array:
            x = x / scale / (1 + 0.3 * (2 * skew - 1) ** 3 * np.sign(x))
            return ((1 - 0.6 * share) * _lorentzian(x) + 0.6 * share * _gaussian(x)) / scale

        x, shoulder, foot = (u - centre) / width, 0.3 * shoulder, 0.2 * foot**3
        return (
            (1 - shoulder - foot) * line(x, 1.0)
            + shoulder * line(x - 0.5 - 2.3 * offset, 1 + breadth**3)
            + foot * line(x - 2 * foot_offset, 2 + 3 * foot_breadth)
        ) / width


def _departures(u: Array, step: Array) -> Array:
    """Each of the family less the partly Gaussian line that fits it best, in that line's coordinates."""
    family, lorentzian = _ShimmedLines(), _lorentzian(u)
    blunting = _gaussian(u) - lorentzian
    usual = lorentzian + 0.25 * blunting
    slope = np.gradient(usual, u)
    design = np.stack([slope, usual + u * slope, blunting])
    projector = np.linalg.solve(design * step @ design.T, design * step)
    centre, width = np.zeros((FAMILY, 1)), np.ones((FAMILY, 1))
    for _ in range(4):
        shift, narrowing, _ = projector[:, ::4] @ (4 * (family(u[::4], centre, width) - lorentzian[::4])).T
        centre, width = centre + shift[:, None], width * np.exp(narrowing[:, None])
    departures = family(u, centre, width) - lorentzian
    return departures - (departures @ projector[2])[:, None] * blunting


def _components(departures: Array, weight: Array, count: int) -> Array:
    _, vectors = np.linalg.eigh(departures * weight @ departures.T)
    components = vectors[:, : -count - 1 : -1].T @ departures / np.sqrt(FAMILY)
    # Signs are fixed so that a positive coefficient adds most on the side of higher ppm.
    upper = components[:, len(weight) // 2 :]
    return components * np.sign(upper[np.arange(count), np.abs(upper).argmax(axis=1)])[:, None]


@cache
def shape_table() -> Array:
    """Nodes by (Lorentzian, then each of `TERMS`)."""
    compressed = np.linspace(-1, 1, NODES)[1:-1]
    u = compressed / (1 - np.abs(compressed))
    step, lorentzian = np.gradient(u), _lorentzian(u)
    departures = _departures(u, step)
    mirrored, weight = departures[:, ::-1], step * (1 + np.minimum(np.abs(u), 10))
    columns = (
        lorentzian,
        _gaussian(u) - lorentzian,
        u * lorentzian,
        *_components((departures - mirrored) / 2, weight, len(ODD_TERMS)),
        *_components((departures + mirrored) / 2, weight, len(EVEN_TERMS)),
    )
    return np.pad(np.stack(columns, axis=1), ((1, 1), (0, 0)))
