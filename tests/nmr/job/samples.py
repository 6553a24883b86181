"""Small inputs with known answers, and ways to watch the real fit."""

import csv
import json
import os
import subprocess
import sys
import time

import numpy as np

from torch_mccavi.nmr import Metabolite, Multiplet, fitting, simulate

ALANINE = Metabolite("Alanine", (Multiplet.first_order(1.478, 3, ((1, 7.24),), 0.01),))
ACETATE = Metabolite("Acetate", (Multiplet.first_order(1.918, 3, (), 0.01),))
TSP = Metabolite("TSP", (Multiplet.first_order(0.0, 9, (), 0.002),))
REGIONS = ((1.43, 1.53), (1.87, 1.97))
SCALE_FACTOR = 20_000


def small(count, seed=1):
    return simulate(count, kind="clean", seed=seed, metabolites=(ALANINE, ACETATE), regions=REGIONS)


def with_standard(count):
    """Spectra from below 0 to 2 ppm, which can be aligned."""
    metabolites = (TSP, ALANINE, ACETATE)
    return simulate(
        count, kind="clean", seed=2, metabolites=metabolites, regions=((-0.4, 2.1),), spacing=0.0005
    )


def write_table(path, ppm, columns, names, separator=","):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=separator)
        writer.writerow(["ppm", *names])
        writer.writerows(np.column_stack([ppm, *columns])[::-1].tolist())
    return path


def write_batman(folder, simulation, names=None, options=""):
    folder.mkdir(exist_ok=True)
    spectra = simulation.spectra
    names = names or [each.name for each in spectra]
    write_table(folder / "NMRdata.txt", spectra[0].ppm, [each.intensity for each in spectra], names, "\t")
    (folder / "metabolitesList.csv").write_text("Alanine\nAcetate\n")
    (folder / "multi_data_user.csv").write_text(
        "Metabolite,pos_in_ppm,couple_code,J_constant,relative_intensity,overwrite_pos,"
        "overwrite_truncation,Include_multiplet\nAlanine,1.478,1,7.24,3,n,n,1\nAcetate,1.918,0,0,3,n,n,1\n"
        "Standard X,0,0,0,9,n,n,1\n"
    )
    (folder / "batmanOptions.txt").write_text(
        f"ppmRange - regions: (1.43,1.53) (1.87,1.97)\nspecFreq - MHz: 600\nscaleFac - by: {SCALE_FACTOR}\n"
        f"randSeed - seed: 77\nmultFile - table: 2\nrdelta - shift: 0.01\n{options}"
    )
    return folder


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def record_path(folder, index):
    return folder / "store" / json.loads((folder / "run.json").read_text())["spectra"][index]["record"]


def watch_fits(monkeypatch, before=lambda names: None, backend=None):
    """Record the names in each call of the real fit. `before` may raise; `backend` may be quicker."""
    calls, real = [], fitting.fit_tasks

    def watched(tasks, settings, *on_device):
        calls.append(names := [task.spectrum.name for task in tasks])
        before(names)
        return real(tasks, type(settings)(backend=backend, device="cpu") if backend else settings, *on_device)

    monkeypatch.setattr(fitting, "fit_tasks", watched)
    return calls


def start_python(*arguments, cwd, **options):
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    return subprocess.Popen([sys.executable, *map(str, arguments)], cwd=cwd, env=environment, **options)


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
