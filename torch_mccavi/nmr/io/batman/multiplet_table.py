"""Multiplet tables in BATMAN's format."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Multiplet
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.delimited import Row, read_table
from torch_mccavi.nmr.io.files.folders import find_entry
from torch_mccavi.nmr.io.files.names import did_you_mean, fold, nearest
from torch_mccavi.nmr.io.files.numbers import require_number, to_number
from torch_mccavi.nmr.io.files.text import InputWarning, StrPath
from torch_mccavi.nmr.io.tables.spectra import open_table

DEFAULT_MAX_SHIFT = 0.03
_LINE_LIST, _RASTER = -1, -2
_REQUIRED = ("metabolite", "pos_in_ppm", "couple_code", "j_constant", "relative_intensity")
_OPTIONAL = ("overwrite_pos", "overwrite_truncation", "include_multiplet")
_CHECKED_COLUMNS = 100
_RASTER_FOLDER = "PureSpectraTemplate"


def is_unset(cell: str) -> bool:
    return cell.lower() in ("", "n", "na")


def column_key(cell: str) -> str:
    key = re.sub(r"[\s._-]+", "_", cell.lower())
    return "relative_intensity" if key == "no_of_protons" else key  # as in BATMAN's own test data


@dataclass(frozen=True, eq=False)
class MultipletRow:
    """A row as text. It is parsed only if it is used, so unused rows may be malformed."""

    place: str
    folder: Path
    fields: dict[str, str]
    surplus: int
    """How many cells it has beyond the header's."""

    @property
    def metabolite(self) -> str:
        return self.fields["metabolite"]

    @property
    def listed_position(self) -> float | None:
        """`pos_in_ppm`, which identifies the row even where `overwrite_pos` moves it."""
        return to_number(self.fields["pos_in_ppm"])

    @property
    def is_overwritten(self) -> bool:
        return not is_unset(self.fields.get("overwrite_pos", ""))

    @property
    def included(self) -> bool:
        flag = self.fields.get("include_multiplet", "1")
        value = {"true": 1, "yes": 1, "false": 0, "no": 0}.get(flag.lower(), to_number(flag))
        if value == 0 and self.surplus <= 0:
            return False
        if self.surplus > 0:
            raise InputError(
                f"{self.place}: malformed row, with more cells than the header. "
                'A list such as "1,1" needs quotes around it.'
            )
        if value != 1:
            raise InputError(
                f"{self.place}: malformed row: Include_multiplet must be 0 or 1, but is {flag[:40]!r}"
            )
        return True

    def multiplet(self, default_max_shift: float = DEFAULT_MAX_SHIFT) -> Multiplet:
        position = self._optional("overwrite_pos")
        if position is None:
            position = require_number(self.fields["pos_in_ppm"], self.place, "pos_in_ppm")
        if abs(position) > 100:
            raise InputError(f"{self.place}: {position:g} is not a 1H position in ppm")
        max_shift = self._optional("overwrite_truncation")
        if max_shift is None:
            max_shift = default_max_shift
        if not 0 <= max_shift <= 1:
            raise InputError(f"{self.place}: overwrite_truncation must be 0 to 1 ppm, but is {max_shift:g}")
        codes = self._codes()
        if codes == [_LINE_LIST]:
            return self._line_list(position, max_shift)
        protons = require_number(self.fields["relative_intensity"], self.place, "relative_intensity")
        if protons <= 0:
            raise InputError(f"{self.place}: relative_intensity must be above 0, but is {protons:g}")
        if codes == [_RASTER]:
            return self._raster(position, protons, max_shift)
        return Multiplet.first_order(position, protons, self._splittings(codes), max_shift)

    def _optional(self, column: str) -> float | None:
        cell = self.fields.get(column, "")
        return None if is_unset(cell) else require_number(cell, self.place, f"{column}, unless it is n,")

    def _codes(self) -> list[int]:
        cell = self.fields["couple_code"].replace("−", "-")
        # A spreadsheet that takes "1,1" for a number may save it as 1.1.
        parts = re.split(r"\s*[,;.]\s*", re.sub(r"\.0+$", "", cell))
        if all(re.fullmatch(r"-?\d{1,2}", part) for part in parts):
            codes = [int(part) for part in parts]
            if min(codes) >= 0 or codes in ([_LINE_LIST], [_RASTER]):
                return codes
        raise InputError(
            f"{self.place}: couple_code must be -1, -2 or counts such as 1 or 1,2, but is {cell[:40]!r}"
        )

    def _numbers(self, column: str, count: int | None = None) -> list[float]:
        """A list of numbers. Where `count` is known, it tells decimal commas from separators."""
        cell = self.fields[column].strip(", ")
        if not cell:
            return []
        parts = [part.strip() for part in cell.split(";" if ";" in cell else ",")]
        if count and len(parts) == 2 * count and "." not in cell and all(map(str.isdigit, parts[1::2])):
            parts = [f"{whole}.{decimals}" for whole, decimals in zip(parts[::2], parts[1::2], strict=True)]
        # BATMAN's own table has a few couplings such as "6.93 4".
        parts = [re.sub(r"(?<=\.\d\d) (?=\d$)", "", part) for part in parts]
        what = "J_constant" if column == "j_constant" else column
        return [require_number(part, self.place, what) for part in parts]

    def _splittings(self, codes: list[int]) -> tuple[tuple[int, float], ...]:
        if not any(codes):
            return ()
        couplings = self._numbers("j_constant", len(codes))
        if len(couplings) != len(codes):
            raise InputError(
                f"{self.place}: couple_code {self.fields['couple_code'][:40]!r} needs {len(codes)} value(s) "
                f"in J_constant, which has {len(couplings)}"
            )
        if max(map(abs, couplings)) > 1_000:
            raise InputError(
                f"{self.place}: J_constant {self.fields['j_constant'][:40]!r} is too large to be in Hz"
            )
        limits.check_count(self.place, prod(code + 1 for code in codes), limits.MULTIPLET_LINES, "lines")
        return tuple((code, abs(j)) for code, j in zip(codes, couplings, strict=True) if code and j)

    def _line_list(self, position: float, max_shift: float) -> Multiplet:
        offsets = self._numbers("j_constant")
        areas = self._numbers("relative_intensity", len(offsets))
        if len(offsets) != len(areas):
            offsets = self._numbers("j_constant", len(areas))
        if len(offsets) != len(areas) or not offsets:
            raise InputError(
                f"{self.place}: a list of lines needs one relative_intensity for each offset in J_constant, "
                f"but has {len(areas)} for {len(offsets)}"
            )
        if min(areas) < 0 or sum(areas) <= 0:
            raise InputError(f"{self.place}: relative_intensity must not be negative or all zero")
        limits.check_count(self.place, len(offsets), limits.MULTIPLET_LINES, "lines")
        lines = sorted(zip(offsets, areas, strict=True))
        return Multiplet(
            position, tuple(line[0] for line in lines), tuple(line[1] for line in lines), max_shift
        )

    def _raster(self, position: float, protons: float, max_shift: float) -> Multiplet:
        ends = self._numbers("j_constant", 2)
        if len(ends) != 2:
            raise InputError(f"{self.place}: a raster needs the two ends of a ppm range in J_constant")
        folder = find_entry(self.folder, _RASTER_FOLDER)
        path = find_entry(folder, f"{self.metabolite}.txt")
        if not path.is_file():
            raise InputError(f"{self.place}: this raster needs the pure spectrum {path}, which is missing")
        # The frequency plays no part in a raster, which is in ppm.
        pure = open_table(path, mhz=600)[0].load()
        low, high = sorted(ends)
        inside = (pure.ppm >= low) & (pure.ppm <= high)
        ppm, intensity = pure.ppm[inside], pure.intensity[inside]
        if ppm.size < 3 or np.trapezoid(intensity, ppm) <= 0:
            raise InputError(f"{self.place}: {path} has no signal from {low:g} to {high:g} ppm")
        return Multiplet(position, (), (protons,), max_shift, raster=(ppm - (low + high) / 2, intensity))


