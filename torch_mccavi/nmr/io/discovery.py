"""Choose the reader from the input itself."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Spectrum
from torch_mccavi.nmr.io import jcamp, limits
from torch_mccavi.nmr.io.arrays import from_arrays
from torch_mccavi.nmr.io.batman import is_batman_folder, open_batman_spectra
from torch_mccavi.nmr.io.bruker import find_experiments, is_bruker_file, open_experiments
from torch_mccavi.nmr.io.delimited import Line, content_lines, number_lines
from torch_mccavi.nmr.io.entries import Entry, list_folder, list_zip, natural_order
from torch_mccavi.nmr.io.folders import find_entry
from torch_mccavi.nmr.io.source import SpectrumSource, Unreadable, check_mhz, with_unique_names
from torch_mccavi.nmr.io.spectra_table import holds_spectra, open_table, parse_table
from torch_mccavi.nmr.io.spill import Spill
from torch_mccavi.nmr.io.text import InputWarning, StrPath, decode_lines, reading

SpectraLike = StrPath | Spectrum | SpectrumSource | Iterable[StrPath | Spectrum | SpectrumSource]

_Placed = tuple[tuple[str, ...], SpectrumSource]
"""A source, with the path of the folder or file that it is named after."""

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".asc", ".xy", ".xlsx")


def open_spectra(source: SpectraLike, *, mhz: float | None = None) -> list[SpectrumSource]:
    """Find the spectra in a file, a folder or a zip, or in a list of those and of `Spectrum` objects.

    `mhz` serves the inputs that do not record their frequency. A fault that concerns one spectrum of
    many is raised only by that spectrum's `load`.
    """
    if mhz is not None:
        check_mhz(mhz, "--mhz")
    items = source if isinstance(source, Iterable) and not isinstance(source, str) else [source]
    sources: list[SpectrumSource] = []
    for item in items:
        if isinstance(item, SpectrumSource):
            sources.append(item)
        elif isinstance(item, Spectrum):
            sources += from_arrays(item.ppm, item.intensity, mhz=item.mhz, names=[item.name])
        elif isinstance(item, str | PathLike):
            sources += _open_path(Path(item).expanduser(), mhz)
        else:
            raise InputError(
                f"cannot read spectra from a {type(item).__name__}. For arrays, use from_arrays."
            )
    if not sources:
        raise InputError("no spectra were given")
    limits.check_count("the input", len(sources), limits.SPECTRA, "spectra")
    jcamp.warn_of_mixed_scales(sources)
    return with_unique_names(sources)


def _open_path(path: Path, mhz: float | None) -> list[SpectrumSource]:
    with reading(path):
        path.stat()
    if path.is_file() and is_bruker_file(path.name):
        path = path.parent
    if path.is_dir():
        if is_batman_folder(path):
            return open_batman_spectra(path, mhz)
        return _open_collection(list_folder(path) + _acquisition_above(path), path, mhz)
    if path.suffix.lower() == ".zip":
        return _open_collection(list_zip(path), path, mhz)
    if jcamp.is_jcamp(entry := Entry.on_disk(path)):
        return jcamp.open_jcamp(entry, mhz)
    return open_table(path, mhz)


def _acquisition_above(folder: Path) -> list[Entry]:
    """The `acqus` that belongs to a folder inside a Bruker experiment, which tells the nucleus."""
    inside = Path(*Entry.on_disk(folder).parts)
    for pdata in (inside, inside.parent):
        if pdata.name.lower() == "pdata" and (acqus := find_entry(pdata.parent, "acqus")).is_file():
            return [Entry.on_disk(acqus)]
    return []


def _open_collection(entries: list[Entry], path: Path, mhz: float | None) -> list[SpectrumSource]:
    if batman := next(
        (entry for entry in entries if entry.name == "batmanoptions.txt" and entry.member), None
    ):
        raise InputError(
            f"{path}: holds a BATMAN input folder ({batman.member}). Unpack it, and give that folder."
        )
    entries, placed = _with_zips_opened(entries)
    experiments = find_experiments(entries)
    placed += open_experiments(experiments, mhz)
    taken = {experiment.folder for experiment in experiments}
    loose = [entry for entry in entries if not any(entry.parts[:-up] in taken for up in (1, 2, 3))]
    spectra = [entry for entry in loose if entry.name.endswith(jcamp.SUFFIXES)]
    for entry in spectra:
        try:
            placed += [(entry.parts, source) for source in jcamp.open_jcamp(entry, mhz)]
        except InputError as error:
            placed.append(_failed(entry, error))
    tables = [entry for entry in loose if entry.name.endswith(_TABLE_SUFFIXES)]
    with_axis = next((entry for entry in tables if holds_spectra(_lines(entry))), None)
    if with_axis and (experiments or spectra):
        message = f"{with_axis} is not read: tables are passed over beside Bruker or JCAMP-DX spectra."
        warnings.warn(message, InputWarning, stacklevel=2)
    elif with_axis or (len(tables) == 1 and not placed):
        placed += _open_tables(tables, check_mhz(mhz, str(with_axis)) if with_axis else mhz)
    if not placed:
        raise InputError(
            f"{path}: found no spectra: no Bruker experiment (pdata/1/1r), JCAMP-DX file (.dx, .jdx), "
            "table with a ppm axis, or BATMAN input (NMRdata.txt)"
        )
    if len(placed) == 1 and isinstance(placed[0][1].read, Unreadable):
        raise InputError(placed[0][1].read.message)
    return _named_apart(sorted(placed, key=lambda each: natural_order(each[0])))


def _with_zips_opened(entries: list[Entry]) -> tuple[list[Entry], list[_Placed]]:
    """Replace each zip by its files, unless it has been unpacked beside itself."""
    folders = {entry.parts[:depth] for entry in entries for depth in range(1, len(entry.parts))}
    opened, failures = [], []
    for entry in entries:
        if not entry.name.endswith(".zip"):
            opened.append(entry)
        elif entry.member is not None:
            failures.append(
                _failed(entry, InputError(f"{entry}: is a zip inside a zip. Unpack the outer one."))
            )
        elif (*entry.parts[:-1], entry.stem) not in folders:
            try:
                opened += list_zip(entry.path)
            except InputError as error:
                failures.append(_failed(entry, error))
    return opened, failures


def _open_tables(tables: list[Entry], mhz: float | None) -> list[_Placed]:
    placed: list[_Placed] = []
    spill = Spill()
    for entry in tables:
        try:
            sources = parse_table(_lines(entry), str(entry), entry.stem, mhz, spill)
        except InputError as error:
            placed.append(_failed(entry, error))
            continue
        if len(sources) == 1 and len(tables) > 1:  # its column is called "intensity" or the like
            sources = [replace(sources[0], name=entry.stem, original_name=entry.stem, origin=str(entry))]
        placed += [(entry.parts, source) for source in sources]
    return placed


def _lines(entry: Entry) -> Iterator[Line]:
    if entry.member is None:
        yield from content_lines(entry.path, max_bytes=limits.TABLE_BYTES)
    elif entry.name.endswith(".xlsx"):
        raise InputError(f"{entry}: a workbook is not read from inside a zip. Unpack it.")
    else:
        with entry.open(limits.TABLE_BYTES) as stream:
            yield from number_lines(decode_lines(stream, str(entry)))


def _failed(entry: Entry, error: InputError) -> _Placed:
    return entry.parts, SpectrumSource(entry.stem, entry.stem, str(entry), Unreadable(str(error)))


def _named_apart(placed: list[_Placed]) -> list[SpectrumSource]:
    """Put the folder above in front of a name that occurs in several folders."""
    folders = Counter(name for name, _ in {(source.name, parts[:-1]) for parts, source in placed})
    sources = []
    for parts, source in placed:
        name = f"{parts[-2]}_{source.name}"
        sources.append(replace(source, name=name, original_name=name) if folders[source.name] > 1 else source)
    return sources
