"""Workers on a Dask cluster. Spectra and results travel in the messages, so no disk is shared."""

import math
import time
import warnings
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from torch_mccavi.errors import InputError, MCCAVIError
from torch_mccavi.nmr.job.workers.interface import Call, T, Workers

CONNECT_SECONDS = 15.0
_POLL_SECONDS = 0.02
_RECOUNT_SECONDS = 1.0
_BATCHES_FOR_EACH_WORKER = 2


class Cluster(Workers):
    """`scheduler` is an address, or a Client, which is left open. `say` shows a line to the user."""

    count, shares_disk = -1, False

    def __init__(self, scheduler: Any, say: Callable[[str], None]) -> None:
        self._owned = isinstance(scheduler, str)
        self._client = _connect(scheduler)
        self._say = say
        self._running: dict[Any, Call] = {}
        self._counted_at = -math.inf

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        with self._explained():
            return self._first_done([self._submit(function, *arguments)]).result()

    def has_room(self) -> bool:
        with self._explained():
            return len(self._running) < _BATCHES_FOR_EACH_WORKER * max(self._count_workers(), 1)

    def submit(self, call: Call) -> None:
        with self._explained():
            self._running[self._submit(call)] = call

    def collect(self) -> tuple[Call, Any]:
        from distributed import KilledWorker

        with self._explained():
            future = self._first_done(self._running)
            call = self._running.pop(future)
            try:
                return call, future.result()
            except KilledWorker:  # Dask itself has already tried it on other workers
                return call, None
            finally:
                future.release()

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may be what has failed
            if self._running and self._client.status == "running":
                self._client.cancel(list(self._running))
        if self._owned:
            self._client.close()

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # Scattered data would be lost with its worker. Held in the task, it lets Dask run that again.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, pure=False)

    def _first_done(self, futures: Collection[Any]) -> Any:
        while (done := next((future for future in futures if future.done()), None)) is None:
            self._count_workers()
            time.sleep(_POLL_SECONDS)
        return done

    def _count_workers(self) -> int:
        if self._client.status != "running":
            raise ConnectionError("the client is not connected")
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            count = len(self._client.nthreads())
            if count == 0 and self.count != 0:
                self._say("The cluster has no workers. Waiting for one.")
            self.count, self._counted_at = count, time.monotonic()
        return self.count

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except MCCAVIError:
            raise
        except (CancelledError, OSError) as error:
            raise MCCAVIError(f"the connection to the Dask scheduler was lost ({error})") from error
        except Exception as error:
            raise MCCAVIError(
                f"the Dask cluster cannot run the fit ({type(error).__name__}: {error}). "
                "The scheduler and every worker need the same torch_mccavi as this machine."
            ) from error


def _connect(scheduler: Any) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask: pip install "dask[distributed]"') from None
    if isinstance(scheduler, Client):
        return scheduler
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler must be an address or a Dask Client, not {scheduler!r:.80}")
    try:
        return Client(scheduler.strip(), timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
