"""Choose the reader from the input itself."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from os import PathLike
from pathlib import Path

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Spectrum
from torch_mccavi.nmr.fid.data import FidSettings
from torch_mccavi.nmr.io import jeol, nmrml, spinsolve, varian
from torch_mccavi.nmr.io.acquisition import Acquisition
from torch_mccavi.nmr.io.arrays import from_arrays
from torch_mccavi.nmr.io.batman.project import is_batman_folder, open_batman_spectra
from torch_mccavi.nmr.io.bruker import experiments as bruker
from torch_mccavi.nmr.io.files import limits
from torch_mccavi.nmr.io.files.delimited import Line, number_lines
from torch_mccavi.nmr.io.files.folders import find_entry
from torch_mccavi.nmr.io.files.listing import InputFile, list_folder, list_zip, natural_order
from torch_mccavi.nmr.io.files.names import fold
from torch_mccavi.nmr.io.files.text import InputWarning, StrPath, decode_lines, reading
from torch_mccavi.nmr.io.jcamp import spectra as jcamp
from torch_mccavi.nmr.io.naming import with_distinct_names
from torch_mccavi.nmr.io.source import Located, Request, SpectrumSource, Unreadable, check_mhz
from torch_mccavi.nmr.io.tables.spectra import holds_spectra, open_table, parse_table, spectra_lines
from torch_mccavi.nmr.io.tables.spill import Spill

SpectraLike = StrPath | Spectrum | SpectrumSource | Iterable[StrPath | Spectrum | SpectrumSource]

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".asc", ".xy", ".xlsx")
_OPENERS: dict[str, Callable[[InputFile, Request], list[SpectrumSource]]] = (
    dict.fromkeys(jcamp.SUFFIXES, jcamp.open_jcamp)
    | dict.fromkeys(jeol.SUFFIXES, jeol.open_jeol)
    | dict.fromkeys(nmrml.SUFFIXES, nmrml.open_nmrml)
)
"""The formats that hold an experiment in one file."""


def open_spectra(
    source: SpectraLike,
    *,
    mhz: float | None = None,
    from_fid: bool = False,
    fid_settings: FidSettings | None = None,
) -> list[SpectrumSource]:
    """Find the spectra in any input, without loading them.

    Args:
        source: A file, a folder or a zip, or a list of those and of `Spectrum` objects.
        mhz: The spectrometer's frequency, for inputs that do not record it.
        from_fid: Process the FID wherever there is one, and not only where there is no spectrum.
        fid_settings: How to process FIDs.

    Returns:
        A handle on each spectrum. `load()` gives its `Spectrum`, and `load_with_processing()` also what
            was done to its FID: `steps`, `zero_order`, `first_order` and any `doubt`. It has a `name`,
            and an `acquisition` with the path, experiment number, title, pulse program, scans, receiver
            gain, MHz and time, where recorded.

    Raises:
        InputError: If the input cannot be read or holds no 1D ¹H spectrum. A fault that concerns one
            spectrum of many is raised only by that spectrum's `load`.
    """
    if mhz is not None:
        check_mhz(mhz, "--mhz")
    request = Request(mhz, from_fid, fid_settings or FidSettings())
    items = source if isinstance(source, Iterable) and not isinstance(source, str) else [source]
    located: list[Located] = []
    for item in items:
        if isinstance(item, SpectrumSource):
            located.append(((), item))
        elif isinstance(item, Spectrum):
            located.append(((), from_arrays(item.ppm, item.intensity, mhz=item.mhz, names=[item.name])[0]))
        elif isinstance(item, str | PathLike):
            located += _open_path(Path(item).expanduser(), request)
        else:
            raise InputError(
                f"cannot read spectra from a {type(item).__name__}. For arrays, use from_arrays."
            )
    if not located:
        raise InputError("no spectra were given")
    limits.check_count("the input", len(located), limits.SPECTRA, "spectra")
    sources = with_distinct_names(bruker.without_calibrations(located))
    if len(sources) == 1 and isinstance(sources[0].read, Unreadable) and located[0][0]:
        raise InputError(sources[0].read.message)
    jcamp.warn_of_mixed_scales(sources)
    _warn_of_lost_scales(sources)
    _warn_of_mixed_processing(sources, from_fid)
    return sources


def _warn_of_lost_scales(sources: list[SpectrumSource]) -> None:
    if lacking := [source for source in sources if source.lacks_scale]:
        message = (
            f"{len(lacking):,} file(s), such as {lacking[0].origin}, were converted from Bruker's without "
            "its scale (NC), so each one's intensities may be off by a power of 2. Compare them through "
            "--reference or --normalise, or read the Bruker folders."
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _warn_of_mixed_processing(sources: list[SpectrumSource], from_fid: bool) -> None:
    fids = [source for source in sources if source.is_fid]
    processed = [source for source in sources if not (source.is_fid or isinstance(source.read, Unreadable))]
    if processed and from_fid:
        message = (
            f"There is no FID for {len(processed)} of the {len(sources)} spectra, such as "
            f"{processed[0].name}: those are read as they were processed."
        )
    elif processed and fids:
        message = (
            f"Only a FID is there for {len(fids)} of the {len(sources)} spectra, such as {fids[0].name}. "
            "Those are processed here, and may differ from the others in line width, baseline and scale."
        )
    else:
        return
    warnings.warn(message, InputWarning, stacklevel=3)


def _open_path(path: Path, request: Request) -> list[Located]:
    with reading(path):
        path.stat()
    in_folder = bruker.is_bruker_file(path.name) or spinsolve.is_spinsolve_file(path.name)
    if path.is_file() and (in_folder or path.name.lower() == varian.PARAMETER_FILE):
        path = path.parent
    file = InputFile.on_disk(path)
    if path.is_dir() and not is_batman_folder(path):
        return _open_collection(list_folder(path) + _experiment_above(path), path, request)
    if path.is_dir():
        sources = open_batman_spectra(path, request.mhz)
    elif file.suffix == ".zip":
        return _open_collection(list_zip(path), path, request)
    elif file.suffix in _OPENERS or jcamp.is_jcamp(file):
        sources = _OPENERS.get(file.suffix, jcamp.open_jcamp)(file, request)
    else:
        sources = open_table(path, request.mhz)
    return [(file.parts, source) for source in sources]


def _experiment_above(folder: Path) -> list[InputFile]:
    """The files of a Bruker experiment that lie above one of its pdata folders."""
    inside = Path(*InputFile.on_disk(folder).parts)
    for pdata in (inside, inside.parent):
        if pdata.name.lower() == "pdata":
            above = (find_entry(pdata.parent, name) for name in ("acqus", "fid", bruker.QUANTIFICATION_FILE))
            return [InputFile.on_disk(path) for path in above if path.is_file()]
    return []


def _open_collection(files: list[InputFile], path: Path, request: Request) -> list[Located]:
    if batman := next((file for file in files if file.name == "batmanoptions.txt" and file.member), None):
        raise InputError(
            f"{path}: holds a BATMAN input folder ({batman.member}). Unpack it, and give that folder."
        )
    files, located = _with_zips_opened(files)
    from_instruments, loose = _open_instrument_files(files, request)
    located += from_instruments
    tables = [file for file in loose if file.suffix in _TABLE_SUFFIXES]
    with_axis = next((file for file in tables if holds_spectra(_lines(file))), None)
    if with_axis and from_instruments:
        located += _tables_beside(from_instruments, tables, request.mhz)
    elif with_axis or (len(tables) == 1 and not located):
        located += _open_tables(tables, check_mhz(request.mhz, str(with_axis)) if with_axis else request.mhz)
    if not located:
        raise InputError(
            f"{path}: found no spectra: no Bruker experiment (fid or pdata/1/1r), Varian folder (fid and "
            "procpar), Spinsolve folder (data.1d and acqu.par), JEOL, JCAMP-DX or nmrML file (.jdf, .dx, "
            ".jdx, .nmrML), table with a ppm axis, or BATMAN input (NMRdata.txt)"
        )
    return sorted(located, key=lambda each: natural_order(each[0]))


def _open_instrument_files(files: list[InputFile], request: Request) -> tuple[list[Located], list[InputFile]]:
    """Their sources, and the files that lie outside every experiment's folder."""
    benchtop = spinsolve.find_folders(files)
    located = spinsolve.open_folders(benchtop, request)
    files = _outside(files, set(benchtop))
    varian_folders = varian.find_varian_folders(files)
    for procpar, fid in varian_folders.items():
        try:
            located.append((procpar.parts[:-1], varian.open_varian(procpar, fid, request)))
        except InputError as error:
            located.append((procpar.parts[:-1], _unreadable(varian.folder_name(procpar), procpar, error)))
    files = _outside(files, {procpar.parts[:-1] for procpar in varian_folders})
    experiments = bruker.find_experiments(files)
    located += bruker.open_experiments(experiments, request)
    files = _outside(files, {experiment.folder for experiment in experiments})
    for file in (each for each in files if each.suffix in _OPENERS):
        try:
            located += [(file.parts, source) for source in _OPENERS[file.suffix](file, request)]
        except InputError as error:
            located.append(_failed(file, error))
    return located, files


