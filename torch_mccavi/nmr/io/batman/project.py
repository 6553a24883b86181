"""A BATMAN input folder, read unchanged."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Metabolite, Multiplet, Region
from torch_mccavi.nmr.io.batman.multiplet_table import (
    DEFAULT_MAX_SHIFT,
    MultipletRow,
    included_rows,
    read_multiplet_rows,
    rows_named,
)
from torch_mccavi.nmr.io.batman.options import BatmanOptions, read_options
from torch_mccavi.nmr.io.batman.shifts import read_positions
from torch_mccavi.nmr.io.files.folders import find_entry
from torch_mccavi.nmr.io.files.names import did_you_mean, nearest
from torch_mccavi.nmr.io.files.text import StrPath
from torch_mccavi.nmr.io.name_list import read_name_list, title_hint
from torch_mccavi.nmr.io.selection import parse_selection
from torch_mccavi.nmr.io.source import SpectrumSource, check_mhz
from torch_mccavi.nmr.io.tables.spectra import open_table
from torch_mccavi.nmr.regions import RegionsLike, check_regions, is_visible, parse_regions

_DATA, _OPTIONS = "NMRdata.txt", "batmanOptions.txt"
_DEFAULT_TABLE, _USER_TABLE = "multi_data.csv", "multi_data_user.csv"
_SAME_MULTIPLET_PPM = 0.05


@dataclass(frozen=True, eq=False)
class BatmanProject:
    """All that a BATMAN input folder asks for."""

    sources: tuple[SpectrumSource, ...]
    """Every spectrum of the data file, in order."""
    selected: tuple[int, ...]
    """Indices into `sources` of the spectra to fit."""
    metabolites: tuple[Metabolite, ...]
    """At the table's positions; `metabolites_for` applies a spectrum's own."""
    regions: tuple[Region, ...]
    seed: int
    processes: int
    scale_factor: float
    """Areas are divided by this in BATMAN's own result tables."""
    notices: tuple[str, ...]
    positions: dict[Multiplet, Array] = field(default_factory=dict, repr=False)
    """Positions in each spectrum, for the multiplets that have them. NaN keeps the table's."""

    def metabolites_for(self, index: int) -> tuple[Metabolite, ...]:
        """The metabolites as they lie in `sources[index]`."""
        if not self.positions:
            return self.metabolites

        def placed(multiplet: Multiplet) -> Multiplet:
            position = self.positions[multiplet][index] if multiplet in self.positions else np.nan
            return multiplet if np.isnan(position) else replace(multiplet, position=float(position))

        return tuple(
            replace(each, multiplets=tuple(map(placed, each.multiplets))) for each in self.metabolites
        )


def is_batman_folder(path: StrPath) -> bool:
    """Whether `path` is meant as a BATMAN input folder, complete or not, or is the folder above one."""
    folder = _input_folder(path)
    return any(find_entry(folder, name).is_file() for name in (_OPTIONS, _DATA))


def open_batman_spectra(path: StrPath, mhz: float | None = None) -> list[SpectrumSource]:
    folder = _input_folder(path)
    if mhz is None:
        options = read_options(find_entry(folder, _OPTIONS))
        mhz = check_mhz(options.number("specFreq"), options.place("specFreq"))
    return open_table(find_entry(folder, _DATA), mhz)


def read_batman_folder(
    path: StrPath,
    *,
    spectra: str | None = None,
    metabolites: Sequence[str] | None = None,
    regions: RegionsLike | None = None,
    mhz: float | None = None,
) -> BatmanProject:
    """Read a BATMAN input folder.

    The keywords stand in for `specNo`, `metabolitesList.csv`, `ppmRange` and `specFreq`.
    """
    folder = _input_folder(path)
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    options = read_options(find_entry(folder, _OPTIONS))
    notices = options.notices()
    if regions is None:
        ranges = parse_regions(options.text("ppmRange"), where=f"{options.place('ppmRange')}, ppmRange")
    else:
        ranges = parse_regions(regions)
    scale_factor = options.number("scaleFac", 1)
    if scale_factor <= 0:
        raise InputError(f"{options.place('scaleFac')}: scaleFac must be above 0")
    max_shift = options.number("rdelta", DEFAULT_MAX_SHIFT)
    if not 0 <= max_shift <= 1:
        raise InputError(f"{options.place('rdelta')}: rdelta must be 0 to 1 ppm, but is {max_shift:g}")

    tables = _read_tables(folder, options)
    listing = find_entry(folder, "metabolitesList.csv")
    known = {row.metabolite: None for table in tables.values() for row in table}
    names = read_name_list(listing, known) if metabolites is None else list(dict.fromkeys(metabolites))
    asked_in = str(listing) if metabolites is None else "--metabolites"
    for name in names:
        if not any(rows_named(name, table) for table in tables.values()):
            raise InputError(
                f"{asked_in}: unknown metabolite {name[:80]!r}, which is not in {' or '.join(tables)}."
                + did_you_mean(nearest(name, known) or nearest(name, known, 1, cutoff=0.3))
                + (title_hint(name, names) if metabolites is None else "")
            )
    rows = {name: _rows_in_use(name, tables, notices) for name in names}
    multiplets = {row: row.multiplet(max_shift) for used in rows.values() for row in used}

    sources = tuple(open_batman_spectra(folder, mhz))
    if spectra is None:
        text = options.text("specNo") if "specNo" in options.values else "all"
        selected = parse_selection(text, len(sources), f"{options.place('specNo')}, specNo")
    else:
        selected = parse_selection(spectra, len(sources))
    if options.integer("cfeFlag", 0, 0, 1) and len(selected) > 1:
        raise InputError(
            f"{options.place('cfeFlag')}: cfeFlag 1, one concentration shared by all spectra, is not "
            "supported. Set it to 0 to fit each spectrum on its own."
        )
    positions = {}
    if options.integer("csFlag", 0, 0, 1):
        every_row = [row for table in tables.values() for row in table]
        by_row = read_positions(
            find_entry(folder, "chemShiftPerSpec.csv"), every_row, list(multiplets), len(sources)
        )
        positions = {multiplets[row]: values for row, values in by_row.items() if not row.is_overwritten}
        notices += [
            f"{row.place}: overwrite_pos wins over chemShiftPerSpec.csv for {row.metabolite}, as in BATMAN."
            for row, values in by_row.items()
            if row.is_overwritten and not np.isnan(values).all()
        ]
    notices += _check_data([sources[index] for index in selected], ranges, options, scale_factor)

    project = BatmanProject(
        sources=sources,
        selected=selected,
        metabolites=tuple(
            Metabolite(name, tuple(map(multiplets.__getitem__, used))) for name, used in rows.items() if used
        ),
        regions=ranges,
        seed=abs(options.integer("randSeed", 0, -(2**53), 2**53)),
        processes=max(1, options.integer("paraProc", 1, 0, 100_000)),
        scale_factor=scale_factor,
        notices=tuple(notices),
        positions=positions,
    )
    return _within_regions(project, str(folder))


