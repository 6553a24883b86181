"""The model of one pure compound's spectrum that a refinement fits: its misfit and derivatives."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, minimum_filter1d

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Spectrum
from torch_mccavi.nmr.library.compounds import Compound
from torch_mccavi.nmr.library.hamiltonian import transitions
from torch_mccavi.nmr.library.patterns import Group, groups

_STEP_HZ = 0.25
_MARGIN_PPM = 0.09
"""How much spectrum is kept on both sides of a multiplet, and so how far it can be followed."""
_WATER = (4.68, 4.98)
"""Against TSP, at any usual temperature. What lies here has no weight."""
_OFFSETS_TRIED = np.arange(-0.03, 0.0301, 0.005)
_SEARCH_BLUR_PPM = 0.015
_SHAPE_ERROR = 0.02
"""The expected misfit, as a share of the peaks nearby, so that small multiplets count like tall ones."""
_NEARBY_HZ = 25.0
_LEAST_PEAK = 0.02
"""Peaks under this share of the tallest, such as impurities, weigh no more than those of that height."""
_OUTLIER = 4.0
"""A misfit of more than this many expected errors costs only linearly."""
_PROBE_HZ = 1e-3
_SHIFT_SD_PPM = 0.03
_SPREAD_SD_PPM = 0.008
"""The priors of a multiplet's position, and of its spins' shifts about that."""
_AREA_SD = (0.1, 0.3)
"""The prior of a multiplet's log area about the compound's, if it quantifies and if it does not.

Few spectra are fully relaxed, and a tighter prior turns the missing area into a false width.
"""
_PHASE_SD = 0.05
_WIDTH_SD_HZ = 0.25
_LEAST_DECAY_HZ = -2.0
"""Resolution enhancement makes the Lorentzian width negative, but never by more than this."""
_SHOULDERS_HZ = np.array([-5.0, -3.2, -2.0, -1.2, -0.6, 0.6, 1.2, 2.0, 3.2, 5.0])
"""Imperfect shims give a line shoulders: weak copies of it at these offsets."""
_SHAPE_START = np.r_[0.8, 0.5, np.zeros(len(_SHOULDERS_HZ))]
_SHAPE_SD = np.r_[2.0, 1.0, 0.04 / np.sqrt(np.abs(_SHOULDERS_HZ))]
"""The prior of the Lorentzian width, the squared Gaussian width and the shoulders' shares."""


class Ties:
    """The distinct shifts and couplings of a compound."""

    def __init__(self, compound: Compound) -> None:
        ppm = [spin.ppm for spin in compound.spins]
        self.shifts, self.first_spin, self.of_spin = np.unique(ppm, return_index=True, return_inverse=True)
        self._names = [*(spin.name for spin in compound.spins), *compound.nuclei]
        self._pairs = [
            tuple(map(self._names.index, (each.first, each.second))) for each in compound.couplings
        ]
        kinds = [*self.of_spin, *(-1 - np.arange(len(compound.nuclei)))]
        keys = [
            (frozenset((kinds[first], kinds[second])), each.hz)
            for (first, second), each in zip(self._pairs, compound.couplings, strict=True)
        ]
        distinct = list(dict.fromkeys(keys))
        self.couplings = np.array([hz for _, hz in distinct])
        self.of_coupling = [distinct.index(key) for key in keys]

    def matrices(self, couplings: Array) -> Array:
        """A coupling matrix for each row of distinct couplings."""
        matrices = np.zeros((len(couplings), len(self._names), len(self._names)))
        for (first, second), tie in zip(self._pairs, self.of_coupling, strict=True):
            matrices[:, first, second] = matrices[:, second, first] = couplings[:, tie]
        return matrices[:, : len(self.of_spin)]


