"""`mccavi process`: turn FIDs into spectra, without fitting them."""

import argparse
import sys
from pathlib import Path
from typing import Any

from torch_mccavi.cli import EXIT_ERROR, EXIT_SOME_FAILED
from torch_mccavi.errors import InputError


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "process",
        help="turn FIDs into phased spectra",
        description="Process Bruker, Varian, JEOL, Spinsolve, JCAMP-DX or nmrML FIDs as `mccavi fit` does, "
        "and write the spectra to a folder that it can read.",
    )
    add = parser.add_argument
    add("input", nargs="+", type=Path, help="files, folders or zips")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write")
    add("--format", choices=("jcamp", "csv"), default="jcamp", help="of the spectra (default jcamp)")
    add("--plots", action="store_true", help="also draw each spectrum, to judge its phasing")
    add("--line-broadening", type=float, default=0.3, metavar="HZ", help="exponential (default 0.3)")
    add("--zero-filling", type=int, default=2, metavar="N", help="to N times the points or more (default 2)")
    add(
        "--phase",
        type=_angles,
        metavar="ZERO,FIRST",
        help="in degrees, as in mccavi-processing.json (default: found for each spectrum)",
    )
    add("--mirror-fid", action="store_true", help="for FIDs that turn the other way, and come out mirrored")
    add("--keep-water", action="store_true", help="leave the water signal in")
    add("--keep-baseline", action="store_true", help="subtract no baseline")
    add(
        "--align",
        choices=("auto", "tsp", "dss", "glucose", "none"),
        type=str.lower,
        default="auto",
        help="the peak to align the axis on (default auto)",
    )
    add("--mhz", type=float, help="the spectrometer frequency, for files that do not record it")
    add("--overwrite", action="store_true", help="replace earlier spectra in DIR")


def _angles(text: str) -> tuple[float, float]:
    try:
        zero_order, first_order = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not two angles, such as 153.5,-12") from None
    return zero_order, first_order


def run(args: argparse.Namespace) -> int:
    from torch_mccavi.nmr.io import FidSettings, open_spectra
    from torch_mccavi.nmr.io.export import SpectraFolder
    from torch_mccavi.nmr.processing.referencing import align

    settings = FidSettings(
        line_broadening=args.line_broadening,
        zero_filling=args.zero_filling,
        remove_water=not args.keep_water,
        correct_baseline=not args.keep_baseline,
        phase=args.phase,
        mirror=args.mirror_fid,
    )
    sources = open_spectra(args.input, mhz=args.mhz, from_fid=True, fid_settings=settings)
    folder = SpectraFolder(args.out.expanduser(), sources, args.format, overwrite=args.overwrite)
    failed = 0
    for source in sources:
        try:
            spectrum, processing = source.load_with_processing()
            alignment = align(spectrum, args.align)
        except InputError as error:
            print(f"{source.name} failed: {error}", file=sys.stderr)
            folder.add_failure(source, error)
            failed += 1
            continue
        folder.add(source, alignment.spectrum, processing, alignment.message)
        if args.plots:
            from torch_mccavi.nmr.fid.plot import phasing_png

            folder.add_plot(source, phasing_png(alignment.spectrum, processing))
        if processing and processing.doubtful:
            print(f"Note: the phasing of {source.name} is doubtful: {processing.doubt}.", file=sys.stderr)
    folder.finish()
    print(f"Wrote {len(sources) - failed} of {len(sources)} spectra to {args.out}")
    return 0 if not failed else EXIT_ERROR if failed == len(sources) else EXIT_SOME_FAILED
