"""`mccavi simulate`: write simulated spectra with their true concentrations."""

import argparse
from pathlib import Path
from typing import Any


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "simulate",
        help="simulate spectra with known concentrations",
        description="Write simulated spectra as a folder for `mccavi fit`, with the answers in truth.csv.",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write")
    parser.add_argument("--spectra", type=int, default=5, metavar="N", help="how many (default 5)")
    parser.add_argument(
        "--kind",
        choices=("clean", "crowded", "distorted"),
        default="crowded",
        help="crowded (the default) adds unknown peaks and a baseline; distorted also spoils the line shape",
    )
    parser.add_argument(
        "--absent", type=float, default=0.0, metavar="P", help="the chance that a compound is left out"
    )
    parser.add_argument(
        "--max-shift", type=float, default=0.015, metavar="PPM", help="the shift limit (default 0.015)"
    )
    parser.add_argument("--mhz", type=float, default=600.0, help="the spectrometer frequency (default 600)")
    parser.add_argument(
        "--noise-sd", type=float, default=500.0, metavar="SD", help="in intensity units (default 500)"
    )
    parser.add_argument(
        "--signal-to-noise",
        type=float,
        metavar="RATIO",
        help="the tallest point over the noise sd, in place of --noise-sd; real spectra reach 100000",
    )
    parser.add_argument(
        "--pattern-error",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="how far the spectra's couplings and line heights are from the table's, such as 0.1 (default 0)",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the random seed (default 0)")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier simulation in DIR")


def run(args: argparse.Namespace) -> int:
    from torch_mccavi.nmr.simulation import simulate
    from torch_mccavi.nmr.simulation.folder import write_simulation

    simulation = simulate(
        args.spectra,
        kind=args.kind,
        seed=args.seed,
        absent=args.absent,
        max_shift=args.max_shift,
        mhz=args.mhz,
        noise_sd=args.noise_sd,
        pattern_error=args.pattern_error,
        signal_to_noise=args.signal_to_noise,
    )
    write_simulation(simulation, args.out, overwrite=args.overwrite)
    noun = "spectrum" if args.spectra == 1 else "spectra"
    print(f"Wrote {args.spectra} {args.kind} {noun} and truth.csv to {args.out}")
    return 0
