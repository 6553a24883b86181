"""Bruker's data files: the processed spectrum `1r`, and `fid`.

`1r` is read as BYTORDP and DTYPP say, and multiplied by 2^NC_proc. Its axis comes from OFFSET, SW_p, SF and
SI in procs. A `fid` is read as acqus says, and multiplied by 2^NC. Its axis counts from SF if there is a
procs, and otherwise from BF1.
"""

from dataclasses import dataclass

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.fid.data import Fid
from torch_mccavi.nmr.fid.transform import bruker_group_delay
from torch_mccavi.nmr.io.acquisition import bruker_scale
from torch_mccavi.nmr.io.bruker.parameters import parameters_if_readable, read_parameters
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.listing import InputFile
from torch_mccavi.nmr.io.files.parameters import Parameters
from torch_mccavi.nmr.io.source import Points, check_mhz

_NUMBER_TYPES = {0: "i4", 1: "f4", 2: "f8"}
_BYTE_ORDERS = {0: "<", 1: ">"}
_FID_BLOCK_BYTES = 1_024
"""A fid file is padded to a multiple of this."""
_SIMULTANEOUS_MODES = (1, 3)
"""AQ_mod's qsim and DQD."""
_LARGEST_REFERENCING_PPM = 5
"""An SF further than this from BF1 was left in procs by another experiment."""


@dataclass(frozen=True)
class SpectrumReader:
    data: InputFile
    procs: InputFile
    mhz: float | None

    def __call__(self) -> Points:
        procs = read_parameters(self.procs)
        size, width_hz, first_ppm = int(procs.number("SI")), procs.number("SW_p"), procs.number("OFFSET")
        mhz = check_mhz(procs.number("SF", self.mhz), f"{self.procs}, SF")
        dtype = _number_type(procs, "BYTORDP", "DTYPP")
        scale = bruker_scale(procs.number("NC_proc"), "NC_proc", procs.where)
        procs.require(SW_p=width_hz > 0, SI=size > 0)
        limits.check_count(str(self.procs), size, limits.POINTS, "points")
        content = self.data.read_bytes()
        if len(content) != size * dtype.itemsize:
            raise _wrong_size(self.data, content, "procs", size, dtype)
        return first_ppm - np.arange(size) * (width_hz / mhz / size), _scaled(content, dtype, scale), mhz


@dataclass(frozen=True)
class FidReader:
    data: InputFile
    acqus: InputFile
    procs: InputFile | None
    """If there is one, it holds the lab's referencing."""

    def __call__(self) -> Fid:
        acqus = read_parameters(self.acqus)
        size, carrier_mhz = int(acqus.number("TD")), check_mhz(acqus.number("SFO1"), f"{self.acqus}, SFO1")
        dtype = _number_type(acqus, "BYTORDA", "DTYPA")
        scale = bruker_scale(acqus.number("NC", 0), "NC", acqus.where)
        acqus.require(TD=size > 0)
        limits.check_count(str(self.acqus), size // 2, limits.FID_POINTS, "complex points")
        if acqus.number("AQ_mod", 3) not in _SIMULTANEOUS_MODES:
            raise InputError(
                f"{self.acqus}: AQ_mod is {acqus.text('AQ_mod')}, but only FIDs recorded as qsim or DQD "
                "are processed. Process this one in TopSpin."
            )
        content = self.data.read_bytes()
        if not 0 <= len(content) - size * dtype.itemsize < 2 * _FID_BLOCK_BYTES:
            raise _wrong_size(self.data, content, "acqus", size, dtype)
        signal = _scaled(content[: size // 2 * 2 * dtype.itemsize], dtype, scale).view(np.complex128)
        mhz = check_mhz(acqus.number("BF1"), f"{self.acqus}, BF1")
        referenced = parameters_if_readable(self.procs).optional("SF")
        if referenced and abs(referenced / mhz - 1) < 1e-6 * _LARGEST_REFERENCING_PPM:
            mhz = referenced
        delay = bruker_group_delay(*map(acqus.optional, ("DIGMOD", "GRPDLY", "DSPFVS", "DECIM")))
        carrier_ppm = 1e6 * (carrier_mhz / mhz - 1)
        return Fid(signal, acqus.number("SW_h"), mhz, carrier_ppm, delay, acqus.text("SOLVENT"))


def _number_type(parameters: Parameters, order_name: str, kind_name: str) -> np.dtype:
    order, kind = parameters.number(order_name), parameters.number(kind_name, 0)
    parameters.require(**{order_name: order in _BYTE_ORDERS, kind_name: kind in _NUMBER_TYPES})
    return np.dtype(_BYTE_ORDERS[int(order)] + _NUMBER_TYPES[int(kind)])


def _scaled(content: bytes, dtype: np.dtype, scale: float) -> Array:
    with np.errstate(all="ignore"):  # what is not finite is refused on loading
        values: Array = np.frombuffer(content, dtype).astype(np.float64) * scale
    return values


def _wrong_size(file: InputFile, content: bytes, described_in: str, size: int, dtype: np.dtype) -> InputError:
    return InputError(
        f"{file}: is damaged: it has {len(content):,} bytes, but {described_in} describes "
        f"{size:,} points of {dtype.itemsize} bytes"
    )
