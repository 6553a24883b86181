"""Where a run keeps each result as it finishes: in a folder, or in memory."""

import errno
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from torch_mccavi.atomic import OutputError, is_partial, write_bytes, write_text, writing
from torch_mccavi.errors import InputError
from torch_mccavi.nmr.io.files.text import InputWarning, reading
from torch_mccavi.nmr.job.output.escaping import file_stems
from torch_mccavi.nmr.job.output.manifest import PRIOR, STORED_FILE, Manifest, read_manifest
from torch_mccavi.nmr.job.output.records import Record, decode, encode
from torch_mccavi.nmr.job.planning.decisions import DECISIONS, Decision, write_decisions
from torch_mccavi.nmr.results import SpectrumFit, without_curves
from torch_mccavi.nmr.study.matching import some_of

MANIFEST = "run.json"
REPORT = "report.html"
LOCK = ".mccavi-lock"

_CURVES, _RECORDS = "fits", "store"
# Long enough for the workers of a killed run to let go.
_LOCK_SECONDS = 1.0
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


@dataclass(frozen=True, eq=False)
class Packed:
    """A result as a worker hands it over. A store's `packer` makes it there."""

    record: Record
    """Without its curves, if they are in the files."""
    files: dict[Path, bytes] = field(default_factory=dict)
    """Those that are not written yet."""

    def write(self) -> None:
        for path in list(self.files):
            write_bytes(path, self.files[path])
            del self.files[path]


class MemoryStore:
    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self._records: dict[int, Record] = {}

    def packer(self, index: int) -> Callable[[Record], Packed]:
        return Packed

    def save(self, index: int, packed: Packed) -> None:
        self._records[index] = packed.record
        self.manifest.spectra[index].mark_fitted(packed.record)

    def load(self, index: int) -> Record:
        return self._records[index]


class FolderStore:
    """The files of the run that `manifest` describes. It touches no others.

    While it `succeeds` an earlier state of the run it only adds files to store/, so that the earlier state
    stays whole until `take_over`.
    """

    def __init__(self, folder: Path, manifest: Manifest, succeeds: "FolderStore | None" = None) -> None:
        self.folder = folder
        self.manifest = manifest
        self.succeeds = succeeds
        self._entries = (*manifest.spectra, *manifest.removed)
        self._stems = file_stems(entry.name for entry in self._entries)

    def _curves_path(self, index: int) -> Path:
        return self.folder / _CURVES / f"{self._stems[index]}.csv"

    def record_path(self, index: int) -> Path:
        return self.folder / _RECORDS / (self._entries[index].record or f"{index + 1:06d}.safetensors")

    @property
    def prior_path(self) -> Path:
        return self.folder / _RECORDS / (self.manifest.prior_file or PRIOR)

    def summary_paths(self) -> list[Path]:
        prior = [PRIOR] if self.manifest.settings.cohort else []
        return [self.folder / name for name in (*self.manifest.tables, REPORT, *prior)]

    def _curves(self) -> dict[Path, str | None]:
        return {self._curves_path(index): entry.record for index, entry in enumerate(self._entries)}

    def result_paths(self) -> Iterator[Path]:
        yield from (*self.summary_paths(), *self._curves())
        if self.manifest.format_version < 3:
            yield from map(self.record_path, range(len(self._entries)))
        else:  # those of its earlier states too
            yield from (
                path for path in self.folder.glob(f"{_RECORDS}/*") if STORED_FILE.fullmatch(path.name)
            )

    def holds_results(self) -> bool:
        return any(path.exists() for path in self.result_paths())

    def packer(self, index: int) -> Callable[[Record], Packed]:
        return partial(_pack, None if self.succeeds else self._curves_path(index), self.record_path(index))

    def save(self, index: int, packed: Packed) -> None:
        packed.write()
        self.manifest.spectra[index].mark_fitted(packed.record)

    def add(self, name: str | None, record: Record) -> None:
        """Store a record that a later state of the run will use."""
        write_bytes(self.folder / _RECORDS / str(name), encode(record))

    def load(self, index: int) -> Record:
        path, entry = self.record_path(index), self.manifest.spectra[index]
        with reading(path):
            content = path.read_bytes()
        record = decode(content, str(path))
        if record.fit.name != entry.name and entry.record is None:
            raise InputError(f"{path}: holds {record.fit.name!r}, so it belongs to another run")
        return replace(record, fit=replace(record.fit, name=entry.name))  # it may have been renamed

    def find_saved(self) -> None:
        """Mark the spectra whose results are here and whole. run.json is not rewritten for each."""
        for index, entry in enumerate(self.manifest.spectra):
            try:
                entry.mark_fitted(self.load(index))
            except InputError:
                continue

    def save_prior(self, text: str) -> None:
        write_text(self.prior_path, text)
        if not self.succeeds:
            self._publish_prior()
            self.write_manifest()

    def _publish_prior(self) -> None:
        if self.manifest.settings.cohort:
            with reading(self.prior_path):
                write_bytes(self.folder / PRIOR, self.prior_path.read_bytes())

    def take_over(self) -> None:
        """Replace the earlier state, once every fit is stored. The other files follow from those."""
        if (earlier := self.succeeds) is None:
            return
        curves, before = self._curves(), earlier._curves()
        # Remove them while the old run.json still lists them, in case this is interrupted.
        _remove({*earlier.summary_paths(), *before} - {*self.summary_paths(), *curves})
        self.write_manifest()
        self.succeeds = None
        self._publish_prior()
        for index, entry in enumerate(self.manifest.spectra):
            path = self._curves_path(index)
            if entry.status != "fitted":
                _remove([path])
            elif not (earlier.manifest.complete and before.get(path) == entry.record and path.is_file()):
                write_text(path, _curves_table(self.load(index).fit))

    def write_manifest(self) -> None:
        write_text(self.folder / MANIFEST, self.manifest.to_json())


