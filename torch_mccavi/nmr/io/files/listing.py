"""The files of a folder or zip, seen alike. A zip is read in memory and never unpacked to disk."""

import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import cast

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.text import reading

PROCESSING_RECORD = "mccavi-processing.json"
"""Marks a folder that `mccavi process` wrote."""

# Encrypted members raise RuntimeError, and unknown compression NotImplementedError, which is one.
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, KeyError, UnicodeError)


@dataclass(frozen=True)
class InputFile:
    path: Path
    """The file, or the zip that holds it."""
    parts: tuple[str, ...]
    """The folders above it and its name. A zip counts as a folder, without its suffix."""
    member: str | None = None
    unpacked_bytes: int = 0

    @classmethod
    def on_disk(cls, path: Path) -> "InputFile":
        return cls(path, Path(os.path.abspath(path)).parts)  # noqa: PTH100 - links keep their own names

    def __str__(self) -> str:
        return str(self.path) if self.member is None else f"{self.path}/{self.member}"

    @property
    def name(self) -> str:
        """In lower case."""
        return self.parts[-1].lower()

    @property
    def stem(self) -> str:
        return Path(self.parts[-1]).stem

    @property
    def suffix(self) -> str:
        """In lower case."""
        return Path(self.name).suffix

    @contextmanager
    def open(self, max_bytes: int) -> Iterator[io.BufferedReader]:
        with reading(str(self)):
            if self.member is None:
                limits.check_bytes(str(self), self.path.stat().st_size, max_bytes)
                with self.path.open("rb") as stream:
                    yield stream
                return
            # zipfile stops at the size that a member declares, so checking that is enough.
            limits.check_bytes(str(self), self.unpacked_bytes, max_bytes, "unpacks to")
            try:
                with _archive(self.path).open(self.member) as member:
                    yield io.BufferedReader(cast(io.RawIOBase, member))
            except _ZIP_ERRORS as error:
                raise InputError(f"{self}: cannot be unpacked ({error})") from None

    def read_bytes(self, max_bytes: int = limits.SPECTRUM_BYTES) -> bytes:
        with self.open(max_bytes) as stream:
            return stream.read()


def list_folder(folder: Path) -> list[InputFile]:
    """Every file below `folder` but hidden ones and our own results. Links are followed, each folder once."""
    files: list[InputFile] = []
    visited = set()

    def raise_unreadable(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror})")

    for parent, folders, names in os.walk(folder, onerror=raise_unreadable, followlinks=True):
        here = InputFile.on_disk(Path(parent))
        is_output = ("run.json" in names and "store" in folders) or PROCESSING_RECORD in names
        holds_results = is_output and here.path != folder
        if (real := here.path.resolve()) in visited or holds_results:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not _is_hidden(name))
        files += [InputFile(here.path / name, (*here.parts, name)) for name in names if not _is_hidden(name)]
        limits.check_count(str(folder), len(files), limits.FILES, "files")
    return files


def list_zip(path: Path) -> list[InputFile]:
    try:
        with reading(path):
            members = _archive(path).infolist()
    except _ZIP_ERRORS as error:
        raise InputError(f"{path}: is not a readable zip file ({error})") from None
    limits.check_count(str(path), len(members), limits.FILES, "files")
    limits.check_bytes(str(path), sum(each.file_size for each in members), limits.ZIP_BYTES, "unpacks to")
    root = (*InputFile.on_disk(path).parts[:-1], path.stem)
    files = []
    for member in members:
        parts = [part for part in re.split(r"[/\\]", member.filename) if part not in ("", ".", "..")]
        if parts and not member.is_dir() and not any(map(_is_hidden, parts)):
            files.append(InputFile(path, (*root, *parts), member.filename, member.file_size))
    return files


def natural_order(parts: tuple[str, ...]) -> list[list[str]]:
    """A sorting key that puts sample2 before sample10."""
    return [[re.sub(r"\d+", lambda digits: digits[0].zfill(20), part.casefold()), part] for part in parts]


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$")) or name == "__MACOSX"


def _archive(path: Path) -> zipfile.ZipFile:
    status = path.stat()
    return _open_archive(path.absolute(), status.st_mtime_ns, status.st_size, os.getpid())


@lru_cache(maxsize=1)
def _open_archive(path: Path, *_identity: int) -> zipfile.ZipFile:
    # Reading the index anew for each spectrum would make a cohort's time quadratic.
    return zipfile.ZipFile(path)
