"""Magritek Spinsolve folders: `acqu.par`, and the same measurement in up to five files.

The axis comes from b1Freq, bandwidth and lowestFrequency.
"""

import re
import struct
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.fid.data import ComplexArray, Fid
from torch_mccavi.nmr.io.acquisition import (
    Acquisition,
    one_line,
    positive,
    scan_count,
    seconds_since_1970,
)
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.listing import InputFile
from torch_mccavi.nmr.io.files.parameters import Parameters
from torch_mccavi.nmr.io.files.text import InputWarning, decode_parameters
from torch_mccavi.nmr.io.jcamp.spectra import open_jcamp
from torch_mccavi.nmr.io.source import (
    FromFid,
    Located,
    Points,
    Request,
    SpectrumSource,
    Unreadable,
    check_mhz,
    is_proton,
)

_PARAMETERS, _JCAMP, _TWO_D = "acqu.par", "nmr_fid.dx", "data.2d"
_FIDS = ("data.1d", "fid.1d")
_SPECTRA = ("spectrum_processed.1d", "spectrum.1d")
_DATA = (*_FIDS, _JCAMP, *_SPECTRA, _TWO_D)
"""Best first. The software's own spectrum may be filtered or unphased, so the FID comes before it."""
_PARAMETER = re.compile(r"^[ \t]*(\w+)[ \t]*=(.*)$", re.MULTILINE)
_NO_SPECTRUM = re.compile(r"(?i)t[12] ?bulk|shim")
_SAME_TUBE = re.compile(r"(?i)enhanced|pilot ?scan|processed")
_HEADER = struct.Struct("<8s4x5i")
"""A signature, a version, the type of the data and its four sizes."""
_SIGNATURE = b"SORPATAD"
_LAYOUTS = {501: (0, 2), 503: (1, 1), 504: (1, 2)}
"""For each type: whether an axis comes first, and the numbers in a point."""

Folders = dict[tuple[str, ...], dict[str, InputFile]]


def is_spinsolve_file(name: str) -> bool:
    return name.lower() in (_PARAMETERS, *_FIDS, *_SPECTRA)


def find_folders(files: Sequence[InputFile]) -> Folders:
    """The files of each measurement. Some of the folders inside one hold the same tube again."""
    found: Folders = defaultdict(dict)
    for file in files:
        if file.name in (_PARAMETERS, *_DATA):
            found[file.parts[:-1]][file.name] = file
    found = {folder: own for folder, own in found.items() if own.keys() not in ({_PARAMETERS}, {_JCAMP})}

    def is_part_of_another(folder: tuple[str, ...]) -> bool:
        above = [found[folder[:depth]] for depth in range(len(folder)) if folder[:depth] in found]
        return any(_TWO_D in own or _SAME_TUBE.search(folder[-1]) for own in above)

    return {folder: own for folder, own in found.items() if not is_part_of_another(folder)}


def open_folders(folders: Folders, request: Request) -> list[Located]:
    located: list[Located] = []
    unsuitable: list[Located] = []
    for folder, files in folders.items():
        data = next(files[name] for name in _DATA if name in files)
        name, where = folder[-1], str(Path(str(data)).parent)
        try:
            if _PARAMETERS not in files:
                raise InputError(f"{where}: the file {_PARAMETERS} is missing beside {data.name}")
            parameters = _read_parameters(files[_PARAMETERS])
            reason = _why_unsuitable(parameters, data)
            source = _source(name, where, data, parameters, request) if reason is None else None
            fault = f"{where}: {reason}; a 1D 1H spectrum is needed"
        except InputError as error:
            source, reason, fault = None, None, str(error)
        source = source or SpectrumSource(name, name, where, Unreadable(fault), Acquisition(path=where))
        (unsuitable if reason else located).append((folder, source))
    if located and unsuitable:
        message = (
            f"Passed over {len(unsuitable)} Spinsolve measurement(s) that are not 1D 1H spectra, such as "
            f"{unsuitable[0][1].origin}."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return located or unsuitable


def _read_parameters(file: InputFile) -> Parameters:
    text = decode_parameters(file.read_bytes(limits.TEXT_BYTES), str(file))
    return Parameters(
        str(file), {name.upper(): value.strip(' \t"') for name, value in _PARAMETER.findall(text)}
    )


def _program(parameters: Parameters) -> str:
    return one_line(parameters.text("Protocol") or parameters.text("experiment"))


def _why_unsuitable(parameters: Parameters, data: InputFile) -> str | None:
    nucleus = parameters.text("rxChannel") or parameters.text("nucleus")
    if data.name == _TWO_D or _NO_SPECTRUM.search(_program(parameters)):
        return f"is a {_program(parameters) or '2D'} experiment"
    return None if is_proton(nucleus) else f"is a {nucleus[:40]} spectrum"


def _source(
    name: str, where: str, data: InputFile, parameters: Parameters, request: Request
) -> SpectrumSource:
    mhz = check_mhz(parameters.optional("b1Freq") or parameters.optional("b1Freq1H") or request.mhz, where)
    # rxGain is left out: the files do not say whether it and the scans have been divided out already.
    acquisition = Acquisition(
        path=where,
        title=one_line(parameters.text("Sample")),
        pulse_program=_program(parameters),
        scans=scan_count(parameters.optional("nrScans")),
        mhz=positive(mhz),
        time=seconds_since_1970(parameters.text("startTime")),
    )
    if data.name == _JCAMP:
        return replace(open_jcamp(data, request)[0], name=name, original_name=name, acquisition=acquisition)
    reader = _Reader(data, parameters, mhz)
    read = FromFid(reader.fid, str(data), request.fid_settings) if data.name in _FIDS else reader
    return SpectrumSource(name, name, where, read, acquisition)


@dataclass(frozen=True)
class _Reader:
    data: InputFile
    parameters: Parameters
    mhz: float

    def __call__(self) -> Points:
        ppm, values = _read_data(self.data)
        if not ppm.size:
            raise InputError(f"{self.data}: has no ppm axis")
        return ppm, values.real, self.mhz

    def fid(self) -> Fid:
        parameters = self.parameters
        dwell_us = positive(parameters.optional("dwellTime"))
        width_hz = 1e3 * parameters.number("bandwidth", dwell_us and 1e3 / dwell_us)
        lowest_hz = parameters.optional("lowestFrequency")
        carrier_ppm = None if lowest_hz is None else (lowest_hz + width_hz / 2) / self.mhz
        signal = _read_data(self.data)[1].conj()  # it turns the other way than Bruker's
        return Fid(signal, width_hz, self.mhz, carrier_ppm, None, parameters.text("Solvent"))


def _read_data(file: InputFile) -> tuple[Array, ComplexArray]:
    """The axis, which may be empty, and the values."""
    content = file.read_bytes()
    if len(content) < _HEADER.size or not content.startswith(_SIGNATURE):
        raise InputError(f"{file}: is not a Spinsolve data file, or is cut short")
    _, kind, points, *others = _HEADER.unpack_from(content)
    if kind not in _LAYOUTS or max(others) > 1:
        raise InputError(f"{file}: does not hold one FID or spectrum")
    has_axis, parts = _LAYOUTS[kind]
    if len(content) != _HEADER.size + 4 * points * (has_axis + parts):
        raise InputError(f"{file}: is damaged: its {len(content):,} bytes are not what its header describes")
    with np.errstate(all="ignore"):  # what is not finite is refused on loading
        axis, values = np.split(
            np.frombuffer(content, "<f4", offset=_HEADER.size).astype(float), [points * has_axis]
        )
    return axis, values.view(np.complex128) if parts == 2 else values.astype(np.complex128)
