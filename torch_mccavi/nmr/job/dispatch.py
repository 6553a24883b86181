"""Stream a plan's spectra through the workers, holding only those that are being fitted."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.job.planning.plan import LoadedSpectrum, Plan
from torch_mccavi.nmr.job.progress import Progress
from torch_mccavi.nmr.job.workers.batches import Batch, Fitted, Work
from torch_mccavi.nmr.job.workers.interface import Workers
from torch_mccavi.nmr.settings import ModelSettings

_LOST = "its worker died each time it was tried, most likely for lack of memory"


@dataclass(frozen=True)
class Finished:
    index: int
    spectrum: LoadedSpectrum
    fitted: Fitted


@dataclass(frozen=True)
class Failed:
    index: int
    reason: str


@dataclass(frozen=True)
class _Group:
    spectra: tuple[tuple[int, LoadedSpectrum], ...]
    lost_before: bool = False


class Dispatcher:
    def __init__(
        self, workers: Workers, settings: ModelSettings, batch_size: int, progress: Progress
    ) -> None:
        self._workers, self._settings, self._progress = workers, settings, progress
        self._largest = batch_size
        self._running: dict[Batch, _Group] = {}
        self._again: deque[_Group] = deque()
        self._ended: deque[Finished | Failed] = deque()

    @property
    def under_way(self) -> int:
        """How many spectra are being fitted, leaving out the batch sent last, which has only just begun."""
        return sum(len(group.spectra) for group in list(self._running.values())[:-1])

    def run(self, plan: Plan, batches: Iterable[Sequence[int]], work: Work) -> Iterator[Finished | Failed]:
        """What becomes of each spectrum of the batches, as soon as that is known."""
        fresh = self._groups(plan, batches)
        while True:
            try:
                self._feed(fresh, work)  # before the results are saved, so that no worker waits for the disk
            finally:
                while self._ended:
                    yield self._ended.popleft()
            if not self._running:
                return
            self._collect()

    def _groups(self, plan: Plan, batches: Iterable[Sequence[int]]) -> Iterator[_Group]:
        for indices in batches:
            spectra = []
            for index in indices:
                try:
                    spectra.append((index, plan.load(index)))
                except InputError as error:
                    self._ended.append(Failed(index, str(error)))
            if spectra:
                yield _Group(tuple(spectra))

    def _feed(self, fresh: Iterator[_Group], work: Work) -> None:
        while self._workers.has_room():
            group = self._again.popleft() if self._again else next(fresh, None)
            if group is None:
                return
            batch = Batch(
                tuple(spectrum for _, spectrum in group.spectra), work, self._settings, self._largest
            )
            self._running[batch] = group
            self._workers.submit(batch)

    def _collect(self) -> None:
        batch, result = self._workers.collect()
        group = self._running.pop(batch)
        if result is None:
            self._recover(group)
            return
        if result.largest < self._largest:
            self._largest = result.largest
            self._progress.say(f"Memory ran out, so batches now hold {self._largest} spectra at most.")
        for (index, spectrum), fit in zip(group.spectra, result.fits, strict=True):
            self._ended.append(Failed(index, fit) if isinstance(fit, str) else Finished(index, spectrum, fit))

    def _recover(self, group: _Group) -> None:
        spectra, half = group.spectra, len(group.spectra) // 2
        if not group.lost_before:
            self._progress.say("A worker was lost. Its spectra will be fitted again.")
            self._again.append(replace(group, lost_before=True))
        elif half:
            self._again += [replace(group, spectra=spectra[:half]), replace(group, spectra=spectra[half:])]
        else:
            self._ended.append(Failed(spectra[0][0], _LOST))
