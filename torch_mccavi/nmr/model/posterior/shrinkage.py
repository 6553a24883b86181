"""The shrinkage prior on the wavelet coefficients.

Each precision ψ acts on a small neighbourhood of coefficients, across position and level, because an unknown
peak raises all of them together. With neighbourhoods of one coefficient this is the paper's prior.
"""

from copy import copy
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.wavelets import (
    BAND_OF_SLOT,
    LEVELS,
    REACH,
    SPAN,
    TILE,
    slot_centres,
    tile_basis,
)
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.setup.tiled import TiledMap

LINE_ENERGY = np.array([1.0, 1.5, 1.3, 1.0, 0.45, 0.08])
"""A line's relative energy per coefficient, from the scaling coefficients to the finest details."""
ERROR_ENERGY = np.array([0.1, 0.6, 2.0, 3.0, 1.5, 0.25])
"""The same for a template's error of unit variance. It is as sharp as a line, and has no net area."""
REACH_IN_SPACINGS = 0.7
NEXT_LEVEL_WEIGHT = 0.4
BASELINE_REACH_IN_TILES = 1.2
"""A neighbourhood spans about the coefficients that one line raises: these are its sds, and its fall from
one level to the next."""


@cache
def neighbourhoods() -> Array:
    """Weights (TILE, SPAN) of the coefficients around each of a tile's; rows and columns sum to 1."""
    tiles = 2 * REACH + 1
    band, centre = BAND_OF_SLOT[:, None], slot_centres()[:, None]
    bands = np.tile(BAND_OF_SLOT, tiles)
    centres = (slot_centres() + TILE * (np.arange(tiles)[:, None] - REACH)).ravel()
    spacing = 2.0 ** (LEVELS + 1 - (band + bands) / 2)
    reach = np.hypot(REACH_IN_SPACINGS * spacing, 1.0)
    weights = np.exp(-0.5 * ((centres - centre) / reach) ** 2) * NEXT_LEVEL_WEIGHT ** ((band - bands) ** 2)
    # Scaling coefficients carry the baseline, which says nothing of the peaks on it.
    weights[(band == 0) != (bands == 0)] = 0
    weights[0] = (bands == 0) * np.exp(-0.5 * ((centres - centre[0]) / (BASELINE_REACH_IN_TILES * TILE)) ** 2)
    weights[weights < 0.01] = 0
    for _ in range(100):  # Sinkhorn's balancing.
        total = np.sqrt(weights.sum(axis=1))
        weights = weights / total[:, None] / np.tile(total, tiles)
    return weights


@cache
def neighbourhood_size() -> float:
    """The effective number of coefficients behind each precision, averaged over the levels of detail."""
    sizes = 1 / (neighbourhoods() ** 2).sum(axis=1)
    return float(np.mean([sizes[band == BAND_OF_SLOT].mean() for band in range(1, LEVELS + 1)]))


class Shrinkage:
    """ψ ~ Gamma(`shape`, (`rate` + θ Σ weight ϑ²) / 2), given the coefficients ϑ of its neighbourhood."""

    def __init__(self, problem: Problem, shape: float, rate: float, pooled: bool) -> None:
        self.shape = shape + 0.5
        self.rate: Tensor | float = rate
        self._least_rate = rate
        weights = np.eye(TILE, SPAN, REACH * TILE)
        if pooled:
            weights = neighbourhoods() / np.tile(LINE_ENERGY[BAND_OF_SLOT], 2 * REACH + 1)
        self._pool = TiledMap(weights, problem.data, problem.compiled)
        self._error = TiledMap(
            tile_basis() ** 2 * ERROR_ENERGY[BAND_OF_SLOT, None], problem.data, problem.compiled
        )

    def allowing_for(self, variance: Tensor) -> "Shrinkage":
        """The same prior, widened by template error of this variance at each point."""
        widened = copy(self)
        widened.rate = self._least_rate + self._pool.forward(self._error.forward(variance))
        return widened

    def posterior_rate(self, scaled_squares: Tensor) -> Tensor:
        """The rate of each ψ, given θϑ²."""
        return (self.rate + self._pool.forward(scaled_squares)) / 2

    def precision(self, psi: Tensor) -> Tensor:
        """Each coefficient's prior precision, in units of θ."""
        return self._pool.transpose(psi)

    def fixed_point(self, residual: Tensor, variance: Tensor | float = 0.0, steps: int = 2) -> Tensor:
        """The precisions that CAVI approaches from no shrinkage, at θ = 1 and with the bound left out.

        `variance` is that of the residual, from the templates' own uncertainty.
        """
        squares = residual.square() + variance
        moments = squares + 1
        for step in range(steps, 0, -1):
            precision = self.precision(2 * self.shape / (self.rate + self._pool.forward(moments)))
            if step > 1:
                share = (1 + precision).reciprocal()
                moments = torch.addcmul(share, share.square(), squares)
        return precision
