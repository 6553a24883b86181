"""`mccavi report`: rebuild the HTML report of a stored run."""

import argparse
import warnings
from pathlib import Path
from typing import Any

from torch_mccavi.errors import InputError


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "report",
        help="rebuild the report of a stored run",
        description="Rebuild report.html from the results of `mccavi fit`, finished or not.",
    )
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder that `mccavi fit` wrote")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write here, and not to DIR/report.html")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def run(args: argparse.Namespace) -> int:
    from torch_mccavi.nmr.job.output.run import load_run
    from torch_mccavi.nmr.job.output.store import REPORT

    stored = load_run(args.folder)
    if not stored.fits:
        raise InputError(f"{args.folder}: no spectrum has been fitted yet")
    if args.out is not None and args.out.exists() and not (args.overwrite and args.out.is_file()):
        raise InputError(f"{args.out} exists. Name a new file, or add --overwrite to replace a file.")
    if not stored.complete:
        warnings.warn(stored.notices[-1], stacklevel=1)
    path = args.out or args.folder.expanduser() / REPORT
    stored.write_report(path)
    print(f"Report: {path}")
    return 0
