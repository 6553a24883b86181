"""The run under review. decisions.json is written first, and everything else catches up with it.

A decision goes through four steps, which the next read_at resumes after a kill: its spectra
are fitted into store/; they are shown; the study's figures are worked out; the tables are written. The folder
is locked from the decision until its tables are written, and is free for other commands in between.
"""

import threading
import time
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from torch_mccavi._version import __version__
from torch_mccavi.errors import InputError, MCCAVIError
from torch_mccavi.nmr.job.output.manifest import Manifest
from torch_mccavi.nmr.job.output.store import MANIFEST, REPORT, earlier_run, locked
from torch_mccavi.nmr.job.planning.decisions import (
    DECISIONS,
    Decision,
    additions,
    moves_of,
    read_decisions,
    write_decisions,
)
from torch_mccavi.nmr.job.planning.request import command_line
from torch_mccavi.nmr.library.built_in import built_in
from torch_mccavi.nmr.report.parts import as_part
from torch_mccavi.nmr.report.shell import read_parts
from torch_mccavi.nmr.review.deciding import Click, decision_of, now
from torch_mccavi.nmr.review.page_state import PageState
from torch_mccavi.nmr.review.snapshot import Snapshot
from torch_mccavi.nmr.review.worker import StoppedError, Worker

_QUIET_SECONDS = 3.0
"""The tables are written once no decision has come for this long, or when one is asked for."""
_MOST_SHOWN_AT_ONCE = 20
_IDLE_SECONDS = 0.15
"""The study's figures wait this long after a request for curves, so as not to slow it down."""


class _OutdatedError(Exception):
    pass


