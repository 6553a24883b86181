"""run.json: what a run was asked to do, and how far it got."""

import hashlib
import json
import platform
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from torch_mccavi._version import __version__
from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import Acquisition
from torch_mccavi.nmr.io.files.text import reading
from torch_mccavi.nmr.job.output.records import FORMAT_VERSION, Record, check_version
from torch_mccavi.nmr.job.planning.decisions import Decision, applicable, moves_of, renamed
from torch_mccavi.nmr.job.planning.fixing import FixedPosition, in_force
from torch_mccavi.nmr.job.planning.plan import Plan
from torch_mccavi.nmr.job.planning.request import Request
from torch_mccavi.nmr.library import same_metabolite
from torch_mccavi.nmr.regions import is_visible
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.study.carrying import Carried
from torch_mccavi.nmr.study.quality import replicate_sets
from torch_mccavi.nmr.study.reference import Reference
from torch_mccavi.nmr.study.sheet import Sample
from torch_mccavi.nmr.study.units import StudySettings, Unit, units_of
from torch_mccavi.schema import from_table

if TYPE_CHECKING:
    from torch_mccavi.nmr.cohort import CohortPrior

CONCENTRATIONS, SHIFTS, WIDE = "concentrations.csv", "shifts.csv", "concentrations_wide.csv"
BATMAN_MEANS, BATMAN_INTERVALS = "RelCon.txt", "RelConCreInt.txt"
SAMPLES, REPLICATES, METABOANALYST = "samples.csv", "replicates.csv", "metaboanalyst.csv"
COMPOUNDS, CELL_VERDICTS, UNKNOWNS, MAF = "compounds.csv", "verdicts_wide.csv", "unknowns.csv", "maf.tsv"
PRIOR = "cohort-prior.json"
STORED_FILE = re.compile(r"[0-9a-f]{32}\.(?:safetensors|json)")
"""The name of a record or a prior in store/: a hash of all that it was made from."""

_KIND = "torch_mccavi NMR run"
_PACKAGES = ("torch", "numpy", "scipy", "numba", "pyro-ppl", "PyWavelets")
_MAX_BYTES = 2**30


def wide_table(unit: Unit) -> str:
    return f"concentrations_wide_{unit.suffix}.csv"


@dataclass(slots=True)
class SpectrumStatus:
    """One spectrum in run.json. `fingerprint` is a hash of its numbers, and `record` its file in store/."""

    name: str
    original_name: str
    fingerprint: str
    seed: int
    status: Literal["pending", "fitted", "failed"] = "pending"
    converged: bool | None = None
    seconds: float | None = None
    aligned_on: str | None = None
    axis_shift_ppm: float | None = None
    error: str | None = None
    acquisition: Acquisition = field(default_factory=Acquisition)
    sample: Sample = field(default_factory=Sample)
    eretic_millimolar: float | None = None
    positions: tuple[FixedPosition, ...] = ()
    """Its own, which come before the run's."""
    record: str | None = None
    first_record: str | None = None
    """Its record without the moves of the review."""
    carried_eretic: Carried | None = None

    def __post_init__(self) -> None:
        _check_stored(self.record)
        _check_stored(self.first_record)

    def mark_fitted(self, record: Record) -> None:
        self.status, self.error = "fitted", None
        self.converged, self.seconds = bool(record.fit.converged), round(float(record.fit.seconds), 3)
        self.aligned_on, self.axis_shift_ppm = record.axis.standard, record.axis.ppm


@dataclass(frozen=True)
class RunSettings:
    """With the spectra and the seed, all that decides the numbers."""

    model: ModelSettings
    metabolites: tuple[str, ...]
    multiplets_hash: str
    regions: tuple[tuple[float, float], ...] | None
    align: str
    reference: Reference | None
    scale_factor: float
    batch_size: int
    cohort: bool = False
    reference_in_fit: str | None = None
    """The reference, if the fit itself depends on which it is. It never depends on the amount."""


