"""Run every benchmark, or those named, each in a process of its own."""

import argparse
import subprocess
import sys
from pathlib import Path

TAKE_A_DEVICE = ("accuracy", "nmr_speed", "cohort")
BENCHMARKS = (
    *TAKE_A_DEVICE,
    *(
        "real_spectra",
        "blood_background",
        "names",
        "release",
        "axis",
        "library",
        "processing",
        "reading",
        "report",
        "review",
        "cohort_growth",
        "feeding",
    ),
    *("engine", "pyro_models", "large_models", "calibration", "constraints"),
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--device", default="cpu", help="cpu or cuda[:N], for the NMR fits")
    args = parser.parse_args()
    if unknown := set(args.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    failed = False
    for name in args.names or BENCHMARKS:
        print(f"\n== {name}", flush=True)
        device = ["--device", args.device] if name in TAKE_A_DEVICE else []
        failed |= subprocess.call([sys.executable, Path(__file__).with_name(f"{name}.py"), *device]) != 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
