"""Stream a plan's spectra through the workers, holding only those that are being fitted."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch_mccavi.nmr.job.planning.plan import Plan
from torch_mccavi.nmr.job.progress import Progress
from torch_mccavi.nmr.job.workers.batches import Batch, Keep, Work
from torch_mccavi.nmr.job.workers.interface import Call, Workers
from torch_mccavi.nmr.settings import ModelSettings

_LOST = "its worker died each time it was tried, most likely for lack of memory"


@dataclass
class Dispatcher:
    workers: Workers
    settings: ModelSettings
    largest: int
    progress: Progress
    device: Callable[[Call], Any] | None = None
    """As in `Batch`, like `largest`."""
    under_way: int = 0
    """How many spectra are being fitted, leaving out the batch sent last, which has only just begun."""

    def run(
        self, plan: Plan, batches: Iterable[Sequence[int]], work: Work, keep: Callable[[int], Keep]
    ) -> Iterator[tuple[int, Any]]:
        """As each spectrum ends: its index, and what its `Keep` gave or a str that says why it failed."""
        waiting = deque((indices, False) for indices in batches)
        running: dict[Call, tuple[Sequence[int], bool]] = {}
        ended: Iterable[tuple[int, Any]] = ()
        while True:
            try:  # before the results are handed on, so that no worker waits for that
                while waiting and self.workers.has_room():
                    spectra = [
                        (plan.spectrum(index).portable(self.workers.shares_disk), keep(index))
                        for index in waiting[0][0]
                    ]
                    batch: Call = Batch(spectra, work, self.settings, self.largest, self.device)
                    running[batch] = waiting.popleft()
                    self.workers.submit(batch)
                self.under_way = sum(len(indices) for indices, _ in list(running.values())[:-1])
            finally:
                yield from ended
            if not running:
                return
            batch, result = self.workers.collect()
            (indices, was_lost), ended = running.pop(batch), ()
            if result is not None:
                ended = zip(indices, result.kept, strict=True)
                if result.largest < self.largest:
                    self.largest = result.largest
                    self.progress.say(f"Memory ran out, so batches now hold {self.largest} spectra at most.")
            elif not was_lost:
                self.progress.say("A worker was lost. Its spectra will be fitted again.")
                waiting.appendleft((indices, True))
            elif half := len(indices) // 2:
                waiting.extendleft([(indices[half:], True), (indices[:half], True)])
            else:
                ended = [(indices[0], _LOST)]
