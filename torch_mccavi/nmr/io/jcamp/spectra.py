"""Choose what to read of a JCAMP-DX file: its 1D 1H spectra, or else its FIDs."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.fid.data import Fid
from torch_mccavi.nmr.io.acquisition import Acquisition, one_line, positive, scan_count, seconds_since_1970
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.listing import InputFile
from torch_mccavi.nmr.io.files.text import InputWarning
from torch_mccavi.nmr.io.jcamp.blocks import Block, read_blocks
from torch_mccavi.nmr.io.jcamp.data import (
    is_evenly_sampled,
    is_from_bruker,
    read_fid,
    read_spectrum,
    recorded_mhz,
)
from torch_mccavi.nmr.io.jcamp.writing import ORIGIN, read_processing
from torch_mccavi.nmr.io.source import FromFid, Points, Request, SpectrumSource, is_proton

SUFFIXES = (".dx", ".jdx", ".jcamp", ".jcm")


@dataclass(frozen=True)
class _Reader:
    file: InputFile
    index: int
    mhz: float | None
    bruker_exponent: str

    def __call__(self) -> Points:
        with np.errstate(all="ignore"):  # what is not finite is refused on loading
            return read_spectrum(read_blocks(self.file)[self.index], self.mhz)

    def fid(self) -> Fid:
        with np.errstate(all="ignore"):
            return read_fid(read_blocks(self.file)[self.index], self.mhz)


def is_jcamp(file: InputFile) -> bool:
    with file.open(limits.TABLE_BYTES) as stream:
        start = stream.read(2_000).replace(b"\0", b"").upper()
    return file.name.endswith(SUFFIXES) or re.search(rb"##\s*JCAMP", start) is not None


def open_jcamp(file: InputFile, request: Request) -> list[SpectrumSource]:
    usable = _usable_blocks(file)
    fids = {index: block for index, block in usable.items() if _is_fid(block)}
    spectra = {index: block for index, block in usable.items() if index not in fids}
    chosen = (fids or spectra) if request.from_fid else (spectra or fids)
    sources = []
    for number, (index, block) in enumerate(chosen.items(), 1):
        name = file.stem if len(chosen) == 1 else f"{file.stem}_{number}"
        reader = _Reader(file, index, request.mhz, block.text("$NCPROC"))
        read = FromFid(reader.fid, str(file), request.fid_settings) if index in fids else reader
        lacks_scale = index in fids and is_from_bruker(block) and block.optional("$NC") is None
        described = _acquisition(block), read_processing(block)
        sources.append(SpectrumSource(name, name, str(file), read, *described, bool(fids), lacks_scale))
    return sources


def warn_of_mixed_scales(sources: Sequence[SpectrumSource]) -> None:
    """The format's own factors are applied, but Bruker's exports of spectra leave NC_proc out of those."""
    exponents = {
        source.read.bruker_exponent if isinstance(source.read, _Reader) else "0" for source in sources
    }
    if len(exponents - {""}) > 1:
        message = (
            "Bruker's NC_proc is not applied to JCAMP-DX spectra, so the intensities of these spectra may "
            "differ by powers of 2. Compare them through --reference, or read the Bruker folders."
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _acquisition(block: Block) -> Acquisition:
    program = block.records.get(".PULSESEQUENCE") or block.records.get("$PULPROG", "")
    # Other makers write decibels under Bruker's label.
    is_linear = "BRUKER" in block.text("ORIGIN") or block.text("ORIGIN").startswith(ORIGIN.upper())
    return Acquisition(
        path=block.where,
        title=one_line(block.records.get("TITLE", "")),
        pulse_program=one_line(program.strip("<> ")),
        scans=scan_count(block.optional("$NS", ".AVERAGES")),
        receiver_gain=positive(block.optional("$RG")) if is_linear else None,
        mhz=positive(recorded_mhz(block)),
        averaged=block.is_from("JEOL") or "$MCCAVIAVERAGED" in block.records,
        time=positive(block.optional("$DATE")) or seconds_since_1970(block.text("LONGDATE")),
    )


def _usable_blocks(file: InputFile) -> dict[int, Block]:
    blocks = read_blocks(file)
    if not blocks:
        raise InputError(f"{file}: is not a JCAMP-DX file: it has no ##TITLE= record")
    with np.errstate(all="ignore"):
        reasons = {index: _why_unsuitable(block) for index, block in enumerate(blocks) if block.tables}
    if not reasons:
        raise InputError(f"{file}: holds no spectrum: it has no data table")
    if all(reasons.values()):
        raise InputError(f"{file}: {next(iter(reasons.values()))}; a 1D 1H spectrum is needed")
    return {index: blocks[index] for index, reason in reasons.items() if not reason}


def _is_fid(block: Block) -> bool:
    return "FID" in block.text("DATATYPE") or "SECONDS" in (block.text("XUNITS"), block.column("UNITS", "X"))


def _why_unsuitable(block: Block) -> str | None:
    kind = " ".join(block.text("DATATYPE").split())
    if kind and "NMR" not in kind:
        return f"holds {kind.lower()} data"
    if re.match(r"[N23]D", kind) or (block.optional("NUMDIM") or 1) > 1:
        return "is a 2D data set"
    only_peaks = "PEAKTABLE" in block.records and len(block.tables) == 1
    if ("PEAK" in kind or only_peaks) and not is_evenly_sampled(block):
        return "is a table of peaks"
    nucleus = (block.text(".OBSERVENUCLEUS") or block.text("$NUC1")).strip("^<> ")
    return None if is_proton(nucleus) else f"is a {nucleus} spectrum"