@dataclass(kw_only=True)
class Manifest:
    """The keys of run.json. It is written at the start and at the end; in between, store/ shows what is done.

    `complete` is false until the tables and the report are written. `input` and `library` say where the
    spectra and multiplets came from, and `request` holds the command, for `mccavi review`. `study` names the
    sheet and the units. `seconds` is wall time, without that of attempts that were stopped.
    """

    kind: str = _KIND
    format_version: int = FORMAT_VERSION
    complete: bool = False
    input: str
    request: Request | None = None
    library: str
    seed: int
    settings: RunSettings
    study: StudySettings = field(default_factory=StudySettings)
    prior_hash: str | None = None
    """Of the prior that was given or, once it is learned, of the run's own."""
    learned_from: int | None = None
    """How many spectra that prior was learned from."""
    prior_file: str | None = None
    """Its name in store/."""
    positions: tuple[FixedPosition, ...] = ()
    """Set by hand for every spectrum, those still to come too."""
    decisions: tuple[Decision, ...] = ()
    """Those of the review that the tables follow."""
    error_rate: dict = field(default_factory=dict)
    """The fields of `ErrorRate`, once the run is complete. A rate that is not known is None."""
    versions: dict = field(default_factory=dict)
    seconds: float = 0.0
    notices: tuple[str, ...] = ()
    opening_notices: int = 0
    """How many of them came before the fits. The others are written anew with the tables."""
    spectra: tuple[SpectrumStatus, ...]
    removed: tuple[SpectrumStatus, ...] = ()
    """Spectra that have left the study. They are in no table."""

    def __post_init__(self) -> None:
        _check_stored(self.prior_file)

    def positions_of(self, status: SpectrumStatus) -> tuple[FixedPosition, ...]:
        given = in_force(self.positions, status.positions, self.settings.metabolites)
        return *given, *moves_of(self.decisions, status.name)

    def renamed(self, log: Iterable[Decision]) -> Iterator[tuple[Decision, Decision | None]]:
        return renamed(log, {each.name: each.fingerprint for each in self.spectra}, self.settings.metabolites)

    def in_force(self, log: Iterable[Decision]) -> tuple[Decision, ...]:
        return applicable(self.renamed(log))

    def revised(self, decisions: Sequence[Decision]) -> "Manifest":
        """A copy under other decisions, in which the spectra that they move are pending."""
        spectra = []
        for each in self.spectra:
            record = record_after(each, decisions)
            is_moved = each.status == "fitted" and record != each.record
            spectra.append(replace(each, record=record, status="pending" if is_moved else each.status))
        return replace(self, complete=False, decisions=tuple(decisions), spectra=tuple(spectra))

    @property
    def failures(self) -> dict[str, str]:
        return {entry.name: entry.error or "" for entry in self.spectra if entry.status == "failed"}

    @property
    def units(self) -> list[Unit]:
        return units_of(self.settings.reference, self.study)

    @property
    def tables(self) -> list[str]:
        """The tables that this run writes. Any other file in its folder is the user's."""
        names = [CONCENTRATIONS, SHIFTS, WIDE, BATMAN_MEANS, BATMAN_INTERVALS, *map(wide_table, self.units)]
        wanted = {
            SAMPLES: self.format_version > 1,
            REPLICATES: replicate_sets([each.sample.replicate_of for each in self.spectra]),
            METABOANALYST: self.study.sheet is not None,
            **dict.fromkeys((COMPOUNDS, CELL_VERDICTS, UNKNOWNS, MAF), self.format_version > 2),
        }
        return names + [name for name in wanted if wanted[name]]

    def to_json(self) -> str:
        return json.dumps(asdict(self), indent=1) + "\n"


def record_after(status: SpectrumStatus, decisions: Sequence[Decision]) -> str | None:
    first, moves = status.first_record or status.record, moves_of(decisions, status.name)
    return f"{_hash([first, moves])}.safetensors" if moves else first


def _check_stored(name: str | None) -> None:
    if name is not None and not STORED_FILE.fullmatch(name):
        raise ValueError(f"{name[:80]!r} is not the name of a stored file")


