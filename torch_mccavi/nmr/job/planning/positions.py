"""--positions: assignments that the user has fixed by hand."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.delimited import Row, read_table
from torch_mccavi.nmr.io.files.names import did_you_mean, fold, nearest
from torch_mccavi.nmr.io.files.numbers import require_number
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.job.planning.fixing import (
    FURTHEST_MOVE_PPM,
    FixedPosition,
    find_multiplet,
    latest,
    listed_name,
)
from torch_mccavi.nmr.job.planning.plan import Plan
from torch_mccavi.nmr.study.columns import check_width, find_columns
from torch_mccavi.nmr.study.matching import SpectrumFinder, some_of

_HEADINGS = {
    "spectrum": "spectrum, spectrum name, file, sample",
    "metabolite": "metabolite, compound",
    "expected": "expected ppm, expected",
    "ppm": "ppm, position, fitted ppm",
}
_EVERY_SPECTRUM = "*"
_UNDO = "auto"
# A position copied from a table or a plot has three decimals or more.
_ROUNDING_PPM = 0.0006


def with_positions(plan: Plan, path: StrPath) -> Plan:
    """Add the file's rows to the positions that the plan has from a stored run."""
    header, rows = read_table(
        path,
        lambda cells: len(find_columns(cells, _HEADINGS)) == len(_HEADINGS),
        "the columns spectrum, metabolite, expected_ppm and ppm",
        most_rows=limits.SPECTRA,
    )
    columns = find_columns(header.cells, _HEADINGS, header.place)
    finder = SpectrumFinder(
        plan.sources + plan.passed_over, {name: each.name for name, each in plan.samples.items()}
    )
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
    return _merged(plan, fixed, indices)


def _merged(plan: Plan, fixed: dict[str, dict[str, FixedPosition]], indices: dict[str, int]) -> Plan:
    stored = {_EVERY_SPECTRUM: plan.positions_for_all, **plan.positions}
    merged, left = dict(stored), dict(stored)
    for name in sorted(fixed, key=lambda name: name != _EVERY_SPECTRUM):
        before = stored.get(name, ())
        others = merged.values() if name == _EVERY_SPECTRUM else [merged[_EVERY_SPECTRUM]]
        known = latest([*(each for own in others for each in own), *before])
        given = _identified(fixed[name], known, plan, indices.get(name, 0))
        merged[name] = latest([*before, *given])
        left[name] = tuple(each for each in merged[name] if each not in given)
    kept = sum(each.ppm is not None for own in left.values() for each in own)
    for_all = tuple(each for each in merged.pop(_EVERY_SPECTRUM) if each.ppm is not None)
    notice = (
        f"Positions that were set by hand before, and are not in this file, stay as they are ({kept:,}). "
        f"To undo one, give its row with {_UNDO} as the ppm."
    )
    notices = (*plan.notices, *([notice] if kept else []))
    if any(each.action == "move" for each in plan.decisions):
        notices += ("Where the review has moved the same multiplet as --positions, its position counts.",)
    return replace(plan, positions=merged, positions_for_all=for_all, notices=notices)


def _read_row(row: Row, columns: dict[str, int], plan: Plan) -> FixedPosition:
    names, cell = [each.name for each in plan.metabolites_for(0)], row.cell(columns["metabolite"])
    if (name := listed_name(cell, names)) is None:
        raise InputError(
            f"{row.place}: {cell[:80]!r} is not fitted in this run.{did_you_mean(nearest(cell[:80], names))}"
        )
    expected = require_number(row.cell(columns["expected"]), row.place, "expected_ppm")
    if fold(row.cell(columns["ppm"])) == _UNDO:
        return FixedPosition(name, expected, None)
    ppm = require_number(row.cell(columns["ppm"]), row.place, "ppm")
    if abs(ppm - expected) > FURTHEST_MOVE_PPM:
        raise InputError(f"{row.place}: {ppm:g} ppm is too far from {expected:g} to be the same multiplet")
    if plan.regions and not any(low <= ppm <= high for low, high in plan.regions):
        raise InputError(f"{row.place}: {ppm:g} ppm is outside the regions to fit")
    return FixedPosition(name, expected, ppm)


def _identified(
    by_place: dict[str, FixedPosition], known: Sequence[FixedPosition], plan: Plan, index: int
) -> list[FixedPosition]:
    """The rows, checked, and with one `expected_ppm` for each multiplet: that of `known`, if it has one."""
    try:
        task, _ = replace(plan, positions={}, positions_for_all=(), decisions=()).prepare(index)
    except InputError:
        return list(by_place.values())  # reported when the spectrum's turn comes
    listed, names = plan.metabolites_for(index), [each.name for each in task.metabolites]
    earlier: dict[tuple[int, int], FixedPosition] = {}
    for each in known:
        if name := listed_name(each.metabolite, names):
            with suppress(InputError):
                earlier[find_multiplet(replace(each, metabolite=name), listed, task)] = each
    given: dict[tuple[int, int], FixedPosition] = {}
    for place, fixed in by_place.items():
        # Once a multiplet is set by hand, shifts.csv gives that position as the expected one.
        copied = (
            key
            for key, each in earlier.items()
            if names[key[0]] == fixed.metabolite
            and abs((math.inf if each.ppm is None else each.ppm) - fixed.expected_ppm) < _ROUNDING_PPM
        )
        try:
            key = next(copied, None) or find_multiplet(fixed, listed, task)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if given.setdefault(key, replace(earlier.get(key, fixed), ppm=fixed.ppm)).ppm != fixed.ppm:
            raise InputError(f"{place}: an earlier row puts this multiplet somewhere else")
    return list(given.values())
