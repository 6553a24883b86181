"""Worker processes on this machine, which need no server and no `__main__` guard."""

import logging
import multiprocessing
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from types import ModuleType
from typing import Any

import torch

from torch_mccavi.errors import MCCAVIError
from torch_mccavi.nmr.job.workers import machine
from torch_mccavi.nmr.job.workers.interface import Call, Workers
from torch_mccavi.nmr.settings import ModelSettings

# A worker that must import torch itself takes about as long to start as this many multiplets take to fit.
_MULTIPLETS_TO_PAY_FOR_A_START = 160
_SECONDS_TO_LEAVE = 5.0
# Windows waits on 63 handles at most, and keeps a few for itself.
_MOST_ON_WINDOWS = 60

_parent: Connection
"""In a worker, its end of the pipe."""


def can_fork(settings: ModelSettings) -> bool:
    """A fork starts at once and shares the loaded code, but threads, CUDA and autograd rule it out."""
    return (
        sys.platform == "linux"
        and threading.active_count() == 1
        and settings.device == "cpu"
        and settings.method != "nuts"
        and not torch.cuda.is_initialized()
    )


def default_jobs(settings: ModelSettings, multiplets: int, worker_bytes: int) -> int:
    """How many processes fit in memory and pay for themselves, for this many multiplets in all."""
    if multiprocessing.current_process().daemon:
        return 1
    jobs = min(machine.usable_cores(), machine.free_memory() // worker_bytes)
    if not can_fork(settings) and settings.method == "mccavi" and settings.backend == "numba":
        jobs = min(jobs, multiplets // _MULTIPLETS_TO_PAY_FOR_A_START)
    return max(1, jobs)


class Processes(Workers):
    """`count` workers, and a new one for any that dies. Each holds one call, so a death is traced to it."""

    def __init__(self, count: int, settings: ModelSettings) -> None:
        self.count = min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count
        self._settings = settings
        self._processes: dict[Connection, BaseProcess] = {}
        self._busy: dict[Connection, Call] = {}
        self._asked: deque[tuple[Connection, Call]] = deque()

    def has_room(self) -> bool:
        return len(self._busy) < self.count

    def submit(self, call: Call) -> None:
        if not self._processes:
            # Sending a call waits until its worker has imported torch, so all must be importing by then.
            for _ in range(self.count):
                self._start()
        connection = next((each for each in self._processes if each not in self._busy), None) or self._start()
        self._busy[connection] = call
        with suppress(OSError):  # a dead worker shows in `collect`
            connection.send(call)

    def collect(self) -> tuple[Call, Any]:
        """While it waits, this process does what workers ask of it with `ask_parent`, in their order."""
        while True:
            connection: Any
            for connection in wait(list(self._busy), 0 if self._asked else None):
                try:
                    is_request, value = connection.recv()
                except (EOFError, OSError):
                    self._asked = deque(each for each in self._asked if each[0] is not connection)
                    self._stop(connection)
                    return self._busy.pop(connection), None
                if not is_request:
                    return self._busy.pop(connection), value
                self._asked.append((connection, value))
            connection, request = self._asked.popleft()
            answer = request()
            with suppress(OSError):
                connection.send(answer)

    def close(self) -> None:
        # Idle workers are asked to leave, so that they release what libraries hold, such as semaphores.
        idle = self._processes.keys() - self._busy.keys()
        for connection in idle:
            with suppress(OSError):
                connection.send(None)
        for connection in list(self._processes):
            self._processes[connection].join(_SECONDS_TO_LEAVE if connection in idle else 0)
            self._stop(connection)

    def _start(self) -> Connection:
        context: Any = multiprocessing.get_context("fork" if can_fork(self._settings) else "spawn")
        try:
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs,), daemon=True)
            with theirs, _main_hidden():
                process.start()
        except (OSError, AssertionError) as error:
            raise MCCAVIError(
                f"cannot start a worker process ({error}). Ask for fewer with --jobs."
            ) from None
        self._processes[ours] = process
        return ours

    def _stop(self, connection: Connection) -> None:
        process = self._processes.pop(connection)
        process.kill()
        process.join()
        connection.close()


@contextmanager
def _main_hidden() -> Iterator[None]:
    """A spawned worker would run the user's script again, and needs nothing from it."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def ask_parent(call: Call) -> Any:
    """For a worker: have the process that started it, and that holds the GPU, make this call."""
    _parent.send((True, call))
    return _parent.recv()


def _serve(connection: Connection) -> None:
    global _parent
    _parent = connection
    machine.end_with_parent()
    try:
        while (call := connection.recv()) is not None:
            connection.send((False, call()))
    except Exception:  # the parent sees a lost worker, and makes the call again
        logging.getLogger(__name__).debug("A worker stopped", exc_info=True)
