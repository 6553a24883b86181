"""TopSpin's text export (`totxt`): one intensity a line, under a header that gives the axis."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.delimited import Line, is_comment
from torch_mccavi.nmr.io.files.numbers import require_number, to_number

_FIELD = re.compile(r"\b((?:F[12])?LEFT|RIGHT|SIZE)\s*=\s*([-+−]?\d+(?:[.,]\d+)?(?:E[-+]?\d+)?)\s*([A-Z]*)")
_IMAGINARY_PART = re.compile(r"(?<=[\d.])[-+][\d.,]+(?:[eE][-+]?\d+)?i$")
_LONGEST_LINE = 200


def is_topspin_export(head: Sequence[Line]) -> bool:
    """A file with its own axis column under such a header is an ordinary table."""
    has_axis_column = bool(head) and len(re.split(r"[\s;]+|,(?=[-\d]+\.)", _cell(head[-1][1]))) > 1
    fields = _fields(head)
    return "F1LEFT" in fields or ("LEFT" in fields and not (has_axis_column and _starts_as_number(head[-1])))


def read_topspin_export(head: Sequence[Line], lines: Iterable[Line], where: str) -> tuple[Array, Array]:
    """`lines` are all of the file's, of which `head` are the first."""
    fields = _fields(head)
    if "F1LEFT" in fields:
        raise InputError(f"{where}: is TopSpin's export of a 2D spectrum; a 1D 1H spectrum is needed")
    for name in ("RIGHT", "SIZE"):
        if name not in fields:
            raise InputError(f"{where}: the header of this TopSpin export does not give {name}")
    if fields["LEFT"][1] != "PPM":
        raise InputError(f"{where}: the header gives LEFT in another unit than ppm")
    left, right, size = (require_number(fields[name][0], where, name) for name in ("LEFT", "RIGHT", "SIZE"))
    values: list[float] = []
    for number, text in lines:
        value = to_number(_IMAGINARY_PART.sub("", _cell(text)))
        if value is not None:
            values.append(value)
            limits.check_count(where, len(values), limits.POINTS, "points")
        elif 0 < len(values) < size and not is_comment(text):
            require_number(text, f"{where}, line {number}", "the intensity")
    if len(values) != size:
        raise InputError(f"{where}: is damaged: it holds {len(values):,} points, but its SIZE is {size:,.0f}")
    return np.linspace(left, right, len(values)), np.array(values)


def _fields(head: Sequence[Line]) -> dict[str, tuple[str, str]]:
    comments = (text[:_LONGEST_LINE].upper() for _, text in head if is_comment(text))
    return {name: (value, unit) for text in comments for name, value, unit in _FIELD.findall(text)}


def _cell(text: str) -> str:
    return text[:_LONGEST_LINE].strip(' \t",;|')


def _starts_as_number(line: Line) -> bool:
    return re.match(r"[-+.\d]", _cell(line[1])) is not None
