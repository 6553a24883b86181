"""Files that list metabolites by name."""

import re
import warnings
from collections.abc import Collection

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.delimited import Line, is_comment, split_cells, table_lines, tabs
from torch_mccavi.nmr.io.files.names import fold, nearest, stem
from torch_mccavi.nmr.io.files.numbers import to_number
from torch_mccavi.nmr.io.files.text import InputWarning, StrPath

_HEADERS = {"metabolite", "metabolites", "metabolite name", "name", "names", "compound", "compounds"}
_TITLE_LINES = 5
_SEPARATORS = "\t;|,"
_LONGEST_LINE = 1_000
_LOCANT = r"(?:\d{1,2}[a-z]?|[^\W\d]\d?|cis|trans|alpha|beta|gamma)['′]*"
# Quoted or bracketed text, and locants as in 1,2-propanediol and N,N-dimethylglycine.
_INSIDE_NAME = re.compile(rf'"[^"]*"|\([^()]*\)|(?<![^\W_]){_LOCANT}(?:, ?{_LOCANT})+-', re.IGNORECASE)


def read_name_list(path: StrPath, known: Collection[str] = ()) -> list[str]:
    """One name a line, or a table's column headed Metabolite. A leading % or # comments a line out.

    Remarks may stand in further columns. Lines above the first blank one are a title if they resemble
    nothing that is `known`.
    """
    lines = _choose_tab(path, known)
    cells = _named_column(lines)
    if cells is None:
        cells = _first_column(_without_title(lines, known, path), known, path)
    names: dict[str, str] = {}
    for name in cells:
        if name and not is_comment(name):
            names.setdefault(fold(name), name)
    if not names:
        raise InputError(f"{path}: lists no metabolites")
    return list(names.values())


def _choose_tab(path: StrPath, known: Collection[str]) -> list[Line]:
    """The first with a column of names, or else that starts with a known name, or else with anything."""
    filled = {tab: lines for tab, raw in tabs(path) if (lines := list(table_lines(raw, str(path))))}
    stems = {stem(name) for name in known}
    likely = [
        tab
        for tab, lines in filled.items()
        if _named_column(lines) is not None
        or any(stem(_name_and_remark(text)[0]) in stems for _, text in lines[: _TITLE_LINES + 1])
    ] or list(filled)
    if len(likely) > 1:
        message = (
            f"{path}: the tabs {', '.join(map(repr, likely))} could each be the list; the first is read."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return filled[likely[0]] if likely else []


def _whole_line(text: str) -> str:
    """Commas belong to the name, as in 1,2-propanediol, unless quotes say otherwise."""
    text = text.strip(" \t,;|")
    if text.startswith('"') and text.endswith('"'):
        return ",".join(split_cells(text, ","))
    return text


def _first_column(lines: list[Line], known: Collection[str], path: StrPath) -> list[str]:
    """The names of a list without a header, less any remarks beside them."""
    lines = [line for line in lines if not is_comment(line[1])]
    stems = {stem(name) for name in known}
    names, remarks = [], []
    # The mark that splits the most lines, since a remark may hold the others.
    separator = max(_SEPARATORS, key=lambda mark: sum(bool(_name_and_remark(t, mark)[1]) for _, t in lines))
    for number, text in lines:
        name, remark = _name_and_remark(text, separator)
        # One line with commas is more likely a list of names, and is left to be refused as an unknown one.
        if not remark or stem(_whole_line(text)) in stems or (len(lines) == 1 and not stems):
            names.append(_whole_line(text))
            continue
        if (
            stem(_name_and_remark(remark, separator)[0]) in stems - {stem(name)}
            or to_number(name) is not None
        ):
            raise InputError(
                f"{path}, line {number}: {text.strip()[:60]!r} is not one name and a remark. "
                "Put one name on each line, or head their column Metabolite."
            )
        names.append(name)
        remarks.append(remark)
    if remarks:
        message = f"{path}: only the first column is read; {remarks[0][:40]!r} is taken for a remark."
        warnings.warn(message, InputWarning, stacklevel=2)
    return names


def _name_and_remark(text: str, separators: str = _SEPARATORS) -> tuple[str, str]:
    text = text.strip(" \t,;|")[:_LONGEST_LINE]
    masked = _INSIDE_NAME.sub(lambda match: "x" * len(match[0]), text)
    separator = re.search(f"[{separators}]", masked)
    if separator is None:
        return _whole_line(text), ""
    return _whole_line(text[: separator.start()]), text[separator.end() :].strip(' \t,;|"')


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
            title = [_name_and_remark(text)[0] for _, text in lines[:count] if not is_comment(text)]
            spaced_throughout = count == 1 and len(lines) > 2 and lines[2][0] > lines[1][0] + 1
            if not known or not title or spaced_throughout or any(nearest(text, known) for text in title):
                break
            warnings.warn(f"{path}: {title[0]!r} is taken for a title.", InputWarning, stacklevel=2)
            return lines[count:]
    return lines


def title_hint(name: str, names: list[str]) -> str:
    """Advice for an unknown name, where it could be a title."""
    return " If it is a title, put % before it." if name == names[0] and " " in name else ""
