"""Write a file whole or not at all."""

import errno
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, Literal

from torch_mccavi.errors import MCCAVIError

_PARTIAL = re.compile(r"\.mccavi-[0-9a-f]{16}\.partial")


class OutputError(MCCAVIError, OSError):
    """A result cannot be written. The message names the file and the cause."""


@contextmanager
def writing(path: str | Path) -> Iterator[None]:
    """Turn the system's error into one for the user."""
    try:
        yield
    except MCCAVIError:
        raise
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full" if full else error.strerror or str(error)
        # Windows refuses to replace or remove a file that a program has open.
        if error.errno in (errno.EACCES, errno.EBUSY) and os.path.isfile(path):  # noqa: PTH113 (never raises)
            cause += ". If it is open in Excel or another program, close it and try again."
        raise OutputError(f"cannot write {path}: {cause}") from error


@contextmanager
def atomic_open(path: str | Path, mode: Literal["w", "wb"] = "w") -> Iterator[IO[Any]]:
    """Open a file that takes the place of `path` only if the block ends well.

    Text is UTF-8, with line ends as written.
    """
    partial = Path(path).with_name(f".mccavi-{secrets.token_hex(8)}.partial")
    try:
        with writing(path):
            with (
                partial.open("xb")
                if mode == "wb"
                else partial.open("x", encoding="utf-8", errors="backslashreplace", newline="") as file
            ):
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def write_bytes(path: str | Path, content: bytes) -> None:
    with atomic_open(path, "wb") as file:
        file.write(content)


def write_text(path: str | Path, text: str) -> None:
    write_bytes(path, text.encode())


def is_partial(path: Path) -> bool:
    """Whether this is an unfinished file, which only a killed process leaves behind."""
    return _PARTIAL.fullmatch(path.name) is not None
