"""From the names that a user gives to metabolites."""

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import cast

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Metabolite
from torch_mccavi.nmr.io.batman.multiplet_table import (
    MultipletRow,
    included_rows,
    read_multiplet_rows,
    rows_named,
)
from torch_mccavi.nmr.io.files.names import did_you_mean, fold, nearest, stem
from torch_mccavi.nmr.io.files.text import InputWarning, StrPath
from torch_mccavi.nmr.io.name_list import read_name_list, title_hint
from torch_mccavi.nmr.library.built_in import PANELS, UNTESTED_PANELS, built_in, find, same_metabolite
from torch_mccavi.nmr.library.compounds import Compound
from torch_mccavi.nmr.library.identifier_table import as_identifier, names_for
from torch_mccavi.nmr.library.placement import place
from torch_mccavi.nmr.library.spin_file import holds_spin_systems, read_compounds

_LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".xlsx")
_MOST_UNKNOWN = 50
# A comma between locants, as in 1,2-propanediol or N,N-dimethylglycine, is part of the name.
_LOCANTS = re.compile(
    r"(?<![^\s,;(\[-])(?:\d{1,2}|[NOS]\d?)'?(?:,(?:\d{1,2}|[NOS]\d?)'?)+(?=-)", re.IGNORECASE
)
_OTHER_PANEL_NAMES = {
    "serum": "plasma",
    "media": "medium",
    "extract": "extracts, tissue, cells",
    "faeces": "feces, faecal, fecal, stool",
}
_METHYLHISTIDINES = (
    "The literature numbers the two methylhistidines both ways round. Ask for 'pi-Methylhistidine' "
    "(from dietary anserine) or 'tau-Methylhistidine' (from muscle protein)."
)
_LEFT_OUT = {
    "1methylhistidine": _METHYLHISTIDINES,
    "3methylhistidine": _METHYLHISTIDINES,
}


@dataclass(frozen=True)
class _OwnLibrary:
    """The user's file: rows of a multiplet table, or spin systems."""

    path: StrPath | None
    rows: list[MultipletRow]
    compounds: dict[str, Compound]

    @classmethod
    def read(cls, path: StrPath | None) -> "_OwnLibrary":
        if path is not None and holds_spin_systems(path):
            return cls(path, [], {fold(each.name): each for each in read_compounds(path)})
        return cls(path, [] if path is None else read_multiplet_rows(path), {})

    @property
    def names(self) -> list[str]:
        return self._names(self.rows)

    @property
    def in_use(self) -> list[str]:
        return self._names([row for row in self.rows if row.included])

    def _names(self, rows: list[MultipletRow]) -> list[str]:
        names = {key: each.name for key, each in self.compounds.items()}
        for row in rows:
            names.setdefault(fold(row.metabolite), row.metabolite)
        return list(names.values())

    def has(self, name: str) -> bool:
        return fold(name) in self.compounds or bool(rows_named(name, self.rows))

    def alike(self, name: str) -> list[str]:
        """The names under which the file may list this compound."""
        synonyms = {each.name: set(map(stem, each.synonyms)) for each in self.compounds.values()}
        return [
            other
            for other in self.names
            if same_metabolite(name, other) or stem(name) in synonyms.get(other, ())
        ]

    def metabolite(self, listed: str, name: str, in_panel: bool) -> Metabolite:
        if compound := self.compounds.get(fold(listed)):
            return place(compound, name, in_panel)
        return _from_rows(name, rows_named(listed, self.rows))


def select_metabolites(
    names: StrPath | Sequence[str] | None = None, *, panel: str | None = None, library: StrPath | None = None
) -> tuple[Metabolite, ...]:
    """Take compounds from the built-in library, or from your own.

    Args:
        names: A sequence, text such as "Lactate,Alanine", or a file with one name a line. An HMDB, ChEBI
            or KEGG identifier stands for its compound's name.
        panel: A built-in set, such as "urine" or "serum", to which `names` are added.
        library: A TOML file of spin systems or a multiplet table in BATMAN's format, whose entries take
            the place of built-in ones. With a panel or no names, all of that file is used.

    Returns:
        The metabolites, under the names given.

    Raises:
        InputError: If a name or the panel is unknown, a name is repeated, or a file cannot be read.

    Examples:
        >>> [each.name for each in select_metabolites("L-Lactic acid,Alanine")]
        ['L-Lactic acid', 'Alanine']
    """
    own = _OwnLibrary.read(library)
    in_panel = panel is not None
    listing = _list_file(names)
    if listing is None:
        asked = _as_names(cast(str | Sequence[str] | None, names))
    else:
        asked = read_name_list(listing, [*_built_in_names(), *own.names])
    _refuse_repeats(asked, own)
    asked = [_spelled_out(name, own) for name in asked]
    resolved = {name: _resolve(name, own, in_panel) for name in asked}
    if unknown := [name for name, metabolite in resolved.items() if metabolite is None]:
        raise InputError(
            (f"{listing}: " if listing else "")
            + _unknown_names(unknown, own)
            + (title_hint(unknown[0], asked) if listing else "")
            + " `mccavi library` lists the built-in names, and --library adds your own."
        )
    chosen = [metabolite for metabolite in resolved.values() if metabolite is not None]
    if panel is not None or not asked:
        taken = {listed for name in asked for listed in own.alike(name)}
        chosen += [own.metabolite(name, name, in_panel) for name in own.in_use if name not in taken]
    if panel is not None:
        warn_if_untested(check_panel(panel))
        # A sample has one standard, and both would claim the same peak.
        replaced = {"TSP"} if _among("DSS", chosen) else set()
        # Slopes for so many would be slow, and each fit places them anew for its spectrum.
        chosen += [
            place(entry, entry.name, in_panel, detail="lines")
            for entry in built_in()
            if check_panel(panel) in entry.panels
            and entry.name not in replaced
            and not _among(entry.name, chosen)
        ]
    if not chosen:
        if library is not None:
            raise InputError(f"{library}: has no multiplet rows in use")
        raise InputError("no metabolites were chosen. Give --panel, --metabolites or --library.")
    return tuple(chosen)


