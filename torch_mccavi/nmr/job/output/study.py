"""A stored run as a study: each spectrum's values in every unit, and what is known across the spectra."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.error_rate import ErrorRate, pooled_rate, probabilities_of
from torch_mccavi.nmr.io import FidProcessing
from torch_mccavi.nmr.job.output.manifest import SpectrumStatus
from torch_mccavi.nmr.job.output.records import Record
from torch_mccavi.nmr.job.output.store import FolderStore, Store
from torch_mccavi.nmr.job.planning.decisions import (
    ACCEPTED,
    ADDED,
    MARKS,
    REJECTED,
    SET_BY_HAND,
    Decision,
    Judgements,
    additions,
)
from torch_mccavi.nmr.library import same_metabolite
from torch_mccavi.nmr.report.layout import line_width
from torch_mccavi.nmr.results import Concentration
from torch_mccavi.nmr.study import quality
from torch_mccavi.nmr.study.pooling import response
from torch_mccavi.nmr.study.quotients import quotient, typical_profile
from torch_mccavi.nmr.study.reference import missing
from torch_mccavi.nmr.study.units import (
    AREA,
    Scaling,
    Unit,
    before_normalising,
    detected_values,
    normalised,
    with_log_normal_error,
)
from torch_mccavi.nmr.study.verdicts import DO_NOT_USE, USE, VERDICTS, Design, Measurements, Verdict, judge

_STANDARDS = ("TSP", "DSS")
_ROWS_A_CALL = 8

T = TypeVar("T")
ShareOut = Callable[[Iterable[Callable[[], Any]]], Iterator[Any]]
"""Has workers on this machine make the calls, and gives their results in order."""


@dataclass(frozen=True, slots=True)
class SpectrumFacts:
    """What the fit found of a whole spectrum. NaN is not known. The names are columns of samples.csv."""

    mhz: float = math.nan
    line_width_hz: float = math.nan
    signal_to_noise: float = math.nan
    offset_ppm: float = math.nan
    offset_sd_ppm: float = math.nan
    ph: float = math.nan
    ph_sd: float = math.nan
    explained: float = math.nan
    eretic_area: float = math.nan
    quotient: float = math.nan
    processing: str = ""
    problems: tuple[str, ...] = ()
    diagnosis: tuple[str, ...] = ()
    """A sentence for each of the problems."""
    anticoagulant: str = ""


@dataclass(frozen=True, eq=False)
class Converted:
    status: SpectrumStatus
    record: Record
    amounts: list[list[Concentration]]
    """In each of the run's units."""
    by_hand: set[str]
    own_judgements: dict[str, str]
    """By metabolite: what the review has decided of this value alone."""
    judgements: dict[str, str]
    """The same, with what it has decided of whole compounds."""

    def review(self, metabolite: str) -> str:
        """The cell in the column of that name."""
        marks = (SET_BY_HAND if metabolite in self.by_hand else "", self.judgements.get(metabolite))
        return "|".join(filter(None, marks))

    @property
    def rejected(self) -> list[bool]:
        return [self.judgements.get(each.metabolite) == REJECTED for each in self.record.fit.concentrations]


@dataclass(frozen=True, eq=False)
class Overview:
    """A few numbers for each fitted spectrum, in order."""

    facts: list[SpectrumFacts]
    values: Array
    """Spectra by metabolites in the final unit, with NaN for what is not detected, or rejected."""
    in_tube: Array
    """The same in the last unit that is neither undiluted nor normalised."""
    logs: Array
    """Of the areas, with NaN for the standards too."""
    relative_sd: Array
    q_values: Array
    flags: list[list[tuple[str, ...]]]
    """The areas' own, and those of the conversion to the final unit."""
    reviews: list[dict[str, str]]
    """By metabolite, the cells of the column `review` that are not empty."""
    outliers: list[tuple[str, ...]]
    unit_flags: list[set[str]]
    """Of the conversions to each unit, which a whole spectrum shares."""
    flagged: int
    """How many areas have a flag."""
    error_rate: ErrorRate


class _Summary(NamedTuple):
    """One spectrum's share of the overview."""

    facts: SpectrumFacts
    numbers: Array
    flags: list[tuple[str, ...]]
    reviews: dict[str, str]
    unit_flags: set[str]
    flagged: int
    probabilities: tuple[Array, Array]


