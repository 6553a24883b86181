"""run.json: what a run was asked to do, and how far it got."""

import hashlib
import json
import platform
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from torch_mccavi._version import __version__
from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Metabolite
from torch_mccavi.nmr.io import Acquisition
from torch_mccavi.nmr.io.files.text import reading
from torch_mccavi.nmr.job.output.records import FORMAT_VERSION, Record, check_version
from torch_mccavi.nmr.job.planning.fixing import FixedPosition
from torch_mccavi.nmr.job.planning.plan import Plan, spectrum_seed
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.study.matching import some_of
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
PRIOR = "cohort-prior.json"

_KIND = "torch_mccavi NMR run"
_PACKAGES = ("torch", "numpy", "scipy", "numba", "pyro-ppl", "PyWavelets")
_UNREADABLE = "unreadable"
_MAX_BYTES = 2**30


def wide_table(unit: Unit) -> str:
    return f"concentrations_wide_{unit.suffix}.csv"


@dataclass(slots=True)
class SpectrumStatus:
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


@dataclass(kw_only=True)
class Manifest:
    kind: str = _KIND
    format_version: int = FORMAT_VERSION
    complete: bool = False
    input: str
    library: str
    seed: int
    settings: RunSettings
    study: StudySettings = field(default_factory=StudySettings)
    prior_hash: str | None = None
    """Of the prior that was given or, once it is learned, of the run's own."""
    learned_from: int | None = None
    """How many spectra that prior was learned from."""
    versions: dict = field(default_factory=dict)
    seconds: float = 0.0
    notices: tuple[str, ...] = ()
    spectra: tuple[SpectrumStatus, ...]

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
        }
        return names + [name for name in wanted if wanted[name]]

    def to_json(self) -> str:
        return json.dumps(asdict(self), indent=1) + "\n"


def new_manifest(plan: Plan, source: str, model: ModelSettings, batch_size: int) -> Manifest:
    """The manifest of a run that has not begun. This reads every spectrum once."""
    settings = RunSettings(
        model=model,
        metabolites=tuple(each.name for each in plan.metabolites_for(0)),
        multiplets_hash=_hash_multiplets(map(plan.metabolites_for, range(len(plan.sources)))),
        regions=plan.regions,
        align=plan.align,
        reference=plan.reference,
        scale_factor=plan.scale_factor,
        batch_size=batch_size,
        cohort=plan.cohort,
    )
    spectra = tuple(
        SpectrumStatus(
            each.name,
            each.original_name,
            each.fingerprint(),
            spectrum_seed(plan.seed, each.name),
            acquisition=each.acquisition,
            sample=plan.samples[each.name],
            eretic_millimolar=plan.eretics[each.name].millimolar if plan.eretics else None,
            positions=plan.positions.get(each.name, ()),
        )
        for each in plan.sources
    )
    return Manifest(
        input=source,
        library=plan.library,
        seed=plan.seed,
        settings=settings,
        study=plan.study,
        prior_hash=hash_prior(plan.prior) if plan.prior else None,
        learned_from=plan.prior.spectra if plan.prior else None,
        versions=_versions(),
        spectra=spectra,
    )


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


def differences(earlier: Manifest, now: Manifest) -> list[str]:
    """Why `now` cannot carry on from `earlier`, in words. Empty if it can."""
    before, after = _comparable(earlier), _comparable(now)
    found = [f"{key} was {before[key]} and is now {after[key]}" for key in after if before[key] != after[key]]
    if earlier.settings.metabolites != now.settings.metabolites:
        found.append("the list of metabolites has changed")
    elif earlier.settings.multiplets_hash != now.settings.multiplets_hash:
        found.append("the metabolites' multiplets have changed")
    if len(earlier.spectra) != len(now.spectra):
        return [
            *found,
            f"the list of spectra has changed ({len(earlier.spectra)} then, {len(now.spectra)} now)",
        ]
    for old, new in zip(earlier.spectra, now.spectra, strict=True):
        if old.name != new.name:
            return [*found, f"the list of spectra has changed ({new.name} stands where {old.name} did)"]
    # A damaged spectrum gave no result, so it may be mended.
    changed = [
        old.name
        for old, new in zip(earlier.spectra, now.spectra, strict=True)
        if old.fingerprint not in (new.fingerprint, _UNREADABLE)
    ]
    return [*found, f"the data of {some_of(changed)} have changed"] if changed else found


def _comparable(manifest: Manifest) -> dict[str, Any]:
    settings, reference = manifest.settings, manifest.settings.reference
    return asdict(settings.model) | {
        "device": settings.model.device.partition(":")[0],
        "seed": manifest.seed,
        "regions": settings.regions or "automatic",
        "align": settings.align,
        "reference": f"{reference.name}={reference.millimolar:.12g}mM" if reference else "none",
        "the place of ERETIC": (reference and reference.ppm) or "automatic",
        "--cohort": "given" if settings.cohort else "left out",
        "--prior": "none"
        if settings.cohort or not manifest.prior_hash
        else f"one with hash {manifest.prior_hash[:8]}",
        "scaleFac": settings.scale_factor,
        "batch size": settings.batch_size,
    }


def _hash_multiplets(for_each_spectrum: Iterable[tuple[Metabolite, ...]]) -> str:
    digest, previous = hashlib.sha256(), None
    for metabolites in for_each_spectrum:
        if metabolites is previous:
            continue
        previous = metabolites
        digest.update(json.dumps(metabolites, default=_as_json).encode())
    return digest.hexdigest()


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