def read_multiplet_rows(path: StrPath) -> list[MultipletRow]:
    header, rows = read_table(
        path,
        lambda cells: sum(column_key(cell) in _REQUIRED for cell in cells) >= 3,
        "the columns Metabolite, pos_in_ppm, couple_code, J_constant and relative_intensity",
    )
    columns = _columns(header)
    names = {row.cell(columns["metabolite"]) for row in rows if len(row.cells) > 1}
    parsed = []
    for row in rows:
        if len(row.cells) == 1 and row.cells[0] not in names:
            continue  # a subheading or a remark
        fields = {name: row.cell(index) for name, index in columns.items()}
        surplus = len(row.cells) - len(header.cells)
        # A row that is switched off may have cells too many or too few, but one cut short is a fault.
        switched_off = row.cells[-1] == "0" and len(row.cells) > len(_REQUIRED)
        if switched_off and columns.get("include_multiplet") == len(header.cells) - 1:
            fields["include_multiplet"], surplus = "0", 0
        parsed.append(MultipletRow(row.place, Path(path).parent, fields, surplus))
    return parsed


def _columns(header: Row) -> dict[str, int]:
    keys = [column_key(cell) for cell in header.cells]
    if "metabolite" not in keys and "pos_in_ppm" in keys[1:]:
        keys[keys.index("pos_in_ppm") - 1] = "metabolite"
    for key in keys[:_CHECKED_COLUMNS]:
        # A misspelt optional column would otherwise be ignored in silence.
        for name in nearest(key, _OPTIONAL, 1, cutoff=0.88):
            if name not in keys:
                raise InputError(f"{header.place}: unknown column {key!r}.{did_you_mean([name])}")
    keys = _named_by_position(keys)
    for name in _REQUIRED:
        if name not in keys:
            raise InputError(f"{header.place}: the column {name} is missing")
    for name in _REQUIRED + _OPTIONAL:
        if keys.count(name) > 1:
            raise InputError(f"{header.place}: the column {name} stands twice")
    return {name: keys.index(name) for name in _REQUIRED + _OPTIONAL if name in keys}


