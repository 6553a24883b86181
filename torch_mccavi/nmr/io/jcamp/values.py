"""The numbers of a JCAMP-DX `(X++(Y..Y))` table, plain or compressed."""

import re

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array

# In the compressed forms a letter stands for a sign and a first digit, and says what the number is.
_VALUE = (
    {"@": "0"}
    | {c: str(k) for k, c in enumerate("ABCDEFGHI", 1)}
    | {c: f"-{k}" for k, c in enumerate("abcdefghi", 1)}
)
_DIFFERENCE = (
    {"%": "0"}
    | {c: str(k) for k, c in enumerate("JKLMNOPQR", 1)}
    | {c: f"-{k}" for k, c in enumerate("jklmnopqr", 1)}
)
_REPEAT = {c: str(k) for k, c in enumerate("STUVWXYZs", 1)}

_PLAIN_TOKEN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|\?")
_COMPRESSED_TOKEN = re.compile(r"[@%A-Za-s+-][\d.]*|[\d.]+|\?")
_COMPRESSED = re.compile(r"[@%A-DF-Za-df-s]|(?<![\d.])[Ee]|[Ee]\d*[Ee]")
_FOREIGN = re.compile(r"[^\d\s.,;+\-?@%A-Za-s]")


def plain_numbers(text: str) -> list[float]:
    return [np.nan if token == "?" else float(token) for token in _PLAIN_TOKEN.findall(text)]


def decode_ordinates(table: str, count: int, where: str, may_lack: int = 0) -> Array:
    """The `count` Y values, before any factor. The X that starts each line is dropped."""
    if foreign := _FOREIGN.search(table):
        raise InputError(f"{where}: is damaged: its data hold the character {foreign[0]!r}")
    lines = [line for line in table.split("\n") if line.strip()]
    if _COMPRESSED.search(table):
        try:
            values = _decode_compressed(lines, count)
        except ValueError as error:
            raise InputError(f"{where}: is damaged: {error}") from None
    else:
        values = [value for line in lines for value in plain_numbers(line)[1:]]
    if not max(count - may_lack, 1) <= len(values) <= count:
        raise InputError(f"{where}: is damaged: it holds {len(values):,} points, but declares {count:,}")
    return np.array(values)


def _decode_compressed(lines: list[str], count: int) -> list[float]:
    values: list[float] = []
    checked = False
    for number, line in enumerate(lines, 1):
        row, ends_in_difference = _decode_line(line, count + 1 - len(values), number)
        # After a line that ends in a difference, the next starts by repeating the last value.
        if checked and row and values:
            closing = number == len(lines) and row == [0]  # some writers close the table with a zero
            if abs(row[0] - values[-1]) > 1e-6 * max(1, abs(row[0])) and not closing:
                raise ValueError(f"the check value on line {number} of its data does not match")
            del row[0]
        values += row
        checked = ends_in_difference
    return values


def _decode_line(line: str, room: int, number: int) -> tuple[list[float], bool]:
    row: list[float] = []
    difference = None
    for token in _COMPRESSED_TOKEN.findall(line)[1:]:
        letter, digits = token[0], token[1:]
        if letter in _DIFFERENCE or letter in _REPEAT:
            if not row:
                raise ValueError(f"line {number} of its data does not start with a value")
            repeats = 1
            if letter in _DIFFERENCE:
                difference = float(_DIFFERENCE[letter] + digits)
            else:
                repeats = int(_REPEAT[letter] + digits) - 1
            if len(row) + repeats > room:
                raise ValueError("it holds more points than it declares")
            for _ in range(repeats):
                row.append(row[-1] + (difference or 0.0))
        else:
            difference = None
            row.append(np.nan if letter == "?" else float(_VALUE.get(letter, letter) + digits))
    return row, difference is not None