def split_names(text: str) -> list[str]:
    """Split at commas, or at semicolons if there are any."""
    if ";" in text:
        parts = text.split(";")
    else:
        guarded = _LOCANTS.sub(lambda match: match[0].replace(",", "\0"), text)
        parts = [part.replace("\0", ",") for part in re.split(r"[,\n]", guarded)]
    return [name for part in parts if (name := part.strip(' \t\r\n"'))]


def check_panel(panel: str) -> str:
    key = re.sub("[ _]", "-", fold(panel))
    key = next((name for name, others in _OTHER_PANEL_NAMES.items() if key in others.split(", ")), key)
    if key not in PANELS:
        raise InputError(f"unknown panel {panel!r}. The panels are {', '.join(PANELS)}.")
    return key


def warn_if_untested(panel: str) -> None:
    if panel in UNTESTED_PANELS:
        warnings.warn(
            f"The {panel} panel has not been tested on a real sample of that kind. Its positions are those "
            "in buffer or urine, so check the close-ups of the compounds that you rely on.",
            InputWarning,
            stacklevel=1,
        )


def advice(name: str, others: Iterable[str] = ()) -> str:
    """What to tell someone who asks for a name that the library lacks."""
    if stem(name) in _LEFT_OUT:
        return " " + _LEFT_OUT[stem(name)]
    if as_identifier(name):
        known = names_for(name)
        return f" It stands for {known[0]}." if known else " Some entries have no identifier: try the name."
    return did_you_mean(nearest(name, [*others, *_built_in_names()]))


def _unknown_names(names: list[str], own: _OwnLibrary) -> str:
    where = "the built-in library" if own.path is None else f"{own.path} or the built-in library"
    if len(names) == 1:
        return f"unknown metabolite {names[0]!r}, which is not in {where}.{advice(names[0], own.names)}"
    lines = [f"  {name!r}.{advice(name, own.names)}" for name in names[:_MOST_UNKNOWN]]
    lines += [f"  and {len(names) - _MOST_UNKNOWN:,} more."] if len(names) > _MOST_UNKNOWN else []
    return "\n".join([f"{len(names):,} unknown metabolites, which are not in {where}:", *lines, ""])


def _built_in_names() -> list[str]:
    return [name for entry in built_in() for name in (entry.name, *entry.synonyms)]


def _as_names(names: str | Sequence[str] | None) -> list[str]:
    listed = split_names(names) if isinstance(names, str) else [str(name).strip() for name in names or ()]
    if isinstance(names, str) and not listed:
        raise InputError("--metabolites: no name is given")
    return list(dict.fromkeys(listed))


def _list_file(names: StrPath | Sequence[str] | None) -> Path | None:
    if isinstance(names, PathLike):
        return Path(names)
    if not isinstance(names, str) or find(names):
        return None
    exists = os.path.isfile(names)  # noqa: PTH113 - Path.is_file raises on a long list of names
    return Path(names) if exists or names.lower().endswith(_LIST_SUFFIXES) else None


def _among(name: str, metabolites: Iterable[Metabolite]) -> bool:
    return any(same_metabolite(name, each.name) for each in metabolites)


def _refuse_repeats(names: list[str], own: _OwnLibrary) -> None:
    for index, name in enumerate(names):
        for earlier in names[:index]:
            apart = fold(name) != fold(earlier) and own.has(name) and own.has(earlier)
            if same_metabolite(name, earlier) and not apart:
                raise InputError(f"{earlier!r} and {name!r} are the same metabolite. Name it once.")


def _spelled_out(name: str, own: _OwnLibrary) -> str:
    """The name that an identifier stands for, since that is what a table of results should show."""
    if own.has(name) or not as_identifier(name):
        return name
    compound = find(name)
    return compound.name if compound else next(filter(own.alike, names_for(name)), name)


def _resolve(name: str, own: _OwnLibrary, in_panel: bool) -> Metabolite | None:
    alike = [name] if own.has(name) else own.alike(name)
    if len(alike) > 1:
        raise InputError(
            f"{own.path}: {name!r} could be {' or '.join(map(repr, alike))}. Use the exact name."
        )
    if alike:
        return own.metabolite(alike[0], name, in_panel)
    compound = find(name)
    return place(compound, name, in_panel) if compound else None


def _from_rows(name: str, rows: list[MultipletRow]) -> Metabolite:
    if not name:
        raise InputError(f"{rows[0].place}: malformed row: the metabolite's name is missing")
    multiplets = tuple(row.multiplet() for row in included_rows(rows))
    if not multiplets:
        raise InputError(f"{rows[0].place}: Include_multiplet is 0 in every row of {name}")
    return Metabolite(name, multiplets)