def _input_folder(path: StrPath) -> Path:
    for inner in (Path(path), find_entry(Path(path), "runBATMAN")):
        if (folder := find_entry(inner, "BatmanInput")).is_dir():
            return folder
    return Path(path)


def _read_tables(folder: Path, options: BatmanOptions) -> dict[str, list[MultipletRow]]:
    """The tables that `multFile` asks for, the default one first."""
    default, user = find_entry(folder, _DEFAULT_TABLE), find_entry(folder, _USER_TABLE)
    choice = options.integer("multFile", default.is_file() + 2 * user.is_file() or 2, 1, 3)
    paths = {1: [default], 2: [user], 3: [default, user]}[choice]
    return {path.name: read_multiplet_rows(path) for path in paths}


def _rows_in_use(name: str, tables: dict[str, list[MultipletRow]], notices: list[str]) -> list[MultipletRow]:
    *defaults, rows = (rows_named(name, table) for table in tables.values())
    for default in defaults:
        # Counting a multiplet once from each table would halve the concentration.
        kept = [row for row in default if not any(_same_multiplet(row, own) for own in rows)]
        if len(kept) < len(default):
            notices.append(
                f"{name} is in both multiplet tables: your rows replace {len(default) - len(kept)} of the "
                f"{len(default)} default ones, those within {_SAME_MULTIPLET_PPM} ppm of them."
            )
        rows = kept + rows
    used = included_rows(rows)
    if not used:
        notices.append(f"{name} is left out: Include_multiplet is 0 in all its rows.")
    return used


def _same_multiplet(first: MultipletRow, second: MultipletRow) -> bool:
    one, other = first.listed_position, second.listed_position
    return one is not None and other is not None and abs(one - other) <= _SAME_MULTIPLET_PPM


def _check_data(
    sources: Sequence[SpectrumSource],
    regions: tuple[Region, ...],
    options: BatmanOptions,
    scale_factor: float,
) -> list[str]:
    """Refuse an empty region, and say so if `negThresh` would have clipped a point that is fitted."""
    floor = options.number("negThresh", -np.inf) * scale_factor
    inside = None
    for source in sources:
        try:
            spectrum = source.load()
        except InputError:
            continue  # reported when its turn comes
        if inside is None:  # the spectra share one axis
            check_regions(regions, spectrum.ppm, str(find_entry(options.path.parent, _DATA)))
            inside = np.any([(spectrum.ppm >= low) & (spectrum.ppm <= high) for low, high in regions], axis=0)
        if spectrum.intensity[inside].min() < floor:
            return [
                f"negThresh is not applied: {source.name} has intensities below {floor:g} in the regions, "
                "and they are fitted as they are."
            ]
    return []


def _within_regions(project: BatmanProject, where: str) -> BatmanProject:
    """Leave out the metabolites that lie outside the regions in every spectrum to be fitted."""
    seen: set[str] = set()
    for index in project.selected if project.positions else project.selected[:1]:
        unseen = (each for each in project.metabolites_for(index) if each.name not in seen)
        seen.update(each.name for each in unseen if is_visible(each, project.regions))
    if not seen:
        raise InputError(f"{where}: none of the metabolites has a multiplet in the regions to fit")
    notices = [
        f"{each.name} is left out: none of its multiplets lies in the regions."
        for each in project.metabolites
        if each.name not in seen
    ]
    kept = tuple(each for each in project.metabolites if each.name in seen)
    return replace(project, metabolites=kept, notices=(*project.notices, *notices))
