"""A spectrum that has been found but not yet loaded."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Spectrum
from torch_mccavi.nmr.fid.data import Fid, FidProcessing, FidSettings
from torch_mccavi.nmr.io.acquisition import Acquisition
from torch_mccavi.nmr.io.axis import unrounded
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.names import unique_names

Points = tuple[Array, Array, float]
"""ppm, intensity and MHz, as stored and not yet checked."""

MIN_POINTS = 16
_LARGEST_PPM = 100
_FEWEST_CUT_POINTS = 3
_LEAST_CUT_PPM = 0.02
_NARROWEST_PPM = 1
_MIN_FID_POINTS = 256
_LARGEST_SIGNAL = 1e60


@dataclass(frozen=True)
class Request:
    """What the user asked of the readers."""

    mhz: float | None = None
    from_fid: bool = False
    fid_settings: FidSettings = field(default_factory=FidSettings)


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
    acquisition: Acquisition = field(default_factory=Acquisition)
    earlier_processing: FidProcessing | None = None
    """What `mccavi process` recorded in a file that it wrote."""
    has_fid: bool = False
    """Whether a processed spectrum has a FID beside it, which `from_fid` would read."""
    lacks_scale: bool = False
    """Whether it was converted from Bruker's files without their power of 2."""

    @property
    def is_fid(self) -> bool:
        """Whether loading processes a FID."""
        return isinstance(self.read, FromFid)

    def load(self) -> Spectrum:
        """Read and check the spectrum. An InputError concerns this spectrum alone."""
        return self.load_with_processing()[0]

    def load_with_processing(self) -> tuple[Spectrum, FidProcessing | None]:
        """The spectrum and, if it was made from a FID, what was done to that."""
        if not isinstance(self.read, FromFid):
            return self._checked(*self.read()), self.earlier_processing
        points, processing = self.read.process()
        return self._checked(*points), processing

    def _checked(self, ppm: Array, intensity: Array, mhz: float) -> Spectrum:
        ppm, intensity = rising(ppm, intensity, self.origin)
        intensity[cut_out(ppm, intensity)] = 0  # the fit leaves stretches of zeros out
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
            if isinstance(self.read, FromFid):
                return self.read.fingerprint()
            spectrum = self.load()
        except InputError:
            return "unreadable"
        numbers = np.concatenate([spectrum.ppm, spectrum.intensity, [spectrum.mhz]])
        return hashlib.sha256(numbers.astype("<f8").tobytes()).hexdigest()


Located = tuple[tuple[str, ...], SpectrumSource]
"""A source, with the path of the folder or file that it is named after."""


@dataclass(frozen=True)
class FromFid:
    """Reads a FID and processes it."""

    read: Callable[[], Fid]
    where: str
    settings: FidSettings

    def __call__(self) -> Points:
        return self.process()[0]

    def _fid(self) -> Fid:
        fid = check_fid(self.read(), self.where)
        return replace(fid, signal=fid.signal.conj()) if self.settings.mirror else fid

    def process(self) -> tuple[Points, FidProcessing]:
        from torch_mccavi.nmr.fid.pipeline import process_fid  # brings in SciPy

        fid = self._fid()
        try:
            ppm, intensity, processing = process_fid(fid, self.settings)
        except InputError as error:
            raise InputError(f"{self.where}: {error}") from None
        return (ppm, intensity, fid.mhz), processing

    def fingerprint(self) -> str:
        """Of the raw numbers, since the last digits of processed ones differ between machines."""
        fid = self._fid()
        described = repr((fid.width_hz, fid.mhz, fid.carrier_ppm, fid.group_delay, self.settings))
        return hashlib.sha256(fid.signal.astype("<c16").tobytes() + described.encode()).hexdigest()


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
    order = np.argsort(ppm, kind="stable") if ppm[0] < ppm[-1] else np.argsort(-ppm, kind="stable")[::-1]
    ppm, intensity = ppm[order], intensity[order]
    repeated = np.flatnonzero(np.diff(ppm) == 0)
    if not repeated.size:
        return ppm, intensity
    in_order = (np.abs(np.diff(order)) == 1).all()
    are_copies = (intensity[repeated] == intensity[repeated + 1]).all() and intensity[repeated].all()
    if not in_order or are_copies or (even := unrounded(ppm)) is None:
        raise InputError(
            f"{where}: {ppm[repeated[0]]:g} ppm stands more than once on the axis. "
            "Remove the repeat or, if the axis was rounded, save it with more decimals."
        )
    return even, intensity


def check_fid(fid: Fid, where: str) -> Fid:
    points, mhz = fid.signal.size, check_mhz(fid.mhz, where)
    limits.check_count(where, points, limits.FID_POINTS, "complex points")
    if points < _MIN_FID_POINTS:
        raise InputError(f"{where}: has {points} complex points, and a FID needs at least {_MIN_FID_POINTS}")
    if not (np.abs(fid.signal) < _LARGEST_SIGNAL).all():
        raise InputError(
            f"{where}: is damaged: the FID holds values that are NaN, infinite or absurdly large"
        )
    if not (np.abs(fid.signal - fid.signal[0]) > 1 / _LARGEST_SIGNAL).any():
        raise InputError(f"{where}: the FID is all zero, or constant")
    if not _NARROWEST_PPM <= fid.width_hz / mhz <= _LARGEST_PPM:
        raise InputError(f"{where}: a spectral width of {fid.width_hz:g} Hz is not that of a 1H spectrum")
    if fid.carrier_ppm is not None and not abs(fid.carrier_ppm) <= _LARGEST_PPM / 2:
        raise InputError(f"{where}: a carrier at {fid.carrier_ppm:g} ppm is not that of a 1H spectrum")
    if fid.group_delay is not None and not 0 <= fid.group_delay < points / 2:
        raise InputError(f"{where}: the digital filter cannot delay the FID by {fid.group_delay:g} points")
    if not 0 <= fid.missed_points < _MIN_FID_POINTS // 2:
        raise InputError(f"{where}: the FID cannot have started {fid.missed_points} points late")
    return fid


def is_proton(nucleus: str) -> bool:
    """A nucleus that is not recorded counts as one."""
    return nucleus.strip().upper() in ("", "1H", "H1", "H", "PROTON", "HYDROGEN ATOM")


def check_proton(nucleus: str, where: str) -> None:
    if not is_proton(nucleus):
        raise InputError(f"{where}: is a {nucleus[:40]} spectrum; a 1D 1H spectrum is needed")


def cut_out(ppm: Array, intensity: Array) -> NDArray[np.bool_]:
    """Which points lie in a stretch of NaN too wide for an accident, such as where water was cut out."""
    missing = np.isnan(intensity)
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False))
    starts, lengths = edges[0::2], edges[1::2] - edges[0::2]
    wide = (lengths >= _FEWEST_CUT_POINTS) & (
        np.abs(ppm[starts + lengths - 1] - ppm[starts]) >= _LEAST_CUT_PPM
    )
    missing[missing] = np.repeat(wide & (lengths < ppm.size), lengths)
    return missing


def check_mhz(mhz: float | None, where: str) -> float:
    if mhz is None:
        raise InputError(f"{where}: the spectrometer frequency is not recorded. Give it with --mhz (mhz=).")
    if not 10 <= mhz <= 3_000:
        raise InputError(f"{where}: the spectrometer frequency must be 10 to 3,000 MHz, but is {mhz:g}")
    return float(mhz)
