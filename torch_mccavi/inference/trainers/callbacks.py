"""Callbacks run after every iteration with the trainer; returning True stops the fit."""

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

    @property
    def done(self) -> bool: ...


class Resumable(Running, Protocol):
    def save(self, path: str | Path, *, overwrite: bool = False) -> None: ...


@dataclass(frozen=True)
class Checkpoint:
    """Save the trainer to `path` every `every` iterations, replacing the previous checkpoint."""

    path: str | Path
    every: int = 100

    def __post_init__(self) -> None:
        require_at_least(1, every=self.every)

    def __call__(self, trainer: Resumable) -> None:
        if trainer.iteration % self.every == 0:
            trainer.save(self.path, overwrite=True)


@dataclass(frozen=True)
class TimeLimit:
    """Stop once the fit has used `seconds` of CPU time."""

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

        def show(trainer: Running) -> None:
            bar.update(task, completed=trainer.iteration, total=trainer.iteration if trainer.done else total)

        yield [show]
