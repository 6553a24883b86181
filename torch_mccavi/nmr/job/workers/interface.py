"""What a job needs of its workers, and the simplest of them: this process."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeVar

T = TypeVar("T")
Call = Callable[[], Any]
"""It must pickle, and must not return None."""


class Workers(Protocol):
    count: int
    shares_disk: bool

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Run a function on a machine that will do the fitting, and wait for it."""

    def has_room(self) -> bool: ...

    def submit(self, call: Call) -> None: ...

    def collect(self) -> tuple[Call, Any]:
        """Wait for any submitted call. Its result is None if its worker was lost."""

    def close(self) -> None: ...


class InProcess:
    count, shares_disk = 1, True

    def __init__(self) -> None:
        self._waiting: list[Call] = []

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return function(*arguments)

    def has_room(self) -> bool:
        return not self._waiting

    def submit(self, call: Call) -> None:
        self._waiting.append(call)

    def collect(self) -> tuple[Call, Any]:
        call = self._waiting.pop()
        return call, call()

    def close(self) -> None:
        self._waiting.clear()


def in_order(workers: Workers, calls: Iterable[Call]) -> Iterator[Any]:
    """The calls' results, of which only a few are held. A call that fails there is repeated here."""
    fresh, sent, done = iter(calls), deque[Call](), dict[Call, Any]()
    while True:
        while workers.has_room() and len(done) <= workers.count and (call := next(fresh, None)):
            workers.submit(call)
            sent.append(call)
        if not sent:
            return
        if sent[0] in done:
            result = done.pop(call := sent.popleft())
            yield call() if result is None else result
        else:
            done.update([workers.collect()])
