"""The line shape that all peaks of a spectrum share: a Lorentzian plus terms of zero area.

The first two terms are the Gaussian share and the phase error. The rest are the principal components of what
those two leave unexplained in a family of badly shimmed lines: lopsided, with shoulders, or on a foot. They
are scaled to that family's spread, so a coefficient of 1 is an ordinary amount.

Shapes are functions of u, the distance from the line's centre in half widths. Each is a tail,
(a + b u) / π(1 + u²), plus a tabulated core that ends at |u| = `CORE`. So the cost does not grow with the
terms, and most points need no table.
"""

from functools import cache
from typing import Any

import numpy as np

from torch_mccavi.nmr.data import Array

NODES = 2049
CORE = 16.0
NODES_PER_HALF_WIDTH = (NODES - 1) / (2 * CORE)
TAIL, TAPER = 32, 56
"""Points beyond a multiplet's lines that keep its full tails, and over which they then fade to nothing."""
ODD_TERMS = ("asymmetry", "asymmetry_2", "asymmetry_3", "asymmetry_4")
EVEN_TERMS = ("shoulders", "shoulders_2", "shoulders_3", "shoulders_4")
WING_TERMS = ("lower_wing", "upper_wing")
WING_OFFSET, WING_BREADTH, WING_UNIT = 4.0, 2.5, 0.1
"""A failed shim puts part of the area in a hump to one side: this far off and this broad, in half widths. Its
coefficient counts in this share of the area."""
TERMS = ("gaussian_share", "phase", *ODD_TERMS, *EVEN_TERMS, *WING_TERMS)
FAMILY = 200
USUAL_GAUSSIAN_SHARE = 0.2


def _lorentzian(u: Array) -> Array:
    return 1 / (np.pi * (1 + u**2))


def _gaussian(u: Array) -> Array:
    return np.sqrt(np.log(2) / np.pi) * np.exp(-np.log(2) * np.minimum(u**2, 100))


def _usual(u: Array) -> Array:
    return (1 - USUAL_GAUSSIAN_SHARE) * _lorentzian(u) + USUAL_GAUSSIAN_SHARE * _gaussian(u)


class _ShimmedLines:
    """A fixed family of plausible lines of unit area: each a skewed main line, a shoulder and a foot.

    Cubing a uniform draw makes the extremes of skew, breadth and foot rare.
    """

    GAUSSIAN_SHARE, SKEW, SHOULDER_AREA, FOOT_AREA = 0.6, 0.3, 0.3, 0.2
    """The most of each."""
    SHOULDER_OFFSET, FOOT_OFFSET, FOOT_BREADTH = (0.5, 2.8), (0.0, 2.0), (2.0, 5.0)
    """Ranges, in half widths of the main line."""

    def __init__(self) -> None:
        self._draws = np.random.default_rng(0).random((8, FAMILY, 1))

    def __call__(self, u: Array, centre: Array, width: Array) -> Array:
        share, skew, shoulder, offset, breadth, foot, foot_breadth, foot_offset = self._draws
        share, shoulder, foot = (
            self.GAUSSIAN_SHARE * share,
            self.SHOULDER_AREA * shoulder,
            self.FOOT_AREA * foot**3,
        )

        def line(x: Array, scale: Array | float) -> Array:
            x = x / scale / (1 + self.SKEW * (2 * skew - 1) ** 3 * np.sign(x))
            return ((1 - share) * _lorentzian(x) + share * _gaussian(x)) / scale

        def within(limits: tuple[float, float], draw: Array) -> Array:
            return np.interp(draw, (0, 1), limits)

        x = (u - centre) / width
        return (
            (1 - shoulder - foot) * line(x, 1.0)
            + shoulder * line(x - within(self.SHOULDER_OFFSET, offset), 1 + breadth**3)
            + foot * line(x - within(self.FOOT_OFFSET, foot_offset), within(self.FOOT_BREADTH, foot_breadth))
        ) / width


