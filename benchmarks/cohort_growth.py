"""What it costs to add spectra to a finished study, as a share of its first run.

python benchmarks/cohort_growth.py [--spectra 40] [--more 2] [--out DIR]

It fits the urine panel with --cohort to the replicate urines beside MCCAVI_DATA, or else to simulated ones.
"""

import argparse
import os
import tempfile
from pathlib import Path

from cohort import measure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spectra", type=int, default=12)
    parser.add_argument("--more", type=int, default=1)
    parser.add_argument("--out", type=Path, help="keep the run in this folder")
    args = parser.parse_args()
    total = args.spectra + args.more
    real = Path(os.environ.get("MCCAVI_DATA", "")).parent / "real" / "replicates"
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        if real.is_dir():
            study = [real / "spectra", "--panel", "urine", "--samples", real / "samples.csv"]
        else:
            study = [scratch / "simulated"]
            measure("simulate", "--out", *study, "--spectra", total)
        fit = ["fit", *study, "--jobs", 1, "--quiet"]
        measure(*fit, "--spectra", 1, "--out", scratch / "compiled")
        fit += ["--cohort", "--out", args.out or scratch / "run"]
        first = measure(*fit, "--spectra", f"1-{args.spectra}")
        later = measure(*fit, "--spectra", f"1-{total}", "--resume")
    print(
        f"{args.spectra} spectra take {first.cpu:.0f} s of CPU, and {args.more} more take {later.cpu:.0f} s: "
        f"{later.cpu / first.cpu:.0%} of the first run."
    )


if __name__ == "__main__":
    main()
