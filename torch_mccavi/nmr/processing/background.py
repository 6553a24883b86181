"""The protein and lipid background of blood, which is much the same in every sample.

It is a local mixture of a few learned curves. `benchmarks/blood_background.py` makes them.
"""

from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files

import numpy as np
import safetensors.numpy
from scipy.ndimage import gaussian_filter1d

from torch_mccavi.nmr.data import Array, Background, Spectrum
from torch_mccavi.nmr.fid.water import WIDE_WATER
from torch_mccavi.nmr.processing.trace import has_data, means, noise_sd
from torch_mccavi.nmr.results import Concentration, SpectrumFit

FORMAT_VERSION = 1
STEP = 0.001
PPM: Array = np.arange(400, 8_800, dtype=np.float64) * STEP
"""On the scale of glucose at 5.233 ppm."""
_WINDOW, _DEGREE = 300, 4
"""Each window of so many points has weights of its own, and a polynomial for what is broader."""
_ROUNDS = 5
"""Of iteratively reweighted least squares."""
_TAIL_WEIGHT = 2.0
_CORRELATED = 10.0
"""How many points share one error of the background."""
_SCALE_SD = 0.3
"""Of the first curve's weight in one window, as a share of that in the others."""
_LEAST_GAIN = 0.5
"""The share of the fine structure that the curves must explain, in the typical window."""
_SHARP_PPM = 0.012
"""An error that is smoother than this goes to the wavelets, and not to a compound."""


@cache
def learned() -> tuple[Array, ...]:
    """For each kind of experiment its mean curve, and then its components at one sd, as rows."""
    stored = safetensors.numpy.load(files(__package__).joinpath("background.safetensors").read_bytes())
    assert stored.pop("format_version") == FORMAT_VERSION
    return tuple(stored[kind].astype(float) for kind in sorted(stored))


def on_grid(spectrum: Spectrum) -> Array:
    """At `PPM`, with NaN where the spectrum has no data."""
    edges, ppm = np.append(PPM, PPM[-1] + STEP) - STEP / 2, spectrum.ppm
    is_measured = has_data(spectrum, PPM, float(np.median(np.diff(ppm))))
    is_measured[slice(*np.searchsorted(PPM, WIDE_WATER))] = False
    return np.where(is_measured, means(ppm, spectrum.intensity, edges), np.nan)


@dataclass(frozen=True, eq=False)
class _Windows:
    index: np.ndarray
    values: Array
    variance: Array
    """From noise, and much more where a sharp line stands. Infinite where there are no data."""


