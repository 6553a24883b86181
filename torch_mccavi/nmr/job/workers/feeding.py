"""The process that drives a GPU, with helpers that align the next batch while it fits this one."""

import multiprocessing
from collections.abc import Sequence
from dataclasses import replace

from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.job.workers import machine
from torch_mccavi.nmr.job.workers.batches import Batch, BatchResult, Fitted, fit_batch
from torch_mccavi.nmr.job.workers.interface import InProcess
from torch_mccavi.nmr.job.workers.processes import Processes
from torch_mccavi.nmr.settings import ModelSettings

_MOST_HELPERS = 4
"""Unless more are asked for. The driving process has host work of its own, so more would only wait."""
_SPECTRA_TO_PAY_FOR_A_START = 64


def default_helpers(spectra: int, helper_bytes: int) -> int:
    if multiprocessing.current_process().daemon:
        return 0
    room = min(machine.usable_cores() - 1, machine.free_memory() // helper_bytes)
    return min(room, _MOST_HELPERS, spectra // _SPECTRA_TO_PAY_FOR_A_START)


def _no_fit(tasks: Sequence[FitTask], _settings: ModelSettings) -> list[None]:
    return [None] * len(tasks)


class Fed(InProcess):
    """It holds two batches at most. What a helper fails to align is tried here, which gives the reason."""

    def __init__(self, helpers: int, settings: ModelSettings) -> None:
        super().__init__()
        self._helpers = Processes(helpers, settings)
        self._parts: dict[Batch, int] = {}

    def has_room(self) -> bool:
        return len(self._waiting) < 2

    def submit(self, batch: Batch) -> None:
        self._waiting.append(batch)
        if len(self._waiting) == 1:
            self._share_out(batch)

    def collect(self) -> tuple[Batch, BatchResult | None]:
        batch = self._waiting.pop(0)
        spectra = list(batch.spectra)
        while self._parts:
            part, result = self._helpers.collect()
            for index, each in enumerate(result.fits if result else (), self._parts.pop(part)):
                if isinstance(each, Fitted) and each.aligned:
                    spectra[index] = each.aligned
        if self._waiting:
            self._share_out(self._waiting[0])
        return batch, fit_batch(replace(batch, spectra=tuple(spectra)))

    def close(self) -> None:
        super().close()
        self._helpers.close()

    def _share_out(self, batch: Batch) -> None:
        size = -(-len(batch.spectra) // self._helpers.count)
        for first in range(0, len(batch.spectra), size):
            part = replace(batch, spectra=batch.spectra[first : first + size], work=_no_fit)
            if not all(each.aligned for each in part.spectra):
                self._parts[part] = first
                self._helpers.submit(part)
