"""Write a spectrum as JCAMP-DX, with the record of its processing, so that a doubt is not lost on the way."""

import numpy as np

from torch_mccavi._version import __version__
from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Spectrum
from torch_mccavi.nmr.fid.data import FidProcessing
from torch_mccavi.nmr.io.acquisition import Acquisition, one_line
from torch_mccavi.nmr.io.jcamp.blocks import Block

ORIGIN = "torch-mccavi"
_FORMAT = 1
_LARGEST_VALUE = 2**31 - 1
_VALUES_PER_LINE = 5
"""Keeps a line within the format's 80 characters."""


def jcamp_text(spectrum: Spectrum, acquisition: Acquisition, processing: FidProcessing | None) -> str:
    ppm, intensity = spectrum.ppm[::-1], spectrum.intensity[::-1]
    factor = float(np.abs(intensity).max()) / _LARGEST_VALUE
    values = list(map(str, np.rint(intensity / factor).astype(np.int64).tolist()))
    step = float(ppm[-1] - ppm[0]) / (ppm.size - 1)
    records: dict[str, object] = {
        "TITLE": acquisition.title or spectrum.name,
        "JCAMP-DX": "5.01",
        "DATA TYPE": "NMR SPECTRUM",
        "ORIGIN": f"{ORIGIN} {__version__}",
        "OWNER": "",
        ".OBSERVE FREQUENCY": spectrum.mhz,
        ".OBSERVE NUCLEUS": "^1H",
        ".PULSE SEQUENCE": acquisition.pulse_program or None,
        ".AVERAGES": acquisition.scans,
        "$RG": acquisition.receiver_gain,
        "$MCCAVI AVERAGED": "yes" if acquisition.averaged else None,
        "$DATE": acquisition.time,
    }
    if processing:
        records |= {
            "$MCCAVI FORMAT": _FORMAT,
            "$MCCAVI ZERO ORDER": processing.zero_order,
            "$MCCAVI FIRST ORDER": processing.first_order,
            "$MCCAVI DOUBT": processing.doubt,
        } | {f"$MCCAVI STEP {number}": text for number, text in enumerate(processing.steps, 1)}
    records |= {"XUNITS": "PPM", "YUNITS": "ARBITRARY UNITS", "XFACTOR": 1, "YFACTOR": factor}
    records |= {"FIRSTX": float(ppm[0]), "LASTX": float(ppm[-1]), "NPOINTS": ppm.size}
    if np.allclose(np.diff(ppm), step, rtol=1e-3, atol=0):
        records |= {"DELTAX": step, "FIRSTY": float(intensity[0]), "XYDATA": "(X++(Y..Y))"}
        starts = range(0, ppm.size, _VALUES_PER_LINE)
        lines = [f"{ppm[k]:.7f} {' '.join(values[k : k + _VALUES_PER_LINE])}" for k in starts]
    else:
        records["XYPOINTS"] = "(XY..XY)"
        lines = [f"{x!r}, {y}" for x, y in zip(ppm.tolist(), values, strict=True)]
    head = [f"##{label}= {one_line(str(value))}" for label, value in records.items() if value is not None]
    return "\n".join([*head, *lines, "##END=", ""])


def read_processing(block: Block) -> FidProcessing | None:
    if "$MCCAVIFORMAT" not in block.records:
        return None
    if block.number("$MCCAVIFORMAT") > _FORMAT:
        raise InputError(f"{block.where}: was written by a later version of {ORIGIN}. Upgrade to read it.")
    steps = tuple(one_line(text) for label, text in block.records.items() if label.startswith("$MCCAVISTEP"))
    angles = block.number("$MCCAVIZEROORDER"), block.number("$MCCAVIFIRSTORDER")
    return FidProcessing(steps, *angles, one_line(block.records.get("$MCCAVIDOUBT", "")))
