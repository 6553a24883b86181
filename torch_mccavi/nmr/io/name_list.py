"""Files that list metabolites by name."""

import warnings
from collections.abc import Collection

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.delimited import Line, content_lines, is_comment, split_cells
from torch_mccavi.nmr.io.files.names import fold, nearest
from torch_mccavi.nmr.io.files.text import InputWarning, StrPath

_HEADERS = {"metabolite", "metabolites", "metabolite name", "name", "names", "compound", "compounds"}
_TITLE_LINES = 5


def read_name_list(path: StrPath, known: Collection[str] = ()) -> list[str]:
    """One name a line, or a table's column headed Metabolite. A leading % or # comments a line out.

    Lines above the first blank one are a title if they resemble nothing that is `known`.
    """
    lines = list(content_lines(path))
    cells = _named_column(lines)
    if cells is None:
        cells = [_whole_line(text) for _, text in _without_title(lines, known, path)]
    names: dict[str, str] = {}
    for name in cells:
        if name and not is_comment(name):
            names.setdefault(fold(name), name)
    if not names:
        raise InputError(f"{path}: lists no metabolites")
    return list(names.values())


def _whole_line(text: str) -> str:
    """Commas belong to the name, as in 1,2-propanediol, unless quotes say otherwise."""
    text = text.strip(" \t,;|")
    if text.startswith('"') and text.endswith('"'):
        return ",".join(split_cells(text, ","))
    return text


def _named_column(lines: list[Line]) -> list[str] | None:
    for index, (_, text) in enumerate(lines[: _TITLE_LINES + 1]):
        below = [line for _, line in lines[index + 1 :] if not is_comment(line)]
        if fold(_whole_line(text)) in _HEADERS:
            return list(map(_whole_line, below))
        for delimiter in "\t;,":
            header = [fold(cell) for cell in split_cells(text, delimiter)]
            for column, cell in enumerate(header):
                if cell in _HEADERS:
                    rows = (split_cells(line, delimiter) for line in below)
                    return [row[column] for row in rows if column < len(row)]
    return None


def _without_title(lines: list[Line], known: Collection[str], path: StrPath) -> list[Line]:
    for count in range(1, min(len(lines), _TITLE_LINES + 1)):
        if lines[count][0] > lines[count - 1][0] + 1:
            title = [_whole_line(text) for _, text in lines[:count] if not is_comment(text)]
            spaced_throughout = count == 1 and len(lines) > 2 and lines[2][0] > lines[1][0] + 1
            if not known or not title or spaced_throughout or any(nearest(text, known) for text in title):
                break
            warnings.warn(f"{path}: {title[0]!r} is taken for a title.", InputWarning, stacklevel=2)
            return lines[count:]
    return lines


def title_hint(name: str, names: list[str]) -> str:
    """Advice for an unknown name, where it could be a title."""
    return " If it is a title, put % before it." if name == names[0] and " " in name else ""
