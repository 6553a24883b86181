"""1D 1H spectra in JCAMP-DX files: XYDATA, XYPOINTS or NTUPLES, alone or in linked blocks."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.listing import InputFile
from torch_mccavi.nmr.io.files.numbers import require_number, to_number
from torch_mccavi.nmr.io.files.text import InputWarning, decode_parameters
from torch_mccavi.nmr.io.jcamp.values import decode_ordinates, plain_numbers
from torch_mccavi.nmr.io.source import Points, SpectrumSource, check_mhz

SUFFIXES = (".dx", ".jdx", ".jcamp", ".jcm")
_TABLES = ("XYDATA", "XYPOINTS", "DATATABLE", "PEAKTABLE")


@dataclass
class _Block:
    """The labelled records between a TITLE and its END. Labels are upper case, without separators."""

    where: str
    records: dict[str, str] = field(default_factory=dict)
    tables: list[tuple[str, str]] = field(default_factory=list)
    """Each data table's form, such as `(X++(Y..Y))`, and its lines."""

    def text(self, label: str) -> str:
        return self.records.get(label, "").upper()

    def number(self, label: str, default: float | None = None) -> float:
        if label not in self.records and default is not None:
            return default
        return require_number(self.text(label).split("\n")[0], self.where, label)

    def column(self, label: str, symbol: str) -> str:
        """In NTUPLES, a record lists one entry for each symbol."""
        symbols = [each.strip() for each in self.text("SYMBOL").split(",")]
        entries = dict(zip(symbols, self.text(label).split(","), strict=False))
        return entries.get(symbol, "").strip()


@dataclass(frozen=True)
class _Reader:
    file: InputFile
    index: int
    mhz: float | None
    bruker_exponent: str

    def __call__(self) -> Points:
        block = _spectrum_blocks(self.file)[self.index]
        x, intensity, unit = _read_ntuples(block) if "NTUPLES" in block.records else _read_xy(block)
        # Bruker's $SF is the frequency of 0 ppm, which the observe frequency only comes near.
        recorded = (
            to_number(block.text(label).removesuffix("MHZ")) for label in ("$SF", ".OBSERVEFREQUENCY")
        )
        mhz = check_mhz(next((value for value in recorded if value), self.mhz), block.where)
        if unit == "PPM":
            return x, intensity, mhz
        if unit != "HZ":
            raise InputError(
                f"{block.where}: the axis must be in HZ or PPM, but its unit is {unit or 'missing'}"
            )
        return x / mhz + _offset(block, x / mhz), intensity, mhz


def is_jcamp(file: InputFile) -> bool:
    with file.open(limits.TABLE_BYTES) as stream:
        start = stream.read(2_000).replace(b"\0", b"").upper()
    return file.name.endswith(SUFFIXES) or re.search(rb"##\s*JCAMP", start) is not None


def open_jcamp(file: InputFile, mhz: float | None) -> list[SpectrumSource]:
    blocks = _spectrum_blocks(file)
    sources = []
    for index, block in enumerate(blocks):
        name = file.stem if len(blocks) == 1 else f"{file.stem}_{index + 1}"
        read = _Reader(file, index, mhz, block.text("$NCPROC"))
        sources.append(SpectrumSource(name, name, str(file), read))
    return sources


