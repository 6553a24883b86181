"""JEOL Delta files (.jdf), with a FID or a processed spectrum.

nmrglue's reader is not used: it drops the spaces between the digital filter's orders, and trusts every size
in the file. The tests compare with it.
"""

import math
import struct
from dataclasses import dataclass

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.fid.data import Fid
from torch_mccavi.nmr.io.acquisition import Acquisition, gain_from_decibels, one_line, positive, scan_count
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.listing import InputFile
from torch_mccavi.nmr.io.files.parameters import Parameters
from torch_mccavi.nmr.io.source import (
    FromFid,
    Points,
    Request,
    SpectrumSource,
    check_mhz,
    check_proton,
)

SUFFIXES = (".jdf",)
_SIGNATURE = b"JEOL.NMR"
_FIELDS = (
    ("little_endian", "u1", 8),
    ("dimensions", "u1", 12),
    ("number_type", "u1", 14),
    ("axis_type", "u1", 24),
    ("unit", "u1", 33),
    ("title", "S124", 48),
    ("points", ">u4", 176),
    ("first_valid", ">u4", 208),
    ("last_valid", ">u4", 240),
    ("axis_start", ">f8", 272),
    ("axis_stop", ">f8", 336),
    ("parameters_start", ">u4", 1212),
    ("data_start", ">u4", 1284),
)
_HEADER = np.dtype(
    {
        "names": [name for name, _, _ in _FIELDS],
        "formats": [kind for _, kind, _ in _FIELDS],
        "offsets": [offset for _, _, offset in _FIELDS],
    }
)
_NUMBER_TYPES = {0: "f8", 1: "f4"}
_REAL, _COMPLEX = 1, 3
_PPM, _SECONDS = 26, 28
_PARAMETER_RECORD = "4xh10x16si28s"
"""A power of ten, the value, its type and the name."""
_TEXT, _INTEGER, _FLOAT = 0, 1, 2
_LARGEST_POWER = 30
_SECONDS_TO_1990 = 631_152_000


@dataclass(frozen=True)
class _Contents:
    header: np.void
    parameters: Parameters
    parts: Array
    """The real part, and the imaginary one if there is one."""

    @property
    def mhz(self) -> float:
        return check_mhz(self.parameters.number("x_freq") / 1e6, self.parameters.where)


def open_jeol(file: InputFile, request: Request) -> list[SpectrumSource]:
    contents = _read(file)
    parameters = contents.parameters
    check_proton(parameters.text("x_domain"), str(file))
    start = positive(parameters.optional("actual_start_time"))
    acquisition = Acquisition(
        path=str(file),
        title=one_line(_text(contents.header["title"])),
        pulse_program=parameters.text("experiment"),
        scans=scan_count(parameters.optional("total_scans") or parameters.optional("scans")),
        receiver_gain=gain_from_decibels(parameters.optional("recvr_gain")),
        mhz=positive(contents.mhz),
        averaged=True,
        time=None if start is None else start + _SECONDS_TO_1990,
    )
    read: FromFid | _SpectrumReader
    if contents.header["unit"] == _SECONDS and len(contents.parts) == 2:
        read = FromFid(_FidReader(file), str(file), request.fid_settings)
    elif contents.header["unit"] == _PPM:
        read = _SpectrumReader(file)
    else:
        raise InputError(f"{file}: holds neither a complex FID nor a spectrum with an axis in ppm")
    return [SpectrumSource(file.stem, file.stem, str(file), read, acquisition)]


@dataclass(frozen=True)
class _SpectrumReader:
    file: InputFile

    def __call__(self) -> Points:
        contents = _read(self.file)
        header, real = contents.header, contents.parts[0]
        with np.errstate(all="ignore"):  # what is not finite is refused on loading
            return np.linspace(header["axis_start"], header["axis_stop"], real.size), real, contents.mhz


@dataclass(frozen=True)
class _FidReader:
    file: InputFile

    def __call__(self) -> Fid:
        contents = _read(self.file)
        parameters = contents.parameters
        signal = np.ascontiguousarray(contents.parts.T).view(np.complex128)[:, 0].conj()  # as for Varian
        width_hz, carrier_ppm = parameters.number("x_sweep"), parameters.number("x_offset")
        delay = _group_delay(parameters)
        return Fid(signal, width_hz, contents.mhz, carrier_ppm, delay, parameters.text("solvent"))


def _group_delay(parameters: Parameters) -> float | None:
    """Each decimating stage of n taps delays by (n - 1) / 2 of the points that enter it."""
    if parameters.text("digital_filter").upper() == "FALSE":
        return 0.0
    try:
        stages, *taps = map(int, parameters.text("orders").split())
        factors = [int(word) for word in parameters.text("factors").split()]
    except ValueError:
        return None
    if not stages == len(taps) == len(factors) or min(factors, default=0) < 1:
        return None
    return sum((count - 1) / 2 / math.prod(factors[stage:]) for stage, count in enumerate(taps))


def _read(file: InputFile) -> _Contents:
    content = file.read_bytes()
    if not content.startswith(_SIGNATURE) or len(content) < _HEADER.itemsize:
        raise InputError(f"{file}: is not a JEOL Delta file, or is cut short")
    header = np.frombuffer(content, _HEADER, 1)[0]
    if header["dimensions"] != 1:
        raise InputError(f"{file}: is a {header['dimensions']}D data set; a 1D 1H spectrum is needed")
    order, kind = "<" if header["little_endian"] else ">", _NUMBER_TYPES.get(int(header["number_type"]) >> 6)
    points, first, last, start = (
        int(header[k]) for k in ("points", "first_valid", "last_valid", "data_start")
    )
    limits.check_count(str(file), points, limits.POINTS, "points")
    if kind is None or header["axis_type"] not in (_REAL, _COMPLEX) or not first <= last < points:
        raise InputError(f"{file}: is damaged: its header does not describe real or complex points")
    dtype, count = np.dtype(order + kind), points * (1 + int(header["axis_type"] == _COMPLEX))
    if start + count * dtype.itemsize > len(content):
        raise InputError(f"{file}: is damaged: it ends before the {points:,} points that it declares")
    with np.errstate(all="ignore"):
        parts = np.frombuffer(content, dtype, count, start).astype(np.float64).reshape(-1, points)
    parameters = _parameters(content, int(header["parameters_start"]), order, str(file))
    return _Contents(header, parameters, parts[:, first : last + 1])


def _parameters(content: bytes, start: int, order: str, where: str) -> Parameters:
    record, preamble = struct.Struct(order + _PARAMETER_RECORD), struct.Struct(order + "8xI4x")
    values = {}
    try:
        (last,) = preamble.unpack_from(content, start)
        records = content[start + preamble.size :][: record.size * (last + 1)]
        limits.check_bytes(where, len(records), limits.TEXT_BYTES, "has parameters of")
        for power, raw, kind, name in record.iter_unpack(
            records[: len(records) // record.size * record.size]
        ):
            if kind == _TEXT:
                values[_text(name).upper()] = _text(raw)
            elif kind in (_INTEGER, _FLOAT) and abs(power) < _LARGEST_POWER:
                (number,) = struct.unpack_from(order + ("i" if kind == _INTEGER else "d"), raw)
                values[_text(name).upper()] = repr(number * 10.0**power)
    except struct.error:
        raise InputError(f"{where}: is damaged: it ends before its parameters") from None
    return Parameters(where, values)


def _text(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode(errors="replace").strip()
