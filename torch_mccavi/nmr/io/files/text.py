"""The one place that turns a file's bytes into text."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files import limits

StrPath = str | PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SNIFFED_BYTES = 4096
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_WESTERN_RUN = re.compile("[À-ÿŒœŠšŽžµ°±²³·–—‘’“”…€£§©®´«»\xa0]{1,2}")
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")


class InputWarning(UserWarning):
    """An input was read on an assumption that the user may want to check."""


@contextmanager
def reading(path: StrPath) -> Iterator[None]:
    """Turn the operating system's complaints about `path` into an InputError."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file or folder") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder, but a file is needed") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error})") from None


def read_text(path: StrPath, *, names_matter: bool = True) -> str:
    """Read a small text file, whatever its encoding. Lines come back ended by a line feed alone.

    Unless `names_matter`, text in an unknown code page is garbled rather than refused.
    """
    return "".join(iter_lines(path, max_bytes=limits.TEXT_BYTES, names_matter=names_matter))


def iter_lines(path: StrPath, *, max_bytes: int, names_matter: bool = True) -> Iterator[str]:
    """Stream the lines of a text file."""
    with reading(path), Path(path).open("rb") as stream:
        limits.check_bytes(str(path), Path(path).stat().st_size, max_bytes)
        yield from decode_lines(stream, str(path), names_matter=names_matter)


def decode_parameters(content: bytes, where: str) -> str:
    """Decode an instrument's file, where only free-text comments can be in a code page."""
    return "".join(decode_lines(io.BufferedReader(io.BytesIO(content)), where, names_matter=False))


def decode_lines(stream: io.BufferedReader, where: str, *, names_matter: bool = True) -> Iterator[str]:
    encoding = _encoding(stream.peek(_SNIFFED_BYTES)[:_SNIFFED_BYTES])
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    number, warned = 0, False
    with io.TextIOWrapper(stream, encoding, errors, newline=None) as text:
        try:
            while line := text.readline(limits.LINE_CHARACTERS + 1):
                number += 1
                limits.check_count(where, len(line), limits.LINE_CHARACTERS, "characters in one line")
                if names_matter and number <= 20 and _CONTROL.search(line[:_SNIFFED_BYTES]):
                    raise InputError(f"{where}: is not a text file")
                if not line.isascii() and _NOT_UTF8.search(line):
                    line = line.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
                    if names_matter:
                        warned = _check_code_page(line, f"{where}, line {number}", warned)
                if not line.isascii() or "\x1a" in line:
                    line = _INVISIBLE.sub("", line).replace("\xa0", " ")
                yield line
        except UnicodeError:
            raise InputError(f"{where}: starts as {encoding.upper()} text but is damaged") from None


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _check_code_page(line: str, place: str, warned: bool) -> bool:
    """Refuse a line that makes no sense as Windows-1252, and say whether the guess has been announced."""
    if line.lstrip().startswith(("%", "#")):
        return warned
    if not all(_WESTERN_RUN.fullmatch(run) for run in re.findall(r"[^\x00-\x7f]+", line)):
        raise InputError(
            f"{place}: the text is neither Unicode nor Western European, and the file does not say "
            "which code page it uses. Save it as UTF-8."
        )
    word = re.search(r"\w*[^\x00-\x7f\xa0]\w*", line)
    if word and not warned:
        message = f"{place}: not UTF-8, so read as Windows-1252. If {word[0]!r} is wrong, save it as UTF-8."
        warnings.warn(message, InputWarning, stacklevel=2)
    return warned or word is not None
