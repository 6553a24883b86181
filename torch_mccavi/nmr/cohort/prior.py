"""What was learned from a cohort, as a stored file and as part of a later task."""

import json
import math
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import (
    CohortKnowledge,
    FitTask,
    LearnedCompound,
    LearnedMultiplet,
    Metabolite,
    Multiplet,
)
from torch_mccavi.nmr.io.files.versioned import read_versioned
from torch_mccavi.nmr.model.setup.scanning import DECOYS
from torch_mccavi.schema import from_table

FORMAT_VERSION = 2
"""Format 1 has no decoys."""
MOST_FACTORS, MOST_UNKNOWN_PEAKS = 4, 60
SAME_FIELD = 0.01
"""Spectrometers of one nominal field differ by less than this share."""
UNKNOWN_LIMIT_HZ = 4.0
DECOY_MARK = "\tdecoy "

Key = tuple[str, int, int]
"""A metabolite's name, the multiplet's place in it, and how many it has. Unknown peaks have no name."""


@dataclass(frozen=True)
class StoredMultiplet:
    key: tuple[str, int, int]
    learned: LearnedMultiplet


@dataclass(frozen=True)
class StoredCompound:
    name: str
    learned: LearnedCompound


@dataclass(frozen=True)
class CohortPrior:
    mhz: float
    spectra: int
    """How many it was learned from."""
    multiplets: tuple[StoredMultiplet, ...]
    compounds: tuple[StoredCompound, ...]
    unknown_peaks: tuple[LearnedMultiplet, ...]
    decoys: tuple[StoredCompound, ...] | None = None
    """None in format 1, whose `compounds` no decoy has tested."""

    def __post_init__(self) -> None:
        learned = [*(each.learned for each in self.multiplets), *self.unknown_peaks]
        factors = {len(each.loadings_hz) for each in learned}
        if len(factors) > 1 or not all(0 < count <= MOST_FACTORS for count in factors):
            raise ValueError(f"every multiplet needs the same number of loadings, from 1 to {MOST_FACTORS}")
        if len(self.unknown_peaks) > MOST_UNKNOWN_PEAKS:
            raise ValueError(f"it has more than {MOST_UNKNOWN_PEAKS} unknown peaks")
        if not 0 < self.mhz < math.inf:
            raise ValueError("mhz must be positive")

    def to_json(self) -> str:
        table = {"format_version": FORMAT_VERSION, **asdict(self)}
        if self.decoys is None:
            table["format_version"], _ = 1, table.pop("decoys")
        return json.dumps(table, separators=(",", ":")) + "\n"

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "CohortPrior":
        what = "a cohort prior, as `mccavi fit --cohort` writes it"
        table = read_versioned(Path(path), what, lambda table: "unknown_peaks" in table, [1, FORMAT_VERSION])
        try:
            return from_table(cls, table, str(path))
        except TypeError as error:  # A key is missing.
            raise InputError(f"{path}: is damaged ({error})") from None


def is_same_field(first_mhz: float, second_mhz: float) -> bool:
    return abs(first_mhz / second_mhz - 1) < SAME_FIELD


def decoy_name(name: str, number: int) -> str:
    return f"{name}{DECOY_MARK}{number + 1}"


def key_of(task: FitTask, listed: tuple[int, int]) -> Key:
    """Of the multiplet at this place among the task's metabolites and then its unknown peaks."""
    index, number = listed
    if index >= len(task.metabolites):
        return "", index - len(task.metabolites), 1
    return task.metabolites[index].name, number, len(task.metabolites[index].multiplets)


def with_prior(task: FitTask, prior: CohortPrior) -> FitTask:
    """The task with all that the prior knows of its metabolites. Others are fitted as they would be alone."""
    mhz = task.spectrum.mhz
    if not is_same_field(mhz, prior.mhz):
        raise InputError(
            f"{task.spectrum.name}: was measured at {mhz:.0f} MHz, and the cohort's prior is for "
            f"{prior.mhz:.0f} MHz. Patterns differ between fields, so learn one for each."
        )
    stored = {each.key: each.learned for each in prior.multiplets}
    multiplets = {}
    for index, metabolite in enumerate(task.metabolites):
        for number, multiplet in enumerate(metabolite.multiplets):
            learned = stored.get(key_of(task, (index, number)))
            # An unusual pH, or a position fixed by hand, can put a multiplet where the cohort never had it.
            if (
                learned
                and abs(learned.position - multiplet.position)
                <= multiplet.max_shift + 2 * learned.spread_hz / mhz
            ):
                multiplets[index, number] = learned
    known = {each.name for each in prior.compounds} | {name for name, _, _ in stored}
    new = [multiplet for each in task.metabolites if each.name not in known for multiplet in each.multiplets]
    lines = [(each.position + hz / mhz, each.max_shift) for each in new for hz in each.offsets_hz]
    unknowns: list[Metabolite] = []
    for learned in prior.unknown_peaks:
        # It may be a compound that was not listed when the prior was learned.
        if all(abs(learned.position - ppm) > limit for ppm, limit in lines):
            multiplets[len(task.metabolites) + len(unknowns), 0] = learned
            singlet = Multiplet(learned.position, (0.0,), (1.0,), UNKNOWN_LIMIT_HZ / mhz)
            unknowns.append(Metabolite(f"unknown peak at {learned.position:.3f} ppm", (singlet,)))
    tested = () if prior.decoys is None else (*prior.compounds, *prior.decoys)
    by_name, compounds, decoys = {each.name: each.learned for each in tested}, {}, {}
    for index, metabolite in enumerate(task.metabolites):
        keys = [key_of(task, (index, number)) for number in range(len(metabolite.multiplets))]
        moved = any(key in stored for key in keys) and not any((index, key[1]) in multiplets for key in keys)
        if metabolite.name in by_name and not moved:
            compounds[index] = by_name[metabolite.name]
        for number in range(DECOYS):
            if decoy_name(metabolite.name, number) in by_name:
                decoys[index, number] = by_name[decoy_name(metabolite.name, number)]
    return replace(task, cohort=CohortKnowledge(multiplets, compounds, tuple(unknowns), decoys))
