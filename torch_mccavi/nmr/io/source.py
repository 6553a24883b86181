"""A spectrum that has been found but not yet loaded."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Spectrum
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.names import unique_names

Points = tuple[Array, Array, float]
"""ppm, intensity and MHz, as stored and not yet checked."""

MIN_POINTS = 16
_LARGEST_PPM = 100


@dataclass(frozen=True, eq=False)
class SpectrumSource:
    """A handle on one spectrum, which holds none of its numbers in memory."""

    name: str
    """Unique among the spectra of one input."""
    original_name: str
    """As in the input, where names can repeat."""
    origin: str
    """Where it comes from, for messages."""
    read: Callable[[], Points]

    def load(self) -> Spectrum:
        """Read and check the spectrum. An InputError concerns this spectrum alone."""
        ppm, intensity, mhz = self.read()
        ppm, intensity = rising(ppm, intensity, self.origin)
        bad = ~np.isfinite(intensity)
        if bad.any():
            raise InputError(
                f"{self.origin}: the intensity is NaN or infinite at {bad.sum()} of {bad.size} points, "
                f"such as {ppm[bad][0]:.4f} ppm"
            )
        if not intensity.any():
            raise InputError(f"{self.origin}: the spectrum is all zero")
        if intensity.min() == intensity.max():
            raise InputError(f"{self.origin}: the spectrum is flat: every intensity is {intensity[0]:g}")
        return Spectrum(self.name, ppm, intensity, check_mhz(mhz, self.origin))

    def fingerprint(self) -> str:
        """A hash of the numbers, the same however the file was saved. A damaged spectrum has one too."""
        try:
            spectrum = self.load()
        except InputError:
            return "unreadable"
        numbers = np.concatenate([spectrum.ppm, spectrum.intensity, [spectrum.mhz]])
        return hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()


@dataclass(frozen=True, eq=False)
class InMemory:
    ppm: Array
    intensity: Array
    mhz: float

    def __call__(self) -> Points:
        return self.ppm, self.intensity, self.mhz


@dataclass(frozen=True)
class Unreadable:
    """Keeps the place of a damaged spectrum, so that it is reported and the others go on."""

    message: str

    def __call__(self) -> Points:
        raise InputError(self.message)


def with_unique_names(sources: Sequence[SpectrumSource]) -> list[SpectrumSource]:
    names = unique_names([source.original_name for source in sources])
    return [replace(source, name=name) for source, name in zip(sources, names, strict=True)]


def rising(ppm: Array, intensity: Array, where: str) -> tuple[Array, Array]:
    """Check the axis, and return copies in order of rising ppm."""
    limits.check_count(where, ppm.size, limits.POINTS, "points")
    if ppm.size < MIN_POINTS:
        raise InputError(f"{where}: has {ppm.size} points, and a spectrum needs at least {MIN_POINTS}")
    if not np.isfinite(ppm).all():
        raise InputError(f"{where}: the ppm axis holds NaN or infinite values")
    if np.abs(ppm).max() > _LARGEST_PPM:
        raise InputError(
            f"{where}: the axis runs from {ppm[0]:g} to {ppm[-1]:g}, too far for 1H ppm. "
            "Is it Hz, or another nucleus?"
        )
    order = np.argsort(ppm, kind="stable")
    ppm = ppm[order]
    repeated = np.flatnonzero(np.diff(ppm) == 0)
    if repeated.size:
        raise InputError(
            f"{where}: {ppm[repeated[0]]:g} ppm stands more than once on the axis. "
            "Remove the repeat or, if the axis was rounded, save it with more decimals."
        )
    return ppm, intensity[order]


def check_mhz(mhz: float | None, where: str) -> float:
    if mhz is None:
        raise InputError(f"{where}: the spectrometer frequency is not recorded. Give it with --mhz (mhz=).")
    if not 10 <= mhz <= 3_000:
        raise InputError(f"{where}: the spectrometer frequency must be 10 to 3,000 MHz, but is {mhz:g}")
    return float(mhz)