def _departures(u: Array, step: Array) -> Array:
    """Each of the family less the partly Gaussian line that fits it best, in that line's coordinates."""
    family, lorentzian = _ShimmedLines(), _lorentzian(u)
    to_gaussian = _gaussian(u) - lorentzian
    usual = _usual(u)
    derivative = np.gradient(usual, u)
    design = np.stack([derivative, usual + u * derivative, to_gaussian])
    projector = np.linalg.solve(design * step @ design.T, design * step)
    centre, width = np.zeros((FAMILY, 1)), np.ones((FAMILY, 1))
    for _ in range(4):
        shift, narrowing, _ = projector[:, ::4] @ (4 * (family(u[::4], centre, width) - lorentzian[::4])).T
        centre, width = centre + shift[:, None], width * np.exp(narrowing[:, None])
    departures = family(u, centre, width) - lorentzian
    return departures - (departures @ projector[2])[:, None] * to_gaussian


def _components(departures: Array, weight: Array, count: int) -> Array:
    _, vectors = np.linalg.eigh(departures * weight @ departures.T)
    components = vectors[:, : -count - 1 : -1].T @ departures / np.sqrt(FAMILY)
    # Signs are fixed so that a positive coefficient adds most on the side of higher ppm.
    upper = components[:, len(weight) // 2 :]
    return components * np.sign(upper[np.arange(count), np.abs(upper).argmax(axis=1)])[:, None]


@cache
def shape_terms() -> tuple[Array, Array]:
    """For each of `TERMS`, its core at the nodes (NODES, terms) and its tail's a and b (2, terms)."""
    compressed = np.linspace(-1, 1, NODES)[1:-1]
    u = compressed / (1 - np.abs(compressed))
    step = np.gradient(u)
    departures = _departures(u, step)
    # The flanks hold area that the fit would otherwise miss, so they count for more than their height.
    mirrored, weight = departures[:, ::-1], step * (1 + np.minimum(np.abs(u), 10))
    components = np.concatenate(
        [
            _components((departures - mirrored) / 2, weight, len(ODD_TERMS)),
            _components((departures + mirrored) / 2, weight, len(EVEN_TERMS)),
            [
                WING_UNIT * (_usual((u - side * WING_OFFSET) / WING_BREADTH) / WING_BREADTH - _usual(u))
                for side in (-1, 1)
            ],
        ]
    )
    nodes = np.linspace(-CORE, CORE, NODES)
    values = np.stack([np.interp(nodes, u, each) for each in components], axis=1)
    tails = (values[0] + values[-1]) / 2 / _lorentzian(nodes[:1])
    cores = (values - tails * _lorentzian(nodes)[:, None]) * (1 - (nodes[:, None] / nodes[-2]) ** 8).clip(0)
    gaussian = _gaussian(nodes)[:, None] * (np.abs(nodes[:, None]) < nodes[-2])
    cores -= (np.trapezoid(cores, nodes, axis=0) + tails) * gaussian
    return (
        np.concatenate([gaussian, np.zeros_like(gaussian), cores], axis=1),
        np.array([[-1.0, 0.0, *tails], [0.0, 1.0, *np.zeros_like(tails)]]),
    )


def line_shape(u: Array, terms: Array) -> Array:
    """A line of unit area and half width, with the given coefficient for each of `TERMS`."""
    cores, tails = shape_terms()
    a, b = (tails @ terms).tolist()
    shape = ((1 + a) / np.pi + b / np.pi * u) / (1 + u * u)
    near = np.abs(u) < CORE
    place, core = (u[near] + CORE) * NODES_PER_HALF_WIDTH, (cores @ terms).astype(u.dtype)
    node = np.minimum(place.astype(int), NODES - 2)
    shape[near] += core[node] + (place - node) * np.diff(core)[node]
    return shape


def fade(points_inside: Any) -> Any:
    """What is kept of a multiplet this many points inside its reach. Its far tails count as baseline."""
    share = (points_inside / TAPER).clip(0, 1)
    return share * share * (3 - 2 * share)
