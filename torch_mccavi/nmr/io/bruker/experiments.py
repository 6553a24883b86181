"""Processed 1D Bruker data."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.listing import InputFile, natural_order
from torch_mccavi.nmr.io.files.numbers import require_number
from torch_mccavi.nmr.io.files.text import InputWarning, decode_parameters
from torch_mccavi.nmr.io.source import Points, SpectrumSource, Unreadable, check_mhz

_ACQUIRED = {"acqus", "acqu2s", "fid", "ser"}
_PROCESSED = {"procs", "1r", "2rr", "3rrr"}
_MULTIDIMENSIONAL = {"acqu2s", "ser", "2rr", "3rrr"}
_NUMBER_TYPES = {0: "i4", 1: "f4", 2: "f8"}
_BYTE_ORDERS = {0: "<", 1: ">"}
_PARAMETER = re.compile(r"^\s*##\$(\w+)\s*=[ \t]*([^\n$]*)", re.MULTILINE)


@dataclass
class Experiment:
    folder: tuple[str, ...]
    where: str
    acquired: dict[str, InputFile] = field(default_factory=dict)
    processed: dict[str, dict[str, InputFile]] = field(default_factory=dict)
    """The files of each processing number."""

    @property
    def sample(self) -> tuple[str, ...]:
        """The sample's folder: the one above, if this one is an experiment number."""
        return self.folder[:-1] if self.folder[-1].isdigit() and len(self.folder) > 2 else self.folder


@dataclass(frozen=True)
class _Reader:
    data: InputFile
    procs: InputFile
    mhz: float | None

    def __call__(self) -> Points:
        parameters = _parameters(self.procs)

        def number(key: str, default: float | None = None) -> float:
            if key.upper() in parameters:
                return require_number(parameters[key.upper()], str(self.procs), key)
            if default is None:
                raise InputError(f"{self.procs}: the parameter {key} is missing")
            return default

        size, width_hz, first_ppm = int(number("SI")), number("SW_p"), number("OFFSET")
        mhz = check_mhz(number("SF", self.mhz), f"{self.procs}, SF")
        order, kind, exponent = number("BYTORDP"), number("DTYPP", 0), number("NC_proc")
        for key, valid in (
            ("BYTORDP", order in _BYTE_ORDERS),
            ("DTYPP", kind in _NUMBER_TYPES),
            ("NC_proc", abs(exponent) < 500),
            ("SW_p", width_hz > 0),
            ("SI", size > 0),
        ):
            if not valid:
                raise InputError(f"{self.procs}: {key} cannot be {number(key):g}")
        limits.check_count(str(self.procs), size, limits.POINTS, "points")
        dtype = np.dtype(_BYTE_ORDERS[int(order)] + _NUMBER_TYPES[int(kind)])
        content = self.data.read_bytes()
        if len(content) != size * dtype.itemsize:
            raise InputError(
                f"{self.data}: is damaged: it has {len(content):,} bytes, but procs describes "
                f"{size:,} points of {dtype.itemsize} bytes"
            )
        with np.errstate(all="ignore"):  # what is not finite is refused on loading
            intensity = np.frombuffer(content, dtype).astype(np.float64) * 2.0**exponent
        return first_ppm - np.arange(size) * (width_hz / mhz / size), intensity, mhz


def is_bruker_file(name: str) -> bool:
    return name.lower() in _ACQUIRED | _PROCESSED | {"1i"}


def find_experiments(files: Iterable[InputFile]) -> list[Experiment]:
    found: dict[tuple[str, ...], Experiment] = {}
    for file in files:
        if file.name not in _ACQUIRED and file.name not in _PROCESSED:
            continue
        depth = 3 if len(file.parts) > 3 and file.parts[-3].lower() == "pdata" else 1
        folder = file.parts[:-depth]
        where = str(Path(*Path(str(file).replace("\\", "/")).parts[:-depth]))
        experiment = found.setdefault(folder, Experiment(folder, where))
        if file.name in _ACQUIRED:
            experiment.acquired[file.name] = file
        else:
            experiment.processed.setdefault(file.parts[-2], {})[file.name] = file
    return [found[folder] for folder in sorted(found, key=natural_order)]


