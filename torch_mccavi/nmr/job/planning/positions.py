"""--positions: assignments that the user has fixed by hand."""

from collections.abc import Sequence
from dataclasses import replace

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Metabolite
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.delimited import Row, read_table
from torch_mccavi.nmr.io.files.names import did_you_mean, nearest
from torch_mccavi.nmr.io.files.numbers import require_number
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.job.planning.fixing import FixedPosition, find_multiplet
from torch_mccavi.nmr.job.planning.plan import Plan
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
    finder = SpectrumFinder(plan.sources + plan.passed_over)
    indices = {source.name: index for index, source in enumerate(plan.sources)}
    fixed: dict[str, dict[str, FixedPosition]] = {}
    for row in rows:
        check_width(row, header)
        cell = row.cell(columns["spectrum"])
        if (name := cell if cell == _EVERY_SPECTRUM else finder.find(cell, row.place)) is None:
            raise InputError(
                f"{row.place}: there is no spectrum {cell[:80]!r}. They are {some_of([*indices])}."
            )
        if name == _EVERY_SPECTRUM or name in indices:
            fixed.setdefault(name, {})[row.place] = _read_row(row, columns, plan)
    for name, own in fixed.items():
        _check_multiplets(own, plan, indices.get(name, 0))
    everywhere = fixed.get(_EVERY_SPECTRUM, {})
    merged = {name: (*everywhere.values(), *fixed.get(name, {}).values()) for name in indices}
    return replace(plan, positions={name: own for name, own in merged.items() if own})


def _read_row(row: Row, columns: dict[str, int], plan: Plan) -> FixedPosition:
    listed = plan.metabolites_for(0)
    number = _metabolite_number(row.cell(columns["metabolite"]), listed, row.place)
    expected = require_number(row.cell(columns["expected"]), row.place, "expected_ppm")
    ppm = require_number(row.cell(columns["ppm"]), row.place, "ppm")
    if abs(ppm - expected) > _FURTHEST_MOVE_PPM:
        raise InputError(f"{row.place}: {ppm:g} ppm is too far from {expected:g} to be the same multiplet")
    if plan.regions and not any(low <= ppm <= high for low, high in plan.regions):
        raise InputError(f"{row.place}: {ppm:g} ppm is outside the regions to fit")
    return FixedPosition(listed[number].name, expected, ppm)


def _check_multiplets(by_place: dict[str, FixedPosition], plan: Plan, index: int) -> None:
    try:
        task, _ = plan.prepare(index)
    except InputError:
        return  # reported when the spectrum's turn comes
    taken: dict[tuple[int, int], float] = {}
    for place, fixed in by_place.items():
        try:
            multiplet = find_multiplet(fixed, plan.metabolites_for(index), task)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if taken.setdefault(multiplet, fixed.ppm) != fixed.ppm:
            raise InputError(f"{place}: an earlier row puts this multiplet somewhere else")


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
