"""One spectrum's result as bytes: safetensors for the arrays, with JSON for the rest."""

import json
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io import FidProcessing
from torch_mccavi.nmr.job.planning.preparation import AxisShift
from torch_mccavi.nmr.results import Concentration, MultipletFit, SpectrumFit

FORMAT_VERSION = 3
"""Of a stored run: run.json, the records and the tables. Each format adds fields, whose defaults stand for
the earlier ones. Up to format 2 a record's file is named by its place in the run, and then by its inputs."""


@dataclass(frozen=True, eq=False)
class Record:
    fit: SpectrumFit
    axis: AxisShift
    flags: tuple[str, ...] = ()
    """What is wrong with the spectrum as a whole."""
    mhz: float | None = None
    processing: FidProcessing | None = None
    eretic: Concentration | None = None
    """The ERETIC signal's area, if it is the reference and was found."""
    outside: tuple[np.ndarray, np.ndarray] | None = None
    """The aligned ppm and the intensities beyond automatic regions, where unknown peaks are sought too."""
    library_ppm: tuple[float, ...] = ()
    """For each of the fit's multiplets, an expected position by which a decision can name it."""


def check_version(version: object, where: str) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{where}: has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade torch_mccavi."
        )


def encode(record: Record) -> bytes:
    arrays: dict[str, np.ndarray] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[key := str(len(arrays))] = np.ascontiguousarray(value)
            return {"array": key}
        if is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in fields(value)}
        return value.item()  # a numpy scalar

    description = json.dumps({"format_version": FORMAT_VERSION, **plain(record)}, default=plain)
    return safetensors.numpy.save(arrays | {"description": np.frombuffer(description.encode(), np.uint8)})


def decode(content: bytes, where: str) -> Record:
    def restore(table: dict[str, Any]) -> Any:
        if len(table) == 1 and "array" in table:
            return arrays[table["array"]]
        if list not in map(type, table.values()):
            return table
        return {key: tuple(item) if isinstance(item, list) else item for key, item in table.items()}

    try:
        arrays = safetensors.numpy.load(content)
        description = json.loads(arrays["description"].tobytes(), object_hook=restore)
        check_version(description["format_version"], where)
        fit = description["fit"]
        fit["concentrations"] = tuple(Concentration(**each) for each in fit["concentrations"])
        fit["multiplets"] = tuple(MultipletFit(**each) for each in fit["multiplets"])
        processing, eretic = description.get("processing"), description.get("eretic")
        return Record(
            SpectrumFit(**fit),
            AxisShift(**description["axis"]),
            description.get("flags", ()),
            description.get("mhz"),
            processing and FidProcessing(**processing),
            eretic and Concentration(**eretic),
            description.get("outside"),
            description.get("library_ppm", ()),
        )
    except InputError:
        raise
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{where}: is damaged ({error}). `mccavi fit --resume` fits it again.") from None
