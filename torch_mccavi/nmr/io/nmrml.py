"""nmrML files: the processed spectrum if it has an axis in ppm, or else the FID.

The instrument that the file names sets the direction of the axis. The carrier comes from
irradiationFrequency and effectiveExcitationField, or else is taken to be on water. Data whose byteFormat is
a Java class have their byte order worked out.
"""

import base64
import zlib
from dataclasses import dataclass
from xml.etree.ElementTree import Element

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.fid.data import Fid
from torch_mccavi.nmr.io.acquisition import Acquisition, bruker_scale, scan_count
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.listing import InputFile
from torch_mccavi.nmr.io.files.numbers import require_number, to_number
from torch_mccavi.nmr.io.files.xml import read_xml
from torch_mccavi.nmr.io.source import FromFid, Points, Request, SpectrumSource, check_mhz, check_proton

SUFFIXES = (".nmrml",)
_NUMBER_TYPES = {
    "complex128": "<f8",
    "complex64": "<f4",
    "float64": "<f8",
    "float32": "<f4",
    "integer32": "<i4",
    "complex64int": "<i4",
    "complex128int": "<i8",
    # Early converters copied the vendor's bytes, in either order, under the name of a Java class.
    "class java.lang.integer": "i4",
    "class java.lang.long": "i8",
    "class java.lang.float": "f4",
    "class java.lang.double": "f8",
}
_MOST_BYTES = 16 * limits.POINTS
_CLOCKWISE = ("varian", "agilent", "jeol", "magritek", "spinsolve", "x-pulse")
"""Converters copy the vendor's numbers as they are, and these turn the other way than Bruker's."""
_HIGHEST_MHZ = 1e5
"""Some writers give Hz, whatever unit they name."""
_FURTHEST_CARRIER_PPM = 50


def open_nmrml(file: InputFile, request: Request) -> list[SpectrumSource]:
    document = _Document.read(file)
    check_proton(document.attribute("acquisitionnucleus", "name"), str(file))
    program = document.root.find(".//pulsesequence/*")
    acquisition = Acquisition(
        path=str(file),
        pulse_program="" if program is None else program.get("value") or program.get("name", ""),
        scans=scan_count(to_number(document.attribute("acquisitionparameterset", "numberOfScans"))),
        mhz=document.frequencies(request.mhz)[0],
        averaged=document.is_from("jeol"),
    )
    read: FromFid | _SpectrumReader
    has_fid = bool((document.root.findtext(".//fiddata") or "").strip())
    if not (request.from_fid and has_fid) and document.spectrum() is not None:
        read = _SpectrumReader(file, request.mhz)
    else:
        read = FromFid(_FidReader(file, request.mhz), str(file), request.fid_settings)
    exponent = document.exponent("NC" if isinstance(read, FromFid) else "NC_proc")
    lacks_scale = exponent is None and document.is_from("bruker", "topspin", "xwin", "uxnmr")
    return [SpectrumSource(file.stem, file.stem, str(file), read, acquisition, None, has_fid, lacks_scale)]


@dataclass(frozen=True)
class _SpectrumReader:
    file: InputFile
    mhz: float | None

    def __call__(self) -> Points:
        document = _Document.read(self.file)
        if (spectrum := document.spectrum()) is None:
            raise InputError(f"{self.file}: no longer holds a processed spectrum")
        return *spectrum, document.frequencies(self.mhz)[0]


@dataclass(frozen=True)
class _FidReader:
    file: InputFile
    mhz: float | None

    def __call__(self) -> Fid:
        document = _Document.read(self.file)
        values = document.numbers("fiddata")
        if not values.size:
            raise InputError(f"{self.file}: holds no FID, and no spectrum that can be read in its place")
        declared = to_number(document.attribute("directdimensionparameterset", "numberOfDataPoints"))
        if values.size % 2 or (declared and values.size < declared):
            raise InputError(f"{self.file}: is damaged: its FID has {values.size:,} numbers, too few")
        signal = (values * document.scale("NC")).view(np.complex128)
        if document.is_from(*_CLOCKWISE):
            signal = signal.conj()
        width_hz = require_number(document.attribute("sweepwidth"), str(self.file), "sweepWidth")
        mhz, carrier_ppm = document.frequencies(self.mhz)
        # Converters write 0 for a delay that they do not know, so 0 is checked against the signal.
        delay = to_number(document.attribute("groupdelay")) or 0
        return Fid(signal, width_hz, mhz, carrier_ppm, delay if delay > 0 else None)


