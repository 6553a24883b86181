"""The folder that `mccavi process` writes: a file for each spectrum, and a record of the processing."""

import json
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch_mccavi import atomic
from torch_mccavi._version import __version__
from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Spectrum
from torch_mccavi.nmr.fid.data import FidProcessing
from torch_mccavi.nmr.io.files.listing import PROCESSING_RECORD
from torch_mccavi.nmr.io.files.text import reading
from torch_mccavi.nmr.io.jcamp.writing import jcamp_text
from torch_mccavi.nmr.io.source import SpectrumSource

_FORMAT = 1
_SUFFIXES = {"jcamp": ".jdx", "csv": ".csv"}
_PLOT_SUFFIX = ".png"
# What Windows forbids in a name, and a start that would hide the file.
_UNSAFE = re.compile(r'[<>:"/\\|?*\x00-\x1f]|^[.~ ]|(?i:(?<=^con|^prn|^aux|^nul)$|(?<=^com\d|^lpt\d)$)')
_LONGEST_STEM_BYTES = 200


class SpectraFolder:
    """Refuses at once a folder that it could not fill without losing something."""

    def __init__(
        self, folder: Path, sources: Sequence[SpectrumSource], file_format: str, *, overwrite: bool
    ) -> None:
        self.folder, self._suffix = folder, _SUFFIXES[file_format]
        self._stems = _file_stems([source.name for source in sources])
        self._entries: list[dict[str, Any]] = []
        with reading(folder):
            present = [each for each in folder.iterdir() if each.name[0] != "."] if folder.exists() else []
        inputs = (Path(source.acquisition.path).resolve() for source in sources)
        if any(path.is_relative_to(folder.resolve()) for path in inputs):
            raise InputError(f"{folder}: holds the input. Give --out a folder of its own.")
        if present and not (folder / PROCESSING_RECORD).is_file():
            raise InputError(
                f"{folder}: is not empty, and was not written by mccavi process. Choose another."
            )
        if present and not overwrite:
            raise InputError(f"{folder}: holds earlier spectra. Choose another folder, or give --overwrite.")
        self._earlier = _listed_files(folder, present)
        self._written: set[Path] = set()
        with atomic.writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
        # Listed beforehand, so that --overwrite can clear up after a run that was interrupted.
        planned = {self._path(name, end) for name in self._stems for end in (self._suffix, _PLOT_SUFFIX)}
        self._write_record(self._earlier | planned)

    def add(
        self, source: SpectrumSource, spectrum: Spectrum, processing: FidProcessing | None, axis: str
    ) -> None:
        """`axis` says how the axis was aligned."""
        if self._suffix == ".jdx":
            text = jcamp_text(spectrum, source.acquisition, processing)
        else:
            points = zip(spectrum.ppm[::-1].tolist(), spectrum.intensity[::-1].tolist(), strict=True)
            text = "ppm,intensity\n" + "".join(f"{ppm:.8f},{intensity:.9g}\n" for ppm, intensity in points)
        path = self._write(source.name, self._suffix, text.encode(errors="replace"))
        entry = {"file": path.name, "mhz": spectrum.mhz, "axis": axis}
        self._note(source, entry | {"processing": processing and asdict(processing)})

    def add_plot(self, source: SpectrumSource, png: bytes) -> None:
        self._write(source.name, _PLOT_SUFFIX, png)

    def add_failure(self, source: SpectrumSource, error: InputError) -> None:
        self._note(source, {"error": str(error)})

    def finish(self) -> None:
        """Earlier spectra go only now, and must go, or they would be fitted along with the new ones."""
        if self._written:
            # By identity, since on some systems names that differ in letter case are one file.
            kept = {path.stat().st_ino for path in self._written}
            for path in self._earlier - self._written:
                with atomic.writing(path):
                    if path.exists() and path.stat().st_ino not in kept:
                        path.unlink()
        self._write_record(self._written or self._earlier)

    def _path(self, name: str, suffix: str) -> Path:
        return self.folder / (self._stems[name] + suffix)

    def _write(self, name: str, suffix: str, content: bytes) -> Path:
        atomic.write_bytes(path := self._path(name, suffix), content)
        self._written.add(path)
        return path

    def _note(self, source: SpectrumSource, entry: dict[str, Any]) -> None:
        self._entries.append({"name": source.name, "acquisition": asdict(source.acquisition)} | entry)

    def _write_record(self, files: set[Path]) -> None:
        names = sorted(path.name for path in files)
        record = {"format": _FORMAT, "version": __version__, "spectra": self._entries, "files": names}
        atomic.write_text(self.folder / PROCESSING_RECORD, json.dumps(record, indent=1) + "\n")


def _listed_files(folder: Path, present: list[Path]) -> set[Path]:
    """Those of the files present that an earlier run wrote."""
    if not present:
        return set()
    path = folder / PROCESSING_RECORD
    try:
        with reading(path):
            names = set(json.loads(path.read_bytes())["files"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path}: is damaged. Choose another folder.") from None
    return {each for each in present if each.name in names}


def _file_stems(names: Sequence[str]) -> dict[str, str]:
    """File names that every system allows, and that differ by more than letter case."""
    stems, taken = {}, set()
    for name in names:
        safe = _UNSAFE.sub("_", name).encode(errors="replace")[:_LONGEST_STEM_BYTES].decode(errors="ignore")
        stem, count = safe, 1
        while stem.casefold() in taken:
            count += 1
            stem = f"{safe} ({count})"
        taken.add(stem.casefold())
        stems[name] = stem
    return stems
