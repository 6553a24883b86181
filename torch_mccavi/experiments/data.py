"""The one column of numbers that the simulated examples take."""

from pathlib import Path

import torch
from torch import Tensor

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.delimited import read_table
from torch_mccavi.nmr.io.names import fold
from torch_mccavi.nmr.io.numbers import require_number


def read_column(path: Path, name: str, *, limit: int) -> Tensor:
    header, rows = read_table(path, lambda cells: name in map(fold, cells), f"a column named {name}")
    columns = [index for index, cell in enumerate(header.cells) if fold(cell) == name]
    if len(columns) > 1:
        raise InputError(f"{header.place}: {len(columns)} columns are named {name}")
    if not 2 <= len(rows) <= limit:
        raise InputError(f"{path}: needs between 2 and {limit:,} values of {name}, but has {len(rows):,}")
    for row in rows:
        if len(row.cells) > len(header.cells):
            raise InputError(
                f"{row.place}: has {len(row.cells)} cells, but the header has {len(header.cells)}"
            )
    return torch.tensor(
        [require_number(row.cell(columns[0]), row.place, name) for row in rows], dtype=torch.float64
    )