Store = MemoryStore | FolderStore


def _pack(curves: Path | None, path: Path, record: Record) -> Packed:
    # The record comes last, because it is what marks the spectrum as done.
    files = ({curves: _curves_table(record.fit).encode()} if curves else {}) | {path: encode(record)}
    return Packed(replace(record, fit=without_curves(record.fit), outside=None), files)


def _curves_table(fit: SpectrumFit) -> str:
    values = np.column_stack([fit.ppm, fit.data, fit.metabolite_fit, fit.wavelet_fit])
    rows = ("%.9g,%.9g,%.7g,%.7g\n" * len(values)) % tuple(values.ravel().tolist())
    return "ppm,data,metabolite_fit,wavelet_fit\n" + rows


def earlier_run(folder: Path, *, replaceable: bool) -> FolderStore | None:
    """The run that is in `folder` already, if any. One with results is refused unless `replaceable`."""
    with writing(folder):
        if folder.exists() and not folder.is_dir():
            raise OutputError(f"{folder} is a file, and the results need a folder")
        manifest = read_manifest(folder / MANIFEST)
        earlier = FolderStore(folder, manifest) if manifest else None
        if earlier and not replaceable and earlier.holds_results():
            state = "a finished" if earlier.manifest.complete else "an unfinished"
            raise OutputError(
                f"{folder} holds {state} run. Choose another folder, or add --resume to carry it on or "
                "--overwrite to replace it."
            )
    return earlier


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder. The system lets go if this process is killed."""
    lock = FileLock(folder / LOCK, timeout=_LOCK_SECONDS, thread_local=False)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise OutputError(
                f"another run is writing to {folder}, or a review is. Wait, or choose another folder."
            ) from None
        except (OSError, NotImplementedError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                raise
            message = f"{folder} is on a file system without locks. Start no other run in it meanwhile."
            warnings.warn(message, InputWarning, stacklevel=3)
    try:
        yield
    finally:
        lock.release()


def open_folder(
    folder: Path, manifest: Manifest, earlier: FolderStore | None, *, resume: bool
) -> FolderStore:
    """Make the locked folder ready for the run. If this refuses, it has changed nothing."""
    store = FolderStore(folder, manifest, earlier if resume else None)
    with writing(folder):
        _refuse_foreign_files(store, earlier)
        for part in (folder, folder / _CURVES, folder / _RECORDS):
            part.mkdir(exist_ok=True)
            for path in filter(is_partial, part.iterdir()):
                path.unlink()
        if store.succeeds:
            store.find_saved()
            return store
        if earlier:
            # The old run.json stays until its files have gone, so a kill here leaves none unclaimed.
            _remove([*earlier.result_paths()])
    store.write_manifest()
    return store


def keep_decisions(folder: Path, stored: Sequence[Decision], log: Sequence[Decision]) -> str | None:
    """Put `log` in place of `stored`. What it lacks is set aside, and the note says where."""
    path, notice = folder / DECISIONS, None
    if {each.id for each in stored} - {each.id for each in log}:
        spare = next(p for k in count(1) if not (p := path.with_suffix(f".{k}.json")).exists())
        with writing(spare):
            path.rename(spare)
        notice = f"The earlier run's decisions are not used. They are kept as {spare}, for --decisions."
    if log and log != stored:
        write_decisions(path, log)
    return notice


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with writing(path):
            path.unlink(missing_ok=True)


def _refuse_foreign_files(store: FolderStore, earlier: FolderStore | None) -> None:
    wanted = [*store.result_paths(), *([] if earlier else [store.folder / MANIFEST])]
    present = [path for path in wanted if path.exists() or path.is_symlink()]
    ours = (
        {_identity(path) for path in earlier.result_paths() if path.exists()}
        if earlier and present
        else set()
    )
    if foreign := [str(path.relative_to(store.folder)) for path in present if _identity(path) not in ours]:
        raise OutputError(
            f"{store.folder} holds {some_of(foreign)}, which no run of mccavi there has written. "
            "Such files are never replaced: move them, or choose another folder."
        )


def _identity(path: Path) -> tuple[int, str]:
    """The same for two spellings of one file where the file system ignores letter case."""
    return path.lstat().st_ino, path.name.casefold()