def new_manifest(plan: Plan, source: str, model: ModelSettings, batch_size: int) -> Manifest:
    """The manifest of a run that has not begun. This reads every spectrum once, unless the plan has."""
    hash_of = cache(_hash)
    multiplets = [_hash([*map(hash_of, plan.metabolites_for(index))]) for index in range(len(plan.sources))]
    settings = RunSettings(
        model=model,
        metabolites=tuple(each.name for each in plan.metabolites_for(0)),
        multiplets_hash=multiplets[0],
        regions=plan.regions,
        align=plan.align,
        reference=plan.reference,
        scale_factor=plan.scale_factor,
        batch_size=batch_size,
        cohort=plan.cohort,
        reference_in_fit=_reference_in_fit(plan),
    )
    fingerprints = plan.fingerprints or plan.read_fingerprints()
    # All that decides a fit, apart from what --resume refuses to change.
    inputs = {
        each.name: [
            *(own, plan.regions, settings.reference_in_fit, fingerprints[each.name], plan.seed_of(each.name)),
            plan.positions_of(each.name),
            plan.eretics[each.name].positions if plan.eretics else None,
            *([] if plan.ph_of(each.name) is None else [plan.ph_of(each.name)]),
        ]
        for each, own in zip(plan.sources, multiplets, strict=True)
    }
    prior_hash = hash_prior(plan.prior) if plan.prior else None
    prior_file = plan.prior_file
    if prior_file is None and (plan.prior or plan.cohort):
        learning = plan.for_learning()
        moves, learned = (
            [moves_of(learning.decisions, name) for name in inputs],
            len(learning.metabolites_for(0)),
        )
        prior_file = f"{_hash(prior_hash or [[*inputs.values()], moves, learned])}.json"
    spectra = tuple(
        SpectrumStatus(
            each.name,
            each.original_name,
            fingerprints[each.name],
            plan.seed_of(each.name),
            acquisition=each.acquisition,
            sample=plan.samples[each.name],
            eretic_millimolar=plan.eretics[each.name].millimolar if plan.eretics else None,
            carried_eretic=plan.carried.get(each.name),
            positions=plan.positions.get(each.name, ()),
            first_record=f"{_hash([inputs[each.name], prior_file])}.safetensors",
        )
        for each in plan.sources
    )
    return Manifest(
        input=source,
        library=plan.library,
        seed=plan.seed,
        settings=settings,
        study=plan.study,
        prior_hash=prior_hash,
        learned_from=plan.prior.spectra if plan.prior else None,
        prior_file=prior_file,
        positions=plan.positions_for_all,
        versions=_versions(),
        spectra=spectra,
    ).revised(plan.decisions)


def _reference_in_fit(plan: Plan) -> str | None:
    """ERETIC is integrated, a standard's width is checked, and a compound may need a region of its own."""
    if (reference := plan.reference) is None:
        return None
    if reference.is_eretic:
        return f"{reference.name} at {reference.ppm}"
    own = next(each for each in plan.metabolites_for(0) if each.name == reference.name)
    is_standard = any(same_metabolite(reference.name, name) for name in ("TSP", "DSS"))
    return reference.name if is_standard or (plan.regions and not is_visible(own, plan.regions)) else None


def read_manifest(path: Path) -> Manifest | None:
    """None if there is no such file, or if another program wrote it."""
    with reading(path):
        if not path.is_file() or path.stat().st_size > _MAX_BYTES:
            return None
        content = path.read_bytes()
    try:
        table = json.loads(content)
    except (ValueError, RecursionError) as error:
        if _KIND.encode() in content:
            raise InputError(f"{path}: is damaged ({error})") from None
        return None
    if not isinstance(table, dict) or table.get("kind") != _KIND:
        return None
    check_version(table.get("format_version"), str(path))
    try:
        return from_table(Manifest, table, str(path))
    except TypeError as error:
        raise InputError(f"{path}: is damaged ({error})") from None


def _hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=_as_json).encode()).hexdigest()[:32]


def hash_prior(prior: "CohortPrior") -> str:
    return hashlib.sha256(prior.to_json().encode()).hexdigest()


def _as_json(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    return [getattr(value, each.name) for each in fields(value)]  # not vars, which holds cached properties


def _versions() -> dict[str, str]:
    versions = {"torch_mccavi": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return versions
