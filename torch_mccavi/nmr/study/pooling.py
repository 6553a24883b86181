"""Spectra that were not recorded alike, and so cannot be compared as they are."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import Acquisition, SpectrumSource

# Gains that differ by less are the same setting, rounded differently.
_SAME_RESPONSE = 1.01
SETTINGS = ("gain", "scans", "sweep width", "pulse length", "pulse power")


def response(acquisition: Acquisition) -> float | None:
    """The factor that the receiver gain and the number of scans put on every area."""
    if acquisition.receiver_gain is None or acquisition.scans is None:
        return None
    return acquisition.receiver_gain * (1 if acquisition.averaged else acquisition.scans)


def _factors(acquisition: Acquisition) -> dict[str, float | None]:
    """Each setting's factor on an area in intensity × ppm. The pulse counts by reciprocity."""
    own = acquisition
    values = (
        own.receiver_gain,
        1 if own.averaged else own.scans,
        own.sweep_hz,
        1 / own.pulse_us if own.pulse_us else None,
        own.pulse_watts**-0.5 if own.pulse_watts else None,
    )
    return dict(zip(SETTINGS, values, strict=True))


def recorded_settings(acquisitions: Sequence[Acquisition]) -> tuple[str, ...]:
    """Those of `SETTINGS` that all of them record."""
    return tuple(name for name in SETTINGS if all(_factors(each)[name] for each in acquisitions))


def sensitivity(acquisition: Acquisition, settings: Sequence[str]) -> float | None:
    """The factor that these settings put on every area, or None if one is not recorded."""
    factors = _factors(acquisition)
    return math.prod(factors.get(name) or 0.0 for name in settings) or None


def _listed(sources: Sequence[SpectrumSource]) -> str:
    counts = Counter(each.acquisition.pulse_program or "not recorded" for each in sources)
    return ", ".join(f"{name} ({count:,})" for name, count in counts.most_common())


def with_pulse_program(sources: Sequence[SpectrumSource], wanted: str) -> list[SpectrumSource]:
    """The spectra whose pulse program is `wanted` or, if none is exactly that, holds it."""
    programs = [each.acquisition.pulse_program.casefold() for each in sources]
    name = wanted.strip().strip("<>").casefold()
    pattern = name if name in programs or "*" in name else f"*{name}*"
    matches = [each for each, own in zip(sources, programs, strict=True) if own and fnmatchcase(own, pattern)]
    if not (name and matches):
        raise InputError(f"--pulse-program: no spectrum has {wanted!r}. They have: {_listed(sources)}.")
    return matches


def pooling_notes(sources: Sequence[SpectrumSource], *, correct_gain: bool) -> Iterator[str]:
    if len({each.acquisition.pulse_program.casefold() for each in sources} - {""}) > 1:
        yield (
            f"The spectra have different pulse programs: {_listed(sources)}. They weigh signals differently, "
            "so their values cannot be compared. Choose one with --pulse-program."
        )
    responses = [value for each in sources if (value := response(each.acquisition))]
    if correct_gain and not responses:
        raise InputError("--correct-gain: the input records no receiver gain and number of scans")
    if responses and not correct_gain and (spread := max(responses) / min(responses)) > _SAME_RESPONSE:
        yield (
            f"The receiver gain (RG) and number of scans scale the areas, by up to {spread:.3g}-fold between "
            "these spectra. --correct-gain adds areas without that. It cancels in mM and on normalising."
        )
