"""`mccavi library`: list and search the compounds, and refine one against a pure spectrum."""

import argparse
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from torch_mccavi.errors import InputError

if TYPE_CHECKING:
    from torch_mccavi.nmr.data import Spectrum
    from torch_mccavi.nmr.library.compounds import Compound
    from torch_mccavi.nmr.library.refinement import Refinement

_MOST_IN_DETAIL = 5
_PEAK_REACH = 0.02
_MOST_SPECTRA = 10
_MOST_RESTARTS = 100
_FIELDS_MHZ = (20, 1_500)
_FIT_ONLY = ("compound", "out", "align", "ph", "keep_positions", "restarts", "overwrite")


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> argparse.ArgumentParser:
    parser = subparsers.add_parser(
        "library",
        help="list and search the built-in metabolites, or refine one",
        usage="%(prog)s [QUERY] [options]\n       %(prog)s fit SPECTRUM [SPECTRUM ...] [options]",
        description="List the built-in metabolites, or search them by name, identifier or ppm. With "
        "`fit`, refine a compound's shifts and couplings against spectra of the pure compound.",
    )
    add = parser.add_argument
    add("query", nargs="*", help="part of a name or synonym, an identifier, or a position such as 1.33")
    add("--panel", metavar="NAME", help="only the metabolites of a panel, such as urine, serum or extract")
    add("--library", metavar="FILE", help="your own spin systems (.toml), instead of the built-in ones")
    add(
        "--mhz",
        type=float,
        help="the field to show multiplets for (600), or of spectra that do not record it",
    )
    add("--toml", action="store_true", help="print the entries as a file that --library reads")
    add = parser.add_argument_group("options of fit").add_argument
    add("--compound", metavar="NAME", help="the entry to start from; by default the spectrum's name")
    add("--out", metavar="FILE", help="the refined entry (default: NAME.toml); its plot goes beside it")
    add(
        "--align",
        type=str.lower,
        choices=("auto", "tsp", "dss", "none"),
        help="the standard at 0 ppm; with none, the axis is taken to be against TSP already",
    )
    add("--ph", type=float, help="the first spectrum's pH, from which shifts are carried over to 7.4")
    add(
        "--keep-positions", action="store_true", help="refine the patterns, but leave each multiplet's centre"
    )
    add("--restarts", type=int, metavar="N", help="also try N scattered starts, for a fit that is stuck")
    add("--overwrite", action="store_true", help="replace existing output")
    parser.set_defaults(run=run)
    return parser


def run(args: argparse.Namespace) -> int:
    if args.mhz is not None and not _FIELDS_MHZ[0] <= args.mhz <= _FIELDS_MHZ[1]:
        raise InputError(f"--mhz must lie between {_FIELDS_MHZ[0]} and {_FIELDS_MHZ[1]}, not {args.mhz:g}")
    if args.query[:1] == ["fit"]:
        return _fit(args)
    for option in _FIT_ONLY:
        if getattr(args, option) not in (None, False):
            raise InputError(f"--{option.replace('_', '-')} belongs to `mccavi library fit SPECTRUM`")
    return _show(args)


def _compounds(library: str | None) -> "tuple[Compound, ...]":
    from torch_mccavi.nmr.library.built_in import built_in
    from torch_mccavi.nmr.library.spin_file import holds_spin_systems, read_compounds

    if library is not None and not holds_spin_systems(library):
        raise InputError(f"{library}: `mccavi library` reads spin systems, from a file that ends in .toml")
    return built_in() if library is None else read_compounds(library)


def _show(args: argparse.Namespace) -> int:
    from torch_mccavi.nmr.library.listing import details, overview
    from torch_mccavi.nmr.library.placement import NOMINAL_MHZ
    from torch_mccavi.nmr.library.selection import advice, check_panel, warn_if_untested
    from torch_mccavi.nmr.library.spin_file import format_compounds

    query, mhz = " ".join(args.query), args.mhz or NOMINAL_MHZ
    found = _matches(query, _compounds(args.library))
    if args.panel is not None:
        panel = check_panel(args.panel)
        warn_if_untested(panel)
        found = [each for each in found if panel in each.panels]
    if not found:
        where = (args.library or "the library") if args.panel is None else f"the {args.panel} panel"
        raise InputError(f"nothing in {where} matches {query!r}.{advice(query)}")
    if args.toml:
        print(format_compounds(_named(query, found) or found), end="")
    elif len(found) <= _MOST_IN_DETAIL:
        print("\n\n".join(details(each, mhz) for each in found))
    else:
        print(*(details(each, mhz) + "\n\n" for each in _named(query, found)), overview(found, mhz), sep="")
        print(f"\n{len(found)} metabolites. `mccavi library NAME` shows one in full, with its synonyms.")
    return 0


def _matches(query: str, compounds: "tuple[Compound, ...]") -> "list[Compound]":
    from torch_mccavi.nmr.io.files.names import stem
    from torch_mccavi.nmr.io.files.numbers import to_number
    from torch_mccavi.nmr.library.identifier_table import as_identifier

    if as_identifier(query) and (found := _named(query, compounds)):
        return found
    ppm = to_number(query.lower().removesuffix("ppm"))
    if ppm is None:
        key = stem(query)
        return [each for each in compounds if any(key in stem(name) for name in (each.name, *each.synonyms))]
    return [
        each
        for each in compounds
        if any(abs(spin.ppm - ppm) <= max(spin.limit, _PEAK_REACH) for spin in each.spins)
    ]


