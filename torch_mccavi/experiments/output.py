"""What an experiment returns, and how it is written."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from torch_mccavi.atomic import atomic_open, write_text, writing
from torch_mccavi.errors import InputError
from torch_mccavi.inference import Result

FORMAT_VERSION = 1
_RECORD = "experiment.json"
_FIRST_COLUMNS = ["method", "parameter", "mean", "sd"]


@dataclass(frozen=True)
class ExperimentOutput:
    summary: pd.DataFrame
    """Has the columns method, parameter, mean and sd, and any others."""
    figures: Mapping[str, Figure] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)


def summarise(results: Mapping[str, Result], parameters: Sequence[str]) -> pd.DataFrame:
    tables = [
        result.summary(parameters)
        .reset_index()
        .assign(
            method=method,
            iterations=result.iterations,
            seconds=result.seconds,
            converged=bool(result.converged),
        )
        for method, result in results.items()
    ]
    return pd.concat(tables, ignore_index=True)


def prepare_folder(folder: Path, *, overwrite: bool) -> None:
    """Fail now, not after minutes of computing."""
    with writing(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file, but --out needs a folder")
        if (
            not overwrite
            and folder.exists()
            and any(not entry.name.startswith(".") for entry in folder.iterdir())
        ):
            raise InputError(f"{folder}: is not empty; choose another --out, or pass --overwrite")
        folder.mkdir(parents=True, exist_ok=True)


def write_output(folder: Path, output: ExperimentOutput, record: Mapping[str, Any]) -> list[str]:
    """Write the files, remove those of an earlier experiment that are now stale, and return the names."""
    earlier = _listed_files(folder)
    others = [column for column in output.summary if column not in _FIRST_COLUMNS]
    tables = {"summary": output.summary[_FIRST_COLUMNS + others], **output.tables}
    for name, table in tables.items():
        write_text(
            folder / f"{name}.csv", table.to_csv(index=False, float_format="%.8g", lineterminator="\n")
        )
    for name, figure in output.figures.items():
        with atomic_open(folder / f"{name}.png", "wb") as file:
            figure.savefig(file, format="png", dpi=130)
    files = [f"{name}.csv" for name in tables] + [f"{name}.png" for name in output.figures]
    contents = {"format_version": FORMAT_VERSION, **record, "files": files}
    write_text(folder / _RECORD, json.dumps(contents, indent=2, default=str) + "\n")
    with writing(folder):
        for entry in folder.iterdir():
            if entry.name in earlier and entry.name not in files:
                entry.unlink()
    return [*files, _RECORD]


def _listed_files(folder: Path) -> list[str]:
    try:
        return list(json.loads((folder / _RECORD).read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return []
