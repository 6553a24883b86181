"""A robust factor model of the multiplets' positions across a cohort.

Each position is its multiplet's usual one, plus loadings times the spectrum's scores, plus noise; or else a
wrong assignment, anywhere within the limits. Arrays are (spectra, multiplets), in Hz.
"""

from dataclasses import dataclass

import numpy as np

from torch_mccavi.nmr.data import Array

PRIOR_COUNT = 2.0
"""A hyperprior counts as this many spectra."""
USUAL_SD_HZ = 0.3
"""The hyperprior of a multiplet's own sd: what real urines show once common movements are taken out."""
WRONG_SHARE = 0.2
"""About how often a search without a cohort gives a lone singlet the wrong peak."""
MODE_WIDTH_HZ = 0.8
"""Positions that are closer than a line is wide are on the same peak."""
ROUNDS, EM_ROUNDS = 4, 5
LEAST_AGREEING, RECURRING_SHARE = 3.5, 0.4
"""A position is learned if this many spectra agree on it, and this share of those that show the multiplet."""


@dataclass(frozen=True, eq=False)
class PositionModel:
    scores: Array  # (spectra, K)
    coefficients: Array  # (multiplets, 1 + K): the usual position, then the loadings
    sd: Array  # (multiplets,), in predicting a new spectrum
    agreement: Array  # (spectra, multiplets): the weight, times the chance that the assignment is not wrong
    learned: Array  # (multiplets,), 1 or 0


def _weighted_median(values: Array, weights: Array) -> Array:
    order = values.argsort(axis=0)
    total = np.take_along_axis(weights, order, 0).cumsum(axis=0)
    middle = np.take_along_axis(order, (total >= total[-1] / 2).argmax(axis=0)[None], 0)
    return np.take_along_axis(values, middle, 0)[0]


def _regress(
    hz: Array,
    weight: Array,
    limit: Array,
    design: Array,
    prior: tuple[Array, Array],
    start: tuple[Array, Array],
) -> tuple[Array, Array, Array, Array]:
    """EM for each multiplet from a start of residuals and sds: coefficients, sd, agreement, log likelihood.

    The residuals are leave-one-out, so that a few spectra and many factors fit nothing exactly.
    """
    (prior_mean, prior_precision), (residual, sd) = prior, start

    def densities() -> tuple[Array, Array]:
        right = (1 - WRONG_SHARE) * np.exp(-0.5 * (residual / sd) ** 2) / (np.sqrt(2 * np.pi) * sd)
        return right, right + WRONG_SHARE / (2 * limit)

    for _ in range(EM_ROUNDS):
        agreement = weight * np.divide(*densities())
        precision = agreement / sd**2
        normal = np.einsum("su,sj,sk->ujk", precision, design, design) + prior_precision[..., None] * np.eye(
            design.shape[1]
        )
        covariance = np.linalg.inv(normal)
        coefficients = np.einsum(
            "ujk,uk->uj", covariance, (precision * hz).T @ design + prior_precision * prior_mean
        )
        leverage = precision * np.einsum("sj,ujk,sk->su", design, covariance, design)
        residual = (hz - design @ coefficients.T) / np.maximum(1 - leverage, 0.05)
        square = (agreement * residual**2).sum(axis=0) + PRIOR_COUNT * USUAL_SD_HZ**2
        sd = np.sqrt(square / (agreement.sum(axis=0) + PRIOR_COUNT))
    right, total = densities()
    return coefficients, sd, weight * right / total, (weight * np.log(total)).sum(axis=0)


def _standardised(scores: Array) -> Array:
    left = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)[0]
    return left * np.sqrt(len(scores))


def fit_positions(hz: Array, weight: Array, limit: Array, factors: int) -> PositionModel:
    centre = _weighted_median(hz, weight)
    hz, columns = (hz - centre) * (weight > 0), np.arange(hz.shape[1])
    spread = np.maximum(_weighted_median(np.abs(hz), weight) * 1.5, USUAL_SD_HZ)
    scores = _standardised((hz / spread).clip(-3, 3) * weight)[:, :factors]
    common = np.zeros(factors)
    for turn in range(ROUNDS):
        design = np.column_stack([np.ones(len(hz)), scores])
        loading_precision = np.repeat(spread[:, None] ** -2, factors, axis=1)
        prior = np.tile(np.r_[0.0, common], (len(spread), 1)), np.column_stack([limit**-2, loading_precision])
        # Two starts: a multiplet that moves far by itself, and one that keeps to the commonest peak.
        steady = hz - (scores @ common)[:, None]
        support = (weight * np.exp(-0.5 * ((steady[:, None] - steady) / MODE_WIDTH_HZ) ** 2)).sum(axis=1)
        mode = steady[(support * (weight > 0)).argmax(axis=0), columns]
        starts = (hz, 2 * spread), (steady - mode, np.full_like(spread, MODE_WIDTH_HZ))
        broad, tight = (_regress(hz, weight, limit, design, prior, start) for start in starts)
        better = tight[3] > broad[3]
        coefficients = np.where(better[:, None], tight[0], broad[0])
        sd, agreement = np.where(better, tight[1], broad[1]), np.where(better, tight[2], broad[2])
        learned = agreement.sum(axis=0) >= np.maximum(RECURRING_SHARE * weight.sum(axis=0), LEAST_AGREEING)
        if not learned.any() or turn == ROUNDS - 1:
            break
        loadings, precision = coefficients[:, 1:], agreement * learned / sd**2
        normal = np.einsum("su,uj,uk->sjk", precision, loadings, loadings) + np.eye(factors)
        moved = np.linalg.solve(normal, ((precision * (hz - coefficients[:, 0])) @ loadings)[..., None])[
            ..., 0
        ]
        scores = _standardised(moved)
        common = np.median(loadings[learned], axis=0) @ (moved.T @ scores) / len(scores)
    coefficients[:, 0] += centre
    return PositionModel(scores, coefficients, sd, agreement, learned.astype(float))
