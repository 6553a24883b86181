"""Find the spectrum that a row of a user's table means."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import SpectrumSource
from torch_mccavi.nmr.io.files.names import fold, unescaped

_DEEPEST_PATH = 8
_FOLDERS_ABOVE = 3
_ARCHIVE = r"\.(?:zip|7z|rar|tar|tgz|tar\.gz)"
# An archive stands for the folder that it unpacks to, which it may hold under the same name.
_PACKED = re.compile(rf"(?<![^/])([^/]+){_ARCHIVE}(?:/\1)?(?![^/])")
_INSIDE_EXPERIMENT = re.compile(r"/(?:pdata(?:/\d+(?:/\w+)?)?|fid|acqus?|procpar|acqu\.par|\w+\.1d)$")
_LONGEST_PATH = 1_000

_Parts = tuple[str, ...]


@dataclass(frozen=True)
class Match:
    names: tuple[str, ...]
    """Several only for a folder, archive or file that holds them all."""
    rank: tuple[int, int]
    """Of two rows that lead to one spectrum, the one with the lower rank is meant."""
    by_number: bool = False
    """Whether the cell's folders are not the spectrum's, and only the experiment number agrees."""


def _without_padding(text: str) -> str:
    """The number without leading or trailing zeros, since a spreadsheet turns 007 into 7 or 7.0."""
    match = re.fullmatch(r"0*(\d+)(?:[.,]0+)?", text)
    return match[1] if match else text


def _parts(path: str) -> _Parts:
    text = re.sub(r"[/\\]+", "/", fold(path[-_LONGEST_PATH:])).strip("/")
    parts = _INSIDE_EXPERIMENT.sub("", _PACKED.sub(r"\1", text)).split("/")
    return tuple(_without_padding(part) for part in parts if part not in ("", ".", ".."))


def _ends(parts: _Parts) -> list[_Parts]:
    """The path's suffixes, longest first."""
    return [parts[-length:] for length in range(min(len(parts), _DEEPEST_PATH), 0, -1)]


class SpectrumFinder:
    """Knows a spectrum by its name or else by its sample's, its path, its experiment number or its title.

    `sample_names` are by the spectrum's name.
    """

    def __init__(
        self, sources: Sequence[SpectrumSource], sample_names: Mapping[str, str] | None = None
    ) -> None:
        self._sources = sources
        samples = sample_names or {}
        self._by_name = [
            self._index(reduced, key)
            for key in (lambda source: source.name, lambda source: samples.get(source.name, ""))
            for reduced in (str, fold, _without_padding)
        ]
        self._by_record = [
            self._index(_without_padding, lambda source: str(source.acquisition.experiment or "")),
            self._index(fold, lambda source: source.acquisition.title),
        ]

    def _index(
        self, reduced: Callable[[str], str], key: Callable[[SpectrumSource], str]
    ) -> Callable[[str], list[str]]:
        names = defaultdict(list)
        for source in self._sources:
            if own := key(source):
                names[reduced(own)].append(source.name)
        return lambda cell: names.get(reduced(cell), [])

    @cached_property
    def _places(self) -> dict[_Parts, dict[_Parts, list[str]]]:
        """For each end of a path, the files and folders whose paths end so, and the spectra in each."""
        places: dict[_Parts, dict[_Parts, list[str]]] = defaultdict(dict)
        for source in self._sources:
            parts = _parts(source.acquisition.path)
            for depth in range(max(len(parts) - _FOLDERS_ABOVE, 1), len(parts) + 1):
                for end in _ends(parts[:depth]):
                    # A bare number is an experiment's, and not that of a month or a rack above it.
                    if depth == len(parts) or len(end) > 1 or not end[0].isdecimal():
                        places[end].setdefault(parts[:depth], []).append(source.name)
        return dict(places)

    @cached_property
    def _in_one_folder(self) -> bool:
        return len({_parts(source.acquisition.path)[:-1] for source in self._sources}) == 1

    def find(self, cell: str, place: str) -> str | None:
        """The spectrum's name, if there is one."""
        match = self.match(cell, place)
        return None if match is None else _only([[name] for name in match.names], cell, place)[0]

    def match(self, cell: str, place: str) -> Match | None:
        """The spectra that a cell names. Raises an InputError if it could mean either of two."""
        for named in self._by_name:
            if found := named(cell) or named(unescaped(cell)) or named(cell.removeprefix("'")):
                return Match(_only([[name] for name in found], cell, place), (0, 0))
        parts = _parts(cell)
        for end in _ends(parts):
            by_number = len(end) == 1 < len(parts) and end[0].isdecimal()
            if end in self._places and (self._in_one_folder or not by_number):
                names = _only(self._places[end].values(), cell, place)
                rank = (2, len(names)) if len(names) > 1 else (0, 0) if end == parts else (1, -len(end))
                return Match(names, rank, by_number)
        for named in self._by_record:
            if found := named(cell):
                return Match(_only([[name] for name in found], cell, place), (0, 0))
        # The file may have been converted, or be one column of a table now.
        stem = re.sub(r"\.[a-z]\w{1,4}$", "", parts[-1]) if parts else ""
        if not (stem.isdecimal() and stem == parts[-1] and len(parts) > 1) and (
            found := self._by_name[1](stem)
        ):
            return Match(_only([[name] for name in found], cell, place), (1, 0))
        return None


def _only(rivals: Iterable[list[str]], cell: str, place: str) -> tuple[str, ...]:
    first, *others = dict.fromkeys(map(tuple, rivals))
    if others:
        names = list(dict.fromkeys(name for each in (first, *others) for name in each))
        raise InputError(f"{place}: {cell[:200]!r} could be {some_of(names)}. Write one of these names.")
    return first


def some_of(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
