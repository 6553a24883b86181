"""Varian and Agilent FIDs: a folder with `fid` and `procpar`.

The axis comes from sw, reffrq, rfl and rfp. The numbers are multiplied by 2 to the block's scale.
"""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.fid.data import ComplexArray, Fid
from torch_mccavi.nmr.io.acquisition import (
    Acquisition,
    gain_from_decibels,
    named_delays,
    one_line,
    positive,
    scan_count,
    seconds_since_1970,
)
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.listing import InputFile
from torch_mccavi.nmr.io.files.parameters import Parameters
from torch_mccavi.nmr.io.files.text import decode_parameters
from torch_mccavi.nmr.io.source import FromFid, Request, SpectrumSource, check_mhz, check_proton

PARAMETER_FILE = "procpar"
# A name and ten attributes, then on the next line a count and the values. The first value is kept.
_PARAMETER = re.compile(r'^(\w+)(?: +\S+){10} *\n *\d+ +(?:"((?:[^"\\\n]|\\.)*)|(\S+))', re.MULTILINE)
_FILE_HEADER_BYTES, _BLOCK_HEADER_BYTES = 32, 28


def find_varian_folders(files: Sequence[InputFile]) -> dict[InputFile, InputFile | None]:
    """Each procpar, with the fid beside it. One that is only a saved set of parameters is left out."""
    fids = {file.parts[:-1]: file for file in files if file.name == "fid"}
    found = {file: fids.get(file.parts[:-1]) for file in files if file.name == PARAMETER_FILE}
    return {file: fid for file, fid in found.items() if fid or file.parts[-2].lower().endswith(".fid")}


def folder_name(procpar: InputFile) -> str:
    return re.sub(r"(?i)(?<=.)\.fid$", "", procpar.parts[-2])


def open_varian(procpar: InputFile, fid: InputFile | None, request: Request) -> SpectrumSource:
    name, where = folder_name(procpar), str(Path(str(procpar)).parent)
    if fid is None:
        raise InputError(f"{where}: the file fid is missing beside procpar")
    parameters = _read_procpar(procpar)
    check_proton(parameters.text("tn"), where)
    acquisition = Acquisition(
        path=where,
        title=one_line(parameters.text("samplename") or parameters.text("comment")),
        pulse_program=parameters.text("seqfil"),
        scans=scan_count(parameters.optional("ct") or parameters.optional("nt")),
        receiver_gain=gain_from_decibels(parameters.optional("gain")),
        mhz=positive(parameters.optional("reffrq") or parameters.optional("sfrq")),
        time=seconds_since_1970(parameters.text("time_run") or parameters.text("time_complete")),
        pulse_us=positive(parameters.optional("pw90")),
        sweep_hz=positive(parameters.optional("sw")),
        delays=named_delays(*map(parameters.optional, ("d1", "at", "mix"))),
    )
    read = FromFid(_FidReader(fid, procpar), str(fid), request.fid_settings)
    return SpectrumSource(name, name, where, read, acquisition)


@dataclass(frozen=True)
class _FidReader:
    data: InputFile
    procpar: InputFile

    def __call__(self) -> Fid:
        procpar = _read_procpar(self.procpar)
        width_hz = procpar.number("sw")
        mhz = check_mhz(procpar.optional("reffrq") or procpar.number("sfrq"), str(self.procpar))
        # The reference line lies rfl Hz above the low edge of the spectrum, and is given rfp Hz.
        carrier_hz = width_hz / 2 - procpar.number("rfl") + procpar.number("rfp", 0)
        return Fid(_read_signal(self.data), width_hz, mhz, carrier_hz / mhz, 0.0, procpar.text("solvent"))


def _read_procpar(file: InputFile) -> Parameters:
    text = decode_parameters(file.read_bytes(limits.TEXT_BYTES), str(file))
    values: dict[str, str] = {}
    for name, quoted, plain in _PARAMETER.findall(text):
        if name.islower():  # sw and SW would be different parameters
            values[name.upper()] = quoted or plain
    return Parameters(str(file), values)


def _read_signal(file: InputFile) -> ComplexArray:
    from nmrglue.fileio import varian  # slow to import

    content = file.read_bytes()
    if len(content) < _FILE_HEADER_BYTES + _BLOCK_HEADER_BYTES:
        raise InputError(f"{file}: is damaged: it has only {len(content)} bytes")
    stream = io.BytesIO(content)
    header = varian.fileheader2dic(varian.get_fileheader(stream))
    dtype, size, traces = varian.find_dtype(header), header["np"], header["nblocks"] * header["ntraces"]
    start = _FILE_HEADER_BYTES + _BLOCK_HEADER_BYTES * header["nbheaders"]
    if traces > 1 and len(content) == _FILE_HEADER_BYTES + header["nblocks"] * header["bbytes"]:
        raise InputError(f"{file}: holds {traces} FIDs, as an array or a 2D experiment does; one is needed")
    if size <= 0 or size % 2 or header["nbheaders"] < 1 or len(content) != start + size * dtype.itemsize:
        raise InputError(f"{file}: is damaged: its {len(content):,} bytes are not what its header describes")
    if header["S_SPEC"]:
        raise InputError(f"{file}: holds a transformed spectrum, not a FID")
    halvings = varian.get_blockheader(stream)[0]  # negative if the console scaled the sums up
    if not abs(halvings) < 8 * dtype.itemsize:
        raise InputError(f"{file}: is damaged: its scale cannot be {halvings}")
    with np.errstate(all="ignore"):  # what is not finite is refused on loading
        values = np.frombuffer(content, dtype, offset=start).astype(np.float64) * 2.0**halvings
    signal: ComplexArray = values.view(np.complex128).conj()  # Varian's sense of rotation is the other one
    return signal
