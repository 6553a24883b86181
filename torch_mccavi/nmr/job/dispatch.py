"""Stream a plan's spectra through the workers, and save each result as it comes."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.job.output.manifest import Manifest
from torch_mccavi.nmr.job.output.records import Record
from torch_mccavi.nmr.job.output.store import Store
from torch_mccavi.nmr.job.planning.plan import Plan
from torch_mccavi.nmr.job.planning.preparation import AxisShift
from torch_mccavi.nmr.job.progress import Progress
from torch_mccavi.nmr.job.workers.batches import Batch, BatchResult
from torch_mccavi.nmr.job.workers.interface import Workers

_LOST = "its worker died each time it was tried, most likely for lack of memory"


@dataclass(frozen=True)
class _PreparedTask:
    index: int
    task: FitTask
    axis: AxisShift


@dataclass(frozen=True)
class _Group:
    members: tuple[_PreparedTask, ...]
    lost_before: bool = False


def unfinished_batches(manifest: Manifest) -> list[range]:
    """Batches are cut from the whole list, so that a resumed run fits the same spectra together."""
    count, size = len(manifest.spectra), manifest.settings.batch_size
    batches = (range(start, min(start + size, count)) for start in range(0, count, size))
    return [each for each in batches if any(manifest.spectra[index].status != "fitted" for index in each)]


class Dispatcher:
    def __init__(self, plan: Plan, store: Store, workers: Workers, progress: Progress) -> None:
        self._plan, self._store, self._workers, self._progress = plan, store, workers, progress
        self._entries = store.manifest.spectra
        self._settings = store.manifest.settings
        self._largest = self._settings.batch_size
        self._fresh = self._groups()
        self._again: deque[_Group] = deque()
        self._running: dict[Batch, _Group] = {}

    def run(self) -> None:
        self._progress.start(len(self._entries), sum(entry.status == "fitted" for entry in self._entries))
        self._feed()
        while self._running:
            batch, result = self._workers.collect()
            group = self._running.pop(batch)
            if result is None:
                self._recover(group)
            elif result.largest < self._largest:
                self._largest = result.largest
                self._progress.say(f"Memory ran out, so batches now hold {self._largest} spectra at most.")
            try:
                self._feed()  # before saving, so that no worker waits for the disk
            finally:
                if result is not None:
                    self._save(group, result)

    def _groups(self) -> Iterator[_Group]:
        for indices in unfinished_batches(self._store.manifest):
            members = []
            for index in indices:
                try:
                    members.append(_PreparedTask(index, *self._plan.prepare(index)))
                except InputError as error:
                    self._fail(index, str(error))
            if any(self._is_pending(member.index) for member in members):
                yield _Group(tuple(members))

    def _feed(self) -> None:
        while self._workers.has_room():
            group = self._again.popleft() if self._again else next(self._fresh, None)
            if group is None:
                return
            batch = Batch(tuple(member.task for member in group.members), self._settings.model, self._largest)
            self._running[batch] = group
            self._workers.submit(batch)

    def _recover(self, group: _Group) -> None:
        members, half = group.members, len(group.members) // 2
        if not group.lost_before:
            self._progress.say("A worker was lost. Its spectra will be fitted again.")
            self._again.append(replace(group, lost_before=True))
        elif half:
            self._again += [replace(group, members=members[:half]), replace(group, members=members[half:])]
        else:
            self._fail(members[0].index, _LOST)

    def _save(self, group: _Group, result: BatchResult) -> None:
        saved = 0
        for member, fit in zip(group.members, result.fits, strict=True):
            if isinstance(fit, str):
                self._fail(member.index, fit)
            elif self._is_pending(member.index):
                self._store.save(member.index, Record(fit, member.axis))
                saved += 1
        # The batch sent last has only just begun.
        others = list(self._running.values())[:-1]
        under_way = sum(self._is_pending(member.index) for each in others for member in each.members)
        self._progress.advance(saved, under_way)

    def _is_pending(self, index: int) -> bool:
        return self._entries[index].status == "pending"

    def _fail(self, index: int, message: str) -> None:
        if self._is_pending(index):
            entry = self._entries[index]
            message = message.removeprefix(f"Spectrum {entry.name}: ")  # it is always shown with the name
            entry.status, entry.error = "failed", message
            self._progress.warn(f"{entry.name} is not fitted: {message}")
            self._progress.skip()
