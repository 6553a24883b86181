"""The table of what was put into each tube."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import SpectrumSource
from torch_mccavi.nmr.io.files.delimited import Row, read_table
from torch_mccavi.nmr.io.files.names import fold, unescaped
from torch_mccavi.nmr.io.files.numbers import to_number
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.study.columns import check_width, find_columns, is_empty
from torch_mccavi.nmr.study.matching import SpectrumFinder, some_of

_HEADINGS = {
    "spectrum": "spectrum, spectrum name, file, file name, folder, sample, standard, tube",
    "metabolite": "metabolite, compound, analyte",
    "amount": "mM, amount, amount mM, concentration, concentration mM, conc, value, added, added mM, spike",
    "matrix": "matrix, spiked into, base",
}
_IN_MILLIMOLAR = {"": 1e3, "m": 1.0, "u": 1e-3, "μ": 1e-3, "n": 1e-6}
_UNIT = re.compile(r"([muμn]?)(?:m|mol/l)")
_BRACKETED = re.compile(r"\s+[(\[]([^()\[\]]*)[)\]]$")


@dataclass(frozen=True)
class Amount:
    spectrum: str
    metabolite: str
    millimolar: float
    matrix: str
    """The sample that was spiked, which holds some already. Empty for a standard."""
    place: str


def read_amounts(path: StrPath, sources: Sequence[SpectrumSource], *, spiked: bool) -> list[Amount]:
    """A row for each spectrum with a column for each compound, or a row for each amount."""
    header, rows = read_table(
        path,
        lambda cells: len(cells) > 1 and "spectrum" in find_columns(cells, _HEADINGS),
        "a column spectrum, and either one for each compound or the columns metabolite and mM",
    )
    columns, finder = find_columns(header.cells, _HEADINGS, header.place), SpectrumFinder(sources)
    if ("metabolite" in columns) != ("amount" in columns):
        raise InputError(f"{header.place}: the columns metabolite and mM go together, and one is missing")
    spiked |= fold(header.cell(columns.get("amount"))).startswith(("added", "spike"))
    remarks = [
        k for k in range(len(header.cells)) if not any(re.match(r"[-+.,]?\d", r.cell(k)) for r in rows)
    ]
    compounds = sorted({*range(len(header.cells))} - {*columns.values(), *remarks})
    amounts = []
    for row in rows:
        check_width(row, header)
        if (spectrum := finder.find(row.cell(columns["spectrum"]), row.place)) is None:
            known = some_of([each.name for each in sources])
            raise InputError(
                f"{row.place}: no spectrum is {row.cell(columns['spectrum'])[:80]!r}. There are {known}."
            )
        matrix = row.cell(columns.get("matrix"))
        matrix = ("the sample" if spiked else "") if is_empty(matrix) else fold(matrix)
        for name, cell, heading in _cells(header, row, columns, compounds):
            if not name:
                raise InputError(f"{row.place}: the amount {cell[:40]!r} is of no named compound")
            amounts.append(Amount(spectrum, name, _millimolar(cell, heading, row.place), matrix, row.place))
    if not any(each.millimolar for each in amounts):
        raise InputError(f"{path}: gives no amount above 0")
    return amounts


def _cells(
    header: Row, row: Row, columns: dict[str, int], compounds: list[int]
) -> Iterator[tuple[str, str, str]]:
    """The compound, the cell and the heading of each amount in the row."""
    is_long = "amount" in columns
    for index in [columns["amount"]] if is_long else compounds:
        heading = unescaped(header.cell(index))
        # pandas and R write row numbers first, under no heading.
        if not is_empty(row.cell(index)) and (heading or index):
            name = row.cell(columns["metabolite"]) if is_long else _BRACKETED.sub("", heading)
            yield unescaped(name), row.cell(index), heading


def _millimolar(cell: str, heading: str, place: str) -> float:
    """A unit may follow the number, or stand in brackets in the heading."""
    number, unit = re.split(r"(?<=\d)\s*(?=[^\d\s.,e+-])|$", fold(cell), maxsplit=1)
    bracketed = re.search(r"[(\[]([^()\[\]]*)[)\]]$", fold(heading))
    unit = unit or (bracketed[1].strip() if bracketed else "mm")
    if not (match := _UNIT.fullmatch(unit)):
        raise InputError(f"{place}: amounts are in M, mM, uM or nM, not {unit[:40]!r}")
    if (value := to_number(number)) is None or value < 0:
        raise InputError(f"{place}: an amount must be a number of 0 or more, not {cell[:40]!r}")
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", number):
        raise InputError(f"{place}: the comma in {cell!r} could mark decimals or thousands")
    return value * _IN_MILLIMOLAR[match[1]]
