"""decisions.json: what the user has decided in review, and what follows for each value."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal

from torch_mccavi.atomic import write_text
from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.text import reading
from torch_mccavi.nmr.io.files.versioned import read_versioned
from torch_mccavi.nmr.job.planning.fixing import FURTHEST_MOVE_PPM, FixedPosition, listed_name
from torch_mccavi.nmr.results import Concentration
from torch_mccavi.schema import from_table

DECISIONS = "decisions.json"
FORMAT_VERSION = 1
ACCEPTED, REJECTED, SET_BY_HAND, ADDED = "accepted", "rejected", "set by hand", "added"
MARKS = {"accept": ACCEPTED, "reject": REJECTED, "move": SET_BY_HAND, "add": ADDED}
"""What each action leaves in the column `review`."""
LONGEST_REMARK = 2_000

_KIND = "torch_mccavi review decisions"


@dataclass(frozen=True)
class Decision:
    """One entry of `decisions`, which the file lists in order of time after `kind` and `format_version`.

    A move gives the multiplet's position in the library, the new one, and the pH that it was seen at.
    """

    action: Literal["accept", "reject", "move", "add"]
    metabolite: str
    spectrum: str | None = None
    """None stands for every spectrum, those still to come too."""
    fingerprint: str | None = None
    """Of the spectrum's data, which the decision follows to a new name."""
    expected_ppm: float | None = None
    ppm: float | None = None
    ph: float | None = None
    """These three are a move's, as in `FixedPosition`."""
    interval: tuple[float, float] | None = None
    """Of an accepted area. A later fit that leaves it has not been accepted."""
    time: str = ""
    remark: str = ""
    undone: str | None = None
    """When it was taken back."""

    def __post_init__(self) -> None:
        if self.action == "move":
            if self.expected_ppm is None or self.ppm is None:
                raise ValueError("a move needs expected_ppm and ppm")
            if not abs(self.ppm - self.expected_ppm) <= FURTHEST_MOVE_PPM:
                raise ValueError(
                    f"{self.ppm:g} ppm is too far from {self.expected_ppm:g} to be the same multiplet"
                )
        if self.action == "add" and self.spectrum is not None:
            raise ValueError("a compound is added to every spectrum, so `spectrum` must be left out")
        if len(self.remark) > LONGEST_REMARK:
            raise ValueError(f"a remark holds {LONGEST_REMARK:,} characters at most")

    @cached_property
    def id(self) -> str:
        """Identifies the decision. Undoing it does not change this."""
        return hashlib.sha256(json.dumps(asdict(self) | {"undone": None}).encode()).hexdigest()[:16]


def read_decisions(path: Path, *, missing_ok: bool = False) -> tuple[Decision, ...]:
    with reading(path):
        if missing_ok and not path.exists():
            return ()
    what = "a file of decisions from `mccavi review`"
    table = read_versioned(path, what, lambda table: table.get("kind") == _KIND, [FORMAT_VERSION])
    rows = table.get("decisions")
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise InputError(f"{path}: `decisions` must be a list of objects")
    for number, row in enumerate(rows, start=1):
        if not row.keys() >= {"action", "metabolite"}:
            raise InputError(f"{path}, decision {number}: needs an action and a metabolite")
    return tuple(from_table(Decision, row, f"{path}, decision {k}") for k, row in enumerate(rows, start=1))


def write_decisions(path: Path, log: Iterable[Decision]) -> None:
    rows = [{key: value for key, value in asdict(each).items() if value not in (None, "")} for each in log]
    table = {"kind": _KIND, "format_version": FORMAT_VERSION, "decisions": rows}
    write_text(path, json.dumps(table, indent=1, ensure_ascii=False) + "\n")


def merged(stored: Sequence[Decision], given: Sequence[Decision]) -> tuple[Decision, ...]:
    """Of a decision that both have, the given file says whether it is undone."""
    return tuple({each.id: each for each in (*stored, *given)}.values())


def renamed(
    log: Iterable[Decision], fingerprints: Mapping[str, str], metabolites: Sequence[str]
) -> Iterator[tuple[Decision, Decision | None]]:
    """Each decision, and the same under the run's present names, or None if the run lacks its subject."""
    by_data = {data: name for name, data in fingerprints.items()}
    for each in log:
        name, spectrum = listed_name(each.metabolite, metabolites), each.spectrum
        if spectrum is not None and each.fingerprint not in (None, fingerprints.get(spectrum)):
            spectrum = by_data.get(each.fingerprint or "")
        if (name or each.action == "add") and (each.spectrum is None or spectrum in fingerprints):
            yield each, replace(each, metabolite=name or each.metabolite, spectrum=spectrum, undone=None)
        else:
            yield each, None


def applicable(pairs: Iterable[tuple[Decision, Decision | None]]) -> tuple[Decision, ...]:
    """Of what `renamed` gives, those in force. The others wait for their spectrum or compound to return."""
    return tuple(live for each, live in pairs if live and each.undone is None)


def additions(decisions: Iterable[Decision]) -> list[str]:
    return [each.metabolite for each in decisions if each.action == "add" and each.undone is None]


def moves_of(decisions: Iterable[Decision], spectrum: str) -> tuple[FixedPosition, ...]:
    """In order of time, since of two for one multiplet the later counts."""
    latest: dict[tuple[str, float], FixedPosition] = {}
    for each in decisions:
        if each.action == "move" and each.spectrum in (None, spectrum):
            key = each.metabolite, each.expected_ppm or 0.0
            latest.pop(key, None)
            latest[key] = FixedPosition(*key, each.ppm, each.ph)
    return tuple(latest.values())


class Judgements:
    """Which compounds and which single values are accepted or rejected."""

    def __init__(self, decisions: Iterable[Decision]) -> None:
        self.compounds: dict[str, Decision] = {}
        self._values: dict[str, dict[str, Decision]] = defaultdict(dict)
        for each in decisions:
            own = self.compounds if each.spectrum is None else self._values[each.spectrum]
            if each.action in ("accept", "reject"):
                own[each.metabolite] = each
            elif each.action == "move" and each.spectrum is not None:
                own.pop(each.metabolite, None)  # it was about the value before

    def of_values(self, spectrum: str, areas: Iterable[Concentration]) -> dict[str, str]:
        """By metabolite, leaving out what was decided of whole compounds."""
        own = self._values.get(spectrum, {})
        return {
            area.metabolite: MARKS[each.action]
            for area in (areas if own else ())
            if (each := own.get(area.metabolite))
            and not (each.interval and not each.interval[0] <= area.mean <= each.interval[1])
        }

    def with_compounds(self, of_values: Mapping[str, str]) -> dict[str, str]:
        """Accepting a compound leaves its rejected values out. Rejecting it leaves out all."""
        whole = {name: MARKS[each.action] for name, each in self.compounds.items()}
        return {**whole, **of_values, **{name: mark for name, mark in whole.items() if mark == REJECTED}}
