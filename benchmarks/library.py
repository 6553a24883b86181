"""The figures of docs/library.md: how well the built-in entries fit the pure spectra, and what placing costs.

usage: MCCAVI_DATA=... python benchmarks/library.py [--all]
"""

import argparse
import contextlib
import csv
import io
import os
import re
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from torch_mccavi.cli import main
from torch_mccavi.nmr.data import Spectrum
from torch_mccavi.nmr.library import for_spectrum, select_metabolites
from torch_mccavi.nmr.library.built_in import built_in, find
from torch_mccavi.nmr.library.listing import provenance
from torch_mccavi.nmr.library.refinement import refine

AXIOM_PH = 6.7
"""What the imidazoles and phosphates of that collection show."""
MISLABELLED = {"GTP": "CTP", "dAMP": "dGMP", "UDP": "GDP", "CTP": "water"}


def placing() -> None:
    print(dict(Counter(map(provenance, built_in()))))
    panel = select_metabolites(panel="urine")
    seconds = []
    for ph in (6.9, 6.9, *np.random.default_rng(0).uniform(6.5, 7.5, 100)):
        began = time.process_time()
        for_spectrum(panel, mhz=700, standard="TSP", ph=float(ph))
        seconds.append(time.process_time() - began)
    print(f"urine: first {seconds[0]:.3f} s, again {seconds[1]:.4f} s, own pH {np.mean(seconds[2:]):.4f} s")


def refitting(pure: Path, every: int) -> None:
    misfits = {}
    for folder in sorted(pure.glob("*/*"))[::every]:
        name = folder.name.removesuffix("_500_2mM")
        if not (entry := find(name)):
            continue
        with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()) as text:
            options = ["--compound", entry.name, "--align", "dss", "--out", f"{out}/entry.toml"]
            status = main(["library", "fit", str(folder), *options])
        found = [float(each) for each in re.findall(r"(\d+\.\d)%", text.getvalue())]
        misfits[folder.name] = np.median(found) if status == 0 else np.inf
    values = np.array(list(misfits.values()))
    print(f"{len(values)} spectra: median misfit {np.median(values):.1f}%, {(values <= 5).sum()} within 5%")
    print("over 8%:", {name: float(value) for name, value in misfits.items() if value > 8})


def auditing(folder: Path, every: int) -> None:
    """Refine each entry on its MetaToul-AXIOM spectrum, and count the multiplets found past their limit."""
    data, misfits, beyond, count = dict(np.load(folder / "measured.npz")), [], [], 0
    for row in list(csv.DictReader((folder / "measured.csv").read_text().splitlines()))[::every]:
        name = MISLABELLED.get(row["compound"], row["compound"])
        if not (entry := find(name) or find(name.replace("2-", "", 1))):
            print("no entry for", name)
            continue
        intensity = data["spectra"][list(data["names"]).index(row["name"])].astype(float)
        (fit,) = refine(
            entry, [Spectrum(name, data["ppm"], intensity, float(data["mhz"]))], ph=AXIOM_PH
        ).spectra
        misfits.append(np.median([each.misfit for each in fit.multiplets]))
        listed = {spin.name: index for index, spin in enumerate(entry.spins)}
        moved = entry.titration(AXIOM_PH)[:, 0] if entry.pka else np.zeros(len(listed))
        for each in (each for each in fit.multiplets if each.quantifies):
            own = [listed[spin] for spin in each.spins]
            ppm = np.average([entry.spins[i].ppm + moved[i] for i in own], weights=entry.areas[own])
            limit = max(entry.spins[i].limit + entry.titration_error * abs(moved[i]) for i in own)
            beyond += [f"{entry.name} {each.ppm - ppm:+.3f}"] if abs(each.ppm - ppm) > limit else []
            count += 1
    print(f"{len(misfits)} spectra: median misfit {np.median(misfits):.1%}")
    print(f"{len(beyond)} of {count} multiplets beyond their limit:", ", ".join(beyond))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="refine on every spectrum, not on one in eight")
    every = 1 if parser.parse_args().all else 8
    placing()
    if "MCCAVI_DATA" in os.environ:
        real = Path(os.environ["MCCAVI_DATA"]).parent / "real"
        auditing(real / "compounds", every)
        refitting(real / "pure", every)
