"""The baseline, by asymmetric least squares: a smooth curve and the water's tails, under every signal.

Points far above the curve get almost no weight, so it follows the gaps between the peaks. Phasing uses the
same fit, since a phase error is what makes those gaps uneven.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solveh_banded

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.fid.data import ComplexArray
from torch_mccavi.nmr.fid.transform import QUIET_SHARE, frequencies
from torch_mccavi.nmr.fid.water import Water, water_tails

BIN_PPM = 0.005
"""Averaging to this lowers the noise and the cost, and keeps the gaps between multiplets."""
STIFFNESS_PPM = 6.0
"""The shortest wave that the subtracted baseline follows. Protein and lipid humps are narrower."""
NOISE_BLOCK = 64
"""The points of each stretch in which the noise is measured."""
NOISE_SDS = 4.0
"""What is smaller than this many sds of the noise counts as noise. A peak must be twice as tall."""

_PASSBAND = 0.42
"""Further than this share of the width from the carrier, the receiver's filter bends the spectrum."""
LEAST_NOISE = 1e-5
"""As a share of the tallest peak. Simulated data may have none."""
_ROUNDS = 30
_SHRINKAGE = 0.7
"""The tolerance starts at the size of the signals and falls by this each round, which avoids local minima."""
_LEAST_WEIGHT = 1e-9


@dataclass(frozen=True, eq=False)
class Binned:
    """A coarser copy of a complex spectrum, in units of its noise."""

    values: ComplexArray
    ppm: Array
    frequency: Array
    """From the carrier, as a share of the spectral width."""
    usable: NDArray[np.bool_]
    """Neither water nor the edges."""
    tails: Array
    noise_sd: float

    @classmethod
    def of(cls, ppm: Array, spectrum: ComplexArray, water: Water | None, bin_ppm: float) -> "Binned":
        most = max(spectrum.size // (8 * NOISE_BLOCK), 1)
        count = 2 ** round(np.log2(np.clip(bin_ppm / (ppm[1] - ppm[0]), 1, most)))
        values, centres, frequency = (
            each.reshape(-1, count).mean(axis=1) for each in (spectrum, ppm, frequencies(ppm.size))
        )
        usable = np.abs(frequency) < _PASSBAND
        if water is not None:
            usable &= ~water.covers(centres)
        noise_sd = max(_noise_sd(values[usable]), LEAST_NOISE * np.abs(values[usable]).max()) or 1.0
        return cls(values / noise_sd, centres, frequency, usable, water_tails(centres, water), noise_sd)

    @property
    def step_ppm(self) -> float:
        return float(self.ppm[1] - self.ppm[0])

    def tolerances(self) -> Array:
        """For each round, how far above the baseline a point has half the weight."""
        start = 0.1 * np.quantile(np.abs(self.values[self.usable]), 0.9)
        return np.maximum(start * _SHRINKAGE ** np.arange(_ROUNDS), NOISE_SDS / 2)

    def weights(self, residual: Array, tolerance: float) -> Array:
        return self.usable / (1 + (np.maximum(residual, 0) / tolerance) ** 2)


class Smoother:
    """Whittaker's smoother: weighted least squares with a penalty on second differences."""

    def __init__(self, binned: Binned, stiffness_ppm: float) -> None:
        second = np.array([1.0, -2.0, 1.0])
        bands = np.tile(np.convolve(second, second)[2:, None], binned.ppm.size)
        bands[0, [0, -1]], bands[0, [1, -2]], bands[1, [0, -2]] = 1, 5, -2
        self._penalty = bands * (stiffness_ppm / binned.step_ppm / (2 * np.pi)) ** 4

    def regress(self, columns: Array, weights: Array, ridge: Array | float = 0.0) -> tuple[Array, Array]:
        """Fit the first column as a smooth curve plus the others. Returns coefficients and residual."""
        bands = self._penalty.copy()
        bands[0] += weights + _LEAST_WEIGHT
        weighted = columns * weights[:, None]
        rough = columns - solveh_banded(bands, weighted, lower=True, check_finite=False)
        gram = weighted.T @ rough
        normal = gram[1:, 1:] + np.eye(len(gram) - 1) * (ridge + _LEAST_WEIGHT)
        coefficients = np.linalg.solve(normal, gram[1:, 0])
        return coefficients, rough[:, 0] - rough[:, 1:] @ coefficients


def fit_baseline(ppm: Array, phased: ComplexArray, water: Water | None) -> tuple[Array, Array]:
    """The smooth curve under the real part, and the water's tails."""
    binned = Binned.of(ppm, phased, water, BIN_PPM)
    smoother, columns = Smoother(binned, STIFFNESS_PPM), np.column_stack([binned.values.real, binned.tails])
    weights = binned.usable.astype(float)
    for tolerance in binned.tolerances():
        coefficients, residual = smoother.regress(columns, weights)
        weights = binned.weights(residual, tolerance)
    curve = np.interp(ppm, binned.ppm, binned.values.real - residual - binned.tails @ coefficients)
    return binned.noise_sd * curve, binned.noise_sd * (water_tails(ppm, water) @ coefficients)


def _noise_sd(values: ComplexArray) -> float:
    """Of the real part, from second differences in the quieter stretches."""
    differences = np.diff(values, 2)
    blocks = differences[: differences.size // NOISE_BLOCK * NOISE_BLOCK].reshape(-1, NOISE_BLOCK)
    return float(np.quantile(np.sqrt(np.mean(np.abs(blocks) ** 2, axis=1) / 12), QUIET_SHARE))
