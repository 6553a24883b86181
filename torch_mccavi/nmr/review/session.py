"""What the server is doing: waiting for a study, fitting one, or reviewing one.

What is slow to import is imported after the first page is on its way.
"""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_mccavi.errors import InputError, MCCAVIError
from torch_mccavi.nmr.report.shell import read_parts
from torch_mccavi.nmr.review.files import Files, Form, is_run
from torch_mccavi.nmr.review.page_state import PageState
from torch_mccavi.nmr.review.worker import StoppedError, Worker

if TYPE_CHECKING:
    from torch_mccavi.nmr.review.open_run import OpenRun


class Session:
    def __init__(self, root: Path, jobs: int) -> None:
        self.files, self.page_state = Files(root), PageState()
        self._fitters = [Worker() for _ in range(jobs)]
        self._changing = threading.RLock()
        self._run: OpenRun | None = None
        self._opened = threading.Event()
        self._is_fitting = False
        self._opened.set()
        self.page_state.say(root=str(self.files.root), canStart=not is_run(self.files.root), run=None)
        if is_run(self.files.root):
            self.open(".")

    def run(self, name: object) -> "OpenRun":
        """`name` is the run that the asking tab shows."""
        self._opened.wait()
        if self._run is None or name != self.files.name_of(self._run.folder):
            raise InputError("That run is not open any more.")
        return self._run

    def open(self, name: str) -> None:
        if not is_run(folder := self.files.find(name)):
            raise InputError(f"{name[:200]} is not the output of `mccavi fit`")
        with self._changing:
            self._leave()
            self._show(folder, read_parts(folder / "report.html"))
            self._opened.clear()
            self._in_background(lambda: self._open(folder))

    def start(self, form: Form) -> None:
        source, options = self.files.arguments(form)
        with self._changing:
            self._leave()
            self._run = None
            self.page_state.post({}, clear=True, run=None)
            self._fit(source, options)

    def update(self, name: object) -> None:
        """--resume: carry on an unfinished run, or follow its input."""
        run = self.run(name)
        if (request := run.snapshot.manifest.request) is None:
            raise InputError("This run does not record the command that made it. Repeat that with --resume.")
        source, options = request.arguments(run.folder)
        with self._changing:
            self._leave()
            self._fit(source, options | {"out": run.folder, "resume": True})

    def stop(self) -> None:
        if self._is_fitting:
            self._fitters[0].kill()
        elif self._run:
            self._run.stop()

    def finish(self, say: Callable[[str], None]) -> None:
        """Write the tables, unless fits are outstanding."""
        if (run := self._run) and run.is_behind and not (self._is_fitting or run.is_refitting):
            say("Writing the tables. Ctrl-C leaves that to the next review.")
            run.wait_for_tables()

    def close(self) -> None:
        with self._changing:
            fitters, self._fitters = self._fitters, []
            if self._run:
                self._run.close()
            for each in fitters:
                each.kill(for_good=True)

    def _leave(self) -> None:
        if self._is_fitting or not self._opened.is_set() or (self._run and self._run.is_refitting):
            raise InputError("Wait for the work that is under way, or stop it.")
        if self._run:
            self._run.close()

    def _show(self, folder: Path, parts: dict[str, str]) -> None:
        self._run = None
        waiting: dict[str, Any] = {
            "readOnly": "",
            "refitting": [],
            "files": [],
            "error": "",
            "updating": True,
        }
        self.page_state.post(parts, clear=True, run=self.files.name_of(folder), **waiting)

    def _in_background(self, work: Callable[[], None]) -> None:
        threading.Thread(target=work, daemon=True).start()

    def _open(self, folder: Path, failure: str = "") -> None:
        from torch_mccavi.nmr.review.open_run import OpenRun

        name = self.files.name_of(folder)
        self._opened.clear()
        try:
            with self._changing:
                self._is_fitting = False
                if self._fitters:
                    self._run = OpenRun(
                        folder, self.page_state, self._fitters, lambda: self._fit_the_list(name)
                    )
                    self._run.start(after_failure=bool(failure))
                    self.page_state.say(run=name, error=failure, fit=None)
        except MCCAVIError as error:
            self._run = None
            self.page_state.post({}, clear=True, run=None, error=str(error), fit=None)
        finally:
            self._opened.set()

    def _fit_the_list(self, name: str) -> None:
        try:
            self.update(name)
        except MCCAVIError as error:
            self._open(self.files.find(name), str(error))

    def _fit(self, source: Any, options: dict[str, Any]) -> None:
        news: dict[str, Any] = {"step": "Reading the spectra.", "progress": None, "notes": []}
        worker, kills = self._fitters[0], self._fitters[0].kills
        if len(self._fitters) == 1:
            options = options | {"jobs": 1}

        def on_message(kind: str, told: Any) -> None:
            news.update(
                {"notes": [*news["notes"], told]} if kind == "note" else {"progress": None, kind: told}
            )
            self.page_state.say(fit=dict(news))

        def work() -> None:
            failure, folder = "", options["out"]
            try:
                worker.call("fit", source, options, on_message=on_message, kills=kills)
            except StoppedError:
                failure = "The fit was stopped. What was done is saved."
            except MCCAVIError as error:
                failure = str(error)
            if is_run(folder) and (options.get("resume") or not had_run):
                self._open(folder, failure)
            else:
                self._is_fitting = False
                self.page_state.say(fit=None, error=failure)

        self._is_fitting, had_run = True, is_run(options["out"])
        self.page_state.say(fit=dict(news), error="")
        self._in_background(work)
