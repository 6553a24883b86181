"""The options of a job, from a config file and from flags or keywords."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Any, Literal

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import FidSettings, parse_selection, read_toml
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.regions import parse_regions
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.study.eretic import EreticRequest
from torch_mccavi.nmr.study.reference import Reference
from torch_mccavi.schema import from_table

MAX_JOBS = 1_024
MAX_BATCH = 65_536

_MODEL_FLAGS = ("method", "backend", "device")
_FILE_OPTIONS = ("library", "samples", "positions", "prior", "decisions", "calibration")
_WHY_NOT_BBVI = (
    "BBVI does not apply to the NMR model. It needs a variational family with a density that can be "
    "evaluated and differentiated, and here the wavelet coefficients must keep their signal above a lower "
    "bound at every point: a region whose normalising constant is not known. MC-CAVI only has to sample "
    "from that region. Choose mccavi, mcmc or nuts; `mccavi run` has BBVI for the constrained-means example."
)


@dataclass(frozen=True)
class Options:
    """The keys of a config file. None leaves the choice to the input or to the default."""

    spectra: str | int | tuple[int, ...] | None = None
    panel: str | None = None
    metabolites: str | tuple[str, ...] | None = None
    library: str | None = None
    regions: str | tuple[float, float] | tuple[str | tuple[float, float], ...] | None = None
    mhz: float | None = None
    align: Literal["auto", "tsp", "dss", "glucose", "none"] | None = None
    ph: float | None = None
    reference: str | None = None
    seed: int | None = None
    jobs: int | None = None
    scheduler: str | None = None
    batch_size: int | None = None
    from_fid: bool = False
    mirror_fid: bool = False
    pulse_program: str | None = None
    calibration: str | None = None
    samples: str | None = None
    dilution: str | float | None = None
    normalise: Literal["creatinine", "pqn"] | None = None
    correct_gain: bool = False
    min_verdict: Literal["use", "check"] | None = None
    positions: str | None = None
    decisions: str | None = None
    cohort: bool = False
    prior: str | None = None
    relearn: bool = False
    fid: FidSettings = field(default_factory=FidSettings)
    model: ModelSettings = field(default_factory=ModelSettings)

    def __post_init__(self) -> None:
        for name, low, high in (("seed", 0, 2**63 - 1), ("jobs", 1, MAX_JOBS), ("batch_size", 1, MAX_BATCH)):
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise InputError(f"{name} must be from {low} to {high:,}, not {value}")
        if self.ph is not None and not 0 < self.ph <= 14:
            raise InputError(f"ph must be above 0 and at most 14, not {self.ph:g}")
        if not re.fullmatch(r"auto|cpu(:0)?|cuda(:\d{1,4})?", self.model.device.strip().lower()):
            raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {self.model.device!r}")
        if self.jobs is not None and self.scheduler is not None:
            raise InputError("jobs starts workers here and scheduler uses a cluster's. Give only one.")
        if (self.cohort or self.relearn) and self.prior is not None:
            raise InputError("cohort learns a prior from these spectra, and prior brings one. Give only one.")
        if self.reference is not None and not EreticRequest.parse(self.reference):
            Reference.parse(self.reference)
        if self.regions is not None:
            parse_regions(self.regions, where="regions")  # type: ignore[arg-type]

    @property
    def selection(self) -> str | None:
        """`spectra` in the form 1,3-4."""
        if isinstance(self.spectra, tuple):
            return ",".join(map(str, self.spectra))
        return None if self.spectra is None else str(self.spectra)

    @property
    def files(self) -> dict[str, str]:
        """The options that name a file, and are set."""
        return {key: name for key in _FILE_OPTIONS if (name := getattr(self, key)) is not None}

    def select(self, count: int) -> tuple[int, ...]:
        return parse_selection("all" if self.selection is None else self.selection, count)


def read_config(path: StrPath) -> Options:
    """Read a TOML file. The files that it names are looked for beside it."""
    options = _merge(Options(), read_toml(path, fold_keys=True), str(path))
    folder = Path(path).parent
    files: dict[str, Any] = {
        key: str(folder / Path(name).expanduser()) for key, name in options.files.items()
    }
    options = replace(options, **files)
    names = options.metabolites
    if isinstance(names, str) and len(names) < 200 and (folder / names).is_file():
        options = replace(options, metabolites=str(folder / names))
    return options


def gather_options(config: StrPath | None, given: Mapping[str, Any]) -> Options:
    """The config file's options, with those of `given` that are not None in their place."""
    options = Options() if config is None else read_config(config)
    table = {key: _plain(value) for key, value in given.items() if value is not None}
    if "jobs" in table or "scheduler" in table:
        options = replace(options, jobs=None, scheduler=None)
    if table.get("cohort") or table.get("relearn") or "prior" in table:
        options = replace(options, cohort=False, prior=None)
    if isinstance(table.get("model"), ModelSettings):
        options = replace(options, model=ModelSettings())
        table["model"] = vars(table["model"])
    if isinstance(table.get("fid"), FidSettings):
        table["fid"] = vars(table["fid"])
    if "method" in table and _asks_for_bbvi(table):
        raise InputError(_WHY_NOT_BBVI)
    flags = {key: table.pop(key) for key in _MODEL_FLAGS if key in table}
    return _merge(_merge(options, table, "options"), flags, "options")


def _plain(value: Any) -> Any:
    """Paths, ranges, arrays and series as the values that TOML would give."""
    if isinstance(value, PathLike):
        return fspath(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return list(value) if isinstance(value, range) else value


def _asks_for_bbvi(table: Any) -> bool:
    return isinstance(table, dict) and str(table.get("method")).strip().lower() == "bbvi"


def _merge(options: Options, table: dict[str, Any], where: str) -> Options:
    if _asks_for_bbvi(table) or _asks_for_bbvi(table.get("model")):
        raise InputError(f"{where}: {_WHY_NOT_BBVI}")
    # What is a flag of the command may stand at the top of a config, like the other flags.
    flags = {key: table.pop(key) for key in _MODEL_FLAGS if key in table}
    if isinstance(table.get("model"), dict) and (twice := sorted(flags.keys() & table["model"].keys())):
        raise InputError(f"{where}: {twice[0]} is set twice, at the top and in [model]")
    options = from_table(Options, table, where, options)
    model = from_table(ModelSettings, flags, where, options.model)
    return from_table(Options, {"model": model}, where, options)
