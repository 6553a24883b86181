"""Simulated spectra with known concentrations.

The lines are drawn here from their own formulas, not by the model's templates, so a fit can be wrong.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Metabolite, Multiplet, Region, Spectrum

Kind = Literal["clean", "crowded", "distorted"]
KINDS = ("clean", "crowded", "distorted")
MAX_VALUES = 200_000_000
# What a `pattern_error` of 1 does, as sds. At 0.1 they are like a first-order pattern for a real compound.
_COUPLING_ERROR = 0.5  # relative
_LINE_ERROR_HZ = 3.0
_UNRESOLVED_COUPLING_HZ = 10.0
Splittings = tuple[tuple[int, float], ...]

# Position, protons and splittings of common metabolites that overlap in places.
TEST_COMPOUNDS: dict[str, tuple[tuple[float, float, Splittings], ...]] = {
    "Lactate": ((1.327, 3, ((1, 6.93),)), (4.112, 1, ((3, 6.93),))),
    "Alanine": ((1.478, 3, ((1, 7.24),)),),
    "Valine": ((0.989, 3, ((1, 7.0),)), (1.040, 3, ((1, 7.05),)), (3.610, 1, ((1, 4.35),))),
    "Threonine": ((1.334, 3, ((1, 6.55),)), (3.586, 1, ((1, 4.85),))),
    "Isoleucine": ((0.936, 3, ((2, 7.4),)), (1.009, 3, ((1, 7.0),))),
    "Acetate": ((1.918, 3, ()),),
    "Succinate": ((2.405, 4, ()),),
    "Citrate": ((2.538, 2, ((1, 15.1),)), (2.670, 2, ((1, 15.1),))),
    "Creatinine": ((3.044, 3, ()), (4.057, 2, ())),
    "Glycine": ((3.560, 2, ()),),
}
TEST_REGIONS = (
    (0.89, 1.09),
    (1.28, 1.52),
    (1.88, 1.96),
    (2.37, 2.72),
    (3.0, 3.09),
    (3.52, 3.65),
    (4.02, 4.16),
)


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated spectra with their truth. `fit` takes it whole, with its metabolites and regions."""

    spectra: tuple[Spectrum, ...]
    """The spectra, named S1, S2 and so on."""
    metabolites: tuple[Metabolite, ...]
    """The compounds, as a library would list them."""
    regions: tuple[Region, ...]
    """The ppm ranges to fit."""
    truth: Array
    """Spectra by metabolites: area per proton in intensity × ppm, 0 for an absent compound."""


@dataclass(frozen=True)
class _LineShape:
    width_hz: float
    gaussian_share: float = 0.0
    phase: float = 0.0
    shoulder_share: float = 0.0
    shoulder_offset: float = 0.0
    skew: float = 0.0

    def _voigt(self, u: Array) -> Array:
        u = u / (1 + self.skew * np.sign(u))
        gaussian = np.sqrt(np.log(2) / np.pi) * np.exp(-np.log(2) * np.minimum(u**2, 500))
        return (1 - self.gaussian_share) / (np.pi * (1 + u**2)) + self.gaussian_share * gaussian

    def __call__(self, hz: Array, width_ratio: float) -> Array:
        half_width = self.width_hz * width_ratio / 2
        u = hz / half_width
        shoulder = self._voigt(u - self.shoulder_offset)
        absorption = (1 - self.shoulder_share) * self._voigt(u) + self.shoulder_share * shoulder
        return (absorption + self.phase * u / (np.pi * (1 + u**2))) / half_width


def _draw_shape(rng: np.random.Generator, distorted: bool) -> _LineShape:
    width = rng.uniform(1.1, 2.0)
    if not distorted:
        return _LineShape(width)
    share, phase, side = rng.uniform(0.1, 0.6), rng.normal(0, 0.04), rng.choice([-1, 1])
    if rng.random() < 0.5:
        return _LineShape(width, share, phase, skew=side * rng.uniform(0.05, 0.25))
    return _LineShape(width, share, phase, rng.uniform(0.05, 0.25), side * rng.uniform(1.0, 2.2))


def _unknown_multiplets(rng: np.random.Generator, regions: Sequence[Region]) -> list[Multiplet]:
    return [
        Multiplet.first_order(
            rng.uniform(low, high),
            np.exp(rng.uniform(np.log(15), np.log(350))),
            ((int(rng.integers(0, 4)), rng.uniform(3, 12)),),
        )
        for low, high in regions
        for _ in range(rng.poisson(32 * (high - low)))
    ]


def _wrong_pattern(rng: np.random.Generator, multiplet: Multiplet, error: float) -> Multiplet:
    """The multiplet with other couplings and line heights, and an unresolved splitting, at the same area."""
    if error == 0 or multiplet.raster is not None:
        return multiplet
    count = len(multiplet.areas)
    offsets = np.array(multiplet.offsets_hz) * rng.lognormal(0, error * _COUPLING_ERROR)
    offsets += rng.normal(0, error * _LINE_ERROR_HZ, count)
    areas = np.array(multiplet.areas) * rng.lognormal(0, error, count)
    areas *= multiplet.protons / areas.sum() / 2
    half_split = rng.normal(0, error * _UNRESOLVED_COUPLING_HZ, count) / 2
    return replace(
        multiplet, offsets_hz=(*(offsets - half_split), *(offsets + half_split)), areas=(*areas, *areas)
    )


def _baseline(rng: np.random.Generator, ppm: Array) -> Array:
    humps = max(round(2.5 * np.ptp(ppm)), 1)
    centres, widths = rng.uniform(ppm[0], ppm[-1], humps), rng.uniform(0.04, 0.2, humps)
    return np.exp(-0.5 * ((ppm[:, None] - centres) / widths) ** 2) @ rng.uniform(3_000, 25_000, humps)


