"""unknowns.csv: a stored run's recurring unexplained multiplets, with their links and candidates."""

from collections import Counter
from dataclasses import dataclass, fields

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.io.files.names import unique_names
from torch_mccavi.nmr.job.output.escaping import Cell
from torch_mccavi.nmr.job.output.study import Study
from torch_mccavi.nmr.library.built_in import built_in, find
from torch_mccavi.nmr.library.placement import NOMINAL_MHZ
from torch_mccavi.nmr.processing.checks import BROAD_STANDARD, LITTLE_EXPLAINED
from torch_mccavi.nmr.study.candidates import find_candidates
from torch_mccavi.nmr.study.quotients import medians, quotient, typical_profile
from torch_mccavi.nmr.study.unexplained import Unexplained, common_axis, unexplained
from torch_mccavi.nmr.study.unknowns import concordances, find_links, find_unknowns

_SCALES = {"TSP": "TSP", "DSS": "DSS", "glucose": "glucose", "compounds": "TSP"}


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


def unknown_rows(study: Study) -> list[UnknownRow]:
    facts, statuses, logs = study.overview.facts, list(study.fitted.values()), study.overview.logs
    samples = [row for row, each in enumerate(statuses) if not each.sample.is_blank]
    sound = [row for row in samples if set(facts[row].problems) <= {BROAD_STANDARD, LITTLE_EXPLAINED}]
    if not (searched := sound or samples):
        return []
    mhz, ph = medians(np.array([(facts[row].mhz, facts[row].ph) for row in searched]), 0).tolist()
    has_field = np.isfinite(mhz)  # format 1 did not store it
    mhz = mhz if has_field else NOMINAL_MHZ
    axis, profile = common_axis(mhz), typical_profile(logs[searched])
    levels = np.array([own.value if (own := quotient(each, profile)) else 1.0 for each in logs])

    def load(row: int) -> Unexplained:
        record = study.record(row)
        return unexplained(record.fit, record.outside, axis)

    if not (unknowns := find_unknowns(load, levels, searched, axis)):
        return []
    names = [*unique_names([f"U{each.ppm:.3f}" for each in unknowns]), *study.metabolites]
    signals = np.column_stack([*(each.areas for each in unknowns), np.exp(logs)]) / levels[:, None]
    concordance = concordances(signals[searched])
    listed = {find(name) for name in study.metabolites}
    ((aligned_on, _),) = Counter(statuses[row].aligned_on for row in searched).most_common(1)
    candidates = find_candidates(
        unknowns,
        concordance,
        [each for each in built_in() if each not in listed],
        mhz,
        _SCALES.get(aligned_on or ""),
        ph if np.isfinite(ph) else None,
    )
    partners = [next(iter(each.values()), []) for each in candidates]
    links = [[] for _ in unknowns] if concordance is None else find_links(concordance, partners)
    samples = [row for row in samples if not statuses[row].sample.is_qc] or samples
    usual = medians(np.array([each.areas[samples] for each in unknowns]), 1).tolist()
    return [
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


def unknowns_table(study: Study, rows: list[UnknownRow]) -> list[list[Cell]]:
    columns = [field.name for field in fields(UnknownRow)][:-1]
    header: list[Cell] = [*unique_names([*columns, *(each.name for each in study.fitted.values())])]
    return [header, *([*(getattr(row, name) for name in columns), *row.areas.tolist()] for row in rows)]
