"""`mccavi calibrate`: from standards or spiked samples to response factors."""

import argparse
from pathlib import Path
from typing import Any

from torch_mccavi.cli.fit import _OPTIONS, add_options

_SHARED = (
    *("--panel", "--metabolites", "--library", "--regions", "--spectra", "--mhz", "--align", "--ph"),
    *("--pulse-program", "--from-fid", "--reference", "--positions", "--seed", "--config", "--jobs"),
)
_EXAMPLES = """\
examples:
  mccavi calibrate standards/ --amounts amounts.csv --reference TSP=0.5mM --out cal/
  mccavi fit urine/ --panel urine --reference TSP=0.5mM --calibration cal/calibration.json --out results/

amounts.csv, in mM in the tube:
  spectrum,Alanine,Formate
  low,0.2,0.1
  high,2,1"""


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "calibrate",
        help="find response factors from standards or spiked samples",
        description="Fit spectra of known amounts, and write the response factors for fit --calibration.",
        usage="%(prog)s INPUT... --amounts TABLE --out DIR [options]",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("source", nargs="+", metavar="INPUT", help="spectra or FIDs of standards or spiked samples")
    add("--amounts", required=True, metavar="TABLE", help="a CSV or xlsx of the mM in each tube")
    add(
        "--spiked", action="store_true", help="the amounts were added to one sample, which holds some already"
    )
    add(
        "--out",
        required=True,
        metavar="DIR",
        help="the folder for the fit, and calibration.json, .csv and .png",
    )
    add("--resume", action="store_true", help="keep the fits in DIR, as after mending the table or a review")
    add("--overwrite", action="store_true", help="replace the fits and the calibration in DIR")
    add("--quiet", action="store_true", help="print only notes and errors")
    shared = [each for options in _OPTIONS.values() for each in options if each[0] in _SHARED]
    add_options(parser.add_argument_group("as for mccavi fit"), shared)


def run(args: argparse.Namespace) -> int:
    from torch_mccavi.nmr.calibration.api import FILES, calibrate

    keys = ["out", "spiked", "resume", "overwrite", *(flag[2:].replace("-", "_") for flag in _SHARED)]
    source = args.source[0] if len(args.source) == 1 else args.source
    found = calibrate(
        source, args.amounts, progress=not args.quiet, **{key: getattr(args, key) for key in keys}
    )
    if not args.quiet:
        for each in found.factors:
            linearity = {None: "linearity not tested", True: "linear", False: "NOT linear"}[each.linear]
            print(
                f"{each.metabolite}: {each.factor:.3g} ± {each.sd:.2g}, {linearity}, "
                f"detected from {each.detection_limit_mm:.2g} mM"
            )
        print(f"Calibration: {Path(args.out) / FILES[0]}\nPlot: {Path(args.out) / FILES[2]}")
    return 0
