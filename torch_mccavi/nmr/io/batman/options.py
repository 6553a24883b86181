"""BATMAN's `batmanOptions.txt`."""

import re
from dataclasses import dataclass
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.names import did_you_mean, nearest
from torch_mccavi.nmr.io.files.numbers import require_number
from torch_mccavi.nmr.io.files.text import read_text

_HONOURED = (
    "ppmRange",
    "specNo",
    "specFreq",
    "multFile",
    "rdelta",
    "csFlag",
    "randSeed",
    "paraProc",
    "scaleFac",
)
_WIDTH_PRIOR_DEFAULTS = {"muMean": 0.0, "muVar": 0.1, "nuMVar": 0.0025}
_SAMPLER_TUNING = (
    *("hiresFlag", "nItBurnin", "nItPostBurnin", "thinning", "nItRerun", "startTemp"),
    *("a", "b", "muVar_prop", "nuMVarProp", "tauMean", "tauPrec", "steep"),
)
_KNOWN = (*_HONOURED, "negThresh", "downSamp", "cfeFlag", *_WIDTH_PRIOR_DEFAULTS, *_SAMPLER_TUNING)


@dataclass(frozen=True)
class BatmanOptions:
    path: Path
    values: dict[str, tuple[int, str]]
    """Each option's line number and text."""

    def place(self, key: str) -> str:
        return f"{self.path}, line {self.values[key][0]}" if key in self.values else str(self.path)

    def text(self, key: str) -> str:
        if key not in self.values:
            raise InputError(f"{self.path}: the option {key} is missing")
        return self.values[key][1]

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self.values and default is not None:
            return default
        text = self.text(key)
        if key == "scaleFac" and re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text):
            raise InputError(
                f"{self.place(key)}: the comma in scaleFac {text} is ambiguous; write it without"
            )
        return require_number(text, self.place(key), key)

    def integer(self, key: str, default: int, low: int, high: int) -> int:
        value = self.number(key, default)
        if value != int(value) or not low <= value <= high:
            raise InputError(
                f"{self.place(key)}: {key} must be a whole number from {low} to {high}, not {value:g}"
            )
        return int(value)

    def notices(self) -> list[str]:
        """What is set here, would change BATMAN's answer, and is not applied."""
        notices = [
            f"{self.place(key)}: the unknown option {key} is ignored.{did_you_mean(nearest(key, _KNOWN, 1))}"
            for key in self.values
            if key not in _KNOWN
        ]
        if self.number("downSamp", 1) > 1:
            notices.append(f"downSamp {self.text('downSamp')} is not applied: every point is fitted.")
        changed = [
            key for key, default in _WIDTH_PRIOR_DEFAULTS.items() if self.number(key, default) != default
        ]
        if changed:
            notices.append(
                f"The prior on line width ({', '.join(changed)}) is not applied: "
                "widths are learned from each spectrum."
            )
        return notices


def read_options(path: Path) -> BatmanOptions:
    spelling = {key.lower(): key for key in _KNOWN}
    values: dict[str, tuple[int, str]] = {}
    for number, line in enumerate(read_text(path, names_matter=False).split("\n"), 1):
        line = line.strip(' \t",;')
        word = re.match(r"\w+", line)
        if not word:
            continue
        key = spelling.get(word[0].lower(), word[0])
        if ":" not in line or not re.match(r"\w+\s*[-–—:]", line):
            if key in _KNOWN and len(key) > 1:
                raise InputError(f"{path}, line {number}: write this option as '{key} - description: value'")
            continue  # a title or a remark
        # The description may hold colons, and so may a range such as 1:5.
        value = re.split(r"(?<!\d):|:(?!\d)|^[^:]*:(?=[^:]*$)", line)[-1].split("%")[0].strip(' \t",;')
        if key in values and values[key][1] != value:
            raise InputError(f"{path}, line {number}: {key} was already set on line {values[key][0]}")
        values[key] = number, value
    return BatmanOptions(path, values)
