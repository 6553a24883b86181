"""BATMAN's `chemShiftPerSpec.csv`: where each multiplet lies in each spectrum."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.io.batman.multiplet_table import MultipletRow, column_key, is_unset
from torch_mccavi.nmr.io.files.delimited import read_table
from torch_mccavi.nmr.io.files.names import did_you_mean, fold, nearest
from torch_mccavi.nmr.io.files.numbers import require_number, to_number


def read_positions(
    path: Path, table: Sequence[MultipletRow], used: Sequence[MultipletRow], spectra: int
) -> dict[MultipletRow, Array]:
    """For each row in use that the file lists, its position in each spectrum; NaN keeps the table's.

    Rows are matched by name and `pos_in_ppm`, and in order where those repeat.
    """
    header, rows = read_table(
        path,
        lambda cells: (
            len(cells) > 2 and (column_key(cells[1]) == "pos_in_ppm" or to_number(cells[1]) is not None)
        ),
        "a name, pos_in_ppm and a column for each spectrum",
    )
    if to_number(header.cells[1]) is not None:
        rows.insert(0, header)
    if not rows:
        raise InputError(f"{path}: has no rows, although csFlag is 1")
    if len(header.cells) - 2 != spectra:
        raise InputError(
            f"{header.place}: has positions for {len(header.cells) - 2} spectra, but the data have {spectra}"
        )
    waiting: dict[tuple[str, float | None], list[MultipletRow]] = {}
    for entry in table:
        waiting.setdefault((fold(entry.metabolite), entry.listed_position), []).append(entry)
    names = {fold(entry.metabolite) for entry in used}
    known = {fold(entry.metabolite): entry.metabolite for entry in table}
    positions = {}
    for row in rows:
        name = fold(row.cell(0))
        cells = [row.cell(2 + k) for k in range(spectra)]
        if name not in known and not all(map(is_unset, cells)):
            raise InputError(
                f"{row.place}: unknown metabolite {row.cell(0)[:80]!r}, which is not in the multiplet table."
                + did_you_mean(nearest(row.cell(0), known.values()))
            )
        if name not in names:
            continue
        candidates = waiting.get((name, to_number(row.cell(1))))
        if not candidates:
            if all(map(is_unset, cells)):
                continue
            raise InputError(
                f"{row.place}: the multiplet table has no further row for {row.cell(0)} "
                f"with pos_in_ppm {row.cell(1)[:40]}"
            )
        entry = candidates.pop(0)
        if entry not in used:
            continue
        if len(row.cells) > len(header.cells):
            raise InputError(f"{row.place}: malformed row, with more cells than the header")
        positions[entry] = np.array(
            [
                np.nan if is_unset(cell) else require_number(cell, row.place, "a position, unless it is n,")
                for cell in cells
            ]
        )
    return positions
