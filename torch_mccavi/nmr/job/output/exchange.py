"""The tables that other services read: MetaboAnalyst's, and MetaboLights' metabolite assignment file."""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np

from torch_mccavi.nmr.job.output.escaping import Cell
from torch_mccavi.nmr.job.output.records import Record
from torch_mccavi.nmr.job.output.study import Study
from torch_mccavi.nmr.library.identifiers import identifiers_of
from torch_mccavi.nmr.library.placement import NOMINAL_MHZ
from torch_mccavi.nmr.study import metaboanalyst
from torch_mccavi.nmr.study.unexplained import STEP_HZ, pattern_of
from torch_mccavi.nmr.study.unknowns import find_lines

MAF_COLUMNS = (
    *("database_identifier", "chemical_formula", "smiles", "inchi", "metabolite_identification"),
    *("chemical_shift", "multiplicity", "taxid", "species", "database", "database_version", "reliability"),
    *("uri", "search_engine", "search_engine_score", "smallmolecule_abundance_sub"),
    *("smallmolecule_abundance_stdev_sub", "smallmolecule_abundance_std_error_sub"),
)
"""Of MetaboLights' template for NMR, version 2.0."""
_LEAST_LINE = 0.1
"""As a share of a multiplet's tallest."""


def metaboanalyst_names(study: Study) -> tuple[list[str], list[str]]:
    """What its table calls each fitted spectrum, and each metabolite."""
    samples = [each.sample.name or each.name for each in study.fitted.values()]
    return (
        metaboanalyst.plain_names(samples, "sample"),
        metaboanalyst.plain_names(study.metabolites, "compound", punctuation=True),
    )


def _measured(study: Study, rows: list[int]) -> list[int]:
    values = study.overview.values[rows]
    return [index for index in study.varying if index in study.kept and np.isfinite(values[:, index]).any()]


def metaboanalyst_rows(study: Study) -> Iterator[Iterable[Cell]]:
    samples, compounds = metaboanalyst_names(study)
    labels = metaboanalyst.group_labels([each.sample for each in study.fitted.values()])
    omitted = metaboanalyst.left_out(labels)
    rows = [row for row, label in enumerate(labels) if label not in omitted]
    columns = _measured(study, rows)
    yield ["Sample", "Group", *(compounds[index] for index in columns)]
    for row in rows:
        yield [samples[row], labels[row], *study.overview.values[row, columns].tolist()]


def maf_rows(study: Study) -> Iterator[Iterable[Cell]]:
    """A row for each compound that was measured, and after the template's columns one for each spectrum."""
    names = [each.sample.name or each.name for each in study.fitted.values()]
    if len(set(names)) < len(names):
        names = [each.name for each in study.fitted.values()]
    yield [*MAF_COLUMNS, *names]
    overview, measured = study.overview, _measured(study, list(range(len(names))))
    clearest = np.nan_to_num(overview.relative_sd, nan=np.inf).argmin(axis=0).tolist()
    rows = sorted({clearest[index] for index in measured})
    shown = ([study.metabolites[index] for index in measured if clearest[index] == row] for row in rows)
    multiplets = dict(chain.from_iterable(study.map(_described, list(shown), rows=rows)))
    for index in measured:
        name, verdict = study.metabolites[index], study.verdicts[index]
        known, (shifts, patterns) = identifiers_of(name), multiplets[name]
        cells: dict[str, Cell] = {
            "database_identifier": known.chebi_id or known.hmdb_id,
            "metabolite_identification": name,
            "chemical_shift": shifts,
            "multiplicity": patterns,
            "database": "ChEBI" if known.chebi_id else "HMDB" if known.hmdb_id else "",
            "reliability": "|".join(filter(None, [verdict.verdict, study.compound_review(name)])),
            "search_engine": f"torch_mccavi {study.manifest.versions.get('torch_mccavi', '')}",
            "search_engine_score": verdict.q_value,
        }
        yield [*(cells.get(column, "") for column in MAF_COLUMNS), *overview.values[:, index].tolist()]


def _described(study: Study, row: int, names: list[str]) -> list[tuple[str, tuple[str, str]]]:
    record = study.record(row)
    return [(name, _multiplets(record, name)) for name in names]


def _multiplets(record: Record, name: str) -> tuple[str, str]:
    """The positions of a compound's fitted multiplets, and their patterns as they are resolved."""
    fit, shifts, patterns = record.fit, [], []
    for each in sorted(fit.multiplets, key=lambda each: each.fitted_ppm):
        if each.metabolite == name and len(each.curve):
            hz = fit.ppm[each.first_point :][: len(each.curve)] * (record.mhz or NOMINAL_MHZ)
            curve = np.interp(np.arange(hz[0], hz[-1] + STEP_HZ, STEP_HZ), hz, each.curve)
            tops, *_ = find_lines(curve, _LEAST_LINE * curve.max())
            shifts.append(f"{each.fitted_ppm:z.3f}")
            patterns.append(pattern_of(STEP_HZ * tops.astype(float), curve[tops])[0] if len(tops) else "m")
    return "|".join(shifts), "|".join(patterns)