def _named(name: str, compounds: "list[Compound] | tuple[Compound, ...]") -> "list[Compound]":
    from torch_mccavi.nmr.io.files.names import stem
    from torch_mccavi.nmr.library import same_metabolite

    return [
        each
        for each in compounds
        if same_metabolite(name, each.name) or stem(name) in map(stem, each.synonyms)
    ]


def _fit(args: argparse.Namespace) -> int:
    from torch_mccavi import atomic
    from torch_mccavi.nmr.library.compounds import REFERENCE_PH
    from torch_mccavi.nmr.library.listing import changes
    from torch_mccavi.nmr.library.refinement import refine
    from torch_mccavi.nmr.library.refinement.plot import as_png
    from torch_mccavi.nmr.library.spin_file import format_compounds

    if args.ph is not None and not 0 <= args.ph <= 14:
        raise InputError(f"--ph must lie between 0 and 14, not {args.ph:g}")
    if not 0 <= (args.restarts or 0) <= _MOST_RESTARTS:
        raise InputError(f"--restarts must lie between 0 and {_MOST_RESTARTS}, not {args.restarts}")
    spectra = _pure_spectra(args)
    start = _starting_entry(args, spectra[0].name)
    entry, plot = _outputs(args, start.name)
    refinement = refine(
        start,
        spectra,
        ph=REFERENCE_PH if args.ph is None else args.ph,
        keep_positions=args.keep_positions,
        restarts=args.restarts or 0,
    )
    with atomic.writing(entry):
        entry.parent.mkdir(parents=True, exist_ok=True)
    atomic.write_bytes(plot, as_png(refinement))
    print(changes(start, refinement))
    _refuse_poor_fit(refinement, plot)
    if refinement.apparent_ph is not None and not args.keep_positions:
        warnings.warn(
            f"{spectra[0].name} looks like pH {refinement.apparent_ph:.1f}, so the new positions may not "
            "hold in a buffered sample. Give the true --ph, or --keep-positions.",
            stacklevel=1,
        )
    atomic.write_text(entry, format_compounds([refinement.compound]))
    print(f"\nWrote {entry}, for --library. Look at the fit in {plot}.")
    return 0


def _pure_spectra(args: argparse.Namespace) -> "list[Spectrum]":
    """The spectra, on the scale of TSP."""
    from torch_mccavi.nmr.io import open_spectra
    from torch_mccavi.nmr.library.compounds import DSS_FROM_TSP
    from torch_mccavi.nmr.processing.referencing import align

    if not args.query[1:]:
        raise InputError("name a spectrum of the pure compound: mccavi library fit SPECTRUM")
    sources = open_spectra(args.query[1:], mhz=args.mhz)
    if len(sources) > _MOST_SPECTRA:
        raise InputError(f"found {len(sources):,} spectra. Give 1 to {_MOST_SPECTRA}, all of one compound.")
    spectra = []
    for source in sources:
        spectrum = source.load()
        alignment = align(spectrum, args.align or "auto")
        if alignment.standard == "glucose":  # a pure sugar's doublet is no standard
            alignment = align(spectrum, "none")
        print(f"{spectrum.name}: {alignment.message}")
        to_tsp = -DSS_FROM_TSP if "DSS" in (alignment.standard, (args.align or "").upper()) else 0.0
        spectra.append(replace(alignment.spectrum, ppm=alignment.spectrum.ppm + to_tsp))
    return spectra


def _starting_entry(args: argparse.Namespace, spectrum_name: str) -> "Compound":
    from torch_mccavi.nmr.library.selection import advice

    compounds = _compounds(args.library)
    if args.compound is None and len(compounds) == 1:
        return compounds[0]
    name = args.compound or spectrum_name
    if found := _named(name, compounds):
        return found[0]
    hint = advice(name, (each.name for each in compounds))
    raise InputError(
        f"{args.library or 'the built-in library'} has no entry {name!r} to start from.{hint} Name one with "
        "--compound, or give a rough one with --library: `mccavi library alanine --toml` prints an example."
    )


def _outputs(args: argparse.Namespace, name: str) -> tuple[Path, Path]:
    entry = Path(args.out or re.sub(r"[^\w.,+-]+", "_", name) + ".toml").expanduser()
    if entry.suffix.lower() != ".toml":
        raise InputError(f"--out must name a file that ends in .toml, not {entry}")
    if args.library and entry.resolve() == Path(args.library).resolve() and len(_compounds(args.library)) > 1:
        raise InputError(f"{entry} holds other compounds too, which would be lost. Choose another --out.")
    paths = entry, entry.with_suffix(".png")
    for path in paths:
        if path.exists() and not args.overwrite:
            raise InputError(f"{path} exists. Choose another --out, or pass --overwrite.")
    return paths


def _refuse_poor_fit(refinement: "Refinement", plot: Path) -> None:
    for fit in refinement.spectra:
        if fit.is_poor:
            raise InputError(
                f"{fit.name}: the entry does not describe this spectrum, so none was written. See {plot}. "
                "Start from shifts within 0.05 ppm, check the couplings, or try --restarts 10."
            )