@dataclass(frozen=True)
class _Document:
    root: Element
    where: str

    @classmethod
    def read(cls, file: InputFile) -> "_Document":
        root = read_xml(file, limits.SPECTRUM_BYTES)
        if root.tag != "nmrml":
            raise InputError(f"{file}: is not an nmrML file")
        if root.find(".//acquisitionmultid") is not None:
            raise InputError(f"{file}: is a 2D data set; a 1D 1H spectrum is needed")
        return cls(root, str(file))

    def attribute(self, tag: str, name: str = "value") -> str:
        element = self.root.find(f".//{tag}")
        return "" if element is None else element.get(name, "")

    def is_from(self, *vendors: str) -> bool:
        names = (each.get("name", "").lower() for each in self.root.iter("cvparam"))
        return any(vendor in name for name in names for vendor in vendors)

    def exponent(self, name: str) -> float | None:
        """Bruker's NC or NC_proc. The schema has no place for them, but a writer may add its own."""
        own = (
            each
            for each in self.root.iter("userparam")
            if each.get("name", "").strip("#$").upper() == name.upper()
        )
        return next((to_number(each.get("value", "")) for each in own), None)

    def frequencies(self, fallback_mhz: float | None) -> tuple[float, float | None]:
        """The MHz of 0 ppm and the carrier's ppm, if the file gives the two frequencies apart."""
        base, carrier = (
            value / 1e6 if value and value > _HIGHEST_MHZ else value
            for tag in ("effectiveexcitationfield", "irradiationfrequency")
            for value in [to_number(self.attribute(tag))]
        )
        if base and carrier and 0 < abs(carrier / base - 1) < 1e-6 * _FURTHEST_CARRIER_PPM:
            return check_mhz(base, self.where), 1e6 * (carrier / base - 1)
        return check_mhz(carrier or fallback_mhz, self.where), None

    def spectrum(self) -> tuple[Array, Array] | None:
        values = self.numbers("spectrumdataarray")
        scale = self.scale("NC_proc")
        in_pairs = self.attribute("spectrumdataarray", "byteFormat").lower().startswith("complex")
        if values.size < 4 or (in_pairs and values.size % 2):
            return None
        if in_pairs:
            first = values[0::2]
            if (first[1:] > first[:-1]).all() or (first[1:] < first[:-1]).all():
                return first, values[1::2] * scale  # ppm and intensity, stored as if complex
            values = first
        start, end = (to_number(self.attribute("xaxis", name)) for name in ("startValue", "endValue"))
        in_ppm = self.attribute("xaxis", "unitName").lower() in ("ppm", "parts per million")
        if start is None or end is None or not in_ppm:
            return None
        return np.linspace(start, end, values.size), values * scale

    def numbers(self, tag: str) -> Array:
        element = self.root.find(f".//{tag}")
        if element is None or not (element.text or "").strip():
            return np.empty(0)
        byte_format = element.get("byteFormat", "")
        if byte_format.lower() not in _NUMBER_TYPES:
            raise InputError(f"{self.where}: the byteFormat {byte_format[:40]!r} is not known")
        try:
            content = base64.b64decode("".join((element.text or "").split()), validate=True)
            if element.get("compressed", "").lower() in ("true", "1"):
                inflater = zlib.decompressobj()
                content = inflater.decompress(content, _MOST_BYTES + 1)
                if not inflater.eof and len(content) <= _MOST_BYTES:
                    raise ValueError("they are cut short")
            values = _decoded(content[:_MOST_BYTES], _NUMBER_TYPES[byte_format.lower()])
        except (ValueError, zlib.error) as error:
            raise InputError(f"{self.where}: is damaged: its data cannot be decoded ({error})") from None
        limits.check_count(self.where, len(content), _MOST_BYTES, "bytes of data")
        return values

    def scale(self, name: str) -> float:
        return bruker_scale(self.exponent(name) or 0, name, self.where)


def _decoded(content: bytes, kind: str) -> Array:
    """If `kind` has no byte order, the one that does not put the noise in the highest byte."""
    with np.errstate(all="ignore"):
        if kind[0] == "<":
            return np.frombuffer(content, kind).astype(np.float64)
        orders = [np.frombuffer(content, order + kind).astype(np.float64) for order in "><"]
        if kind[0] == "i":
            return min(orders, key=lambda values: float(np.abs(values).sum()))
        return min(orders, key=lambda values: int(np.abs(np.diff(np.frexp(values)[1])).sum()))
