"""From the names that a user gives to metabolites."""

import os
import re
from collections.abc import Iterable, Sequence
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
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.io.name_list import read_name_list, title_hint
from torch_mccavi.nmr.library.entries import PANELS, BuiltIn, entries, find

_LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".xlsx")
# A comma between locants, as in 1,2-propanediol or N,N-dimethylglycine, is part of the name.
_LOCANTS = re.compile(
    r"(?<![^\s,;(\[-])(?:\d{1,2}|[NOS]\d?)'?(?:,(?:\d{1,2}|[NOS]\d?)'?)+(?=-)", re.IGNORECASE
)
_METHYLHISTIDINES = (
    "The literature numbers the two methylhistidines both ways round. Ask for 'pi-Methylhistidine' "
    "(from dietary anserine) or 'tau-Methylhistidine' (from muscle protein)."
)
_LEFT_OUT = {
    "urea": "Its protons exchange with water, so its peak does not measure its concentration.",
    "1methylhistidine": _METHYLHISTIDINES,
    "3methylhistidine": _METHYLHISTIDINES,
}


def select_metabolites(
    names: StrPath | Sequence[str] | None = None, *, panel: str | None = None, library: StrPath | None = None
) -> tuple[Metabolite, ...]:
    """The metabolites of a panel, and those named, under the names given.

    `names` is a sequence, text such as "Lactate,Alanine", or a file with one name a line. `library` is a
    multiplet table in BATMAN's format, whose entries take the place of built-in ones. With a panel or no
    names, all of that table is used.
    """
    rows = read_multiplet_rows(library) if library is not None else []
    listing = _list_file(names)
    if listing is None:
        asked = _as_names(cast(str | Sequence[str] | None, names))
    else:
        asked = read_name_list(listing, [*_built_in_names(), *(row.metabolite for row in rows)])
    _refuse_repeats(asked, rows)
    chosen = []
    for name in asked:
        if (metabolite := _resolve(name, rows, library, in_panel=panel is not None)) is None:
            raise InputError(
                (f"{listing}: " if listing else "")
                + f"unknown metabolite {name!r}, which is not in "
                + ("the built-in library." if library is None else f"{library} or the built-in library.")
                + advice(name, (row.metabolite for row in rows))
                + (title_hint(name, asked) if listing else "")
                + " `mccavi library` lists the built-in names, and --library adds your own."
            )
        chosen.append(metabolite)
    if panel is not None or not asked:
        listed = {fold(row.metabolite): row.metabolite for row in reversed(rows) if row.included}
        own = [name for name in reversed(listed.values()) if not _among(name, chosen)]
        chosen += [_from_rows(name, rows_named(name, rows)) for name in own]
    if panel is not None:
        # A sample has one standard, and both would claim the same peak.
        replaced = {"TSP"} if _among("DSS", chosen) else set()
        chosen += [
            entry.metabolite(entry.name, in_panel=True)
            for entry in entries()
            if check_panel(panel) in entry.panels
            and entry.name not in replaced
            and not _among(entry.name, chosen)
        ]
    if not chosen:
        if library is not None:
            raise InputError(f"{library}: has no multiplet rows in use")
        raise InputError("no metabolites were chosen. Give --panel, --metabolites or --library.")
    return tuple(chosen)


def for_standard(metabolites: Iterable[Metabolite], standard: str | None) -> tuple[Metabolite, ...]:
    """Place built-in metabolites for an axis aligned on "TSP", "DSS" or "glucose". Others pass through.

    The three scales differ by up to 0.015 ppm. Until the standard is known, shift limits span them all.
    """
    metabolites = tuple(metabolites)
    if standard == "TSP" and _among("DSS", metabolites) and not _among("TSP", metabolites):
        standard = "DSS"  # deuterated DSS looks just like TSP
    return tuple(
        each.entry.metabolite(each.name, in_panel=each.in_panel, standard=standard)
        if isinstance(each, BuiltIn)
        else each
        for each in metabolites
    )


def same_metabolite(first: str, second: str) -> bool:
    """Whether two names are spellings or synonyms of one compound."""
    entry = find(first)
    return stem(first) == stem(second) or (entry is not None and entry is find(second))


def split_names(text: str) -> list[str]:
    """Split at commas, or at semicolons if there are any."""
    if ";" in text:
        parts = text.split(";")
    else:
        guarded = _LOCANTS.sub(lambda match: match[0].replace(",", "\0"), text)
        parts = [part.replace("\0", ",") for part in re.split(r"[,\n]", guarded)]
    return [name for part in parts if (name := part.strip(' \t\r\n"'))]


def check_panel(panel: str) -> str:
    key = {"plasma": "serum"}.get(fold(panel), fold(panel))
    if key not in PANELS:
        raise InputError(f"unknown panel {panel!r}. The panels are {' and '.join(PANELS)}.")
    return key


def advice(name: str, others: Iterable[str] = ()) -> str:
    """What to tell someone who asks for a name that the library lacks."""
    if stem(name) in _LEFT_OUT:
        return " " + _LEFT_OUT[stem(name)]
    return did_you_mean(nearest(name, [*others, *_built_in_names()]))


def _built_in_names() -> list[str]:
    return [name for entry in entries() for name in (entry.name, *entry.synonyms)]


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


def _refuse_repeats(names: list[str], rows: list[MultipletRow]) -> None:
    for index, name in enumerate(names):
        for earlier in names[:index]:
            apart = fold(name) != fold(earlier) and rows_named(name, rows) and rows_named(earlier, rows)
            if same_metabolite(name, earlier) and not apart:
                raise InputError(f"{earlier!r} and {name!r} are the same metabolite. Name it once.")


def _resolve(
    name: str, rows: list[MultipletRow], library: StrPath | None, *, in_panel: bool
) -> Metabolite | None:
    if own := rows_named(name, rows):
        return _from_rows(name, own)
    listed = {fold(row.metabolite): row.metabolite for row in rows}.values()
    alike = [other for other in listed if same_metabolite(name, other)]
    if len(alike) > 1:
        raise InputError(f"{library}: {name!r} could be {' or '.join(map(repr, alike))}. Use the exact name.")
    if alike:
        return _from_rows(name, rows_named(alike[0], rows))
    entry = find(name)
    return entry.metabolite(name, in_panel=in_panel) if entry else None


def _from_rows(name: str, rows: list[MultipletRow]) -> Metabolite:
    if not name:
        raise InputError(f"{rows[0].place}: malformed row: the metabolite's name is missing")
    multiplets = tuple(row.multiplet() for row in included_rows(rows))
    if not multiplets:
        raise InputError(f"{rows[0].place}: Include_multiplet is 0 in every row of {name}")
    return Metabolite(name, multiplets)
