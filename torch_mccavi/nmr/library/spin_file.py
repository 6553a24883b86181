"""Read and write spin systems as TOML: the format of the built-in library and of users' own."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import read_toml
from torch_mccavi.nmr.io.files.names import did_you_mean, fold, nearest
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.library.compounds import NUCLEI, TITRATION_ERROR, Compound, Coupling, Spin, nucleus
from torch_mccavi.nmr.library.hamiltonian import states
from torch_mccavi.schema import from_table

FORMAT = 1

_LISTS = ("synonyms", "panels", "fitted", "seen", "sources", "pka")
_MOST_COMPOUNDS = 2_000
_MOST_SPINS = 100
_MOST_STATES = 2_048
"""Eleven distinct coupled protons, which take about a second to simulate."""
_MOST_NUCLEI = 4
_RANGES = {"ppm": (-5, 20), "serum": (-5, 20), "protons": (1, 36), "limit": (0.0001, 1), "width": (0, 200)}
_LARGEST_COUPLING_HZ = 1_000
_LARGEST_PROTONATION_PPM = 5


@dataclass(frozen=True)
class _Header:
    pka: tuple[float, ...] = ()
    synonyms: tuple[str, ...] = ()
    panels: tuple[str, ...] = ()
    fitted: tuple[int, ...] = ()
    seen: tuple[str, ...] = ()
    titration_error: float = TITRATION_ERROR
    sources: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Number:
    value: float


def holds_spin_systems(path: StrPath) -> bool:
    """Whether a library is in this format, also if an editor has saved it as own.toml.txt."""
    return ".toml" in [suffix.lower() for suffix in Path(path).suffixes[-2:]]


def read_compounds(path: StrPath) -> tuple[Compound, ...]:
    return parse_compounds(read_toml(path), str(path))


def parse_compounds(document: Mapping[str, Any], where: str) -> tuple[Compound, ...]:
    tables = dict(document)
    version = next((tables.pop(key) for key in document if fold(key) == "format"), None)
    if version is None:
        raise InputError(f"{where}: a library of spin systems begins with the line `format = {FORMAT}`")
    if str(version).strip() != str(FORMAT):
        raise InputError(f"{where}: has format {version!r:.40}, and this version reads format {FORMAT}")
    if not 0 < len(tables) <= _MOST_COMPOUNDS:
        raise InputError(f"{where}: lists {len(tables):,} compounds, and must list 1 to {_MOST_COMPOUNDS:,}")
    names: dict[str, str] = {}
    for name in tables:
        if not name.strip():
            raise InputError(f"{where}: a compound has no name")
        if names.setdefault(fold(name), name) != name:
            raise InputError(f"{where}: {names[fold(name)]!r} and {name!r} are the same name")
    return tuple(_compound(name.strip(), table, f"{where}: {name}") for name, table in tables.items())


def _compound(name: str, value: Any, where: str) -> Compound:
    table = _keywords(value, where)
    listed = _table(table.pop("spins", {}), f"{where}: spins")
    forms = {
        form: _number(share, f"{where}: form {form}")
        for form, share in _table(table.pop("forms", {}), f"{where}: forms").items()
    }
    if not 0 < len(listed) <= _MOST_SPINS:
        raise InputError(
            f"{where}: has {len(listed)} spins. List 1 to {_MOST_SPINS} under [{_key(name)}.spins], "
            "as in H2 = { ppm = 3.78, j = { H3 = 7.2 } }."
        )
    header = from_table(_Header, _as_lists(table, _LISTS), where)
    if not all(0 < share <= 1 for share in forms.values()) or sum(forms.values()) > 1.001:
        raise InputError(f"{where}: the forms' fractions must be above 0 and add up to at most 1")
    if not all(-2 <= pka <= 16 for pka in header.pka):
        raise InputError(f"{where}: each pka must lie between -2 and 16")
    if not 0 <= header.titration_error <= 1:
        raise InputError(f"{where}: titration_error is a share, from 0 to 1")
    spins, couplings = [], []
    for label, entry in listed.items():
        place = f"{where}: spin {label}"
        keywords = _keywords(entry, place)
        for other, hz in _table(keywords.pop("j", {}), f"{place}: j").items():
            couplings.append(_coupling(label, other, hz, header, f"{place}: j to {other}"))
        spins.append(_spin(label, keywords, header, forms, place))
    compound = Compound(
        name, tuple(spins), _checked(couplings, spins, where), tuple(forms.items()), **vars(header)
    )
    _check_size(compound, where)
    return compound


def _spin(label: str, table: dict[str, Any], header: _Header, forms: dict[str, float], where: str) -> Spin:
    if nucleus(label):
        raise InputError(f"{where}: other nuclei are not listed as spins. Name it in a proton's j.")
    if "ppm" not in table:
        raise InputError(f"{where}: ppm is missing")
    spin = from_table(Spin, _as_lists(table, ["protonation"]) | {"name": label}, where)
    for key, (low, high) in _RANGES.items():
        if (value := getattr(spin, key)) is not None and not low <= value <= high:
            raise InputError(f"{where}: {key} must lie between {low} and {high}, not {value}")
    if spin.protonation and len(spin.protonation) != len(header.pka):
        raise InputError(f"{where}: protonation needs one value for each pka, so {len(header.pka)}")
    if any(abs(change) > _LARGEST_PROTONATION_PPM for change in spin.protonation):
        raise InputError(f"{where}: protonation is a change in ppm, of at most {_LARGEST_PROTONATION_PPM}")
    if spin.form and spin.form not in forms:
        raise InputError(f"{where}: form must be one of the compound's forms ({', '.join(forms) or 'none'})")
    return spin


def _coupling(first: str, second: str, value: Any, header: _Header, where: str) -> Coupling:
    numbers = [_number(item, where) for item in (value if isinstance(value, list) else [value])]
    if len(numbers) not in (1, 1 + len(header.pka)):
        raise InputError(f"{where}: give Hz, or a list of Hz and its change on protonation for each pka")
    if max(map(abs, numbers)) > _LARGEST_COUPLING_HZ:
        raise InputError(f"{where}: must be at most {_LARGEST_COUPLING_HZ} Hz, not {value}")
    return Coupling(first, second, numbers[0], tuple(numbers[1:]))


def _checked(couplings: list[Coupling], spins: list[Spin], where: str) -> tuple[Coupling, ...]:
    forms = {spin.name: spin.form for spin in spins}
    pairs: dict[frozenset[str], Coupling] = {}
    for each in couplings:
        place = f"{where}: spin {each.first}: j to {each.second}"
        if each.second not in forms and not nucleus(each.second):
            hint = did_you_mean(nearest(each.second, [*forms, *NUCLEI]))
            raise InputError(f"{place}: there is no such spin.{hint}")
        if each.first == each.second:
            raise InputError(f"{place}: couplings among equivalent protons do not show. Leave it out.")
        if forms.get(each.second, forms[each.first]) != forms[each.first]:
            raise InputError(f"{place}: the two belong to different forms")
        earlier = pairs.setdefault(frozenset((each.first, each.second)), each)
        if earlier.hz != each.hz:
            raise InputError(f"{place}: is {each.hz} Hz here, but {earlier.hz} Hz at {earlier.first}")
    return tuple(each for each in pairs.values() if each.hz)


def _check_size(compound: Compound, where: str) -> None:
    if len(compound.nuclei) > _MOST_NUCLEI:
        raise InputError(f"{where}: couples to more than {_MOST_NUCLEI} other nuclei")
    for system in compound.systems:
        spins = [compound.spins[index] for index in system]
        if (size := states([spin.protons for spin in spins])) > _MOST_STATES:
            raise InputError(
                f"{where}: the {len(spins)} spins coupled with {spins[0].name} have {size:,} states, and the "
                f"limit is {_MOST_STATES:,}. Give equivalent protons as one spin, or drop small couplings."
            )


def _table(value: Any, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{where}: must be a table, not {value!r:.60}")
    return value


def _keywords(value: Any, where: str) -> dict[str, Any]:
    table = _table(value, where)
    folded = {fold(key): item for key, item in table.items()}
    if len(folded) < len(table):
        raise InputError(f"{where}: a key is set twice, in different letter case")
    return folded


def _as_lists(table: dict[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    """Let `pka = 4.7` stand for `pka = [4.7]`."""
    return {
        key: [item] if key in keys and not isinstance(item, list) else item for key, item in table.items()
    }


def _number(value: Any, where: str) -> float:
    return from_table(_Number, {"value": value}, where).value


def format_compounds(compounds: Iterable[Compound]) -> str:
    """The text that `read_compounds` reads."""
    return "\n\n".join([f"format = {FORMAT}", *map(_format_compound, compounds)]) + "\n"


def _format_compound(compound: Compound) -> str:
    header = {key: getattr(compound, key) for key in _LISTS}
    lines = [
        f"{key} = {_value(item)}" for key, item in (header | {"forms": dict(compound.forms)}).items() if item
    ]
    if compound.titration_error != TITRATION_ERROR:
        lines.append(f"titration_error = {compound.titration_error}")
    lines = [f"[{_key(compound.name)}]", *lines] if lines else []
    lines.append(f"[{_key(compound.name)}.spins]")
    for spin in compound.spins:
        table = {
            field.name: getattr(spin, field.name)
            for field in fields(Spin)[1:]
            if getattr(spin, field.name) != field.default
        }
        if own := [each for each in compound.couplings if each.first == spin.name]:
            table["j"] = {
                each.second: [each.hz, *each.protonation] if each.protonation else each.hz for each in own
            }
        lines.append(f"{_key(spin.name)} = {_value(table)}")
    return "\n".join(lines)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
