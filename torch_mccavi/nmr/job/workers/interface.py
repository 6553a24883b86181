"""What a job needs of its workers. The base class does the work in this process."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")
Call = Callable[[], Any]
"""It must pickle, and must not return None."""


class Workers:
    count, shares_disk = 1, True
    _waiting: Call | None = None

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Run a function on a machine that will do the fitting, and wait for it."""
        return function(*arguments)

    def has_room(self) -> bool:
        return self._waiting is None

    def submit(self, call: Call) -> None:
        self._waiting = call

    def collect(self) -> tuple[Call, Any]:
        """Wait for any submitted call. Its result is None if its worker was lost."""
        call, self._waiting = self._waiting, None
        assert call
        return call, call()

    def close(self) -> None:
        pass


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
