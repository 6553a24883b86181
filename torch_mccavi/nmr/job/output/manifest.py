"""run.json: what a run was asked to do, and how far it got."""

import hashlib
import json
import platform
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

from torch_mccavi._version import __version__
from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Metabolite
from torch_mccavi.nmr.io.files.text import reading
from torch_mccavi.nmr.job.output.records import FORMAT_VERSION, Record, check_version
from torch_mccavi.nmr.job.planning.plan import Plan, spectrum_seed
from torch_mccavi.nmr.job.planning.reference import Reference
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.schema import from_table

_KIND = "torch_mccavi NMR run"
_PACKAGES = ("torch", "numpy", "scipy", "numba", "pyro-ppl", "PyWavelets")
_UNREADABLE = "unreadable"
_MAX_BYTES = 2**30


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


@dataclass(kw_only=True)
class Manifest:
    kind: str = _KIND
    format_version: int = FORMAT_VERSION
    complete: bool = False
    input: str
    library: str
    seed: int
    settings: RunSettings
    versions: dict = field(default_factory=dict)
    seconds: float = 0.0
    notices: tuple[str, ...] = ()
    spectra: tuple[SpectrumStatus, ...]

    @property
    def failures(self) -> dict[str, str]:
        return {entry.name: entry.error or "" for entry in self.spectra if entry.status == "failed"}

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
    )
    spectra = tuple(
        SpectrumStatus(each.name, each.original_name, each.fingerprint(), spectrum_seed(plan.seed, each.name))
        for each in plan.sources
    )
    return Manifest(
        input=source,
        library=plan.library,
        seed=plan.seed,
        settings=settings,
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


def some_of(names: list[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _comparable(manifest: Manifest) -> dict[str, Any]:
    settings, reference = manifest.settings, manifest.settings.reference
    return asdict(settings.model) | {
        "device": settings.model.device.partition(":")[0],
        "seed": manifest.seed,
        "regions": settings.regions or "automatic",
        "align": settings.align,
        "reference": f"{reference.name}={reference.millimolar:.12g}mM" if reference else "none",
        "scaleFac": settings.scale_factor,
        "batch size": settings.batch_size,
        "the version of torch_mccavi": manifest.versions.get("torch_mccavi"),
    }


def _hash_multiplets(for_each_spectrum: Iterable[tuple[Metabolite, ...]]) -> str:
    digest, previous = hashlib.sha256(), None
    for metabolites in for_each_spectrum:
        if metabolites is previous:
            continue
        previous = metabolites
        for metabolite in metabolites:
            for each in metabolite.multiplets:
                numbers = (each.position, each.max_shift, *each.offsets_hz, *each.areas, *each.couplings_hz)
                digest.update(json.dumps([metabolite.name, *map(float, numbers)]).encode())
                for array in each.raster or ():
                    digest.update(array.astype("<f8").tobytes())
    return digest.hexdigest()


def _versions() -> dict[str, str]:
    versions = {"torch_mccavi": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return versions
