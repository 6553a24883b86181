"""`mccavi library`: list and search the built-in metabolites."""

import argparse
from typing import TYPE_CHECKING

from torch_mccavi.errors import InputError

if TYPE_CHECKING:
    from torch_mccavi.nmr.library.entries import Entry, Signal

_MOST_IN_DETAIL = 5
_PEAK_REACH = 0.02


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> argparse.ArgumentParser:
    parser = subparsers.add_parser(
        "library",
        help="list and search the built-in metabolites",
        description="List the built-in metabolites, or search them by name, synonym or ppm.",
    )
    parser.add_argument("query", nargs="*", help="part of a name or synonym, or a position such as 1.33")
    parser.add_argument("--panel", metavar="NAME", help="only the metabolites of a panel: urine or serum")
    parser.set_defaults(run=run)
    return parser


def run(args: argparse.Namespace) -> int:
    from torch_mccavi.nmr.library.selection import advice, check_panel

    query = " ".join(args.query)
    found = _matches(query)
    if args.panel is not None:
        panel = check_panel(args.panel)
        found = [entry for entry in found if panel in entry.panels]
    if not found:
        where = "the library" if args.panel is None else f"the {args.panel} panel"
        raise InputError(f"nothing in {where} matches {query!r}.{advice(query)}")
    if len(found) <= _MOST_IN_DETAIL:
        print("\n\n".join(map(_details, found)))
        return 0
    width = max(len(entry.name) for entry in found)
    print(f"{'Metabolite':{width}}  {'Panels':12}  ppm against TSP")
    for entry in found:
        peaks = ", ".join(
            f"{each.ppm:.2f} {each.pattern}" for each in entry.multiplets if each.ppm is not None
        )
        print(f"{entry.name:{width}}  {', '.join(entry.panels):12}  {peaks}")
    print(f"\n{len(found)} metabolites. `mccavi library NAME` shows one in full, with its synonyms.")
    return 0


def _matches(query: str) -> "list[Entry]":
    from torch_mccavi.nmr.io.files.numbers import to_number
    from torch_mccavi.nmr.library.entries import entries, search

    ppm = to_number(query.lower().removesuffix("ppm"))
    if ppm is None:
        return search(query)
    return [
        entry
        for entry in entries()
        if any(
            abs(position - ppm) <= max(signal.limit, _PEAK_REACH)
            for signal in entry.multiplets
            for position in signal.positions("TSP")
        )
    ]


def _details(entry: "Entry") -> str:
    synonyms = list(entry.synonyms)
    if entry.name.endswith("ate") and " " not in entry.name and not any("acid" in name for name in synonyms):
        synonyms.insert(0, entry.name.removesuffix("ate") + "ic acid")
    lines = [
        entry.name,
        f"  Synonyms: {'; '.join(synonyms) or 'none'}",
        f"  Panels: {', '.join(entry.panels) or 'none'}",
        f"  Seen in real spectra: {', '.join(entry.checked) or 'no'}",
        f"  {'ppm':>6}  {'serum':>6}  {'limit':>6}  {'protons':>7}  pattern  J (Hz)",
    ]
    return "\n".join([*lines, *map(_signal_line, entry.multiplets)])


def _signal_line(signal: "Signal") -> str:
    ppm = "" if signal.ppm is None else f"{signal.ppm:.3f}"
    return (
        f"  {ppm:>6}  {signal.positions('glucose')[0]:6.3f}  {signal.limit:6.3f}  {signal.protons:7g}  "
        f"{signal.pattern:7}  {', '.join(map(str, signal.j))}"
    ).rstrip()
