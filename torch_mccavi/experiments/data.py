"""The one column of numbers that the simulated examples take."""

import re
from pathlib import Path

import torch
from torch import Tensor

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.delimited import content_lines, read_table
from torch_mccavi.nmr.io.files.names import fold
from torch_mccavi.nmr.io.files.numbers import require_number, to_number

_SPREADSHEET_ERROR = re.compile(r'[ "]*(#N/A|#[A-Z]+(?:/0)?[!?])')


def read_column(path: Path, name: str, *, limit: int) -> Tensor:
    header, rows = read_table(
        path, lambda cells: name in map(fold, cells), f"a column named {name}", most_rows=limit
    )
    columns = [index for index, cell in enumerate(header.cells) if fold(cell) == name]
    if len(columns) > 1:
        raise InputError(f"{header.place}: {len(columns)} columns are named {name}")
    if len(rows) < 2:
        raise InputError(f"{path}: needs between 2 and {limit:,} values of {name}, but has {len(rows):,}")
    for row in rows:
        if len(row.cells) > len(header.cells):
            raise InputError(
                f"{row.place}: has {len(row.cells)} cells, but the header has {len(header.cells)}"
            )
    for number, line in content_lines(path):
        if error := _SPREADSHEET_ERROR.match(line):  # The table reader took it for a comment.
            raise InputError(f"{path}, line {number}: holds the spreadsheet error {error[1]}")
    cells = [row.cell(columns[0]) for row in rows]
    # One decimal mark for the whole column, or 1,234 beside 6.5 would be read as 1.234.
    marks = [mark for mark in ".," if all(to_number(cell, mark) is not None for cell in cells)]
    if not marks:
        for cell, row in zip(cells, rows, strict=True):
            require_number(cell, row.place, name)
        raise InputError(f"{path}: column {name} mixes decimal points and decimal commas")
    if len(marks) > 1 and (grouped := next((row for row in rows if "," in row.cell(columns[0])), None)):
        raise InputError(
            f"{grouped.place}: the comma may mark decimals or thousands; write {name} without one"
        )
    return torch.tensor([to_number(cell, marks[0]) for cell in cells], dtype=torch.float64)
