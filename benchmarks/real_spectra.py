"""Score the real spectra with the scoreboard that comes with them, and plot the reference values we dispute.

The sets and `scoreboard.py` lie beside the folder MCCAVI_DATA.
"""

import argparse
import os
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from torch_mccavi import nmr

# The set, its panel, the spectrum and the compound.
DISPUTED = (
    ("plasma", "serum", "noesy", "Succinate"),
    ("plasma", "serum", "noesy", "Citrate"),
    ("plasma", "serum", "noesy", "Histidine"),
    ("replicates", "urine", "pool1v2_01", "Acetoacetate"),
)
REACH_PPM = 0.04


def plot_disputed(real: Path, out: Path) -> None:
    """Draw each compound's tallest multiplet as fitted, and as the reference value would have it."""
    figure, panels = plt.subplots(1, len(DISPUTED), figsize=(4.5 * len(DISPUTED), 4), layout="constrained")
    for axes, (name, panel, spectrum, compound) in zip(panels, DISPUTED, strict=True):
        (source,) = (each for each in nmr.open_spectra(real / name / "spectra") if each.name == spectrum)
        fit = nmr.fit(source.load(), panel=panel, progress=False).fits[spectrum]
        reference = pd.read_csv(real / name / "truth.csv").set_index(["spectrum", "metabolite"])["value"]
        (found,) = (each for each in fit.concentrations if each.metabolite == compound)
        multiplet = max(
            (each for each in fit.multiplets if each.metabolite == compound),
            key=lambda each: each.curve.max(initial=0),
        )
        own = slice(multiplet.first_point, multiplet.first_point + len(multiplet.curve))
        others, near = fit.data[own] - multiplet.curve, abs(fit.ppm - multiplet.fitted_ppm) < REACH_PPM
        axes.plot(fit.ppm[near], fit.data[near], "k", label="measured")
        axes.plot(fit.ppm[own], others, label="less our fit")
        claimed = multiplet.curve * reference[spectrum, compound] / found.mean
        axes.plot(fit.ppm[own], fit.data[own] - claimed, label="less the reference value")
        axes.set(title=f"{compound}, {name}", xlabel="ppm", yticks=[])
        axes.invert_xaxis()
    panels[0].legend()
    figure.savefig(out)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="only draw the disputed values, into this image"
    )
    args = parser.parse_args()
    shared = Path(os.environ.get("MCCAVI_DATA", "")).resolve().parent
    if not os.environ.get("MCCAVI_DATA") or not (shared / "scoreboard.py").exists():
        print("Skipped: it needs the real spectra beside MCCAVI_DATA.")
        return 0
    if args.plot:
        warnings.simplefilter("ignore", nmr.InputWarning)
        plot_disputed(shared / "real", args.plot)
        return 0
    environment = os.environ | {"MCCAVI": str(Path(sys.executable).with_name("mccavi"))}
    command = [sys.executable, shared / "scoreboard.py"]
    alone = subprocess.call(command, env=environment)
    print("With --cohort:", flush=True)
    return alone or subprocess.call([*command, "cohort", "replicates", "--", "--cohort"], env=environment)


if __name__ == "__main__":
    sys.exit(main())
