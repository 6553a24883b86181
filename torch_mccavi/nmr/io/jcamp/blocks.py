"""The labelled records of a JCAMP-DX file, block by block."""

import re
from dataclasses import dataclass, field

from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.listing import InputFile
from torch_mccavi.nmr.io.files.numbers import require_number, to_number
from torch_mccavi.nmr.io.files.text import decode_parameters

_TABLES = ("XYDATA", "XYPOINTS", "DATATABLE", "PEAKTABLE")


@dataclass
class Block:
    """The labelled records between a TITLE and its END. Labels are upper case, without separators."""

    where: str
    records: dict[str, str] = field(default_factory=dict)
    tables: list[tuple[str, str]] = field(default_factory=list)
    """Each data table's form, such as `(X++(Y..Y))`, and its lines. A peak table comes last."""

    def text(self, label: str) -> str:
        return self.records.get(label, "").upper()

    def number(self, label: str, default: float | None = None) -> float:
        if label not in self.records and default is not None:
            return default
        return require_number(self.text(label).split("\n")[0], self.where, label)

    def optional(self, *labels: str) -> float | None:
        """The first of these records that holds a number."""
        numbers = (to_number(self.text(label).split("\n")[0].removesuffix("MHZ")) for label in labels)
        return next((number for number in numbers if number is not None), None)

    def is_from(self, makers: str) -> bool:
        """Whether the records that name the instrument match a pattern in upper case."""
        return any(re.search(makers, self.text(label)) for label in ("ORIGIN", "SPECTROMETERDATASYSTEM"))

    def column(self, label: str, symbol: str) -> str:
        """In NTUPLES, a record lists one entry for each symbol."""
        symbols = [each.strip() for each in self.text("SYMBOL").split(",")]
        entries = dict(zip(symbols, self.text(label).split(","), strict=False))
        return entries.get(symbol, "").strip()


def read_blocks(file: InputFile) -> list[Block]:
    text = re.sub(r"\$\$.*", "", decode_parameters(file.read_bytes(), str(file)))
    blocks: list[Block] = []
    unfinished: list[Block] = []
    for record in re.split(r"\n[ \t]*##", "\n" + text)[1:]:
        label, _, value = record.partition("=")
        label = re.sub(r"[\s_/-]", "", label).upper()
        if label == "TITLE":
            blocks.append(Block(str(file)))
            blocks[-1].records[label] = value.strip()
            unfinished.append(blocks[-1])
            limits.check_count(str(file), len(blocks), limits.SPECTRA, "blocks")
        elif unfinished and label == "END":
            unfinished.pop()
        elif unfinished:
            if label in _TABLES:
                form, _, lines = value.strip().partition("\n")
                tables = unfinished[-1].tables
                place = len(tables) - ("PEAKTABLE" in unfinished[-1].records)
                tables.insert(place, (form.upper().replace(" ", ""), lines))
                value = ""
            unfinished[-1].records.setdefault(label, value.strip())
    return blocks
