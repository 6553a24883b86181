"""The command that made a run, stored with it so that `mccavi review` can repeat it."""

import os
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from torch_mccavi.nmr.job.planning.options import Options

# The run itself keeps what these bring, or they concern one attempt alone.
_NOT_REPEATED = ("jobs", "scheduler", "relearn", "decisions")
_TABLES = {"model": "settings", "fid": "fid_settings"}


@dataclass(frozen=True)
class Request:
    source: tuple[str, ...]
    out: str
    options: dict
    """Those of `Options` that differ from the default."""
    files: dict
    """The options that name a file, and `config`. All paths are absolute."""

    def paths(self, folder: Path) -> tuple[list[str], dict[str, str]]:
        """The input and the files. What is gone is looked for where it would have moved with the run."""

        def find(path: str) -> str:
            if Path(path).exists() or Path(path).drive != Path(self.out).drive:
                return path
            moved = os.path.normpath(folder / os.path.relpath(path, self.out))
            return moved if Path(moved).exists() else path

        return [*map(find, self.source)], {key: find(str(path)) for key, path in self.files.items()}

    def arguments(self, folder: Path) -> tuple[Any, dict[str, Any]]:
        """The source and the options with which --resume changes nothing."""
        source, files = self.paths(folder)
        files = {key: path for key, path in files.items() if key not in ("config", "positions", "prior")}
        return source[0] if len(source) == 1 else source, self.options | files


def as_keywords(options: Mapping[str, Any]) -> dict[str, Any]:
    return {_TABLES.get(key, key): value for key, value in options.items()}


def request_of(source: object, options: Options, config: Any, out: Path | None) -> Request | None:
    """None for spectra that are not in files."""
    paths = source if isinstance(source, list | tuple) else [source]
    if out is None or not all(isinstance(each, str | PathLike) for each in paths):
        return None
    files = options.files | ({"config": config} if config else {})
    if isinstance(names := options.metabolites, str) and os.path.isfile(Path(names).expanduser()):  # noqa: PTH113
        files["metabolites"] = names
    changed = _changed(asdict(options), asdict(Options()))
    return Request(
        tuple(map(_absolute, paths)),
        str(out),
        {key: value for key, value in changed.items() if key not in (*_NOT_REPEATED, *files)},
        {key: _absolute(path) for key, path in files.items() if key not in _NOT_REPEATED},
    )


def _absolute(path: Any) -> str:
    return str(Path(path).expanduser().absolute())


def _changed(table: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _changed(value, defaults[key]) if isinstance(value, dict) else value
        for key, value in table.items()
        if value != defaults[key]
    }


def command_line(source: Sequence[str], options: Mapping[str, Any]) -> str:
    """`mccavi fit` with these options, as this system's shell takes it. A config's tables have no flags."""
    model = {key: value for key, value in options.get("model", {}).items() if key in ("method", "backend")}
    words = ["mccavi", "fit", *source]
    for key, value in (model | dict(options)).items():
        if key not in _TABLES and value is not None and value is not False:
            words += [f"--{key.replace('_', '-')}", *([] if value is True else [_spelled(value)])]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _spelled(value: Any) -> str:
    if not isinstance(value, list | tuple):
        return str(value)
    is_range = len(value) == 2 and all(isinstance(each, float) for each in value)
    return ("-" if is_range else ",").join(map(_spelled, value))