def _signal(multiplet: Multiplet, ppm: Array, mhz: float, shape: _LineShape, width_ratio: float) -> Array:
    if multiplet.raster is not None:
        offsets, values = multiplet.raster
        curve = np.interp(ppm - multiplet.position, offsets, values, left=0, right=0)
        return curve * multiplet.protons / np.trapezoid(values, offsets)
    hz = (ppm - multiplet.position)[:, None] * mhz - np.array(multiplet.offsets_hz)
    return mhz * shape(hz, width_ratio) @ np.array(multiplet.areas)


def simulate(
    count: int = 1,
    *,
    kind: Kind = "crowded",
    seed: int = 0,
    absent: float = 0.0,
    max_shift: float = 0.015,
    metabolites: Sequence[Metabolite] | None = None,
    regions: Sequence[Region] | None = None,
    mhz: float = 600.0,
    spacing: float = 0.0008,
    noise_sd: float = 500.0,
    pattern_error: float = 0.0,
    signal_to_noise: float | None = None,
) -> Simulation:
    """Simulate spectra whose true amounts are known.

    Neither `pattern_error` nor `signal_to_noise` changes the amounts, shifts or unknown peaks of a seed.

    Args:
        count: How many spectra.
        kind: `clean` spectra have Lorentzian lines, shifts and noise. `crowded` adds unknown multiplets and
            a baseline. `distorted` also makes the lines partly Gaussian, lopsided, misphased and
            unequally wide.
        seed: Fixes the result.
        absent: The probability that a compound is left out of a spectrum.
        max_shift: The shift limit of the ten default metabolites, in ppm.
        metabolites: By default ten common ones.
        regions: The ppm ranges to cover; by default those around the metabolites.
        mhz: The spectrometer's frequency.
        spacing: Between points, in ppm.
        noise_sd: The standard deviation of the noise.
        pattern_error: The spectra share couplings and line heights that are off by about this fraction
            from those of the metabolites returned.
        signal_to_noise: The tallest point over the noise sd. It takes the place of `noise_sd`.

    Returns:
        The spectra, with their metabolites, regions and true amounts.

    Raises:
        InputError: If an argument is out of range, or the spectra would be too large.

    Examples:
        >>> simulate(3, kind="clean").truth.shape
        (3, 10)
    """
    if kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}.")
    for name, value, valid, wanted in (
        ("count", count, count >= 1, "1 or more"),
        ("seed", seed, seed >= 0, "0 or more"),
        ("absent", absent, 0 <= absent <= 1, "between 0 and 1"),
        ("max_shift", max_shift, 0 <= max_shift <= 0.5, "between 0 and 0.5 ppm"),
        ("mhz", mhz, 0 < mhz < np.inf, "positive"),
        ("spacing", spacing, 1e-5 <= spacing <= 0.01, "between 0.00001 and 0.01 ppm"),
        ("noise_sd", noise_sd, 0 <= noise_sd < np.inf, "0 or more"),
        ("pattern_error", pattern_error, 0 <= pattern_error <= 1, "between 0 and 1"),
        ("signal_to_noise", signal_to_noise, signal_to_noise is None or signal_to_noise > 0, "positive"),
    ):
        if not valid:
            raise InputError(f"{name} must be {wanted}, not {value}.")
    if metabolites is None:
        regions = regions or TEST_REGIONS
        metabolites = [
            Metabolite(name, tuple(Multiplet.first_order(*row, max_shift) for row in rows))
            for name, rows in TEST_COMPOUNDS.items()
        ]
    if not regions:
        positions = [multiplet.position for metabolite in metabolites for multiplet in metabolite.multiplets]
        regions = [(min(positions) - 0.08, max(positions) + 0.08)]
    ppm = np.round(np.arange(min(regions)[0] - 0.1, max(regions)[1] + 0.1, spacing), 9)
    if count * len(ppm) > MAX_VALUES:
        raise InputError(f"{count} spectra of {len(ppm)} points exceed the limit of {MAX_VALUES:,} values.")

    spectra, truth = [], np.zeros((count, len(metabolites)))
    width_spread = 0.1 if kind == "distorted" else 0.0
    pattern_rng = np.random.default_rng(seed).spawn(1)[0]
    true_multiplets = [
        [_wrong_pattern(pattern_rng, multiplet, pattern_error) for multiplet in metabolite.multiplets]
        for metabolite in metabolites
    ]
    for index in range(count):
        rng = np.random.default_rng([seed, index])
        shape = _draw_shape(rng, kind == "distorted")
        amounts = np.exp(rng.uniform(np.log(45), np.log(900), len(metabolites)))
        truth[index] = amounts * (rng.random(len(metabolites)) >= absent)
        parts = [
            (amount, multiplet, multiplet.max_shift * np.clip(rng.normal(0, 0.35), -0.9, 0.9))
            for amount, multiplets in zip(truth[index], true_multiplets, strict=True)
            for multiplet in multiplets
        ]
        noise = rng.standard_normal(len(ppm))
        intensity = noise * (noise_sd if signal_to_noise is None else 0.0)
        if kind != "clean":
            intensity += _baseline(rng, ppm)
            parts += [(1.0, multiplet, 0.0) for multiplet in _unknown_multiplets(rng, regions)]
        for amount, multiplet, shift in parts:
            intensity += amount * _signal(multiplet, ppm - shift, mhz, shape, rng.lognormal(0, width_spread))
        if signal_to_noise is not None:
            intensity += noise * intensity.max() / signal_to_noise
        spectra.append(Spectrum(f"S{index + 1}", ppm, intensity, mhz))
    return Simulation(tuple(spectra), tuple(metabolites), tuple(sorted(regions)), truth)
