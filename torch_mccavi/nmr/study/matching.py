"""Find the spectrum that a row of a user's table means."""

import re
from collections.abc import Callable, Iterable, Sequence

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import SpectrumSource
from torch_mccavi.nmr.io.files.names import fold

_DEEPEST_PATH = 8


def _without_padding(text: str) -> str:
    """A spreadsheet turns 007 into 7 or 7.0."""
    match = re.fullmatch(r"0*(\d+)(?:[.,]0+)?", text)
    return match[1] if match else text


def _as_path(text: str) -> str:
    return "/".join(re.split(r"[/\\]+", fold(text).strip("/\\"))[-_DEEPEST_PATH:]).removeprefix("./")


def _path_ends(source: SpectrumSource) -> Iterable[str]:
    parts = _as_path(source.acquisition.path).split("/")
    return ("/".join(parts[start:]) for start in range(len(parts)))


# Strictest first: how a cell is reduced, and what each spectrum answers to.
_RULES: tuple[tuple[Callable[[str], str], Callable[[SpectrumSource], Iterable[str]]], ...] = (
    (str, lambda source: [source.name]),
    (lambda cell: fold(cell.removeprefix("'")), lambda source: [fold(source.name)]),
    (_without_padding, lambda source: [_without_padding(source.name)]),
    (_as_path, _path_ends),
    (_without_padding, lambda source: [str(source.acquisition.experiment or "")]),
    (fold, lambda source: [fold(source.acquisition.title)]),
)


class SpectrumFinder:
    """Knows a spectrum by its name or else by the end of its path, its experiment number or its title."""

    def __init__(self, sources: Sequence[SpectrumSource]) -> None:
        self._names: list[dict[str, list[str]]] = [{} for _ in _RULES]
        for names, (_, keys) in zip(self._names, _RULES, strict=True):
            for source in sources:
                for key in filter(None, keys(source)):
                    names.setdefault(key, []).append(source.name)

    def find(self, cell: str, place: str) -> str | None:
        """The spectrum's name, if there is one."""
        for names, (reduced, _) in zip(self._names, _RULES, strict=True):
            if found := names.get(reduced(cell)):
                if len(found) > 1:
                    raise InputError(
                        f"{place}: {cell!r} could be {some_of(found)}. Write one of these names."
                    )
                return found[0]
        return None


def some_of(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
