"""From the sheet's cells to samples."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import SpectrumSource
from torch_mccavi.nmr.io.acquisition import seconds_since_1970
from torch_mccavi.nmr.io.files.names import fold, unescaped
from torch_mccavi.nmr.io.files.numbers import to_number
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.study.columns import is_empty
from torch_mccavi.nmr.study.dilution import read_dilutions
from torch_mccavi.nmr.study.matching import some_of
from torch_mccavi.nmr.study.sheet.replicates import replicate_labels
from torch_mccavi.nmr.study.sheet.rows import Sheet, find_rows
from torch_mccavi.nmr.study.sheet.sample import NO, QC, YES, Sample, means_blank, means_qc

_NO_LABEL = {"n/a", "#n/a", "nan", "#ref!", "#name?", "#value!"}
"""Of the marks for an empty cell, these alone are never a group, as -, NA and null can be."""
_PH_RANGE = (0, 14)


def read_sheet(
    path: StrPath, sources: Sequence[SpectrumSource], passed_over: Sequence[SpectrumSource] = ()
) -> tuple[dict[str, Sample], list[str]]:
    """The sample of each of `sources` that has a row, by the spectrum's name, and notes for the user.

    Rows for the spectra that are `passed_over` are no fault.
    """
    sheet = find_rows(path, [*sources, *passed_over])
    programs = {source.name: source.acquisition.pulse_program for source in sources}
    sheet = replace(sheet, rows={name: row for name, row in sheet.rows.items() if name in programs})
    notes = list(sheet.notes)
    diluted = _filled(sheet, "dilution")
    shares, dilution_notes = read_dilutions([(sheet.rows[name].place, diluted[name]) for name in diluted])
    dilutions = dict(zip(diluted, shares, strict=True))
    orders, phs = _run_orders(sheet, notes), _phs(sheet, notes)
    # A column that holds more than the numbers that are used of it is kept as well.
    unread = [
        kind
        for kind, read in (("run_order", orders), ("ph", phs))
        if any(name not in read or seconds_since_1970(cell) for name, cell in _filled(sheet, kind).items())
    ]
    others = sheet.others | {sheet.columns[kind]: sheet.header.cell(sheet.columns[kind]) for kind in unread}
    samples, by_name = [], []
    for name, row in sheet.rows.items():
        cells = defaultdict(str, {kind: unescaped(row.cell(index)) for kind, index in sheet.columns.items()})
        sample = _described(cells, row.place)
        if not (sample.group or any(cells[kind] for kind in ("type", "qc", "blank"))):
            sample = _by_name(sample, sample.name or name)
            by_name += [name] if sample.is_qc or sample.is_blank else []
        other = tuple((heading, unescaped(row.cell(index))) for index, heading in others.items())
        samples.append(
            replace(
                sample,
                dilution=dilutions.get(name),
                run_order=orders.get(name),
                ph=phs.get(name),
                other=other,
            )
        )
    marks = _filled(sheet, "replicate")
    labels, replicate_notes = replicate_labels(
        samples,
        [marks.get(name, "") for name in sheet.rows],
        [programs[name] for name in sheet.rows],
        sheet.header.place,
    )
    found = {
        name: replace(sample, replicate_of=label)
        for name, sample, label in zip(sheet.rows, samples, labels, strict=True)
    }
    notes += [*dilution_notes, *replicate_notes, *_label_notes(found, marks.values()), *_name_notes(by_name)]
    return found, notes


def completed(
    listed: Mapping[str, Sample], sources: Sequence[SpectrumSource]
) -> tuple[dict[str, Sample], list[str]]:
    """A sample for every spectrum, with what its name and its files can add to the sheet."""
    samples = {each.name: listed.get(each.name) or _by_name(Sample(), each.name) for each in sources}
    by_name = [name for name, each in samples.items() if name not in listed and (each.is_qc or each.is_blank)]
    samples |= {name: replace(samples[name], replicate_of=QC) for name in by_name if samples[name].is_qc}
    notes = list(_name_notes(by_name))
    unordered = [name for name, sample in samples.items() if sample.run_order is None]
    if len(unordered) == len(samples):
        times = {each.name: each.acquisition.time for each in sources if each.acquisition.time is not None}
        samples |= {name: replace(samples[name], run_order=rank) for name, rank in _ranks(times).items()}
    elif unordered:
        notes.append(f"The sample sheet gives no run order for {some_of(unordered)}.")
    return samples, notes


def _filled(sheet: Sheet, kind: str) -> dict[str, str]:
    """A column's cells that say something, by the spectrum's name."""
    cells = {name: row.cell(sheet.columns.get(kind)) for name, row in sheet.rows.items()}
    return {name: cell for name, cell in cells.items() if not is_empty(cell)}


def _described(cells: Mapping[str, str], place: str) -> Sample:
    group, kind = cells["group"], cells["type"]
    # One column, headed either way, may mark both.
    marked = [cells["qc"], cells["blank"], kind, group]
    is_blank = any(map(means_blank, marked)) or _is_yes(cells, "blank", place)
    is_qc = any(map(means_qc, marked)) or means_qc(kind, is_type=True) or _is_yes(cells, "qc", place)
    if fold(group) in _NO_LABEL or ((is_qc or is_blank) and is_empty(group)):
        group = ""
    name, label = ("" if is_empty(cells[each]) else cells[each] for each in ("sample", "replicate_of"))
    return Sample(name, " ".join(group.split()), is_qc and not is_blank, label, is_blank=is_blank)


def _is_yes(cells: Mapping[str, str], kind: str, place: str) -> bool:
    cell = cells[kind]
    if is_empty(cell) or means_qc(cell) or means_blank(cell):
        return False
    if fold(cell) not in YES | NO:
        raise InputError(f"{place}: {kind} must be yes or no, but is {cell[:40]!r}")
    return fold(cell) in YES


def _by_name(sample: Sample, name: str) -> Sample:
    return replace(sample, is_qc=means_qc(name), is_blank=means_blank(name))


def _name_notes(names: Sequence[str]) -> Iterator[str]:
    if names:
        yield (
            f"Taken for QCs or blanks by their names: {some_of(names)}. A group in the sample sheet, or no "
            "under qc, says otherwise."
        )


def _ranks(values: Mapping[str, float]) -> dict[str, float]:
    """From 1. Values that are all the same tell no order."""
    ranks = {value: float(rank) for rank, value in enumerate(sorted(set(values.values())), 1)}
    return {name: ranks[value] for name, value in values.items()} if len(ranks) > 1 else {}


def _read_all(cells: Mapping[str, str], read: Callable[[str], float | None]) -> dict[str, float]:
    return {name: value for name, cell in cells.items() if (value := read(cell)) is not None}


def _run_orders(sheet: Sheet, notes: list[str]) -> dict[str, float]:
    cells = _filled(sheet, "run_order")
    numbers = _read_all(cells, lambda cell: to_number(cell.removeprefix("#")))
    times = _read_all(cells, seconds_since_1970)
    if len(numbers) == len(cells):
        if len(set(numbers.values())) < len({sheet.rows[name].place for name in numbers}):
            notes.append(
                "The sample sheet's run order repeats a number. It should count on through all batches."
            )
        return numbers
    if len(times) == len(cells):
        return _ranks(times)
    name = next(name for name in cells if name not in max(numbers, times, key=len))
    notes.append(
        f"{sheet.rows[name].place}: the run order {cells[name][:40]!r} is not like the others a number, or a "
        "time such as 2026-03-01 14:30, so that column is not used as one."
    )
    return {}


def _phs(sheet: Sheet, notes: list[str]) -> dict[str, float]:
    cells = _filled(sheet, "ph")
    phs = {name: ph for name, ph in _read_all(cells, to_number).items() if _PH_RANGE[0] < ph <= _PH_RANGE[1]}
    if unread := [f"{name} ({cell[:20]!r})" for name, cell in cells.items() if name not in phs]:
        notes.append(
            f"The sample sheet's pH is no number from 0 to 14, and is not used, for {some_of(unread)}."
        )
    return phs


def _label_notes(samples: Mapping[str, Sample], marks: Iterable[str]) -> Iterator[str]:
    ordinary = {name: each for name, each in samples.items() if not (each.is_qc or each.is_blank)}
    for what, labels in (
        ("groups", [each.group for each in ordinary.values()]),
        ("samples", [each.name for each in ordinary.values()]),
        (
            "replicates",
            [
                *(each.replicate_of for each in ordinary.values()),
                *(m for m in marks if fold(m) not in YES | NO),
            ],
        ),
    ):
        spellings: dict[str, dict[str, None]] = defaultdict(dict)
        for label in labels:
            spellings[fold(label).rstrip(".")][label] = None
        if alike := [" and ".join(map(repr, own)) for own in spellings.values() if len(own) > 1]:
            yield (
                f"These {what} differ only in letter case or a full stop, and are kept apart: "
                f"{some_of(alike)}. If that is a slip, mend the sample sheet."
            )
    ungrouped = [name for name, each in ordinary.items() if not each.group]
    if 0 < len(ungrouped) < len(ordinary):
        yield f"The sample sheet gives no group for {some_of(ungrouped)}. A merged cell fills one row."
    if any(each.group == "NA" for each in ordinary.values()):
        yield "NA is taken for the name of a group. If it means none, leave those cells empty."