def _named_by_position(keys: list[str]) -> list[str]:
    """BATMAN reads columns by position, so a table in its order may give them other names."""
    order: tuple[str, ...] = _REQUIRED + _OPTIONAL
    if len(keys) == len(order) + 1:  # older tables have a column in seventh place that is not used
        order = (*order[:6], "", *order[6:])
    if any(key in order and key and order[k : k + 1] != (key,) for k, key in enumerate(keys)):
        return keys
    # Where none of the last three is named, those columns may be the user's remarks.
    named = order if set(keys) & set(_OPTIONAL) and len(keys) == len(order) else _REQUIRED
    return [*named[: len(keys)], *keys[len(named) :]]


def rows_named(name: str, rows: Sequence[MultipletRow]) -> list[MultipletRow]:
    """The rows of one metabolite, whatever the letter case and spacing."""
    key = fold(name)
    return [row for row in rows if fold(row.metabolite) == key]


def included_rows(rows: Sequence[MultipletRow]) -> list[MultipletRow]:
    """One metabolite's rows that are switched on. A row pasted twice may halve it, so it gets a note."""
    used = [row for row in rows if row.included]
    seen = set()
    for row in used:
        if (pattern := tuple(cell for key, cell in row.fields.items() if key != "metabolite")) in seen:
            message = f"{row.place}: repeats a row of {row.metabolite}, so those protons count twice."
            warnings.warn(message, InputWarning, stacklevel=2)
        seen.add(pattern)
    return used