class OpenRun:
    """`fit_all` is called, with the folder unlocked, when the list of compounds has changed."""

    def __init__(
        self, folder: Path, page_state: PageState, fitters: Sequence[Worker], fit_all: Callable[[], None]
    ) -> None:
        self.folder, self._page, self._fitters, self._fit_all = folder, page_state, fitters, fit_all
        self._changed, self._writer = threading.Condition(), Worker()
        self._lock: ExitStack | None = None
        self._closed, self._asked = False, 0.0
        self._under_way: set[str] = set()
        self._first = ""
        """The spectrum on the screen, which is fitted before the others."""
        with self._changed:
            self._read()

    def start(self, *, after_failure: bool) -> None:
        """Start the threads. `after_failure` reverts a change to the list, so that it is not retried."""
        with self._changed:
            if after_failure and self._list_changed():
                self._lock_folder()
                self._revert(self._pending_changes("add", ()))
        works: list[Callable[[], None]] = [partial(self._refit, worker) for worker in self._fitters]
        for work in [self._update_summaries, self._watch_folder, *works]:
            threading.Thread(target=work, daemon=True).start()

    def close(self) -> None:
        """Stop the threads and unlock the folder. The curves can still be read."""
        with self._changed:
            self._closed = True
            self._writer.kill(for_good=True)
            self._unlock_folder()
            self._changed.notify_all()

    @property
    def is_refitting(self) -> bool:
        return bool(self._waiting or self._under_way)

    # What the user does

    def curves(self, spectrum: str, metabolite: str | None, reach: float) -> str:
        self._asked = time.monotonic()
        return self.snapshot.curves(spectrum, metabolite, reach)

    def decide(self, click: Click) -> None:
        with self._changed:
            self._prepare(fits=click.action in ("move", "add"), lists=click.action == "add")
            decision = decision_of(click, self.snapshot)
            self._first = click.spectrum or ""
            self._record((*self._log, decision))

    def undo(self, identifier: object) -> None:
        with self._changed:
            kinds = [each.action for each in self._log if each.id == identifier]
            self._prepare(fits="add" in kinds, lists="add" in kinds)
            if not any(each.id == identifier and each.undone is None for each in self._log):
                raise InputError("that decision has been undone already")
            self._record(
                [replace(each, undone=now()) if each.id == identifier else each for each in self._log]
            )

    def stop(self) -> None:
        """Take back the moves that are still being fitted."""
        with self._changed:
            if self._lock and self._waiting:
                self._revert(self._pending_changes("move", self._waiting))

    def table(self, name: str) -> Path:
        """A file to download, once it follows every decision."""
        if name not in self._files():
            raise InputError(f"this run has no table {name[:80]!r}")
        if name != DECISIONS:
            self.wait_for_tables()
        path = (self.folder / name).resolve()
        if path.parent != self.folder or not path.is_file():
            raise InputError(f"{name} is missing from the run's folder")
        return path

    def wait_for_tables(self) -> None:
        with self._changed:
            if self.is_behind and not self._closed:
                self._lock_folder()
            self._due, self._failure = 0.0, ""
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self.is_behind or self._failure or self._closed)
            if self.is_behind:
                raise InputError(self._failure or "The run is being fitted again. Wait for its tables.")

    def _prepare(self, *, fits: bool, lists: bool) -> None:
        if self._closed:
            raise InputError("The run is being fitted again. Wait for it, or stop it.")
        self._lock_folder()
        if self._read_only:
            raise InputError(self._read_only)
        if fits and self.snapshot.manifest.request is None:
            raise InputError(
                "This run's spectra or compounds were given in Python, so it cannot be fitted here."
            )
        if lists and self.is_refitting:
            raise InputError("Wait for the spectra that are being fitted, or stop them.")

    # The folder

    def _stamp(self) -> list[Any]:
        found = [path.stat() for name in (MANIFEST, DECISIONS) if (path := self.folder / name).exists()]
        return [(each.st_ino, each.st_mtime_ns, each.st_size) for each in found]

    def _read(self) -> None:
        stamp, log = self._stamp(), read_decisions(self.folder / DECISIONS, missing_ok=True)
        if (store := earlier_run(self.folder, replaceable=True)) is None:
            raise InputError(f"{self.folder} is not the output of `mccavi fit`")
        manifest = store.manifest
        if any(each.status == "pending" for each in manifest.spectra):
            store.find_saved()
        self._seen, self._log, self._read_at = stamp, log, time.time()
        self._read_only = _why_read_only(manifest)
        self._waiting: list[str] = []
        self._fitted = manifest.decisions
        """The last decisions for which every fit was stored."""
        is_written = manifest.complete and manifest.in_force(log) == manifest.decisions
        self.is_behind = not (is_written or self._read_only)
        self._due, self._failure = 0.0, ""
        self.snapshot = Snapshot(self.folder, manifest)
        self._summarised: Snapshot | None = None
        self._page.post(
            read_parts(self.folder / REPORT) if manifest.complete else {},
            clear=True,
            readOnly=self._read_only,
            canFit=manifest.request is not None and manifest.versions.get("torch_mccavi") == __version__,
            library=sorted(each.name for each in built_in()),
        )
        self._post_status({})

    def _command(self) -> str | None:
        """The command that gives the same tables in a new folder."""
        manifest = self.snapshot.manifest
        if manifest.request is None:
            return None
        source, files = manifest.request.paths(self.folder)
        options = manifest.request.options | files
        if manifest.settings.cohort:
            options |= {"cohort": None, "prior": self.folder / "cohort-prior.json"}
        decisions = self.folder / DECISIONS if self._log else None
        return command_line(source, options | {"decisions": decisions, "out": "repeated"})

    def _files(self) -> list[str]:
        manifest = self.snapshot.manifest
        names = [*manifest.tables, REPORT, DECISIONS]
        return [name for name in names if (self.folder / name).is_file()]

    def _lock_folder(self) -> None:
        """Take the lock, and go on from whatever another command has left."""
        if self._lock is None:
            with ExitStack() as stack:
                stack.enter_context(locked(self.folder))
                if self._stamp() != self._seen:
                    self._read()
                self._lock = stack.pop_all()
            if self.is_behind:
                self._apply_decisions({each.spectrum for each in self._log})

    def _unlock_folder(self) -> None:
        if self._lock is not None:
            self._seen = self._stamp()
            self._lock.close()
            self._lock = None

    # Applying decisions

    def _record(self, log: Sequence[Decision]) -> None:
        self._writer.kill()  # its tables are out of date, and it clears away unfinished files
        write_decisions(self.folder / DECISIONS, log)
        changed, self._log = {*log} ^ {*self._log}, tuple(log)
        self.is_behind, self._due, self._failure = True, time.monotonic() + _QUIET_SECONDS, ""
        self._page.say(error="")
        self._apply_decisions({live.spectrum for _, live in self.snapshot.manifest.renamed(changed) if live})

    def _list_changed(self) -> bool:
        manifest = self.snapshot.manifest
        return not self._read_only and additions(manifest.in_force(self._log)) != additions(
            manifest.decisions
        )

    def _pending_changes(self, action: str, spectra: Collection[str]) -> list[Decision]:
        """Decisions on these spectra that were made or undone since all fits were stored, in order."""
        found = (
            each
            for each, live in self.snapshot.manifest.renamed(self._log)
            if live and live.action == action and (live.spectrum is None or live.spectrum in spectra)
            if (each.undone is None) != (live in self._fitted)
        )
        return sorted(found, key=lambda each: each.undone or each.time)

    def _revert(self, changes: Collection[Decision]) -> None:
        if not changes:
            raise InputError("Some of the run's results are missing. Bring it up to date.")
        kept = (each for each in self._log if each not in changes or each.undone is not None)
        self._record([replace(each, undone=None) if each in changes else each for each in kept])

    def _apply_decisions(self, touched: Collection[str | None] = ()) -> None:
        """Show each spectrum whose fit is stored, and queue the others."""
        if self._list_changed():
            return self._post_status({})
        shown = self.snapshot.manifest
        wanted = shown.revised(shown.in_force(self._log))
        store = Snapshot(self.folder, wanted, self.snapshot).numbers
        spectra, waiting = list(wanted.spectra), []
        for index, (old, new) in enumerate(zip(shown.spectra, spectra, strict=True)):
            if new.status == "pending":
                try:
                    new.mark_fitted(store.load(index))
                except InputError:
                    spectra[index] = old
                    waiting.append(old.name)
        self.snapshot = Snapshot(self.folder, replace(wanted, spectra=tuple(spectra)), self.snapshot)
        self._waiting = sorted(waiting, key=lambda name: name != self._first)
        if not waiting:
            self._fitted = wanted.decisions
        moved = [
            new.name for old, new in zip(shown.spectra, spectra, strict=True) if old.record != new.record
        ]
        names = [*moved[:_MOST_SHOWN_AT_ONCE], *(name for name in touched if name and name not in waiting)]
        self._post_status(self.snapshot.spectrum_parts({*names, self._first} - {*waiting}))

    def _post_status(self, parts: dict[str, str]) -> None:
        rows = [
            vars(live or each) | {"id": each.id, "undone": each.undone, "unused": not live}
            for each, live in self.snapshot.manifest.renamed(self._log)
        ]
        self._page.post(
            parts | {"decisions": as_part(rows)},
            refitting=self._waiting,
            updating=self._summarised is not self.snapshot,
            behind=self.is_behind,
            files=self._files(),
            command=self._command(),
        )
        self._changed.notify_all()

    # The threads

    def _refit(self, worker: Worker) -> None:
        warmed = None
        while True:
            with self._changed:
                free = [name for name in self._waiting if name not in self._under_way]
                if self._closed:
                    return
                # The first worker loads the code in advance. The others start only when spectra queue.
                is_first, read_at = worker is self._fitters[0], self._read_at
                name = free[0] if free and (is_first or len(self._waiting) > 1) else None
                if name is None and (not is_first or warmed == read_at or self._read_only):
                    self._changed.wait()
                    continue
                self._under_way.update([name] if name else [])
                moves = [each for each in self.snapshot.manifest.decisions if each.action == "move"]
            warmed, failure = read_at, ""
            try:
                if name is None:
                    worker.call("warm_up", self.folder, read_at)
                else:
                    worker.call("refit", self.folder, read_at, name, moves)
            except MCCAVIError as error:
                failure = str(error)
            if name is not None:
                self._refitted(name, moves, failure)

    def _refitted(self, name: str, moves: Sequence[Decision], failure: str) -> None:
        with self._changed:
            self._under_way.discard(name)
            if self._closed:
                return
            try:
                if not failure or moves_of(moves, name) != moves_of(self.snapshot.manifest.decisions, name):
                    self._apply_decisions()
                else:
                    self._revert(self._pending_changes("move", [name])[-1:])
                    self._page.say(error=f"{failure} The move is taken back, and nothing has changed.")
            except MCCAVIError as error:  # such as a full disk
                self._waiting, self._failure = [], str(error)
                self._page.say(error=self._failure, refitting=[])
                self._changed.notify_all()

    def _update_summaries(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._summarised is not self.snapshot)
                if self._closed:
                    return
                snapshot, parts = self.snapshot, {}
            try:
                if any(each.status == "fitted" for each in snapshot.manifest.spectra):
                    parts = snapshot.all_parts(partial(self._wait_until_idle, snapshot))
                    if self._page.part("unknowns") == "null" and self._summarised is None:
                        self._post(snapshot, parts)
                        parts["unknowns"] = snapshot.unknowns_part()
            except _OutdatedError:
                continue
            except MCCAVIError as error:
                self._page.say(error=str(error))
            self._post(snapshot, parts)

    def _wait_until_idle(self, snapshot: Snapshot) -> None:
        if self._page.part("run") != "null":
            while snapshot is self.snapshot and not self._closed:
                if not self._waiting and time.monotonic() > self._asked + _IDLE_SECONDS:
                    return
                time.sleep(_IDLE_SECONDS / 3)
            raise _OutdatedError

    def _post(self, snapshot: Snapshot, parts: dict[str, str]) -> None:
        with self._changed:
            if snapshot is self.snapshot and not self._closed:
                self._summarised = snapshot
                self._page.post(parts, updating=False)
            elif self._page.part("run") == "null" and not self._closed:
                self._page.post(parts)  # outdated, but the page has nothing else

    def _watch_folder(self) -> None:
        """Write the tables when they are due, let go of the lock, and notice other commands."""
        while True:
            with self._changed:
                self._changed.wait(0.5)
                if self._closed:
                    return
                with suppress(MCCAVIError, OSError):  # another command is at work
                    if self._stamp() != self._seen or (self.is_behind and not self._failure):
                        self._lock_folder()
                if self._lock is None or self.is_refitting:
                    continue
                if self._list_changed():
                    self.close()
                    break
                if not self.is_behind or self._failure:
                    self._unlock_folder()
                    continue
                if time.monotonic() < self._due:
                    continue
                kills = self._writer.kills
            self._write_tables(kills)
        self._fit_all()

    def _write_tables(self, kills: int) -> None:
        notices, failure = (), ""
        try:
            notices = self._writer.call("write_tables", self.folder, kills=kills)
        except StoppedError:
            return
        except MCCAVIError as error:
            failure, kills = (
                f"The decisions are saved, but the tables could not be written: {error}",
                self._writer.kills,
            )
        unknowns = read_parts(self.folder / REPORT).get("unknowns")
        with self._changed:
            if kills != self._writer.kills:
                return
            if failure:
                self._failure = failure
                self._page.say(error=failure)
            else:
                self.is_behind = False
                if notices != self.snapshot.manifest.notices:
                    self.snapshot = Snapshot(
                        self.folder, replace(self.snapshot.manifest, notices=notices), self.snapshot
                    )
            self._unlock_folder()
            self._post_status({"unknowns": unknowns} if unknowns else {})


def _why_read_only(manifest: Manifest) -> str:
    release, done = (
        manifest.versions.get("torch_mccavi"),
        sum(e.status != "pending" for e in manifest.spectra),
    )
    if release != __version__:
        return f"torch_mccavi {release} fitted this run. To make decisions, fit it again with this release."
    if done < len(manifest.spectra):
        return f"This run is unfinished: {done:,} of {len(manifest.spectra):,} spectra are done."
    return ""