def open_experiments(
    experiments: list[Experiment], mhz: float | None
) -> list[tuple[tuple[str, ...], SpectrumSource]]:
    """A source for each experiment, with the folder that it is named after."""
    unsuitable = {each.folder: _why_unsuitable(each) for each in experiments}
    with_proton = {each.sample for each in experiments if not unsuitable[each.folder]}
    # A sample's 2D and 13C experiments are no fault as long as it has a 1H spectrum too.
    passed = [each for each in experiments if unsuitable[each.folder] and each.sample in with_proton]
    if passed:
        _warn(
            f"Passed over {len(passed)} experiment(s) that are not 1D 1H spectra, such as "
            f"{passed[0].where}, which {unsuitable[passed[0].folder]}."
        )
    kept = [each for each in experiments if not (unsuitable[each.folder] and each.sample in with_proton)]
    if several := [each for each in kept if len(_spectra(each)) > 1]:
        _warn(
            f"{len(several)} experiment(s), such as {several[0].where}, have several processed spectra: "
            "the one with the lowest number is read."
        )
    per_sample = Counter(each.sample for each in kept)
    sources = []
    for each in kept:
        name = each.sample[-1]
        if per_sample[each.sample] > 1 and each.sample != each.folder:
            name = f"{name}_{each.folder[-1]}"
        reason = unsuitable[each.folder]
        read = (
            Unreadable(f"{each.where}: {reason}; a 1D 1H spectrum is needed")
            if reason
            else _reader(each, mhz)
        )
        sources.append((each.sample, SpectrumSource(name, name, each.where, read)))
    return sources


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def _spectra(experiment: Experiment) -> list[dict[str, InputFile]]:
    numbers = sorted(experiment.processed, key=lambda number: natural_order((number,)))
    return [experiment.processed[number] for number in numbers if "1r" in experiment.processed[number]]


def _reader(experiment: Experiment, mhz: float | None) -> _Reader | Unreadable:
    if not (spectra := _spectra(experiment)):
        if "fid" in experiment.acquired:
            return Unreadable(
                f"{experiment.where}: holds a raw FID but no processed spectrum (pdata/1/1r). "
                "Fourier-transform and phase it first, in TopSpin for example."
            )
        return Unreadable(f"{experiment.where}: the processed spectrum, pdata/1/1r, is missing")
    files = spectra[0]
    if "procs" not in files:
        return Unreadable(f"{files['1r']}: the file procs, which gives its axis, is missing beside it")
    return _Reader(files["1r"], files["procs"], mhz)


def _why_unsuitable(experiment: Experiment) -> str | None:
    """What the experiment is, if it is known not to be a 1D 1H one."""
    names = set(experiment.acquired).union(*experiment.processed.values())
    procs = [files["procs"] for files in experiment.processed.values() if "procs" in files]
    parameters: dict[str, str] = {}
    for file in (experiment.acquired.get("acqus"), *procs[:1]):
        try:
            parameters |= _parameters(file) if file else {}
        except InputError:
            continue  # a damaged procs is reported on loading, and acqus is not needed
    if names & _MULTIDIMENSIONAL or parameters.get("PARMODE") in ("1", "2"):
        return f"is a {3 if '3rrr' in names or parameters.get('PARMODE') == '2' else 2}D experiment"
    for key in ("NUC1", "AXNUC"):
        nucleus = parameters.get(key, "").strip("<> ")
        if nucleus.lower() not in ("", "off"):
            return None if nucleus.upper() == "1H" else f"is a {nucleus} spectrum"
    return None


def _parameters(file: InputFile) -> dict[str, str]:
    text = decode_parameters(file.read_bytes(limits.TEXT_BYTES), str(file))
    return {key.upper(): value.strip() for key, value in _PARAMETER.findall(text)}