class Study:
    """It reads the records one at a time, and keeps none."""

    share_out: ShareOut | None = None

    def __init__(self, store: Store) -> None:
        self._store = store
        self.manifest = manifest = store.manifest
        self.fitted = {index: each for index, each in enumerate(manifest.spectra) if each.status == "fitted"}
        self._indices = list(self.fitted)
        self.judgements = Judgements(manifest.decisions)
        self.units = manifest.units
        self.final_unit = (AREA, *self.units)[-1]
        self._tube = sum(unit.suffix in ("corrected", "mM") for unit in self.units)
        self.metabolites = manifest.settings.metabolites
        self._is_own = np.array(
            [not any(same_metabolite(name, standard) for standard in _STANDARDS) for name in self.metabolites]
        )

    def record(self, row: int) -> Record:
        """Of the fitted spectrum in this row of the overview."""
        return self._store.load(self._indices[row])

    def __iter__(self) -> Iterator[Converted]:
        return map(self.converted, range(len(self.fitted)))

    def converted(self, row: int) -> Converted:
        return self.convert(self.fitted[self._indices[row]], self.record(row))

    def map(
        self, function: Callable[..., T], *columns: Sequence[Any], rows: Sequence[int] | None = None
    ) -> Iterator[T]:
        """`function(study, row, *cells)` for each of the rows, by default all, with a cell of each column.

        On a worker it gets a study of a few spectra, so it must ask that nothing of the others but `profile`.
        """
        rows, store = range(len(self.fitted)) if rows is None else rows, self._store
        if not (self.share_out and isinstance(store, FolderStore) and len(rows) > _ROWS_A_CALL):
            return map(partial(function, self), rows, *columns)
        cuts = (slice(first, first + _ROWS_A_CALL) for first in range(0, len(rows), _ROWS_A_CALL))
        calls = (
            partial(_map_part, self._part(store, rows[cut]), function, *(each[cut] for each in columns))
            for cut in cuts
        )
        return chain.from_iterable(self.share_out(calls))

    def _part(self, store: FolderStore, rows: Sequence[int]) -> "Study":
        part, spectra = copy(self), tuple(self.fitted[self._indices[row]] for row in rows)
        part.manifest = replace(self.manifest, spectra=spectra, removed=())
        part._store, part.share_out = FolderStore(store.folder, part.manifest), None
        part.fitted, part._indices = dict(enumerate(spectra)), list(range(len(rows)))
        for name in ("overview", "verdicts"):
            vars(part).pop(name, None)
        return part

    def convert(self, status: SpectrumStatus, record: Record) -> Converted:
        areas, study = record.fit.concentrations, self.manifest.study
        own = self.judgements.of_values(status.name, areas)
        judged = self.judgements.with_compounds(own)
        amounts = self._unnormalised(status, record, judged)
        if study.normalise == "pqn":
            amounts.append(normalised(areas, quotient(self._logs(areas, judged), self.profile), study))
        elif study.normalise:
            is_rejected = judged.get(study.creatinine or "") == REJECTED
            amounts.append(
                missing(areas, "creatinine rejected") if is_rejected else normalised(areas, None, study)
            )
        by_hand = {each.metabolite for each in self.manifest.positions_of(status)}
        return Converted(status, record, amounts, by_hand, own, judged)

    @property
    def varying(self) -> list[int]:
        """The metabolites that tell of the sample: not the standards, nor what the final unit divides by."""
        study, reference = self.manifest.study, self.manifest.settings.reference
        divisor = study.creatinine if study.normalise else reference and reference.name
        return [
            index for index, name in enumerate(self.metabolites) if self._is_own[index] and name != divisor
        ]

    @cached_property
    def overview(self) -> Overview:
        if self.manifest.study.normalise == "pqn":
            _ = self.profile  # before the study is shared out
        summaries = list(self.map(Study._summary))
        facts, shape = [each.facts for each in summaries], (-1, 5, len(self.metabolites))
        values, in_tube, logs, sds, q_values = np.reshape([e.numbers for e in summaries], shape).swapaxes(
            0, 1
        )
        samples = [status.sample for status in self.fitted.values()]
        # A blank stands apart by design.
        rows = [row for row, each in enumerate(samples) if not each.is_blank]
        outliers: list[tuple[str, ...]] = [()] * len(samples)
        if rows:
            reasons = quality.outliers(
                width=np.array([facts[row].line_width_hz for row in rows]),
                signal_to_noise=np.array([facts[row].signal_to_noise for row in rows]),
                explained=np.array([facts[row].explained for row in rows]),
                ph=np.array([facts[row].ph for row in rows]),
                distance=quality.profile_distances(logs[rows], [samples[row].group for row in rows]),
                is_qc=np.array([samples[row].is_qc for row in rows]),
            )
            for row, own in zip(rows, reasons, strict=True):
                outliers[row] = own
        return Overview(
            *(facts, values, in_tube, logs, sds, q_values),
            flags=[each.flags for each in summaries],
            reviews=[each.reviews for each in summaries],
            outliers=outliers,
            unit_flags=[each.unit_flags for each in summaries],
            flagged=sum(each.flagged for each in summaries),
            error_rate=pooled_rate(each.probabilities for each in summaries),
        )

    def _summary(self, row: int) -> _Summary:
        each = self.converted(row)
        areas = each.record.fit.concentrations
        amounts = (areas, *each.amounts)
        numbers = [
            np.where(each.rejected, math.nan, detected_values(amounts[-1])),
            np.where(each.rejected, math.nan, detected_values(amounts[self._tube])),
            self._logs(areas, each.judgements),
            [area.sd for area in areas] / detected_values(areas),
            [area.q_value if area.detected else math.nan for area in areas],
        ]
        return _Summary(
            self.facts(each),
            np.array(numbers),
            [tuple(dict.fromkeys(a.flags + b.flags)) for a, b in zip(areas, amounts[-1], strict=True)],
            {name: each.review(name) for name in (*each.by_hand, *each.judgements)},
            {flag for own in each.amounts for flag in own[0].flags},
            sum(bool(area.flags) for area in areas),
            probabilities_of(each.record.fit),
        )

    @cached_property
    def verdicts(self) -> list[Verdict]:
        overview, study, reference = self.overview, self.manifest.study, self.manifest.settings.reference
        design, verdicts = Design([status.sample for status in self.fitted.values()]), []
        for index, name in enumerate(self.metabolites):
            role = "" if self._is_own[index] else "the standard"
            if reference and name == reference.name and not study.normalise:
                role = "the reference"
            values = overview.values if self.unit_judged(name) == self.final_unit else overview.in_tube
            arrays = (values, overview.in_tube, overview.relative_sd, overview.q_values)
            own, tube, sds, q_values = (each[:, index] for each in arrays)
            marks = [each.get(name, "") for each in overview.reviews]
            whole = self.judgements.compounds.get(name)
            # A flag that was looked at is no doubt any more. An accepted compound's reason still names them.
            flags = [
                () if not whole and ACCEPTED in mark else each[index]
                for each, mark in zip(overview.flags, marks, strict=True)
            ]
            verdict = judge(name, Measurements(own, tube, sds, q_values, flags), design, role)
            verdicts.append(_after_review(verdict, whole, sum(REJECTED in mark for mark in marks), role))
        return verdicts

    def compound_review(self, name: str) -> str:
        """What was decided of the whole compound, and then how many of its values have each mark."""
        whole = self.judgements.compounds.get(name)
        marks = [ADDED] if name in additions(self.manifest.decisions) else []
        marks += [MARKS[whole.action]] if whole else []
        counts = count_marks(each.get(name, "") for each in self.overview.reviews)
        return "|".join([*marks, *(each for each in counts if each.partition(":")[0] not in marks)])

    def unit_judged(self, name: str) -> Unit:
        """The final one, but for the creatinine that it divides by."""
        is_divisor = self.manifest.study.normalise and name == self.manifest.study.creatinine
        return (AREA, *self.units)[self._tube if is_divisor else -1]

    @cached_property
    def kept(self) -> list[int]:
        """The metabolites that --min-verdict leaves in the tables of values."""
        if (least := self.manifest.study.min_verdict) is None:
            return list(range(len(self.metabolites)))
        wanted = VERDICTS[: VERDICTS.index(least) + 1]
        return [index for index, each in enumerate(self.verdicts) if each.verdict in wanted]

    def repeatability(self) -> list[quality.Repeatability]:
        labels = [status.sample.replicate_of for status in self.fitted.values()]
        varying = self.varying
        names = [self.metabolites[index] for index in varying]
        return list(quality.repeatability(self.overview.values[:, varying], labels, names))

    @cached_property
    def profile(self) -> Array:
        """The typical spectrum, in the unit that normalised values keep."""
        logs = np.reshape(list(self.map(Study._logs_before_normalising)), (-1, len(self.metabolites)))
        blank = np.array([status.sample.is_blank for status in self.fitted.values()])
        return typical_profile(logs if blank.all() else logs[~blank])

    def _logs_before_normalising(self, row: int) -> Array:
        status, record = self.fitted[self._indices[row]], self.record(row)
        areas = record.fit.concentrations
        judged = self.judgements.with_compounds(self.judgements.of_values(status.name, areas))
        return self._logs((areas, *self._unnormalised(status, record, judged))[-1], judged)

    def _logs(self, amounts: Sequence[Concentration], judged: Mapping[str, str]) -> Array:
        counts = self._is_own & [judged.get(name) != REJECTED for name in self.metabolites]
        return np.where(counts, np.log(detected_values(amounts)), np.nan)

    def _unnormalised(
        self, status: SpectrumStatus, record: Record, judged: Mapping[str, str]
    ) -> list[list[Concentration]]:
        scaling = Scaling(
            response=response(status.acquisition),
            dilution=status.sample.dilution,
            eretic=_eretic(status, record),
            acquisition=status.acquisition,
            eretic_millimolar=status.eretic_millimolar,
        )
        areas, reference = record.fit.concentrations, self.manifest.settings.reference
        amounts = before_normalising(areas, scaling, reference, self.manifest.study)
        if reference and judged.get(reference.name) == REJECTED:
            pairs = zip(amounts, self.units, strict=False)
            return [
                missing(areas, "reference rejected") if "mM" in unit.suffix else own for own, unit in pairs
            ]
        return amounts

    def facts(self, spectrum: Converted) -> SpectrumFacts:
        record, fit = spectrum.record, spectrum.record.fit
        own = None
        if self.manifest.study.normalise == "pqn":
            amounts = (fit.concentrations, *spectrum.amounts)[-2]
            own = quotient(self._logs(amounts, spectrum.judgements), self.profile)
        return SpectrumFacts(
            mhz=_or_nan(record.mhz),
            line_width_hz=line_width(fit),
            signal_to_noise=float(fit.data.max() / fit.noise_sd),
            offset_ppm=record.axis.ppm,
            offset_sd_ppm=_or_nan(record.axis.sd),
            ph=_or_nan(record.axis.ph),
            ph_sd=_or_nan(record.axis.ph_sd),
            explained=fit.explained,
            eretic_area=eretic.mean if (eretic := _eretic(spectrum.status, record)) else math.nan,
            quotient=own.value if own else math.nan,
            processing=_in_words(record.processing) if record.processing else "",
            problems=record.flags,
            diagnosis=record.axis.problems,
            anticoagulant=record.axis.anticoagulant,
        )


