"""Error, coverage and detection on fresh simulated spectra, and on the reference data in MCCAVI_DATA."""

import argparse
import itertools
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from torch_mccavi import nmr
from torch_mccavi.nmr.fitting import search_tasks
from torch_mccavi.nmr.job.planning.inputs import make_plan
from torch_mccavi.nmr.job.planning.options import Options

# No constant of the model was chosen with seeds this high.
SIMULATED = {
    "clean": {"kind": "clean", "seed": 1001},
    "crowded": {"kind": "crowded", "seed": 1002},
    "distorted": {"kind": "distorted", "seed": 1003},
    "distorted, shifts to 0.03 ppm": {"kind": "distorted", "seed": 1004, "max_shift": 0.03},
    "distorted, 30% absent": {"kind": "distorted", "seed": 1005, "absent": 0.3},
    "distorted, wrong patterns": {
        "kind": "distorted",
        "seed": 1006,
        "pattern_error": 0.1,
        "signal_to_noise": 1e4,
    },
}
REFERENCE = {
    "clean": ("truth.csv", {}),
    "crowded": ("truth.csv", {}),
    "distorted": ("truth.csv", {}),
    "spiked-urine": ("truth.csv", {}),
    "mixture": ("reference.csv", {"spectra": "1-6"}),
    "urine": ("reference.csv", {"metabolites": "TSP,Creatinine,Citrate,Hippurate,Alanine"}),
}
SERUM_SCALE = 800_000


def score(table: pd.DataFrame) -> dict[str, str]:
    present, absent = table[table["value"] > 0], table[table["value"] == 0]
    error = (present["mean"] / present["value"] - 1).abs()
    half_width = (present["upper"] - present["lower"]) / 2 / present["value"]
    return {
        "median error": f"{error.median():.2%}",
        "within 10%": f"{(error <= 0.1).mean():.0%}",
        "coverage": f"{present['value'].between(present['lower'], present['upper']).mean():.0%}",
        "half-width / error": f"{half_width.median() / error.median():.1f}",
        "present detected": f"{present['detected'].mean():.0%}",
        "absent detected": f"{absent['detected'].mean():.1%}" if len(absent) else "",
        "and unflagged": f"{(absent['detected'] & (absent['flags'] == '')).mean():.1%}"
        if len(absent)
        else "",
    }


def search_alone(folder: Path, settings: nmr.ModelSettings) -> dict[str, str]:
    """The amounts that the search and its Newton steps give, before any MC-CAVI."""
    plan, rows = make_plan(folder, Options()), []
    for prepared, fit in search_tasks(
        [plan.prepare(index)[0] for index in range(len(plan.sources))], settings
    ):
        spectrum, unit = prepared.task.spectrum, prepared.grid.noise_sd
        amounts = zip(prepared.task.metabolites, fit.amounts, strict=False)
        rows += [(spectrum.name, each.name, amount * unit / spectrum.mhz) for each, amount in amounts]
    table = pd.DataFrame(rows, columns=["spectrum", "metabolite", "mean"]).merge(
        pd.read_csv(folder / "truth.csv")
    )
    error = (table["mean"] / table["value"] - 1).abs()
    return {"median error": f"{error.median():.2%}", "within 10%": f"{(error <= 0.1).mean():.0%}"}


def serum(folder: Path, options: dict) -> None:
    runs = [nmr.fit(folder, seed=seed, **options).concentrations for seed in range(5)]
    inside = [a["mean"].between(b["lower"], b["upper"]).mean() for a, b in itertools.permutations(runs, 2)]
    print(f"\nSerum, five seeds: {np.mean(inside):.1%} of estimates lie in the other seeds' intervals.")
    published = pd.read_csv(folder / "published-RelCon.txt", sep="\t", index_col=0) * SERUM_SCALE
    for name in ("L-Lactic acid", "L-Alanine", "L-Valine", "Formic acid"):
        ratio = runs[0].loc[runs[0]["metabolite"] == name, "mean"].to_numpy() / published.loc[name].to_numpy()
        print(f"  {name} over BATMAN's: {ratio.min():.2f} to {ratio.max():.2f}")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spectra", type=int, default=40, help="in each simulated set; 0 for none")
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", default="float64")
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore", nmr.InputWarning)
    settings = nmr.ModelSettings(backend=args.backend, device=args.device, dtype=args.dtype)
    options, rows, began = {"settings": settings, "progress": False}, {}, time.perf_counter()
    for name, recipe in SIMULATED.items() if args.spectra else ():
        simulation = nmr.simulate(args.spectra, **recipe)
        table = nmr.fit(simulation, **options).concentrations
        rows[f"simulated {name}"] = score(table.assign(value=simulation.truth.ravel()))
    data = Path(os.environ["MCCAVI_DATA"]) if os.environ.get("MCCAVI_DATA") else None
    for name, (known, choices) in REFERENCE.items() if data else ():
        table = nmr.fit(data / name, **choices, **options).concentrations
        rows[f"reference {name}"] = score(table.merge(pd.read_csv(data / name / known), how="right"))
        if known == "truth.csv":
            rows[f"reference {name}, search alone"] = search_alone(data / name, settings)
    print(pd.DataFrame(rows).T.fillna("").to_string())
    if data:
        serum(data / "serum", options)
    print(f"{time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
