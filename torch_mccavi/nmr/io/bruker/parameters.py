"""Bruker's parameter files: acqus, procs, title and QuantFactorSample.xml."""

import re
import warnings

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.acquisition import Eretic, one_line, positive
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.listing import InputFile
from torch_mccavi.nmr.io.files.numbers import to_number
from torch_mccavi.nmr.io.files.parameters import Parameters
from torch_mccavi.nmr.io.files.text import InputWarning, decode_parameters
from torch_mccavi.nmr.io.files.xml import read_xml

_PARAMETER = re.compile(r"^[ \t]*##\$(\w+)[ \t]*=([^\n$]*)", re.MULTILINE)
_ARRAY = re.compile(r"^[ \t]*##\$(D|L|P|PLW)[ \t]*=[ \t]*\(0\.\.\d+\)([^#$]*)", re.MULTILINE)
_MOST_ELEMENTS = 64


def read_parameters(file: InputFile) -> Parameters:
    text = decode_parameters(file.read_bytes(limits.TEXT_BYTES), str(file))
    values = {name.upper(): value.strip("<> \t") for name, value in _PARAMETER.findall(text)}
    for name, cells in _ARRAY.findall(text):
        values |= {f"{name}[{index}]": cell for index, cell in enumerate(cells.split()[:_MOST_ELEMENTS])}
    return Parameters(str(file), values)


def parameters_if_readable(file: InputFile | None) -> Parameters:
    """For describing an experiment. Damage to a file that is needed is reported on loading."""
    try:
        return read_parameters(file) if file else Parameters("", {})
    except InputError:
        return Parameters(str(file), {})


def read_title(file: InputFile | None) -> str:
    try:
        return one_line(decode_parameters(file.read_bytes(limits.TEXT_BYTES), str(file))) if file else ""
    except InputError:
        return ""


def read_eretic(file: InputFile | None) -> Eretic | None:
    if file is None:
        return None
    try:
        root = read_xml(file, limits.TEXT_BYTES)
        position, amount = (
            {to_number(element.text or "") for element in root.iter(f"artificial_eretic_{name}")}
            for name in ("position", "concentration")
        )
        if len(position) == len(amount) == 1:
            ppm, millimolar = position.pop(), positive(amount.pop())
            if ppm is not None and millimolar is not None:
                return Eretic(ppm, millimolar)
        fault = f"{file}: does not give one Artificial_Eretic_Position and Artificial_Eretic_Concentration"
    except InputError as error:
        fault = str(error)
    warnings.warn(f"{fault}, so its ERETIC signal is not known.", InputWarning, stacklevel=2)
    return None
