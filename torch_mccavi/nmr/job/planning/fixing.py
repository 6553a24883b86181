"""Put a multiplet where the user says that it is."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import FitTask, Metabolite
from torch_mccavi.nmr.library import same_metabolite
from torch_mccavi.nmr.library.placement import positions_at
from torch_mccavi.nmr.regions import default_regions, merge_regions
from torch_mccavi.nmr.results import SpectrumFit

# A fixed multiplet may still move by about a line width: the error of reading a position off a plot.
_FIXED_WITHIN_PPM = 0.003
# An expected position further than this from every multiplet names none.
_FURTHEST_EXPECTED_PPM = 0.05
# No pH moves a peak further, so a larger move is a typing error, such as a lost decimal mark.
FURTHEST_MOVE_PPM = 1.5


@dataclass(frozen=True)
class FixedPosition:
    metabolite: str
    expected_ppm: float
    """Says which multiplet. Their number depends on the field, so an index would not."""
    ppm: float | None
    """On the aligned axis. None leaves it to the fit, in spite of a position for every spectrum."""
    ph: float | None = None
    """Of the spectrum that `ppm` was read from. In others the multiplet follows its titration from there."""


def latest(positions: Iterable[FixedPosition]) -> tuple[FixedPosition, ...]:
    """The last that is given for each multiplet."""
    by_multiplet = {(each.metabolite, each.expected_ppm): each for each in positions}
    return tuple(by_multiplet[key] for key in sorted(by_multiplet))


def in_force(
    for_all: Sequence[FixedPosition], own: Sequence[FixedPosition], names: Sequence[str]
) -> tuple[FixedPosition, ...]:
    """A spectrum's positions. Those of a metabolite that has left the list wait for its return."""
    listed = (
        replace(each, metabolite=name)
        for each in (*for_all, *own)
        if (name := listed_name(each.metabolite, names))
    )
    return tuple(each for each in latest(listed) if each.ppm is not None)


def listed_name(name: str, names: Sequence[str]) -> str | None:
    return name if name in names else next((each for each in names if same_metabolite(each, name)), None)


def find_multiplet(fixed: FixedPosition, listed: Sequence[Metabolite], task: FitTask) -> tuple[int, int]:
    """The indices of the metabolite and its multiplet in the task.

    The user may have the expected position from shifts.csv, which follows this spectrum's pH and standard
    as the task does, or from the library, as `listed`.
    """
    number = [each.name for each in task.metabolites].index(fixed.metabolite)
    own, nominal = ([each.position for each in one[number].multiplets] for one in (task.metabolites, listed))
    pairs = zip(own, nominal if len(nominal) == len(own) else own, strict=True)
    distances = [min(abs(ppm - fixed.expected_ppm) for ppm in pair) for pair in pairs]
    best, second, *_ = sorted([*distances, math.inf])
    if best > _FURTHEST_EXPECTED_PPM or second < 2 * best:
        raise InputError(
            f"{fixed.expected_ppm:g} ppm does not single out a multiplet of {fixed.metabolite}, which has "
            f"{', '.join(f'{ppm:.3f}' for ppm in own)}. Copy expected_ppm from shifts.csv into --positions."
        )
    return number, distances.index(best)


def library_positions(
    fit: SpectrumFit, fitted: FitTask, placed: FitTask, listed: Sequence[Metabolite]
) -> tuple[float, ...]:
    """An `expected_ppm` that singles out each fitted multiplet, wherever the pH or the user has put it.

    `placed` is the task before any position was fixed.
    """
    numbers, found = {each.name: number for number, each in enumerate(listed)}, []
    for each in fit.multiplets:
        now, own, nominal = (
            one[numbers[each.metabolite]].multiplets
            for one in (fitted.metabolites, placed.metabolites, listed)
        )
        distances = [abs(multiplet.position - each.expected_ppm) for multiplet in now]
        found.append((nominal if len(nominal) == len(own) else own)[distances.index(min(distances))].position)
    return tuple(found)


def with_fixed(
    task: FitTask,
    positions: Sequence[FixedPosition],
    listed: Sequence[Metabolite],
    *,
    widen_regions: bool,
    ph: float | None = None,
) -> FitTask:
    """Of two positions for one multiplet, the later counts."""
    places = {find_multiplet(fixed, listed, task): fixed for fixed in positions if fixed.ppm is not None}
    metabolites, regions = list(task.metabolites), task.regions
    for (number, index), fixed in places.items():
        ppm = fixed.ppm or 0.0
        if ph is not None and fixed.ph is not None:
            there, here = positions_at(task.metabolites[number], [fixed.ph, ph])[index].tolist()
            ppm += here - there
        multiplets = list(metabolites[number].multiplets)
        multiplets[index] = replace(
            multiplets[index], position=ppm, max_shift=_FIXED_WITHIN_PPM, set_by_hand=True
        )
        metabolites[number] = replace(metabolites[number], multiplets=tuple(multiplets))
        if widen_regions:
            alone = Metabolite(metabolites[number].name, (multiplets[index],))
            regions = merge_regions([*regions, *default_regions([alone], task.spectrum)])
    return replace(task, metabolites=tuple(metabolites), regions=regions)
