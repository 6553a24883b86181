"""unknowns.csv: a stored run's recurring unexplained multiplets, with their links and candidates."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.io.files.names import unique_names
from torch_mccavi.nmr.job.output.escaping import Cell
from torch_mccavi.nmr.job.output.study import Study
from torch_mccavi.nmr.library.built_in import built_in, find
from torch_mccavi.nmr.library.placement import NOMINAL_MHZ, place
from torch_mccavi.nmr.processing.checks import BROAD_STANDARD, LITTLE_EXPLAINED
from torch_mccavi.nmr.report.parts import plain
from torch_mccavi.nmr.study.candidates import find_candidates
from torch_mccavi.nmr.study.quotients import medians, quotient, typical_profile
from torch_mccavi.nmr.study.unexplained import STEP_HZ, Unexplained, common_axis, unexplained
from torch_mccavi.nmr.study.unknowns import concordances, find_links, find_unknowns

_SCALES = {"TSP": "TSP", "DSS": "DSS", "glucose": "glucose", "compounds": "TSP"}
_MOST_IN_A_COURSE = 60
"""Spectra over which the page shows a signal rise and fall."""


@dataclass(frozen=True, eq=False)
class UnknownRow:
    """The fields are the table's columns, but that `areas` is one for each fitted spectrum."""

    unknown: str
    ppm: float
    pattern: str
    j_hz: str
    detected: float
    median_area: float
    linked: str
    candidates: str
    areas: Array


@dataclass(frozen=True, eq=False)
class Unknowns:
    rows: list[UnknownRow]
    picture: dict[str, Any] | None = None
    """What the page draws them from."""


def library_pattern(name: str, mhz: float, standard: str | None, ph: float | None) -> list[Any]:
    """For the page: each multiplet's position, added width, and lines as offset in Hz and area."""
    if (compound := find(name)) is None:
        raise InputError(f"the built-in library has no {name[:80]!r}")
    multiplets = place(compound, name, True, mhz, standard, ph, detail="lines").multiplets
    return [
        [round(each.position, 4), each.extra_width_hz, np.c_[each.offsets_hz, each.areas].round(3).tolist()]
        for each in multiplets
    ]


def unknowns_of(study: Study) -> Unknowns:
    facts, statuses, logs = study.overview.facts, list(study.fitted.values()), study.overview.logs
    samples = [row for row, each in enumerate(statuses) if not each.sample.is_blank]
    sound = [row for row in samples if set(facts[row].problems) <= {BROAD_STANDARD, LITTLE_EXPLAINED}]
    if not (searched := sound or samples):
        return Unknowns([])
    mhz, ph = medians(np.array([(facts[row].mhz, facts[row].ph) for row in searched]), 0).tolist()
    has_field = np.isfinite(mhz)  # format 1 did not store it
    mhz = mhz if has_field else NOMINAL_MHZ
    axis, profile = common_axis(mhz), typical_profile(logs[searched])
    levels = np.array([own.value if (own := quotient(each, profile)) else 1.0 for each in logs])

    def for_each(function: Callable[[Unexplained], Any], rows: Sequence[int]) -> Iterator[Any]:
        return study.map(partial(_of_unexplained, function, axis), rows=rows)

    unknowns, mean = find_unknowns(for_each, levels, searched, axis)
    if not unknowns:
        return Unknowns([])
    names = [*unique_names([f"U{each.ppm:.3f}" for each in unknowns]), *study.metabolites]
    signals = np.column_stack([*(each.areas for each in unknowns), np.exp(logs)]) / levels[:, None]
    concordance = concordances(signals[searched])
    listed = {find(name) for name in study.metabolites}
    ((aligned_on, _),) = Counter(statuses[row].aligned_on for row in searched).most_common(1)
    placing = mhz, _SCALES.get(aligned_on or ""), ph if np.isfinite(ph) else None
    candidates = find_candidates(
        unknowns,
        concordance,
        [each for each in built_in() if each not in listed],
        *placing,
    )
    siblings = [next(iter(each.values()), []) for each in candidates]
    links = [[] for _ in unknowns] if concordance is None else find_links(concordance, siblings)
    samples = [row for row in samples if not statuses[row].sample.is_qc] or samples
    usual = medians(np.array([each.areas[samples] for each in unknowns]), 1).tolist()
    rows = [
        UnknownRow(
            names[index],
            round(each.ppm, 4),
            each.pattern,
            "|".join(f"{hz:.1f}" for hz in each.couplings_hz if has_field),
            float(each.detected[samples].mean()),
            usual[index],
            "|".join(names[other] for other in links[index]),
            "|".join(candidates[index]),
            each.areas,
        )
        for index, each in enumerate(unknowns)
    ]
    shown = np.nan_to_num(signals[searched[:: -(-len(searched) // _MOST_IN_A_COURSE)]]).T
    courses = np.rint(99 * shown / shown.max(axis=1, keepdims=True).clip(1e-300)).astype(int).tolist()
    picture = {
        "rows": [
            plain({key: value for key, value in vars(row).items() if key != "areas"})
            | {"hz": STEP_HZ * len(each.shape)}
            for row, each in zip(rows, unknowns, strict=True)
        ],
        "courses": [*zip(names, courses, strict=True)],
        "axis": [axis[0], axis[1] - axis[0]],
        "mean": np.rint(1e5 * mean / mean.max()).astype(int).tolist(),
        "placing": placing,
        "patterns": [(name, library_pattern(name, *placing)) for name in sorted({*chain(*candidates)})],
    }
    return Unknowns(rows, picture)


def _of_unexplained(function: Callable[[Unexplained], Any], axis: Array, study: Study, row: int) -> Any:
    record = study.record(row)
    return function(unexplained(record.fit, record.outside, axis))


def unknowns_table(study: Study, rows: list[UnknownRow]) -> list[list[Cell]]:
    columns = [field.name for field in fields(UnknownRow)][:-1]
    header: list[Cell] = [*unique_names([*columns, *(each.name for each in study.fitted.values())])]
    return [header, *([*(getattr(row, name) for name in columns), *row.areas.tolist()] for row in rows)]
