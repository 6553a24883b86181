"""The result tables, written one spectrum at a time."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from torch_mccavi.atomic import atomic_open, writing
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.job.output.escaping import Cell, line
from torch_mccavi.nmr.job.output.manifest import Manifest
from torch_mccavi.nmr.job.planning.reference import Reference
from torch_mccavi.nmr.results import Concentration, SpectrumFit

CONCENTRATIONS = "concentrations.csv"
SHIFT_COLUMNS = (
    *("spectrum", "metabolite", "expected_ppm", "fitted_ppm", "fitted_ppm_sd"),
    *("shift_ppm", "width_hz", "area_ratio"),
)

_SHIFTS, _WIDE, _WIDE_MM = "shifts.csv", "concentrations_wide.csv", "concentrations_wide_mM.csv"
_BATMAN_MEANS, _BATMAN_INTERVALS = "RelCon.txt", "RelConCreInt.txt"


def table_names(manifest: Manifest) -> list[str]:
    names = [CONCENTRATIONS, _SHIFTS, _WIDE, _BATMAN_MEANS, _BATMAN_INTERVALS]
    return [*names, _WIDE_MM] if manifest.settings.reference else names


def concentration_columns(reference: Reference | None) -> list[str]:
    columns = ["spectrum", "metabolite", "mean", "sd", "lower", "upper", "detected", "flags"]
    return [*columns, "mean_mM", "sd_mM", "lower_mM", "upper_mM", "flags_mM"] if reference else columns


def _numbers(result: Concentration) -> list[Cell]:
    return [float(result.mean), float(result.sd), float(result.lower), float(result.upper)]


def concentration_rows(fit: SpectrumFit, reference: Reference | None) -> list[list[Cell]]:
    rows = [
        [fit.name, area.metabolite, *_numbers(area), bool(area.detected), "|".join(area.flags)]
        for area in fit.concentrations
    ]
    if reference:
        for row, millimolar in zip(rows, reference.convert(fit.concentrations), strict=True):
            row += [*_numbers(millimolar), "|".join(millimolar.flags)]
    return rows


def shift_rows(fit: SpectrumFit) -> Iterator[list[Cell]]:
    for each in fit.multiplets:
        position = [
            each.expected_ppm,
            each.fitted_ppm,
            each.fitted_ppm_sd,
            each.fitted_ppm - each.expected_ppm,
        ]
        yield [fit.name, each.metabolite, *position, each.width_hz, each.area_ratio]


def write_tables(folder: Path, manifest: Manifest, fits: Iterable[SpectrumFit]) -> None:
    """`fits` are those of the manifest's fitted spectra, in order."""
    settings, reference = manifest.settings, manifest.settings.reference
    names = [entry.original_name for entry in manifest.spectra if entry.status == "fitted"]
    areas = np.empty((len(settings.metabolites), len(names), 3))
    with ExitStack() as stack:
        files = {name: stack.enter_context(atomic_open(folder / name)) for name in table_names(manifest)}

        def write(name: str, rows: Iterable[Iterable[Cell]]) -> None:
            with writing(folder / name):
                files[name].writelines(map(line, rows))

        write(CONCENTRATIONS, [concentration_columns(reference)])
        write(_SHIFTS, [SHIFT_COLUMNS])
        for wide in files.keys() & {_WIDE, _WIDE_MM}:
            write(wide, [["spectrum", *settings.metabolites]])
        for index, fit in enumerate(fits):
            write(CONCENTRATIONS, concentration_rows(fit, reference))
            write(_SHIFTS, shift_rows(fit))
            write(_WIDE, [[fit.name, *(area.mean for area in fit.concentrations)]])
            if reference:
                write(_WIDE_MM, [[fit.name, *(each.mean for each in reference.convert(fit.concentrations))]])
            areas[:, index] = [(area.mean, area.lower, area.upper) for area in fit.concentrations]
        scaled = areas / settings.scale_factor
        means = _batman_lines([["Metabolite", *names]], settings.metabolites, scaled[..., :1])
        twice = ["Metabolite", *(name for name in names for _ in range(2))]
        headers = [twice, ["Percentage", *["2.5%", "97.5%"] * len(names)]]
        intervals = _batman_lines(headers, settings.metabolites, scaled[..., 1:])
        for name, lines in ((_BATMAN_MEANS, means), (_BATMAN_INTERVALS, intervals)):
            with writing(folder / name):
                files[name].writelines(lines)


def _batman_lines(headers: list[list[str]], metabolites: Iterable[str], values: Array) -> Iterator[str]:
    for header in headers:
        yield line(header, "\t")
    for metabolite, row in zip(metabolites, values, strict=True):
        yield line([metabolite, *row.ravel().tolist()], "\t", missing="NA")
