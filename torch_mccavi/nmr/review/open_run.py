"""The run under review. decisions.json is written first, and everything else catches up with it.

A decision goes through four steps, which the next opening resumes after a kill: its spectra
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
from torch_mccavi.nmr.review.board import Board
from torch_mccavi.nmr.review.deciding import Click, decision_of, now
from torch_mccavi.nmr.review.showing import Showing
from torch_mccavi.nmr.review.worker import StoppedError, Worker

_QUIET_SECONDS = 3.0
"""The tables are written once no decision has come for this long, or when one is asked for."""
_MOST_SHOWN_AT_ONCE = 20
_GIVE_WAY_SECONDS = 0.15
"""The study's figures wait this long after a request for curves, which would otherwise crawl beside them."""


class _OutdatedError(Exception):
    pass


class OpenRun:
    """`fit_all` is called, with the folder unlocked, when the list of compounds has changed."""

    def __init__(
        self, folder: Path, board: Board, fitters: Sequence[Worker], fit_all: Callable[[], None]
    ) -> None:
        self.folder, self._board, self._fitters, self._fit_all = folder, board, fitters, fit_all
        self._changed, self._writer = threading.Condition(), Worker()
        self._lock: ExitStack | None = None
        self._closed, self._asked = False, 0.0
        self._under_way: set[str] = set()
        self._first = ""
        """The spectrum on the screen, which is fitted before the others."""
        with self._changed:
            self._read()

    def start(self, *, after_failure: bool) -> None:
        """`after_failure` gives up a change to the list, which would otherwise be tried again."""
        with self._changed:
            if after_failure and self._list_changed():
                self._claim()
                self._take_back(self._unsettled("add", ()))
        works: list[Callable[[], None]] = [partial(self._refit, worker) for worker in self._fitters]
        for work in [self._work_out, self._tend, *works]:
            threading.Thread(target=work, daemon=True).start()

    def close(self) -> None:
        """Its curves can still be read."""
        with self._changed:
            self._closed = True
            self._writer.kill(for_good=True)
            self._release()
            self._changed.notify_all()

    @property
    def is_refitting(self) -> bool:
        return bool(self._waiting or self._under_way)

    # What the user does

    def curves(self, spectrum: str, metabolite: str | None, reach: float) -> str:
        self._asked = time.monotonic()
        return self.showing.curves(spectrum, metabolite, reach)

    def decide(self, click: Click) -> None:
        with self._changed:
            self._prepare(fits=click.action in ("move", "add"), lists=click.action == "add")
            decision = decision_of(click, self.showing)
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
                self._take_back(self._unsettled("move", self._waiting))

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
                self._claim()
            self._due, self._failure = 0.0, ""
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self.is_behind or self._failure or self._closed)
            if self.is_behind:
                raise InputError(self._failure or "The run is being fitted again. Wait for its tables.")

    def _prepare(self, *, fits: bool, lists: bool) -> None:
        if self._closed:
            raise InputError("The run is being fitted again. Wait for it, or stop it.")
        self._claim()
        if self._read_only:
            raise InputError(self._read_only)
        if fits and self.showing.manifest.request is None:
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
        self._seen, self._log, self._opening = stamp, log, time.time()
        self._read_only = _why_read_only(manifest)
        self._waiting: list[str] = []
        self._fitted = manifest.decisions
        """The last decisions for which every fit was stored."""
        is_written = manifest.complete and manifest.in_force(log) == manifest.decisions
        self.is_behind = not (is_written or self._read_only)
        self._due, self._failure = 0.0, ""
        self.showing = Showing(self.folder, manifest)
        self._worked_out: Showing | None = None
        self._board.post(
            read_parts(self.folder / REPORT) if manifest.complete else {},
            clear=True,
            readOnly=self._read_only,
            canFit=manifest.request is not None and manifest.versions.get("torch_mccavi") == __version__,
            library=sorted(each.name for each in built_in()),
        )
        self._announce({})

    def _command(self) -> str | None:
        """That which gives the same tables in a new folder."""
        manifest = self.showing.manifest
        if manifest.request is None:
            return None
        source, files = manifest.request.paths(self.folder)
        options = manifest.request.options | files
        if manifest.settings.cohort:
            options |= {"cohort": None, "prior": self.folder / "cohort-prior.json"}
        decisions = self.folder / DECISIONS if self._log else None
        return command_line(source, options | {"decisions": decisions, "out": "repeated"})

    def _files(self) -> list[str]:
        manifest = self.showing.manifest
        names = [*manifest.tables, REPORT, DECISIONS]
        return [name for name in names if (self.folder / name).is_file()]

    def _claim(self) -> None:
        """Take the lock, and go on from whatever another command has left."""
        if self._lock is None:
            with ExitStack() as stack:
                stack.enter_context(locked(self.folder))
                if self._stamp() != self._seen:
                    self._read()
                self._lock = stack.pop_all()
            if self.is_behind:
                self._catch_up({each.spectrum for each in self._log})

    def _release(self) -> None:
        if self._lock is not None:
            self._seen = self._stamp()
            self._lock.close()
            self._lock = None

    # Catching up

    def _record(self, log: Sequence[Decision]) -> None:
        self._writer.kill()  # its tables are out of date, and it clears away unfinished files
        write_decisions(self.folder / DECISIONS, log)
        changed, self._log = {*log} ^ {*self._log}, tuple(log)
        self.is_behind, self._due, self._failure = True, time.monotonic() + _QUIET_SECONDS, ""
        self._board.say(error="")
        self._catch_up({live.spectrum for _, live in self.showing.manifest.renamed(changed) if live})

    def _list_changed(self) -> bool:
        manifest = self.showing.manifest
        return not self._read_only and additions(manifest.in_force(self._log)) != additions(
            manifest.decisions
        )

    def _unsettled(self, action: str, spectra: Collection[str]) -> list[Decision]:
        """What has been decided or undone about them since every fit was last stored. The latest is last."""
        found = (
            each
            for each, live in self.showing.manifest.renamed(self._log)
            if live and live.action == action and (live.spectrum is None or live.spectrum in spectra)
            if (each.undone is None) != (live in self._fitted)
        )
        return sorted(found, key=lambda each: each.undone or each.time)

    def _take_back(self, changes: Collection[Decision]) -> None:
        if not changes:
            raise InputError("Some of the run's results are missing. Bring it up to date.")
        kept = (each for each in self._log if each not in changes or each.undone is not None)
        self._record([replace(each, undone=None) if each in changes else each for each in kept])

    def _catch_up(self, touched: Collection[str | None] = ()) -> None:
        """Show each spectrum whose fit is stored, and queue the others."""
        if self._list_changed():
            return self._announce({})
        shown = self.showing.manifest
        wanted = shown.revised(shown.in_force(self._log))
        store = Showing(self.folder, wanted, self.showing).numbers
        spectra, waiting = list(wanted.spectra), []
        for index, (old, new) in enumerate(zip(shown.spectra, spectra, strict=True)):
            if new.status == "pending":
                try:
                    new.mark_fitted(store.load(index))
                except InputError:
                    spectra[index] = old
                    waiting.append(old.name)
        self.showing = Showing(self.folder, replace(wanted, spectra=tuple(spectra)), self.showing)
        self._waiting = sorted(waiting, key=lambda name: name != self._first)
        if not waiting:
            self._fitted = wanted.decisions
        moved = [
            new.name for old, new in zip(shown.spectra, spectra, strict=True) if old.record != new.record
        ]
        names = [*moved[:_MOST_SHOWN_AT_ONCE], *(name for name in touched if name and name not in waiting)]
        self._announce(self.showing.spectrum_parts({*names, self._first} - {*waiting}))

    def _announce(self, parts: dict[str, str]) -> None:
        rows = [
            vars(live or each) | {"id": each.id, "undone": each.undone, "unused": not live}
            for each, live in self.showing.manifest.renamed(self._log)
        ]
        self._board.post(
            parts | {"decisions": as_part(rows)},
            refitting=self._waiting,
            updating=self._worked_out is not self.showing,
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
                # The first worker is kept warm. The others start only when it has more than it can do.
                is_first, opening = worker is self._fitters[0], self._opening
                name = free[0] if free and (is_first or len(self._waiting) > 1) else None
                if name is None and (not is_first or warmed == opening or self._read_only):
                    self._changed.wait()
                    continue
                self._under_way.update([name] if name else [])
                moves = [each for each in self.showing.manifest.decisions if each.action == "move"]
            warmed, failure = opening, ""
            try:
                if name is None:
                    worker.call("warm_up", self.folder, opening)
                else:
                    worker.call("refit", self.folder, opening, name, moves)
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
                if not failure or moves_of(moves, name) != moves_of(self.showing.manifest.decisions, name):
                    self._catch_up()
                else:
                    self._take_back(self._unsettled("move", [name])[-1:])
                    self._board.say(error=f"{failure} The move is taken back, and nothing has changed.")
            except MCCAVIError as error:  # such as a full disk
                self._waiting, self._failure = [], str(error)
                self._board.say(error=self._failure, refitting=[])
                self._changed.notify_all()

    def _work_out(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._worked_out is not self.showing)
                if self._closed:
                    return
                showing, parts = self.showing, {}
            try:
                if any(each.status == "fitted" for each in showing.manifest.spectra):
                    parts = showing.all_parts(partial(self._give_way, showing))
                    if self._board.part("unknowns") == "null" and self._worked_out is None:
                        self._post(showing, parts)
                        parts["unknowns"] = showing.unknowns_part()
            except _OutdatedError:
                continue
            except MCCAVIError as error:
                self._board.say(error=str(error))
            self._post(showing, parts)

    def _give_way(self, showing: Showing) -> None:
        if self._board.part("run") != "null":
            while showing is self.showing and not self._closed:
                if not self._waiting and time.monotonic() > self._asked + _GIVE_WAY_SECONDS:
                    return
                time.sleep(_GIVE_WAY_SECONDS / 3)
            raise _OutdatedError

    def _post(self, showing: Showing, parts: dict[str, str]) -> None:
        with self._changed:
            if showing is self.showing and not self._closed:
                self._worked_out = showing
                self._board.post(parts, updating=False)
            elif self._board.part("run") == "null" and not self._closed:
                self._board.post(parts)  # outdated, but the page has nothing else

    def _tend(self) -> None:
        """Write the tables when they are due, let go of the lock, and notice other commands."""
        while True:
            with self._changed:
                self._changed.wait(0.5)
                if self._closed:
                    return
                with suppress(MCCAVIError, OSError):  # another command is at work
                    if self._stamp() != self._seen or (self.is_behind and not self._failure):
                        self._claim()
                if self._lock is None or self.is_refitting:
                    continue
                if self._list_changed():
                    self.close()
                    break
                if not self.is_behind or self._failure:
                    self._release()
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
                self._board.say(error=failure)
            else:
                self.is_behind = False
                if notices != self.showing.manifest.notices:
                    self.showing = Showing(
                        self.folder, replace(self.showing.manifest, notices=notices), self.showing
                    )
            self._release()
            self._announce({"unknowns": unknowns} if unknowns else {})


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
