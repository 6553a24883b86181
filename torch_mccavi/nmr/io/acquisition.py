"""What an instrument's files say of how a spectrum was recorded."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime

from torch_mccavi.errors import InputError

_LONGEST_TITLE = 500
_MOST_DECIBELS = 200
_LARGEST_EXPONENT = 500


@dataclass(frozen=True)
class Eretic:
    """The synthetic reference signal that Bruker's software adds to a processed spectrum."""

    position: float
    """In ppm."""
    millimolar: float
    """The concentration of protons that its area stands for."""


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """What is not recorded is empty or None."""

    path: str = ""
    """The experiment's folder, or the file."""
    experiment: int | None = None
    """Bruker's experiment number."""
    title: str = ""
    pulse_program: str = ""
    scans: int | None = None
    receiver_gain: float | None = None
    """A factor on the intensity, like Bruker's RG. Decibels are converted."""
    mhz: float | None = None
    eretic: Eretic | None = None
    """None for a spectrum made from a FID, which does not hold the signal."""
    averaged: bool = False
    """Whether the stored signal is the mean of the scans, and not their sum."""
    time: float | None = None
    """When it was recorded, in seconds since 1970. Some formats give the local time, taken as UTC."""
    pulse_us: float | None = None
    """The length of a 90° pulse, at the power `pulse_watts`."""
    pulse_watts: float | None = None
    sweep_hz: float | None = None
    delays: tuple[tuple[str, float], ...] = ()
    """The name and the seconds of each delay that decides how far protons relax."""


def named_delays(
    relaxation: float | None, acquisition: float | None, mixing: float | None, echo: float | None = None
) -> tuple[tuple[str, float], ...]:
    names = "relaxation delay", "acquisition time", "mixing time", "echo time"
    pairs = zip(names, (relaxation, acquisition, mixing, echo), strict=True)
    return tuple((name, seconds) for name, seconds in pairs if seconds and 0 < seconds < math.inf)


def one_line(title: str) -> str:
    lines = (" ".join(line.split()) for line in title[: 10 * _LONGEST_TITLE].splitlines())
    return "".join(filter(str.isprintable, "; ".join(filter(None, lines))))[:_LONGEST_TITLE]


def positive(value: float | None) -> float | None:
    return value if value is not None and value > 0 else None


def scan_count(value: float | None) -> int | None:
    return round(value) if value is not None and 1 <= value < 2**31 else None


def seconds_since_1970(text: str) -> float | None:
    """From a date that starts with its year, with or without the time of day."""
    try:
        moment = datetime.fromisoformat(re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", text.strip()))
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def bruker_scale(exponent: float, name: str, where: str) -> float:
    """What Bruker's stored numbers are to be multiplied by. `name` is NC or NC_proc."""
    if not abs(exponent) < _LARGEST_EXPONENT:
        raise InputError(f"{where}: {name} cannot be {exponent:g}")
    return float(2.0**exponent)


def gain_from_decibels(decibels: float | None) -> float | None:
    return 10 ** (decibels / 20) if decibels is not None and abs(decibels) < _MOST_DECIBELS else None
