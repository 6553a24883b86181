"""A process for slow work, so that the server stays quick and the work can be stopped at any point."""

import multiprocessing
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from torch_mccavi.errors import MCCAVIError


class StoppedError(MCCAVIError):
    """The worker was killed."""


class Worker:
    """It starts with its first task, and again after a kill. Tasks are the functions of `tasks`, by name."""

    def __init__(self) -> None:
        self._turn, self._life = threading.Lock(), threading.Lock()
        self._process: Any = None
        self._connection: Any = None
        self.kills, self._retired = 0, False

    def call(
        self, task: str, *arguments: Any, on_message: Callable[..., None] = print, kills: int | None = None
    ) -> Any:
        """`on_message` gets the task's messages. Any kill since `self.kills` was `kills` stops it."""
        kills = self.kills if kills is None else kills
        with self._turn:
            try:
                connection = self._connect(kills)
                connection.send((task, arguments))
                while (reply := connection.recv())[0] == "told":
                    on_message(*reply[1])
            except (EOFError, OSError):
                if kills != self.kills:
                    raise StoppedError("It was stopped.") from None
                self.kill()
                raise MCCAVIError("the worker process died, most likely for lack of memory") from None
        if reply[0] == "failed":
            raise MCCAVIError(reply[1])
        return reply[1]

    def _connect(self, kills: int) -> Any:
        with self._life:
            if kills != self.kills or self._retired:
                raise EOFError
            if self._process is None or not self._process.is_alive():
                context = multiprocessing.get_context("spawn")
                self._connection, theirs = context.Pipe()
                process = context.Process(target=_serve, args=(theirs,))  # no daemon: a fit has workers too
                with theirs:
                    process.start()
                self._process = process
            return self._connection

    def kill(self, *, for_good: bool = False) -> None:
        with self._life:
            self.kills += 1
            self._retired |= for_good
            if self._process is not None:
                self._process.kill()
                self._process.join()
                self._process = None


def _serve(connection: Connection) -> None:
    from torch_mccavi.nmr.job.workers.machine import end_with_parent

    end_with_parent()
    from torch_mccavi.nmr.review import tasks

    with suppress(EOFError, OSError):
        while True:
            task, arguments = connection.recv()
            try:
                reply = (
                    "done",
                    getattr(tasks, task)(lambda *told: connection.send(("told", told)), *arguments),
                )
            except MCCAVIError as error:
                reply = "failed", " ".join([str(error), *getattr(error, "__notes__", ())])
            except Exception as error:
                traceback.print_exc()
                reply = "failed", f"it stopped with {type(error).__name__}: {error}"
            connection.send(reply)