def _outside(files: list[InputFile], folders: set[tuple[str, ...]]) -> list[InputFile]:
    return [file for file in files if not any(file.parts[:-up] in folders for up in (1, 2, 3))]


def _with_zips_opened(files: list[InputFile]) -> tuple[list[InputFile], list[Located]]:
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


def _tables_beside(instruments: list[Located], tables: list[InputFile], mhz: float | None) -> list[Located]:
    """Tables beside an instrument's files are often its exports, which would count each tube twice."""
    with_axis = [file for file in tables if holds_spectra(_lines(file))]
    taken = {fold(name) for _, each in instruments for name in (each.name, each.original_name)}
    found = [] if mhz is None else _open_tables(with_axis, mhz, by_file=True)
    skipped = {
        parts for parts, each in found if fold(each.name) in taken or isinstance(each.read, Unreadable)
    }
    read = [
        file for file in with_axis if found and file.parts not in skipped and fold(file.stem) not in taken
    ]
    if left := [file for file in with_axis if file not in read]:
        reason = "without --mhz" if mhz is None else "if they are named like its spectra, or are faulty"
        message = f"{left[0]} is not read: tables are passed over beside an instrument's files {reason}."
        warnings.warn(message, InputWarning, stacklevel=2)
    if read:
        message = (
            f"{len(read):,} table(s) beside an instrument's files, such as {read[0]}, are read as further "
            "spectra. If they are exports of the same tubes, move them away or leave out --mhz."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    kept = {file.parts for file in read}
    return [each for each in found if each[0] in kept]


def _open_tables(tables: list[InputFile], mhz: float | None, *, by_file: bool = False) -> list[Located]:
    located: list[Located] = []
    spill = Spill()
    for file in tables:
        try:
            sources = parse_table(_lines(file), str(file), file.stem, mhz, spill)
        except InputError as error:
            located.append(_failed(file, error))
            continue
        if len(sources) == 1 and (by_file or len(tables) > 1):  # its column is "intensity" or the like
            sources = [replace(sources[0], name=file.stem, original_name=file.stem, origin=str(file))]
        located += [(file.parts, source) for source in sources]
    return located


def _lines(file: InputFile) -> Iterator[Line]:
    if file.member is None:
        yield from spectra_lines(file.path)
    elif file.name.endswith(".xlsx"):
        raise InputError(f"{file}: a workbook is not read from inside a zip. Unpack it.")
    else:
        with file.open(limits.TABLE_BYTES) as stream:
            yield from number_lines(decode_lines(stream, str(file)))


def _failed(file: InputFile, error: InputError) -> Located:
    return file.parts, _unreadable(file.stem, file, error)


def _unreadable(name: str, file: InputFile, error: InputError) -> SpectrumSource:
    return SpectrumSource(name, name, str(file), Unreadable(str(error)), Acquisition(path=str(file)))
