"""What the server's workers do. Each task's first argument sends news to the server."""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.job import api
from torch_mccavi.nmr.job.output.finishing import finish
from torch_mccavi.nmr.job.output.store import FolderStore, earlier_run, open_folder
from torch_mccavi.nmr.job.planning.decisions import DECISIONS, Decision, read_decisions
from torch_mccavi.nmr.job.planning.request import as_keywords
from torch_mccavi.nmr.job.progress import Progress

if TYPE_CHECKING:
    from torch_mccavi.nmr.job.refitting import Refitter

Send = Callable[..., None]


class _SentProgress(Progress):
    def __init__(self, send: Send) -> None:
        super().__init__(False)
        self._send = send

    def say(self, message: str) -> None:
        self._send("step", message)

    def _show(self, text: str, count: int, now: float) -> None:
        self._send("progress", [text, self._done / self._total])


def fit(send: Send, source: Any, options: dict[str, Any]) -> None:
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_, **__: send("note", str(message))
        api.fit(source, progress=_SentProgress(send), **as_keywords(options))


def _stored(folder: Path) -> FolderStore:
    if (store := earlier_run(folder, replaceable=True)) is None:
        raise InputError(f"{folder} holds no run any more")
    return store


@lru_cache(maxsize=1)
def _refitter(folder: Path, _read_at: float) -> "Refitter":
    from torch_mccavi.nmr.job.refitting import Refitter  # brings in torch

    return Refitter(_stored(folder))


def warm_up(_: Send, folder: Path, read_at: float) -> None:
    """`read_at` changes whenever the server reads the run anew."""
    _refitter(folder, read_at).warm_up()


def refit(_: Send, folder: Path, read_at: float, spectrum: str, decisions: Sequence[Decision]) -> None:
    _refitter(folder, read_at).refit(spectrum, decisions)


def write_tables(_: Send, folder: Path) -> tuple[str, ...]:
    """Bring the folder up to its decisions, whose fits are all stored, and give the run's notes."""
    started, earlier = time.monotonic(), _stored(folder)
    decisions = earlier.manifest.in_force(read_decisions(folder / DECISIONS, missing_ok=True))
    store = open_folder(folder, earlier.manifest.revised(decisions), earlier, resume=True)
    if lacking := [each.name for each in store.manifest.spectra if each.status == "pending"]:
        raise InputError(f"the result of {lacking[0]} is missing or damaged. Bring the run up to date.")
    return finish(store, started, lambda _: None).manifest.notices
