"""Callbacks run with the trainer after every iteration, and often during its check. True stops the fit."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from torch_mccavi.inference.arguments import require_at_least

Callback = Callable[[Any], bool | None]


class Running(Protocol):
    """What the callbacks here read of a trainer."""

    iteration: int
    seconds: float
    checking: float | None

    @property
    def done(self) -> bool: ...


class Resumable(Running, Protocol):
    def save(self, path: str | Path, *, overwrite: bool = False) -> None: ...


@dataclass(frozen=True)
class Checkpoint:
    """A callback that saves the trainer as it goes. `NUTSTrainer` cannot be saved.

    Args:
        path: The file to write. It is replaced each time.
        every: Iterations between saves.

    Raises:
        InputError: If `every` is below 1.
    """

    path: str | Path
    every: int = 100

    def __post_init__(self) -> None:
        require_at_least(1, every=self.every)

    def __call__(self, trainer: Resumable) -> None:
        if trainer.iteration % self.every == 0 and trainer.checking is None:
            trainer.save(self.path, overwrite=True)


@dataclass(frozen=True)
class TimeLimit:
    """A callback that stops a fit which has taken too long.

    Args:
        seconds: The CPU time allowed.
    """

    seconds: float

    def __call__(self, trainer: Running) -> bool:
        return trainer.seconds >= self.seconds


def run_callbacks(callbacks: Sequence[Callback], trainer: object) -> bool:
    """Call them all, and say whether any asked to stop."""
    requests = [callback(trainer) for callback in callbacks]
    return any(requests)


@contextmanager
def progress_bar(label: str, total: int, *, shown: bool) -> Iterator[list[Callback]]:
    """The callback that moves the bar, or none."""
    if not shown:
        yield []
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as bar:
        task = bar.add_task(label, total=total)

        check = bar.add_task("check, % of its budget", total=100, visible=False)

        def show(trainer: Running) -> None:
            bar.update(task, completed=trainer.iteration, total=trainer.iteration if trainer.done else total)
            if trainer.checking is not None:
                bar.update(check, completed=min(round(100 * trainer.checking), 100), visible=True)

        yield [show]


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """A first Ctrl-C only sets the event, and is raised on leaving. A second is raised at once."""
    pressed = threading.Event()
    usable = threading.current_thread() is threading.main_thread()
    usable = usable and signal.getsignal(signal.SIGINT) is signal.default_int_handler

    def note(*_: object) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    if usable:
        signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        if usable:
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed.is_set():
        raise KeyboardInterrupt
