"""Which spectra should give the same values."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from torch_mccavi.nmr.io.files.names import fold
from torch_mccavi.nmr.study.matching import some_of
from torch_mccavi.nmr.study.sheet.sample import NO, QC, YES, Sample, means_qc

_DESIGN = re.compile(
    r"(?:(?:sampling|collection|study) )?(?:time ?points?|time|visit|day|week|month|hours?|date)\b"
    r"|(?:period|phase|dose|treatment|condition|class|arm|diet|tissue|matrix|biofluid|factor value)\b"
)
"""The headings under which one subject has samples that differ."""


def replicate_labels(
    samples: Sequence[Sample], marks: Sequence[str], programs: Sequence[str], place: str
) -> tuple[list[str], list[str]]:
    """A row's own label counts first, then a sample name that repeats, then being a QC.

    `marks` are the cells under `replicate`, and `programs` the spectra's pulse programs.
    """
    names = Counter(sample.name for sample in samples)
    repeated = [each.name if names[each.name] > 1 and not each.is_blank else "" for each in samples]
    notes = []
    if all(fold(mark) in YES | NO for mark in marks) and not any(mark.isdecimal() for mark in marks):
        marks = [
            name or sample.group or "replicates" if fold(mark) in YES else ""
            for sample, mark, name in zip(samples, marks, repeated, strict=True)
        ]
    elif all(re.fullmatch(r"(?:r|rep)? ?\d+(?:\.0)?|[a-z]?", fold(mark)) for mark in marks):
        # 1, 2, 3 could count tubes of one sample, or animals of one group, whose CV says nothing of quality.
        marks = [""] * len(marks)
        if not any(repeated):
            notes.append(
                f"{place}: the column replicate does not say what each row is a replicate of, and is not "
                "used. Give replicates the same sample name, or a shared label in a column replicate_of."
            )
    implied = [
        "" if sample.replicate_of else mark or name
        for sample, mark, name in zip(samples, marks, repeated, strict=True)
    ]
    implied, split = _within_conditions(implied, samples, programs)
    if split:
        notes.append(
            f"Spectra of {some_of(split)} differ in their group, time point or pulse program, and are not "
            "replicates of each other. If they are, give them one label in a column replicate_of."
        )
    groups = defaultdict(set)
    for sample in samples:
        groups[sample.replicate_of].add(sample.group if sample.replicate_of and not sample.is_qc else "")
    if spanning := [label for label, own in groups.items() if len(own - {""}) > 1]:
        notes.append(
            f"The column replicate_of joins spectra of different groups, under {some_of(spanning)}. Their CV "
            "includes any difference between the groups."
        )
    sizes = Counter(sample.group for sample in samples)
    return [
        sample.replicate_of or label or (_pool(sample.group, sizes[sample.group]) if sample.is_qc else "")
        for sample, label in zip(samples, implied, strict=True)
    ], notes


def _pool(group: str, size: int) -> str:
    """QC1 and QC2 are two pools if each has several spectra, and otherwise count the tubes of one."""
    return QC if not group or (means_qc(group) and (size == 1 or fold(group) == fold(QC))) else group


def _within_conditions(
    labels: list[str], samples: Sequence[Sample], programs: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Split each set by the design, and say which were split."""
    conditions = [(program, *_condition(each)) for each, program in zip(samples, programs, strict=True)]
    sets: dict[str, Counter[tuple[str, ...]]] = defaultdict(Counter)
    for label, condition in zip(labels, conditions, strict=True):
        sets[label][condition] += 1

    def own(label: str, condition: tuple[str, ...]) -> str:
        if not label or len(sets[label]) == 1:
            return label
        if sets[label][condition] == 1:
            return ""
        shared = set.intersection(*map(set, sets[label]))
        return f"{label} ({', '.join(each for each in condition if each and each not in shared)})"

    return list(map(own, labels, conditions)), [label for label in sets if label and len(sets[label]) > 1]


def _condition(sample: Sample) -> tuple[str, ...]:
    if sample.is_qc:
        return ()
    design = (cell for heading, cell in sample.other if _DESIGN.match(fold(heading).replace("_", " ")))
    return sample.group, *design
