"""Choose the reader from the input itself."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Spectrum
from torch_mccavi.nmr.io.arrays import from_arrays
from torch_mccavi.nmr.io.batman.project import is_batman_folder, open_batman_spectra
from torch_mccavi.nmr.io.bruker.experiments import find_experiments, is_bruker_file, open_experiments
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.delimited import Line, content_lines, number_lines
from torch_mccavi.nmr.io.files.folders import find_entry
from torch_mccavi.nmr.io.files.listing import InputFile, list_folder, list_zip, natural_order
from torch_mccavi.nmr.io.files.text import InputWarning, StrPath, decode_lines, reading
from torch_mccavi.nmr.io.jcamp import spectra as jcamp
from torch_mccavi.nmr.io.source import SpectrumSource, Unreadable, check_mhz, with_unique_names
from torch_mccavi.nmr.io.tables.spectra import holds_spectra, open_table, parse_table
from torch_mccavi.nmr.io.tables.spill import Spill

SpectraLike = StrPath | Spectrum | SpectrumSource | Iterable[StrPath | Spectrum | SpectrumSource]

_Located = tuple[tuple[str, ...], SpectrumSource]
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
    if jcamp.is_jcamp(file := InputFile.on_disk(path)):
        return jcamp.open_jcamp(file, mhz)
    return open_table(path, mhz)


def _acquisition_above(folder: Path) -> list[InputFile]:
    """The `acqus` that belongs to a folder inside a Bruker experiment, which tells the nucleus."""
    inside = Path(*InputFile.on_disk(folder).parts)
    for pdata in (inside, inside.parent):
        if pdata.name.lower() == "pdata" and (acqus := find_entry(pdata.parent, "acqus")).is_file():
            return [InputFile.on_disk(acqus)]
    return []


def _open_collection(files: list[InputFile], path: Path, mhz: float | None) -> list[SpectrumSource]:
    if batman := next((file for file in files if file.name == "batmanoptions.txt" and file.member), None):
        raise InputError(
            f"{path}: holds a BATMAN input folder ({batman.member}). Unpack it, and give that folder."
        )
    files, located = _with_zips_opened(files)
    experiments = find_experiments(files)
    located += open_experiments(experiments, mhz)
    taken = {experiment.folder for experiment in experiments}
    loose = [file for file in files if not any(file.parts[:-up] in taken for up in (1, 2, 3))]
    spectra = [file for file in loose if file.name.endswith(jcamp.SUFFIXES)]
    for file in spectra:
        try:
            located += [(file.parts, source) for source in jcamp.open_jcamp(file, mhz)]
        except InputError as error:
            located.append(_failed(file, error))
    tables = [file for file in loose if file.name.endswith(_TABLE_SUFFIXES)]
    with_axis = next((file for file in tables if holds_spectra(_lines(file))), None)
    if with_axis and (experiments or spectra):
        message = f"{with_axis} is not read: tables are passed over beside Bruker or JCAMP-DX spectra."
        warnings.warn(message, InputWarning, stacklevel=2)
    elif with_axis or (len(tables) == 1 and not located):
        located += _open_tables(tables, check_mhz(mhz, str(with_axis)) if with_axis else mhz)
    if not located:
        raise InputError(
            f"{path}: found no spectra: no Bruker experiment (pdata/1/1r), JCAMP-DX file (.dx, .jdx), "
            "table with a ppm axis, or BATMAN input (NMRdata.txt)"
        )
    if len(located) == 1 and isinstance(located[0][1].read, Unreadable):
        raise InputError(located[0][1].read.message)
    return _with_folder_prefixes(sorted(located, key=lambda each: natural_order(each[0])))


def _with_zips_opened(files: list[InputFile]) -> tuple[list[InputFile], list[_Located]]:
    """Replace each zip by its files, unless it has been unpacked beside itself."""
    folders = {file.parts[:depth] for file in files for depth in range(1, len(file.parts))}
    opened, failures = [], []
    for file in files:
        if not file.name.endswith(".zip"):
            opened.append(file)
        elif file.member is not None:
            failures.append(
                _failed(file, InputError(f"{file}: is a zip inside a zip. Unpack the outer one."))
            )
        elif (*file.parts[:-1], file.stem) not in folders:
            try:
                opened += list_zip(file.path)
            except InputError as error:
                failures.append(_failed(file, error))
    return opened, failures


def _open_tables(tables: list[InputFile], mhz: float | None) -> list[_Located]:
    located: list[_Located] = []
    spill = Spill()
    for file in tables:
        try:
            sources = parse_table(_lines(file), str(file), file.stem, mhz, spill)
        except InputError as error:
            located.append(_failed(file, error))
            continue
        if len(sources) == 1 and len(tables) > 1:  # its column is called "intensity" or the like
            sources = [replace(sources[0], name=file.stem, original_name=file.stem, origin=str(file))]
        located += [(file.parts, source) for source in sources]
    return located


def _lines(file: InputFile) -> Iterator[Line]:
    if file.member is None:
        yield from content_lines(file.path, max_bytes=limits.TABLE_BYTES)
    elif file.name.endswith(".xlsx"):
        raise InputError(f"{file}: a workbook is not read from inside a zip. Unpack it.")
    else:
        with file.open(limits.TABLE_BYTES) as stream:
            yield from number_lines(decode_lines(stream, str(file)))


def _failed(file: InputFile, error: InputError) -> _Located:
    return file.parts, SpectrumSource(file.stem, file.stem, str(file), Unreadable(str(error)))


def _with_folder_prefixes(located: list[_Located]) -> list[SpectrumSource]:
    """Put the folder above in front of a name that occurs in several folders."""
    folders = Counter(name for name, _ in {(source.name, parts[:-1]) for parts, source in located})
    sources = []
    for parts, source in located:
        name = f"{parts[-2]}_{source.name}"
        sources.append(replace(source, name=name, original_name=name) if folders[source.name] > 1 else source)
    return sources
