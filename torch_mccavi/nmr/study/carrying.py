"""Carry an external reference to the experiments that lack it, such as the CPMG beside a NOESY."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import PurePath

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import InputWarning, SpectrumSource
from torch_mccavi.nmr.study.eretic import USUAL_PPM, measure_eretic
from torch_mccavi.nmr.study.matching import some_of
from torch_mccavi.nmr.study.pooling import SETTINGS, recorded_settings, sensitivity

_SAME_TUBE_SD, _OTHER_TUBE_SD = 0.02, 0.04
"""Allowances for a receiver that is not quite linear, and for another tube's filling and tuning."""
_SAME_MHZ = 0.02
"""Two magnets of one nominal field differ by more."""


@dataclass(frozen=True, slots=True)
class Carried:
    """The reference's area at this experiment's sensitivity, and the experiment it was measured in."""

    area: float
    sd: float
    origin: str


def carry_eretic(
    sources: Sequence[SpectrumSource], others: Sequence[SpectrumSource], ppm: float | None
) -> tuple[dict[str, tuple[SpectrumSource, Carried]], list[str]]:
    """For each source that lacks the signal, the spectrum to take it from, which may be among `others`."""

    @cache
    def area(index: int) -> float | None:
        own = everything[index].acquisition.eretic
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                spectrum = everything[index].load()
        except InputError:
            return None
        found = measure_eretic(spectrum, (ppm,) if ppm is not None else (own.position,) if own else USUAL_PPM)
        return found.mean if found and not found.flags else None

    everything, kinds = [*sources, *others], defaultdict(list)
    for index, each in enumerate(everything):
        kinds[each.acquisition.pulse_program.casefold(), each.is_fid, each.acquisition.eretic is None].append(
            index
        )
    if len(kinds) < 2:
        return {}, []
    having = [own for own in kinds.values() if any(map(area, own[:3]))]
    donors = [index for own in having for index in own]
    tubes = defaultdict(list)
    for index in donors:
        tubes[_tube(everything[index])].append(index)
    carried, notes = {}, defaultdict(list)
    for index in sorted({*range(len(sources))} - {*donors}):
        own = everything[index].acquisition
        beside = tubes.get(_tube(everything[index]), [])
        for donor in sorted(
            beside or donors, key=lambda k: abs((everything[k].acquisition.time or 0) - (own.time or 0))
        ):
            theirs = everything[donor].acquisition
            settings = recorded_settings([own, theirs])
            scales = sensitivity(own, settings), sensitivity(theirs, settings)
            is_alike = {*SETTINGS[:3]} <= {*settings} and abs((own.mhz or 0) - (theirs.mhz or 0)) < _SAME_MHZ
            if is_alike and scales[0] and scales[1] and (measured := area(donor)):
                value, spread = measured * scales[0] / scales[1], _SAME_TUBE_SD if beside else _OTHER_TUBE_SD
                carried[sources[index].name] = everything[donor], Carried(value, value * spread, theirs.path)
                where = "the same tube's other experiment" if beside else "the experiment nearest in time"
                notes[where, ", ".join(settings)].append(sources[index].name)
                break
    return carried, [
        f"ERETIC is carried to {some_of(names)} from {where}, allowing for {settings}. That takes both "
        "pulses to be 90°, and does not allow for what a CPMG's echoes lose."
        for (where, settings), names in notes.items()
    ]


def _tube(source: SpectrumSource) -> PurePath:
    path = PurePath(source.acquisition.path)
    return path if source.acquisition.experiment is None else path.parent
