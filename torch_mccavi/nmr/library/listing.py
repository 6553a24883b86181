"""Compounds and refinements as text for the terminal."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING

import numpy as np

from torch_mccavi.nmr.library.compounds import REFERENCE_PH, Compound
from torch_mccavi.nmr.library.identifiers import identifiers_of
from torch_mccavi.nmr.library.patterns import groups

if TYPE_CHECKING:
    from torch_mccavi.nmr.library.refinement import Refinement

_USES = {True: "", False: "not for the amount", "serum": "for the amount in serum only"}


def provenance(compound: Compound) -> str:
    """The best evidence that there is for an entry."""
    evidence = {"fitted": compound.fitted, "seen": compound.seen, "published": compound.sources}
    return next((kind for kind, own in evidence.items() if own), "recalled")


def overview(compounds: Sequence[Compound], mhz: float) -> str:
    width = max(len(each.name) for each in compounds)
    lines = [f"{'Metabolite':{width}}  {'Source':9}  {'HMDB':11}  ppm against TSP (panels)"]
    for each in compounds:
        centres = (np.mean([each.spins[index].ppm for index in group]) for group in groups(each, mhz))
        peaks = ", ".join(f"{ppm:.2f}" for ppm in centres)
        peaks += f" ({', '.join(each.panels)})" if each.panels else ""
        hmdb = identifiers_of(each.name).hmdb_id
        lines.append(f"{each.name:{width}}  {provenance(each):9}  {hmdb:11}  {peaks}")
    return "\n".join(lines)


def details(compound: Compound, mhz: float) -> str:
    name, synonyms = compound.name, list(compound.synonyms)
    if name.endswith("ate") and " " not in name and not any("acid" in other for other in synonyms):
        synonyms.insert(0, name.removesuffix("ate") + "ic acid")
    fields = " and ".join(map(str, compound.fitted))
    lines = [
        name,
        f"  Synonyms: {'; '.join(synonyms) or 'none'}",
        f"  Identifiers: {', '.join(filter(None, astuple(identifiers_of(name)))) or 'none'}",
        f"  Panels: {', '.join(compound.panels) or 'none'}",
        f"  Fitted to a pure spectrum: {f'at {fields} MHz' if fields else 'no'}",
        f"  Seen in real spectra: {', '.join(compound.seen) or 'no'}",
        f"  Sources: {'; '.join(compound.sources) or 'none'}",
    ]
    if provenance(compound) == "recalled":
        lines.append("  Its values are only recalled. Check its close-ups before you rely on it.")
    if compound.forms:
        lines.append("  Forms: " + ", ".join(f"{form} {share:.0%}" for form, share in compound.forms))
    if compound.pka:
        lines.append(f"  pKa: {', '.join(map(str, compound.pka))}. Positions are for pH {REFERENCE_PH}.")
    lines.append(
        f"  Multiplet at {mhz:.0f} MHz  {'spin':6}  {'ppm':>6}  {'serum':>6}  limit  protons  J (Hz)"
    )
    for number, group in enumerate(groups(compound, mhz), 1):
        lines += [f"  {number:<20}  {_spin_line(compound, index)}" for index in group]
    return "\n".join(lines)


def _spin_line(compound: Compound, index: int) -> str:
    spin = compound.spins[index]
    partners = [*(each.name for each in compound.spins), *compound.nuclei]
    row = zip(partners, compound.coupling_matrix[index], strict=True)
    notes = [", ".join(f"{hz:g} ({partner})" for partner, hz in row if hz), _USES[spin.quantifies]]
    return (
        f"{spin.name:6}  {spin.ppm:6.3f}  {spin.position('glucose'):6.3f}  {spin.limit:5.3f}  "
        f"{compound.areas[index]:7g}  {'; '.join(filter(None, notes))}"
    ).rstrip()


def changes(start: Compound, refinement: "Refinement") -> str:
    """How well each multiplet fits, and each parameter before and after."""
    lines = []
    for fit in refinement.spectra:
        lines += [f"\n{fit.name}, {fit.mhz:.0f} MHz", f"  {'ppm':>6}  misfit  {'area':>5}  spins"]
        lines += [
            f"  {each.ppm:6.3f}  {each.misfit:6.1%}  {each.area:5.2f}  {', '.join(each.spins)}"
            for each in fit.multiplets
        ]
    refined = refinement.compound
    lines.append(f"\n  {'':16}  {'start':>8}  {'refined':>8}")
    for before, after in zip(start.spins, refined.spins, strict=True):
        lines.append(f"  {after.name + ', ppm':16}  {before.ppm:8.4f}  {after.ppm:8.4f}")
    listed = {frozenset((each.first, each.second)): each.hz for each in start.couplings}
    for each in refined.couplings:
        hz = listed.get(frozenset((each.first, each.second)), 0.0)
        lines.append(f"  {f'{each.first}-{each.second}, Hz':16}  {hz:8.2f}  {each.hz:8.2f}")
    return "\n".join(lines)
