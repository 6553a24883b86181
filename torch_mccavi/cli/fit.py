"""`mccavi fit`: from spectra to concentrations."""

import argparse
import sys
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_mccavi.cli import EXIT_SOME_FAILED

if TYPE_CHECKING:
    from torch_mccavi.nmr import Run

_MOST_FAILURES_SHOWN = 20
_EXAMPLES = """\
examples:
  mccavi fit urine/ --panel urine --reference TSP=0.5mM --out results/
  mccavi fit fids/ --panel urine --samples sheet.xlsx --normalise pqn --out results/
  mccavi fit spectra.csv --mhz 600 --metabolites Lactate,Alanine --out results/
  mccavi fit BatmanInput/ --spectra 1,3-4 --out results/

exit status: 0 all fitted, 1 error, 2 bad usage, 3 some spectra failed and the rest are saved"""

_OPTIONS: dict[str, tuple[tuple[str, str, type, str], ...]] = {
    "what to fit": (
        ("--panel", "NAME", str, "urine, urine-extended, serum, media, extract, faeces, csf or wine"),
        ("--metabolites", "A,B", str, "names, or a file with one a line; `mccavi library` lists them"),
        ("--library", "FILE", str, "your own compounds: spin systems (.toml), or BATMAN's multiplet table"),
        ("--regions", "RANGES", str, "ppm ranges such as 1.2-1.6,2.1-2.8 (default: around the metabolites)"),
        ("--spectra", "1,3-4", str, "which spectra, counted from 1 (default: all, or BATMAN's specNo)"),
        ("--mhz", "MHZ", float, "the spectrometer frequency, where the files do not record it"),
        ("--align", "ON", str, "auto, tsp, dss, glucose or none (default: auto; none for a BATMAN folder)"),
        ("--ph", "PH", float, "the pH in the tubes, where the sheet gives none (default: from the peaks)"),
        (
            "--pulse-program",
            "NAME",
            str,
            "only the spectra with this pulse program, such as noesy or cpmgpr1d",
        ),
        ("--from-fid", "", bool, "process the FIDs, even where there are processed spectra"),
        ("--mirror-fid", "", bool, "read the FIDs as turning the other way, if their spectra are mirrored"),
    ),
    "units and the study": (
        ("--reference", "NAME=AMOUNT", str, "adds mM: TSP=0.5mM, or ERETIC, or ERETIC@12ppm=10mM"),
        ("--calibration", "FILE", str, "adds true mM, by the factors that `mccavi calibrate` has found"),
        ("--dilution", "SHARE", str, "the sample's share of the tube, as in 0.9; adds undiluted values"),
        ("--normalise", "BY", str, "creatinine or pqn; adds normalised values"),
        ("--correct-gain", "", bool, "adds areas divided by the receiver gain and the number of scans"),
        ("--samples", "SHEET", str, "a CSV or xlsx of sample names, groups, dilutions, QCs and replicates"),
        (
            "--min-verdict",
            "VERDICT",
            str,
            "use or check; leaves compounds with a worse one out of the wide tables",
        ),
    ),
    "how to fit": (
        ("--cohort", "", bool, "learn from the whole study where its peaks lie, then fit each spectrum"),
        ("--relearn", "", bool, "with --resume: learn that again from the spectra as they are now"),
        ("--prior", "FILE", str, "fit with what an earlier --cohort run learned: its cohort-prior.json"),
        ("--positions", "FILE", str, "fix assignments: a table of spectrum, metabolite, expected_ppm, ppm"),
        ("--decisions", "FILE", str, "follow a review's decisions.json; --resume follows the run's own"),
        ("--method", "NAME", str, "mccavi (default), mcmc or nuts"),
        ("--seed", "N", int, "the run's random seed (default: 0, or BATMAN's randSeed)"),
        ("--config", "FILE", str, "a TOML file of these options and of [model] settings; flags come first"),
    ),
    "where to fit": (
        ("--jobs", "N", int, "processes on this machine (default: one a core, as memory allows)"),
        ("--scheduler", "ADDRESS", str, "fit on this Dask cluster"),
        ("--device", "DEVICE", str, "cpu, cuda, cuda:N, or auto (default): a GPU only if it passes a trial"),
        ("--backend", "NAME", str, "auto (default: numba on a CPU, torch on a GPU), numba or torch"),
        (
            "--batch-size",
            "N",
            int,
            "spectra in a torch batch (default: 32 on a CPU, sized to a GPU's memory)",
        ),
    ),
}


def add_options(group: Any, options: Iterable[tuple[str, str, type, str]]) -> None:
    for flag, metavar, kind, explanation in options:
        if kind is bool:  # None leaves it to the config
            group.add_argument(flag, action="store_true", default=None, help=explanation)
        else:
            group.add_argument(flag, metavar=metavar, type=kind, help=explanation)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "fit",
        help="quantify metabolites in spectra",
        description="Quantify metabolites in 1H NMR spectra, and write tables and a report.",
        usage="%(prog)s INPUT... --out DIR [options]",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "source",
        nargs="+",
        metavar="INPUT",
        help="spectra or FIDs: folders, files or zips, or a BATMAN folder",
    )
    output = parser.add_argument_group("output")
    output.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    output.add_argument(
        "--resume", action="store_true", help="carry on the run in DIR, or bring it up to date"
    )
    output.add_argument("--overwrite", action="store_true", help="replace the run in DIR; other files stay")
    output.add_argument("--quiet", action="store_true", help="print only notes and errors")
    for title, options in _OPTIONS.items():
        add_options(parser.add_argument_group(title), options)
    parser.add_argument("--normalize", dest="normalise", help=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> int:
    started = time.monotonic()
    from torch_mccavi.nmr.job.starting import without_collections

    with without_collections():
        from torch_mccavi.nmr.job.api import fit

    keys = [flag[2:].replace("-", "_") for options in _OPTIONS.values() for flag, *_ in options]
    result = fit(
        args.source[0] if len(args.source) == 1 else args.source,
        out=args.out,
        resume=args.resume,
        overwrite=args.overwrite,
        progress=not args.quiet,
        **{key: getattr(args, key) for key in keys},
    )
    if not args.quiet:
        _print_summary(result, Path(args.out), time.monotonic() - started)
    if not result.failures:
        return 0
    names = list(result.failures)
    shown = ", ".join(names[:_MOST_FAILURES_SHOWN]) + (", ..." if len(names) > _MOST_FAILURES_SHOWN else "")
    print(
        f"mccavi: {len(names):,} of {len(names) + len(result.fits):,} spectra failed: {shown}",
        file=sys.stderr,
    )
    return EXIT_SOME_FAILED


def _print_summary(result: "Run", out: Path, seconds: float) -> None:
    from torch_mccavi.nmr.job.progress import duration
    from torch_mccavi.nmr.study.verdicts import VERDICTS

    flagged, values = result._study.overview.flagged, result._study.overview.values.size
    total = len(result.fits) + len(result.failures)
    print(f"Fitted {len(result.fits):,} of {total:,} spectra in {duration(seconds)}.", end=" ")
    print(f"{flagged:,} of {values:,} concentrations are flagged.")
    print(result.notices[-1])  # the false discovery rate
    counts = Counter(each.verdict for each in result._study.verdicts)  # without importing pandas
    tally = ", ".join(f"{verdict}: {counts.get(verdict, 0)}" for verdict in VERDICTS)
    print(f"Compounds: {out / 'compounds.csv'} ({tally})")
    print(f"Table:  {out / 'concentrations.csv'}\nReport: {out / 'report.html'}")
