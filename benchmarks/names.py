"""Found against false on ten real urines, and the runs' own estimate.

It needs the real spectra beside MCCAVI_DATA. `--plot` adds the release with hand-set odds, from git.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from release import unpack

from torch_mccavi import nmr
from torch_mccavi.nmr.error_rate import error_rate

RELEASE = "69081dd"
MODES = {"alone": [], "with --cohort": ["--cohort"]}


def scored(shared: Path, out: Path, code: Path, flags: list[str]) -> None:
    """Run the scoreboard's decoys with the package in `code`, unless `out` has them already."""
    if not (out / "decoys-3" / "concentrations.csv").exists():
        environment = {"MCCAVI": str(Path(sys.executable).with_name("mccavi")), "PYTHONPATH": str(code)}
        command = [sys.executable, shared / "scoreboard.py", "decoys", "--keep", out, "--", *flags]
        subprocess.run(command, env=os.environ | environment, check=True)


def curve(out: Path, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The percentage of invented compounds' rows, and the panel's rows a spectrum, over each probability."""
    panel = pd.read_csv(out / "decoys" / "concentrations.csv").query("metabolite != 'TSP'")
    listed = pd.concat(pd.read_csv(each) for each in out.glob("decoys-*/concentrations.csv"))
    invented = listed[listed["metabolite"].str.fullmatch(r"Compound \d+")]
    false, found = (each["probability"].to_numpy() > thresholds[:, None] for each in (invented, panel))
    return 100 * false.mean(axis=1), found.sum(axis=1) / panel["spectrum"].nunique()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder for the runs; those already in it are used")
    parser.add_argument("--plot", type=Path, metavar="FILE")
    args, shared = parser.parse_args(), Path(os.environ.get("MCCAVI_DATA", "")).resolve().parent
    if not os.environ.get("MCCAVI_DATA") or not (shared / "scoreboard.py").exists():
        print("Skipped: it needs the real spectra beside MCCAVI_DATA.")
        return
    figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
    with tempfile.TemporaryDirectory() as scratch:
        sides = {"now": Path(__file__).resolve().parents[1]}
        if args.plot:
            sides[RELEASE] = unpack(RELEASE, Path(scratch) / "code")
        for (side, code), colour in zip(sides.items(), ("C0", "grey"), strict=False):
            for (mode, flags), style in zip(MODES.items(), ("-", "--"), strict=True):
                out = (args.keep or Path(scratch)) / "".join([side, *flags])
                scored(shared, out, code, flags)
                axes.plot(*curve(out, np.linspace(0.1, 0.995, 180)), style, c=colour, label=f"{side}, {mode}")
                (false,), (found,) = curve(out, np.array([0.5]))
                axes.plot(false, found, "o", c=colour)
                print(f"{side}, {mode}: {found:.1f} found a spectrum, {false:.1f}% false")
                if side == "now":
                    own = error_rate(nmr.load_run(out / "decoys").fits.values())
                    print(f"  {own.sentence()}")
    axes.set(xlim=(0, 25), ylim=(35, 75), ylabel="Found: the panel's compounds a spectrum")
    axes.set_xlabel("False: rows of compounds that do not exist (%)")
    axes.legend()
    if args.plot:
        figure.savefig(args.plot, dpi=110)


if __name__ == "__main__":
    main()
