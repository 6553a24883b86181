"""Write a simulation as a BATMAN input folder, with the true concentrations beside it."""

import csv
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from torch_mccavi.atomic import atomic_open, write_text, writing
from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Multiplet
from torch_mccavi.nmr.simulation.spectra import Simulation

FILES = ("NMRdata.txt", "metabolitesList.csv", "multi_data_user.csv", "batmanOptions.txt", "truth.csv")
COLUMNS = (
    "Metabolite,pos_in_ppm,couple_code,J_constant,relative_intensity,overwrite_pos,overwrite_truncation,"
    "Include_multiplet"
)


def _write_rows(path: Path, rows: Iterable[Iterable[object]]) -> None:
    with atomic_open(path, "w") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


def _pattern(multiplet: Multiplet) -> tuple[object, ...]:
    """The coupling code, couplings and intensities of a table row."""
    if len(multiplet.couplings_hz) <= 1:
        return len(multiplet.areas) - 1, "".join(map(str, multiplet.couplings_hz)), multiplet.protons
    return -1, ",".join(map(str, multiplet.offsets_hz)), ",".join(map(str, multiplet.areas))


def write_simulation(simulation: Simulation, folder: Path, *, overwrite: bool = False) -> None:
    spectra, metabolites = simulation.spectra, simulation.metabolites
    data, names, table, options, truth = paths = [folder / name for name in FILES]
    if existing := [path for path in paths if path.exists()]:
        if not truth.exists():
            raise InputError(f"{existing[0]} exists and is not from a simulation. Choose another folder.")
        if not overwrite:
            raise InputError(
                f"{folder} already holds a simulation. Choose another folder, or add --overwrite."
            )
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    known = [
        (spectrum.name, metabolite.name, f"{value:.6g}")
        for spectrum, values in zip(spectra, simulation.truth, strict=True)
        for metabolite, value in zip(metabolites, values, strict=True)
    ]
    _write_rows(truth, [("spectrum", "metabolite", "value"), *known])
    with atomic_open(data, "w") as file:
        values = np.column_stack([spectra[0].ppm, *(spectrum.intensity for spectrum in spectra)])[::-1]
        header = "\t".join(["ppm", *(spectrum.name for spectrum in spectra)])
        np.savetxt(file, values, fmt="%.8g", delimiter="\t", header=header, comments="")
    _write_rows(names, [(metabolite.name,) for metabolite in metabolites])
    rows = [
        (metabolite.name, multiplet.position, *_pattern(multiplet), "n", multiplet.max_shift, 1)
        for metabolite in metabolites
        for multiplet in metabolite.multiplets
    ]
    _write_rows(table, [COLUMNS.split(","), *rows])
    lines = (
        "ppmRange - regions to fit: " + " ".join(f"({low},{high})" for low, high in simulation.regions),
        f"specNo - spectra to fit: 1-{len(spectra)}",
        f"specFreq - spectrometer MHz: {spectra[0].mhz}",
        "multFile - which multiplet table: 2",
        "scaleFac - intensity divisor: 1",
        "rdelta - largest shift in ppm: 0.03",
    )
    write_text(options, "\n".join(lines) + "\n")