def warn_of_mixed_scales(sources: Iterable[SpectrumSource]) -> None:
    """The format's own factors are applied, but Bruker's exports leave their NC_proc out of those."""
    exponents = {source.read.bruker_exponent for source in sources if isinstance(source.read, _Reader)}
    if len(exponents - {""}) > 1:
        message = (
            "These JCAMP-DX files record different values of Bruker's NC_proc, so their intensities may "
            "differ by powers of 2. Compare them through --reference, or read the Bruker folders."
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _spectrum_blocks(file: InputFile) -> list[_Block]:
    blocks = _read_blocks(file)
    if not blocks:
        raise InputError(f"{file}: is not a JCAMP-DX file: it has no ##TITLE= record")
    with_data = [block for block in blocks if block.tables]
    if not with_data:
        raise InputError(f"{file}: holds no spectrum: it has no data table")
    spectra = [block for block in with_data if not _why_unsuitable(block)]
    if not spectra:
        raise InputError(f"{file}: {_why_unsuitable(with_data[0])}")
    return spectra


def _read_blocks(file: InputFile) -> list[_Block]:
    text = re.sub(r"\$\$.*", "", decode_parameters(file.read_bytes(), str(file)))
    blocks: list[_Block] = []
    unfinished: list[_Block] = []
    for record in re.split(r"\n[ \t]*##", "\n" + text)[1:]:
        label, _, value = record.partition("=")
        label = re.sub(r"[\s_/-]", "", label).upper()
        if label == "TITLE":
            blocks.append(_Block(str(file)))
            unfinished.append(blocks[-1])
        elif unfinished and label == "END":
            unfinished.pop()
        elif unfinished:
            if label in _TABLES:
                form, _, lines = value.strip().partition("\n")
                unfinished[-1].tables.append((form.upper().replace(" ", ""), lines))
                value = ""
            unfinished[-1].records.setdefault(label, value.strip())
    return blocks


def _why_unsuitable(block: _Block) -> str | None:
    """Why the block cannot be fitted, if it cannot."""
    kind = " ".join(block.text("DATATYPE").split())
    needed = "a processed 1D 1H spectrum is needed"
    if kind and "NMR" not in kind:
        return f"holds {kind.lower()} data; {needed}"
    if re.match(r"[N23]D", kind) or (to_number(block.text("NUMDIM")) or 1) > 1:
        return f"is a 2D data set; {needed}"
    if "FID" in kind or "SECONDS" in (block.text("XUNITS"), block.column("UNITS", "X")):
        return "is a raw FID, not a spectrum. Fourier-transform and phase it first."
    if "PEAK" in kind or "PEAKTABLE" in block.records:
        return f"is a table of peaks; {needed}"
    nucleus = (block.text(".OBSERVENUCLEUS") or block.text("$NUC1")).strip("^<> ")
    if nucleus not in ("", "1H", "H1", "H", "PROTON"):
        return f"is a {nucleus} spectrum; {needed}"
    return None


def _count(value: float, where: str) -> int:
    limits.check_count(where, int(value), limits.POINTS, "points")
    if value < 1:
        raise InputError(f"{where}: declares {value:g} points")
    return int(value)


def _read_xy(block: _Block) -> tuple[Array, Array, str]:
    form, lines = block.tables[0]
    if "++" in form:
        count = _count(block.number("NPOINTS"), block.where)
        y = decode_ordinates(lines, count, block.where)
        x = np.linspace(block.number("FIRSTX"), block.number("LASTX"), count)
    else:
        pairs = np.array(plain_numbers(lines))
        if pairs.size % 2 or pairs.size != 2 * block.number("NPOINTS", pairs.size // 2):
            raise InputError(f"{block.where}: is damaged: its data are not the X, Y pairs that it declares")
        x, y = pairs[0::2] * block.number("XFACTOR", 1), pairs[1::2]
    return x, y * block.number("YFACTOR", 1), block.text("XUNITS")


def _read_ntuples(block: _Block) -> tuple[Array, Array, str]:
    def number(label: str, symbol: str) -> float:
        return require_number(block.column(label, symbol), block.where, f"{label} of {symbol}")

    for form, lines in block.tables:
        if page := re.match(r"\((\w+)\+\+\(([RY])\.\.", form):  # the real part
            x, y = page.groups()
            count = _count(number("VARDIM", x), block.where)
            factor = number("FACTOR", y) if block.column("FACTOR", y) else 1.0
            values = decode_ordinates(lines, count, block.where) * factor
            return np.linspace(number("FIRST", x), number("LAST", x), count), values, block.column("UNITS", x)
    raise InputError(f"{block.where}: has no page with the real part of the spectrum")


def _offset(block: _Block, ppm: Array) -> float:
    """What to add to an axis that was in Hz, where the file counts Hz from somewhere other than 0 ppm."""
    reference = [to_number(part) for part in block.text(".SHIFTREFERENCE").strip("() ").split(",")[-2:]]
    point, shift = reference if len(reference) == 2 else (None, None)
    if point is not None and shift is not None and 1 <= point <= ppm.size:
        return shift - float(np.interp(point - 1, np.arange(ppm.size), ppm))
    counts_from_edge = min(abs(ppm[0]), abs(ppm[-1])) <= np.ptp(ppm) / ppm.size * 1.5
    highest = to_number(block.text("$OFFSET"))
    if highest is None and point == 0 and shift:
        highest = shift
    return highest - float(ppm.max()) if counts_from_edge and highest is not None else 0.0
