"""What the dispatcher needs of its workers, and the simplest of them: this process."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from torch_mccavi.nmr.job.workers.batches import Batch, BatchResult, fit_batch

T = TypeVar("T")


class Workers(Protocol):
    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Run a function on a machine that will do the fitting, and wait for it."""

    def has_room(self) -> bool: ...

    def submit(self, batch: Batch) -> None: ...

    def collect(self) -> tuple[Batch, BatchResult | None]:
        """Wait for any submitted batch. There is no result if its worker was lost."""

    def close(self) -> None: ...


class InProcess:
    def __init__(self) -> None:
        self._waiting: list[Batch] = []

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(*arguments)

    def has_room(self) -> bool:
        return not self._waiting

    def submit(self, batch: Batch) -> None:
        self._waiting.append(batch)

    def collect(self) -> tuple[Batch, BatchResult | None]:
        batch = self._waiting.pop()
        return batch, fit_batch(batch)

    def close(self) -> None:
        self._waiting.clear()
