"""Example 2 without Monte Carlo or the engine: the yardstick for tests and benchmarks."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats

_KAPPA = np.linspace(-2, 2, 801)[:-1] + 0.0025  # Midpoints.
_SCALE = np.sqrt(10)


class Moments(NamedTuple):
    offset: float
    offset_sd: float
    precision: float
    precision_sd: float


def _kappa_prior() -> np.ndarray:
    """The prior mass of each cell, with psi integrated out."""
    psi = stats.truncnorm(-0.05 / _SCALE, 1.95 / _SCALE, 0.05, _SCALE)
    fine = np.geomspace(1e-3, 2, 4000)
    below = integrate.cumulative_trapezoid(psi.pdf(fine) / special.erf(fine / np.sqrt(20)), fine, initial=0)
    mass = stats.norm.pdf(_KAPPA, 0, _SCALE) * (below[-1] - np.interp(np.abs(_KAPPA), fine, below))
    return mass / mass.sum()


def _fixed_point(
    y: np.ndarray, offset_tilt: float = 0.0, precision_tilt: float = 0.0
) -> tuple[Moments, float]:
    prior, size, shape = _kappa_prior(), len(y), 1 + len(y) / 2
    offset, precision = float(y.mean()), 1.0
    for _ in range(100):
        log_likelihood = -0.5 * precision * (y[:, None] - offset - _KAPPA) ** 2
        weights = special.softmax(log_likelihood + np.log(prior), axis=1)
        kappa = weights @ _KAPPA
        variance = 1 / (0.1 + size * precision)
        offset = variance * (precision * (y - kappa).sum() + offset_tilt)
        squares = ((y - offset - kappa) ** 2 + weights @ _KAPPA**2 - kappa**2 + variance).sum()
        rate = 1 + squares / 2 - precision_tilt
        precision = shape / rate
    elbo = (
        size / 2 * (special.digamma(shape) - np.log(2 * np.pi * rate))
        - precision * (1 + squares / 2)
        - special.rel_entr(weights, prior).sum()
        + 0.5 * (1 + np.log(variance / 10) - (offset**2 + variance) / 10)
        + stats.gamma.entropy(shape, scale=1 / rate)
    )
    return Moments(offset, np.sqrt(variance), precision, np.sqrt(shape) / rate), float(elbo)


def mean_field(y: np.ndarray) -> Moments:
    """The fixed point of exact CAVI."""
    return _fixed_point(y)[0]


def mean_field_elbo(y: np.ndarray) -> float:
    return _fixed_point(y)[1]


def linear_response(y: np.ndarray) -> Moments:
    """The fixed point, with each variance taken from the mean's response to a tilt."""
    centre, tilt = mean_field(y), 1e-4
    offset_variance = (_fixed_point(y, offset_tilt=tilt)[0].offset - centre.offset) / tilt
    precision_variance = (_fixed_point(y, precision_tilt=tilt)[0].precision - centre.precision) / tilt
    return centre._replace(offset_sd=np.sqrt(offset_variance), precision_sd=np.sqrt(precision_variance))


def posterior(y: np.ndarray) -> Moments:
    """The exact posterior, on a grid laid around the fixed point."""
    centre, prior = mean_field(y), _kappa_prior()
    offsets = centre.offset + centre.offset_sd * np.linspace(-8, 8, 33)
    precisions = centre.precision * np.exp(centre.precision_sd / centre.precision * np.linspace(-8, 12, 41))
    squares = (y[:, None, None] - offsets[:, None] - _KAPPA) ** 2
    log_likelihood = np.stack(
        [np.log(np.exp(-0.5 * each * squares) @ prior + 1e-300).sum(0) for each in precisions], 1
    )
    # One more power of the precision, since its grid is even on the log scale.
    log_prior = (len(y) / 2 + 1) * np.log(precisions) - precisions - offsets[:, None] ** 2 / 20
    weights = special.softmax(log_likelihood + log_prior)
    moments = []
    for grid, marginal in ((offsets, weights.sum(1)), (precisions, weights.sum(0))):
        mean = marginal @ grid
        moments += [mean, np.sqrt(marginal @ (grid - mean) ** 2)]
    return Moments(*moments)
