"""TOML files as people type and save them."""

import re
import tomllib
from typing import Any

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.text import StrPath, read_text

_STRAIGHT_QUOTES = str.maketrans("“”„‘’−", '"""\'\'-')
_VALUE = r"(?m)^([^=#\n]+=[ \t]*){}(?=[ \t]*(?:#.*)?$)"
_BOOLEAN = re.compile(_VALUE.format("((?i:true|false))"))
# Three digits after the comma could be thousands, so that form stays an error.
_DECIMAL_COMMA = re.compile(_VALUE.format(r"(?![+-]?[1-9]\d{0,2},\d{3}\b)([+-]?\d+),(\d+(?:[eE][+-]?\d+)?)"))


def read_toml(path: StrPath, *, fold_keys: bool = False) -> dict[str, Any]:
    """Read a TOML file, forgiving curly quotes, `True` and a decimal comma.

    With `fold_keys`, `Max-Iterations` comes back as `max_iterations`.
    """
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError):
        table = _parse_tidied(text, path)
    return _fold(table, path) if fold_keys else table


def _parse_tidied(text: str, path: StrPath) -> dict[str, Any]:
    tidied = _BOOLEAN.sub(lambda match: match[1] + match[2].lower(), text.translate(_STRAIGHT_QUOTES))
    try:
        return tomllib.loads(_DECIMAL_COMMA.sub(r"\1\2.\3", tidied))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = ": " + text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        raise InputError(f"{path}: is not valid TOML. {error}{line}") from None


def _fold(table: dict[str, Any], path: StrPath) -> dict[str, Any]:
    folded: dict[str, Any] = {}
    for key, value in table.items():
        name = re.sub(r"[-\s]+", "_", key.strip().lower())
        if name in folded:
            raise InputError(f"{path}: {name} is set twice")
        folded[name] = _fold(value, path) if isinstance(value, dict) else value
    return folded
