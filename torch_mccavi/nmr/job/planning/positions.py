"""--positions: assignments that the user has fixed by hand."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Metabolite
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.delimited import Row, read_table
from torch_mccavi.nmr.io.files.names import did_you_mean, nearest
from torch_mccavi.nmr.io.files.numbers import require_number
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.job.planning.plan import FixedPosition, Plan
from torch_mccavi.nmr.library import same_metabolite
from torch_mccavi.nmr.study.columns import check_width, find_columns
from torch_mccavi.nmr.study.matching import SpectrumFinder, some_of

_HEADINGS = {
    "spectrum": "spectrum, spectrum name, file, sample",
    "metabolite": "metabolite, compound",
    "expected": "expected ppm, expected",
    "ppm": "ppm, position, fitted ppm",
}
_EVERY_SPECTRUM = "*"
# What rounding to three decimals can do to an expected position, and how far off it may be at all.
_ROUNDING_PPM, _FURTHEST_EXPECTED_PPM = 0.0006, 0.05
# No pH moves a peak further, so beyond this the row has a slip, such as a lost decimal mark.
_FURTHEST_MOVE_PPM = 1.5


def with_positions(plan: Plan, path: StrPath) -> Plan:
    header, rows = read_table(
        path,
        lambda cells: len(find_columns(cells, _HEADINGS)) == len(_HEADINGS),
        "the columns spectrum, metabolite, expected_ppm and ppm",
    )
    limits.check_count(str(path), len(rows), limits.SPECTRA, "rows")
    columns = find_columns(header.cells, _HEADINGS, header.place)
    finder, reader = SpectrumFinder(plan.sources + plan.passed_over), _RowReader(plan, columns)
    indices = {source.name: index for index, source in enumerate(plan.sources)}
    fixed: dict[str, dict[tuple[str, int], FixedPosition]] = {}
    for row in rows:
        check_width(row, header)
        cell = row.cell(columns["spectrum"])
        if (name := cell if cell == _EVERY_SPECTRUM else finder.find(cell, row.place)) is None:
            raise InputError(
                f"{row.place}: there is no spectrum {cell[:80]!r}. They are {some_of([*indices])}."
            )
        if name == _EVERY_SPECTRUM or name in indices:
            new = reader.read(row, indices.get(name, 0))
            if fixed.setdefault(name, {}).setdefault((new.metabolite, new.multiplet), new) != new:
                raise InputError(f"{row.place}: an earlier row puts this multiplet somewhere else")
    everywhere = fixed.get(_EVERY_SPECTRUM, {})
    merged = {name: sorted((everywhere | fixed.get(name, {})).items()) for name in indices}
    return replace(
        plan, positions={name: tuple(each for _, each in own) for name, own in merged.items() if own}
    )


class _RowReader:
    def __init__(self, plan: Plan, columns: dict[str, int]) -> None:
        self._plan, self._columns = plan, columns
        self._aligned = lru_cache(maxsize=64)(self._align)

    def read(self, row: Row, index: int) -> FixedPosition:
        listed = self._plan.metabolites_for(index)
        number = _metabolite_number(row.cell(self._columns["metabolite"]), listed, row.place)
        expected, ppm = (
            require_number(row.cell(self._columns[kind]), row.place, what)
            for kind, what in (("expected", "expected_ppm"), ("ppm", "ppm"))
        )
        distances = [abs(each.position - expected) for each in listed[number].multiplets]
        if min(distances) > _ROUNDING_PPM:
            # shifts.csv has the positions that were expected at this spectrum's pH and on its standard.
            moved = self._aligned(index)[number].multiplets
            distances = [
                min(far, abs(each.position - expected)) for far, each in zip(distances, moved, strict=True)
            ]
        best, second, *_ = sorted([*distances, float("inf")])
        if best > _FURTHEST_EXPECTED_PPM or second < 2 * best:
            places = ", ".join(f"{each.position:.3f}" for each in listed[number].multiplets)
            raise InputError(
                f"{row.place}: {expected:g} ppm does not single out a multiplet of {listed[number].name}, "
                f"which has {places}. Copy expected_ppm from shifts.csv."
            )
        if abs(ppm - expected) > _FURTHEST_MOVE_PPM:
            raise InputError(
                f"{row.place}: {ppm:g} ppm is too far from {expected:g} to be the same multiplet"
            )
        if (regions := self._plan.regions) and not any(low <= ppm <= high for low, high in regions):
            raise InputError(f"{row.place}: {ppm:g} ppm is outside the regions to fit")
        return FixedPosition(listed[number].name, distances.index(best), ppm)

    def _align(self, index: int) -> tuple[Metabolite, ...]:
        try:
            return self._plan.prepare(index)[0].metabolites
        except InputError:  # reported when its turn comes
            return self._plan.metabolites_for(index)


def _metabolite_number(name: str, listed: Sequence[Metabolite], place: str) -> int:
    names = [each.name for each in listed]
    if name in names:
        return names.index(name)
    for number, known in enumerate(names):
        if same_metabolite(known, name):
            return number
    raise InputError(
        f"{place}: {name[:80]!r} is not fitted in this run.{did_you_mean(nearest(name[:80], names))}"
    )
