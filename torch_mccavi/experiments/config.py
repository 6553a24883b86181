"""A config file names an experiment and fills that module's `Settings`."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import read_toml
from torch_mccavi.nmr.io.files.names import did_you_mean, fold, nearest
from torch_mccavi.schema import from_table

_SHARED_KEYS = ("experiment", "seed", "methods")


@dataclass(frozen=True)
class Request:
    """What an experiment's `run` is given."""

    settings: Any
    methods: tuple[str, ...]
    data: Path | None = None
    seed: int = 0


@dataclass(frozen=True)
class _Header:
    experiment: Literal["normal_sample", "constrained_means", "nmr_comparison"]
    seed: int = 0
    methods: tuple[str, ...] = ()


def load_config(
    path: Path, *, methods: Sequence[str] = (), data: Path | None = None, seed: int | None = None
) -> tuple[ModuleType, Request]:
    """The experiment's module and its request. The options given here take precedence over the file's."""
    table = read_toml(path, fold_keys=True)
    if "experiment" not in table:
        raise InputError(
            f'{path}: names no experiment; start it with a line such as experiment = "constrained_means"'
        )
    header = from_table(_Header, {key: table.pop(key) for key in _SHARED_KEYS if key in table}, str(path))
    module = import_module(f"{__package__}.{header.experiment}")
    chosen = tuple(dict.fromkeys(fold(method).replace("-", "") for method in methods or header.methods))
    for method in chosen:
        if method not in module.METHODS:
            raise InputError(
                f"{'--method' if methods else path}: {header.experiment} has no method {method!r}; it has "
                f"{', '.join(module.METHODS)}.{did_you_mean(nearest(method, module.METHODS, count=1))}"
            )
    seed = header.seed if seed is None else seed
    if not 0 <= seed < 2**32:
        raise InputError(f"The seed must be between 0 and {2**32 - 1}, not {seed}")
    return module, Request(
        from_table(module.Settings, table, str(path)), chosen or module.METHODS, data, seed
    )
