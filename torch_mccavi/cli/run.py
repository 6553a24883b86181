"""`mccavi run`: the paper's experiments."""

import argparse
from pathlib import Path
from typing import Any


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "run",
        help="run one of the paper's experiments",
        description="Run the experiment that CONFIG describes, and write summary.csv and its figures.",
    )
    parser.add_argument("config", type=Path, metavar="CONFIG", help="a TOML file, such as those in configs/")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    parser.add_argument(
        "--method",
        action="append",
        default=[],
        metavar="M",
        help="mccavi, mcmc, bbvi, nuts or cavi, as far as the experiment has them; several may be joined by "
        "commas (default: the config's)",
    )
    parser.add_argument("--data", type=Path, metavar="FILE", help="data to use in place of simulated ones")
    parser.add_argument("--seed", type=int, metavar="N", help="random seed (default: the config's)")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")


def run(args: argparse.Namespace) -> int:
    from torch_mccavi.experiments.runner import run_config

    methods = [method for given in args.method for method in given.split(",")]
    output, files = run_config(
        args.config, args.out, methods=methods, data=args.data, seed=args.seed, overwrite=args.overwrite
    )
    shown = [
        name
        for name in ("method", "parameter", "mean", "sd", "seconds", "converged")
        if name in output.summary
    ]
    print(output.summary[shown].to_string(index=False, float_format="{:.5g}".format))
    print(f"Wrote to {args.out}: {', '.join(files)}")
    return 0