def _map_part(part: Study, function: Callable[..., T], *columns: Sequence[Any]) -> list[T]:
    return list(part.map(function, *columns))


def count_marks(cells: Iterable[str]) -> list[str]:
    counts = Counter(mark for cell in cells if cell for mark in cell.split("|"))
    return [f"{mark}: {count}" for mark, count in sorted(counts.items())]


def _after_review(verdict: Verdict, whole: Decision | None, rejected: int, role: str) -> Verdict:
    """`whole` is the decision on the compound, and `rejected` counts its rejected values."""
    remark = f' ("{whole.remark}")' if whole and whole.remark else ""
    if whole and whole.action == "reject":
        return replace(verdict, verdict=DO_NOT_USE, reason=f"Rejected in review{remark}.")
    if rejected:
        rest = verdict.reason if verdict.detected or role else "No other is detected."
        verdict = replace(verdict, reason=f"Values rejected in review: {rejected:,}. {rest}")
    if whole and verdict.detected and not role:
        return replace(verdict, verdict=USE, reason=f"Accepted in review{remark}. {verdict.reason}")
    return verdict


def _eretic(status: SpectrumStatus, record: Record) -> Concentration | None:
    carried = status.carried_eretic
    return record.eretic or (with_log_normal_error(carried.area, carried.sd) if carried else None)


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


def _in_words(processing: FidProcessing) -> str:
    angles = f"phases {processing.zero_order:z.1f}° and {processing.first_order:z.1f}°"
    return "; ".join((*processing.steps, angles))