class PureSpectrum:
    """The stretches of a spectrum around a compound's multiplets, laid end to end.

    Its own parameters are the distinct shifts in Hz; each multiplet's log area, phase and extra width; and
    the line shape. Each stretch's straight baseline is projected out.
    """

    def __init__(self, compound: Compound, ties: Ties, spectrum: Spectrum, starts: Array) -> None:
        self.compound, self.ties, self.name, self.mhz = compound, ties, spectrum.name, spectrum.mhz
        self.groups = groups(compound, spectrum.mhz)
        self._group_of = np.empty(len(compound.spins), dtype=np.intp)
        for index, group in enumerate(self.groups):
            self._group_of[list(group)] = index
        self._reach_hz = compound.reach_hz + [spin.width for spin in compound.spins]
        shifts = self._best_start(spectrum, starts)
        self._cut(spectrum, shifts[ties.of_spin])
        self._ends = np.cumsum([len(shifts), *[len(self.groups)] * 3])
        widths = [compound.spins[group[0]].width for group in self.groups]
        self.start = np.r_[shifts * self.mhz, np.zeros(2 * len(widths)), widths, _SHAPE_START]
        self._precision = self._prior_precision(np.array(widths))
        self._stages: dict[float, tuple[Array, Array]] = {}
        self._scale = 1.0
        self._scale = self._starting_scale()

    def _best_start(self, spectrum: Spectrum, starts: Array) -> Array:
        """The column of shifts that meets the most signal, moved by the best common offset."""
        step = np.median(np.diff(spectrum.ppm))
        signal = np.where(_in_water(spectrum.ppm), 0, spectrum.intensity)
        signal = gaussian_filter1d(signal, _SEARCH_BLUR_PPM / step)
        signal = np.sqrt(signal - minimum_filter1d(signal, int(4 * _MARGIN_PPM / step)))
        tried = starts[:, :, None] + _OFFSETS_TRIED
        weights = np.sqrt(np.bincount(self.ties.of_spin, self.compound.areas))
        match = np.tensordot(weights, np.interp(tried, spectrum.ppm, signal, 0, 0), 1)
        return tried.reshape(len(starts), -1)[:, match.argmax()]

    def _cut(self, spectrum: Spectrum, ppm: Array) -> None:
        reach = self._reach_hz / self.mhz + _MARGIN_PPM
        axis = np.arange((ppm - reach).min(), (ppm + reach).max(), _STEP_HZ / self.mhz)
        kept = np.flatnonzero((np.abs(axis[:, None] - ppm) <= reach).any(axis=1))
        self.ppm = axis[kept]
        self._stretch = np.r_[0, np.cumsum(np.diff(kept) > 1)]
        self._usable = ~_in_water(self.ppm) & (spectrum.ppm[0] < self.ppm) & (self.ppm < spectrum.ppm[-1])
        self.measured = CubicSpline(spectrum.ppm, spectrum.intensity)(self.ppm) * self._usable
        centres = np.minimum(np.searchsorted(self.ppm, ppm), len(self.ppm) - 1)
        if not self._usable[centres].any() or np.ptp(self.measured[self._usable]) == 0:
            raise InputError(f"{spectrum.name}: has no signal where {self.compound.name} has its peaks")
        self._blanked, floor = _blanked(spectrum, self.ppm)
        tallest = np.abs(self.measured).max()
        self.measured, self._floor = self.measured * ~self._blanked / tallest, floor / tallest
        self._size = fft.next_fast_len(len(self.ppm) + 256, real=True)
        self._time = fft.rfftfreq(self._size, _STEP_HZ)
        self._shoulders = np.exp(-2j * np.pi * np.outer(_SHOULDERS_HZ, self._time)) - 1
        stretches = self._stretch[:, None] == np.arange(self._stretch[-1] + 1)
        self._baselines = np.hstack([stretches, stretches * self.ppm[:, None]])

    def _prior_precision(self, widths: Array) -> Array:
        count = len(self.groups)
        covariance = np.diag(np.r_[np.zeros(self._ends[-1]), _SHAPE_SD**2])
        shifts, areas, phases, extra, _ = np.split(np.arange(len(covariance)), self._ends)
        group = self._group_of[self.ties.first_spin]
        together = _SHIFT_SD_PPM**2 * (group[:, None] == group) + _SPREAD_SD_PPM**2 * np.eye(len(group))
        covariance[np.ix_(shifts, shifts)] = together * self.mhz**2
        area_sd = [_AREA_SD[self.compound.spins[each[0]].quantifies is not True] for each in self.groups]
        covariance[np.ix_(areas, areas)] = 1 + np.diag(area_sd) ** 2
        covariance[np.ix_(phases, phases)] = _PHASE_SD**2 * (1 + np.eye(count) / 4)
        covariance[extra, extra] = (_WIDTH_SD_HZ + widths / 3) ** 2
        return np.linalg.inv(covariance)

    def _starting_scale(self) -> float:
        model = self._curves(self.start, self.ties.couplings, 0)[0]
        model, measured = (self._weighed(each[None], _NEARBY_HZ / 2)[0] for each in (model, self.measured))
        if (scale := float(model @ measured / (model @ model))) <= 0:
            raise InputError(f"{self.name}: has no signal where {self.compound.name} has its peaks")
        return scale

    def shifts(self, own: Array) -> Array:
        return own[: self._ends[0]] / self.mhz

    def relative_areas(self, own: Array) -> Array:
        areas = np.exp(np.split(own, self._ends)[1])
        return areas / np.median(areas)

    def extra_widths(self, own: Array) -> Array:
        """For each spin, how much wider its lines are than the compound's sharpest, beyond what is listed."""
        widths = np.split(own, self._ends)[3]
        listed = np.split(self.start, self._ends)[3]
        return (widths - widths.min() + listed.min())[self._group_of]

    def around(self, own: Array, group: Group) -> NDArray[np.bool_]:
        ppm = self.shifts(own)[self.ties.of_spin[list(group)]]
        reach = (self._reach_hz[list(group)] + _NEARBY_HZ / 2) / self.mhz
        return (np.abs(self.ppm[:, None] - ppm) <= reach).any(axis=1) & self._usable

    def scattered(self, own: Array, sd_hz: float, random: np.random.Generator) -> Array:
        """Other shifts within each multiplet, for a new start."""
        group = self._group_of[self.ties.first_spin]
        moves = sd_hz * random.standard_normal(len(group))
        moves -= (np.bincount(group, moves) / np.bincount(group))[group]
        return np.r_[own[: len(moves)] + moves, own[len(moves) :]]

    def fitted(self, own: Array, couplings: Array) -> tuple[Array, Array]:
        """The compound's signal, and the baseline."""
        model = self._curves(own, couplings, 0)[0]
        weights = self._stage(0.0)[0]
        levels = np.linalg.lstsq(self._baselines * weights[:, None], (self.measured - model) * weights)[0]
        return model, self._baselines @ levels

    def cost(self, own: Array, couplings: Array, smoothing: float) -> float:
        misfit = self._weighed(self._curves(own, couplings, 0) - self.measured, smoothing)[0]
        robust = 2 * _OUTLIER**2 * (np.sqrt(1 + (misfit / _OUTLIER) ** 2) - 1)
        return float(robust.sum() * _STEP_HZ + (own - self.start) @ self._precision @ (own - self.start))

    def normal_equations(
        self, own: Array, couplings: Array, smoothing: float, held: bool
    ) -> tuple[Array, Array]:
        """Half the cost's curvature and gradient, by the couplings (unless `held`) and then by `own`."""
        shared = 0 if held else len(couplings)
        curves = self._curves(own, couplings, shared + self._ends[0])
        curves[0] -= self.measured
        weighed = self._weighed(curves, smoothing)
        misfit, jacobian = weighed[0], weighed[1:]
        leverage = jacobian * _STEP_HZ / np.sqrt(1 + (misfit / _OUTLIER) ** 2)
        curvature, gradient = leverage @ jacobian.T, leverage @ misfit
        curvature[shared:, shared:] += self._precision
        gradient[shared:] += self._precision @ (own - self.start)
        return curvature, gradient

    def _stage(self, smoothing: float) -> tuple[Array, Array]:
        """Each point's weight, and an orthonormal basis of the weighed baselines."""
        if smoothing not in self._stages:
            smooth = self._smoothed(self.measured[None], smoothing)[0]
            size = int(2 * (_NEARBY_HZ + 2 * smoothing) / _STEP_HZ)
            height = gaussian_filter1d(
                maximum_filter1d(smooth, size) - minimum_filter1d(smooth, size), size / 8
            )
            weights = self._usable / (_SHAPE_ERROR * (height + _LEAST_PEAK * height.max()))
            baselines = self._smoothed(self._baselines.T, smoothing).T * weights[:, None]
            basis, strengths, _ = np.linalg.svd(baselines, full_matrices=False)
            self._stages[smoothing] = weights, basis[:, strengths > 1e-9 * strengths[0]]
        return self._stages[smoothing]

    def _smoothed(self, curves: Array, smoothing: float) -> Array:
        if not smoothing:
            return curves
        window = np.exp(-2 * (np.pi * smoothing * self._time) ** 2)
        return fft.irfft(fft.rfft(curves * self._usable, self._size) * window, self._size)[:, : len(self.ppm)]

    def _weighed(self, curves: Array, smoothing: float) -> Array:
        weights, basis = self._stage(smoothing)
        curves = self._smoothed(curves, smoothing) * weights
        return curves - curves @ basis @ basis.T

    def _curves(self, own: Array, couplings: Array, probed: int) -> Array:
        """The model, and if `probed`, its derivatives: by that many couplings and shifts, then the rest."""
        shifts, log_areas, phases, widths, shape = np.split(own, self._ends)
        values = np.r_[couplings, shifts]
        variants = np.vstack([values, values + _PROBE_HZ * np.eye(len(values))[len(values) - probed :]])
        signals = self._signals(variants[:, len(couplings) :], variants[:, : len(couplings)])
        decay = np.maximum(shape[0] + widths, _LEAST_DECAY_HZ)[:, None] * self._time
        factors = self._scale * np.exp((log_areas + 1j * phases)[:, None] - np.pi * decay)
        envelope = self._envelope(shape)
        each = signals[0] * factors * envelope
        rows = [each.sum(axis=0, keepdims=True)]
        if probed:
            rows.append(((signals[1:] - signals[0]) * factors).sum(axis=1) * envelope / _PROBE_HZ)
            rows += [each, 1j * each, -np.pi * self._time * each, -np.pi * self._time * rows[0]]
            changed = np.array([self._envelope(shape + _PROBE_HZ * step) for step in np.eye(len(shape))[1:]])
            rows.append((changed - envelope) / _PROBE_HZ * (signals[0] * factors).sum(axis=0))
        curves = fft.irfft(np.vstack(rows), self._size)[:, : len(self.ppm)]
        # Where the spectrum was blanked, only what rises above the floor is a misfit.
        curves[0] -= self._floor * self._blanked
        return curves * ~(self._blanked & (curves[0] < 0))

    def _envelope(self, shape: Array) -> np.ndarray:
        """The line shape in the time domain, without its Lorentzian part. It keeps area and centroid."""
        shares, turn = shape[2:], 2j * np.pi * self._time
        shoulders = (1 + shares @ self._shoulders) * np.exp(turn * (shares @ _SHOULDERS_HZ))
        gaussian = np.exp(-abs(shape[1]) * (np.pi * self._time) ** 2 / (4 * np.log(2)))
        return shoulders * gaussian / np.sinc(self._time * _STEP_HZ) ** 3

    def _signals(self, shifts: Array, couplings: Array) -> np.ndarray:
        """The undamped time signal of each variant (first axis) and multiplet (second)."""
        lines = transitions(self.compound, shifts[:, self.ties.of_spin], self.ties.matrices(couplings))
        place = np.interp(lines.hz / self.mhz, self.ppm, np.arange(len(self.ppm))).clip(1, len(self.ppm) - 2)
        nearest = np.round(place)
        off = place - nearest
        rows = np.arange(len(shifts))[:, None] * len(self.groups) + self._group_of[lines.spin]
        index = (rows * self._size + nearest.astype(np.intp)).ravel()
        total = len(shifts) * len(self.groups) * self._size
        # A quadratic spline spreads each line over three points, and `_envelope` undoes its blur.
        spread = {-1: (0.5 - off) ** 2 / 2, 0: 0.75 - off**2, 1: (0.5 + off) ** 2 / 2}
        sticks = sum(
            np.bincount(index + side, (lines.areas * part).ravel(), total) for side, part in spread.items()
        )
        return fft.rfft(np.reshape(sticks, (len(shifts), len(self.groups), self._size)))


def _blanked(spectrum: Spectrum, ppm: Array) -> tuple[NDArray[np.bool_], float]:
    """Where signal under a floor was set to 0, as libraries of spectra do, and that floor."""
    zero = spectrum.intensity == 0
    if not zero.any() or spectrum.intensity.min() < 0:
        return np.zeros(len(ppm), dtype=bool), 0.0
    return np.interp(ppm, spectrum.ppm, zero) > 0, float(spectrum.intensity[~zero].min())


def _in_water(ppm: Array) -> NDArray[np.bool_]:
    return (_WATER[0] < ppm) & (ppm < _WATER[1])
