"""calibration.json: each compound's response factor, and how the spectra that gave it were recorded."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import Acquisition
from torch_mccavi.nmr.io.files.versioned import read_versioned
from torch_mccavi.schema import from_table

FORMAT_VERSION = 1
_KIND = "torch_mccavi calibration"
_SAME = 0.02
"""Settings that differ by less than this share are the same, rounded differently."""


@dataclass(frozen=True, kw_only=True)
class Factor:
    """The names are the columns of calibration.csv."""

    metabolite: str
    factor: float
    """What is measured, for each true mM."""
    sd: float
    spectra: int
    lowest_mm: float
    highest_mm: float
    detection_limit_mm: float
    r_squared: float | None = None
    deviation: float | None = None
    """The largest share by which a spectrum misses the line. These need more spectra than the line does."""
    linear: bool | None = None
    endogenous_mm: float | None = None
    """What the spiked sample held before, or the mean of several."""

    def __post_init__(self) -> None:
        if not (0 < self.factor < math.inf and 0 <= self.sd < math.inf):
            raise ValueError(f"the factor of {self.metabolite} must be above 0, and its sd not below")


@dataclass(frozen=True, kw_only=True)
class Method:
    """What decides how far the protons relax. What is not recorded is empty."""

    pulse_program: str = ""
    mhz: float | None = None
    delays: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, acquisition: Acquisition) -> "Method":
        return cls(pulse_program=acquisition.pulse_program, mhz=acquisition.mhz, delays=acquisition.delays)

    def differences(self, other: "Method") -> Iterator[str]:
        """In words, where both record it."""
        programs = self.pulse_program, other.pulse_program
        if all(programs) and programs[0].casefold() != programs[1].casefold():
            yield f"the pulse program is {programs[1]}, not {programs[0]}"
        if self.mhz and other.mhz and not math.isclose(self.mhz, other.mhz, rel_tol=_SAME):
            yield f"the frequency is {other.mhz:.0f} MHz, not {self.mhz:.0f}"
        own = dict(self.delays)
        for name, seconds in other.delays:
            if not math.isclose(own.get(name, seconds), seconds, rel_tol=_SAME):
                yield f"the {name} is {seconds:.3g} s, not {own[name]:.3g}"


@dataclass(frozen=True, kw_only=True)
class Calibration:
    kind: str = _KIND
    format_version: int = FORMAT_VERSION
    reference: str | None = None
    """The factors apply to mM against this signal. Without one they apply to areas."""
    per_sensitivity: tuple[str, ...] = ()
    """The settings by which those areas were divided."""
    method: Method = field(default_factory=Method)
    factors: tuple[Factor, ...]

    def to_json(self) -> str:
        return json.dumps(asdict(self), indent=1) + "\n"

    def renamed(self, names: Sequence[str | None]) -> "Calibration":
        """Under the names that a run has for the compounds. One that it lacks keeps its own."""
        pairs = zip(self.factors, names, strict=True)
        return replace(
            self, factors=tuple(replace(each, metabolite=name or each.metabolite) for each, name in pairs)
        )


def read_calibration(path: Path) -> Calibration:
    path = path / "calibration.json" if path.is_dir() else path
    what = "the calibration.json that `mccavi calibrate` writes"
    table = read_versioned(path, what, lambda table: table.get("kind") == _KIND, [FORMAT_VERSION])
    try:
        calibration = from_table(Calibration, table, str(path))
    except TypeError as error:
        raise InputError(f"{path}: is damaged ({error})") from None
    if len({each.metabolite for each in calibration.factors}) < max(len(calibration.factors), 1):
        raise InputError(f"{path}: is damaged: it has no factor, or two for one compound")
    return calibration