def estimate_background(spectrum: Spectrum) -> Background | None:
    """Of the kind that suits it best, or None if none does. The spectrum is aligned on glucose."""
    values, kinds = on_grid(spectrum), learned()
    is_measured = np.isfinite(values)
    if not kinds or is_measured.sum() < 4 * _WINDOW or not (noise := noise_sd(values[is_measured])):
        return None
    values = np.interp(PPM, PPM[is_measured], values[is_measured]) / noise
    sharp = np.abs(values - gaussian_filter1d(values, 1.0))
    # A line's tails are not background either. Taken for it, they would make every amount read low.
    lines = np.convolve(sharp, 1 / (1 + np.arange(-_WINDOW // 2, _WINDOW // 2 + 1) ** 2), "same")
    variance = np.where(is_measured, 1 + (_TAIL_WEIGHT * lines) ** 2, np.inf)
    index = np.arange(0, PPM.size - _WINDOW + 1, _WINDOW // 2)[:, None] + np.arange(_WINDOW)
    index = index[is_measured[index].mean(axis=1) >= 0.5]
    windows = _Windows(index, values[index], variance[index])
    gain, curves, weights, sds, misfits = max(
        (_fitted(windows, each) for each in kinds), key=lambda each: each[0]
    )
    if gain < _LEAST_GAIN:
        return None
    blended, unexplained = np.zeros((2, len(curves), PPM.size)), np.zeros(PPM.size)
    taper = noise * np.sin(np.pi * (np.arange(_WINDOW) + 0.5) / _WINDOW) ** 2
    for own, misfit, *rows in zip(index, misfits, weights, sds, strict=True):
        blended[..., own] += np.array(rows)[..., None] * curves[:, own] * taper
        unexplained[own] += np.sqrt(misfit) * taper
    sd = np.hypot(np.linalg.norm(blended[1], axis=0), unexplained)
    return Background(PPM, blended[0].sum(axis=0), blended[1], sd)


def _fitted(windows: _Windows, curves: Array) -> tuple[float, Array, Array, Array, Array]:
    """The share that they explain, the curves, and each window's weights, their sds and its misfit."""
    count, basis = len(curves), curves.T[windows.index]
    plain = _regress(windows, basis[..., :0], np.zeros(0), np.zeros(0))[2]
    first = _regress(windows, basis[..., :1], np.zeros(1), np.full(1, np.inf))[0]
    scale = max(float(np.median(first)), 1e-9)
    prior_sds = scale * np.array([_SCALE_SD, *[1.0] * (count - 1)])
    weights, sds, left = _regress(windows, basis, scale * np.eye(count)[0], prior_sds)
    # Where there is little background to explain, a window says nothing of the curves.
    informative = plain >= np.median(plain)
    return 1 - float(np.median((left / plain)[informative])), curves, weights, sds, left


def _regress(windows: _Windows, basis: Array, mean: Array, sd: Array) -> tuple[Array, Array, Array]:
    """Each window's weights, their sds and its residual variance. Peaks above the curves count for little."""
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, _WINDOW), _DEGREE)
    design = np.concatenate([basis, np.broadcast_to(powers, (len(basis), *powers.shape))], axis=2)
    prior, centre = np.pad(sd**-2.0, (0, _DEGREE + 1)) + 1e-12, np.pad(mean, (0, _DEGREE + 1))
    weight, misfit = 1 / windows.variance, np.ones((len(basis), 1))
    for _ in range(_ROUNDS):
        weighted = design * (weight / _CORRELATED)[..., None]
        covariance = np.linalg.inv(weighted.mT @ design + np.diag(prior))
        solution = covariance @ (weighted.mT @ windows.values[..., None] + (prior * centre)[:, None])
        residual = windows.values - (design @ solution)[..., 0]
        misfit = (weight * residual**2).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
        weight = 1 / (windows.variance + misfit + np.maximum(residual, 0) ** 2)
    sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    return solution[:, : mean.size, 0], sds[:, : mean.size], misfit[:, 0]


def without_background(spectrum: Spectrum, background: Background) -> Spectrum:
    """Zeros mark what is missing, and stay."""
    values = np.interp(spectrum.ppm, background.ppm, background.values, 0, 0)
    return replace(spectrum, intensity=spectrum.intensity - values * (spectrum.intensity != 0))


def with_background(fit: SpectrumFit, background: Background) -> SpectrumFit:
    """Put it back into the data and the unknown signal, and add its error to each compound's."""
    values, *errors = (
        np.interp(fit.ppm, background.ppm, each, 0, 0) for each in (background.values, *background.errors)
    )
    points = _SHARP_PPM / float(np.median(np.diff(fit.ppm)))
    overlaps = {each.metabolite: np.zeros(len(errors) + 1) for each in fit.concentrations}
    for multiplet in (each for each in fit.multiplets if each.curve.size):
        sharp = multiplet.curve - gaussian_filter1d(multiplet.curve.astype(float), points, mode="nearest")
        sharp, own = sharp - sharp.mean(), slice(multiplet.first_point, multiplet.first_point + sharp.size)
        overlaps[multiplet.metabolite] += [sharp @ multiplet.curve, *(sharp @ each[own] for each in errors)]
    rows = tuple(_widened(each, overlaps[each.metabolite]) for each in fit.concentrations)
    return replace(fit, concentrations=rows, data=fit.data + values, wavelet_fit=fit.wavelet_fit + values)


def _widened(row: Concentration, overlaps: Array) -> Concentration:
    if not overlaps[0] > 0:
        return row
    sd = row.mean * float(np.linalg.norm(overlaps[1:]) / overlaps[0])
    below, above = np.hypot([row.mean - row.lower, row.upper - row.mean], 1.96 * sd).tolist()
    return replace(
        row, sd=float(np.hypot(row.sd, sd)), lower=max(row.mean - below, 0.0), upper=row.mean + above
    )
