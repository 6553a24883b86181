"""The entries of the built-in library, and the templates made from them."""

import tomllib
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

from torch_mccavi.nmr.data import Metabolite, Multiplet
from torch_mccavi.nmr.io.files.names import stem

PANELS = ("urine", "serum")

_NEIGHBOURS = {"d": 1, "t": 2, "q": 3, "p": 4}
_DSS_FROM_TSP = -0.015
_SERUM_FROM_TSP = -0.010
_LIMIT_WITHOUT_PANEL = 0.02


@dataclass(frozen=True)
class Signal:
    """One multiplet as the library lists it. The file's header explains the fields."""

    protons: float
    ppm: float | None = None
    serum: float | None = None
    limit: float = 0.01
    pattern: str = "m"
    j: tuple[float, ...] = ()
    lines: tuple[float, ...] = ()
    shares: tuple[float, ...] = ()

    def positions(self, standard: str | None) -> list[float]:
        """Where it lies on an axis aligned on `standard`; on each such axis, if that is not known."""
        if self.ppm is None:
            return [self.serum] if standard == "glucose" and self.serum is not None else []
        serum = self.ppm + _SERUM_FROM_TSP if self.serum is None else self.serum
        scales = {"TSP": self.ppm, "DSS": self.ppm + _DSS_FROM_TSP, "glucose": serum}
        return [scales[standard]] if standard in scales else list(scales.values())

    def multiplet(self, positions: list[float], least_limit: float) -> Multiplet:
        low, high = min(positions), max(positions)
        position = round((low + high) / 2, 5)
        max_shift = round(max(self.limit, least_limit) + (high - low) / 2, 5)
        if self.lines:
            areas = tuple(self.protons * share / sum(self.shares) for share in self.shares)
            return Multiplet(position, tuple(map(float, self.lines)), areas, max_shift, self.j)
        letters = self.pattern.replace("s", "")
        splittings = tuple((_NEIGHBOURS[letter], j) for letter, j in zip(letters, self.j, strict=True))
        return Multiplet.first_order(position, self.protons, splittings, max_shift)


@dataclass(frozen=True)
class Entry:
    name: str
    multiplets: tuple[Signal, ...]
    synonyms: tuple[str, ...] = ()
    panels: tuple[str, ...] = ()
    checked: tuple[str, ...] = ()

    def metabolite(self, name: str, *, in_panel: bool, standard: str | None = None) -> "BuiltIn":
        # The tight limits hold for buffered urine and serum. Without a panel the sample could be anything.
        least_limit = 0.0 if in_panel else _LIMIT_WITHOUT_PANEL
        placed = [(signal, signal.positions(standard)) for signal in self.multiplets]
        multiplets = tuple(
            signal.multiplet(positions, least_limit) for signal, positions in placed if positions
        )
        return BuiltIn(name, multiplets, self, in_panel)


@dataclass(frozen=True, eq=False)
class BuiltIn(Metabolite):
    """A metabolite that remembers its entry, so that it can be placed on another scale."""

    entry: Entry
    in_panel: bool


@cache
def entries() -> tuple[Entry, ...]:
    text = resources.files("torch_mccavi.nmr.library").joinpath("metabolites.toml").read_text("utf-8")
    found = []
    for name, fields in tomllib.loads(text).items():
        signals = tuple(Signal(**_frozen(each)) for each in fields.pop("multiplets"))
        found.append(Entry(name, signals, **_frozen(fields)))
    return tuple(found)


def _frozen(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()}


@cache
def _by_stem() -> dict[str, Entry]:
    return {stem(name): entry for entry in entries() for name in (entry.name, *entry.synonyms)}


def find(name: str) -> Entry | None:
    return _by_stem().get(stem(name))


def search(query: str) -> list[Entry]:
    """The entries with `query` in a name or synonym."""
    key = stem(query)
    return [each for each in entries() if any(key in stem(name) for name in (each.name, *each.synonyms))]
