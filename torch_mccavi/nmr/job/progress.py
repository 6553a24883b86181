"""What a job tells the user while it runs."""

import logging
import math
import sys
import time
import warnings

from torch_mccavi.nmr.io import InputWarning

_log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LOG_LINES = 10.0
_BAR = 20


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60:02d} min"
    return f"{minutes} min {rest:02d} s" if minutes else f"{rest} s"


class Progress:
    """One line that is rewritten on a terminal, and a line now and then in a log.

    It starts no thread, so worker processes can still be forked.
    """

    def __init__(self, shown: bool) -> None:
        self._shown = shown and sys.stderr is not None
        on_screen = self._shown and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._in_place = on_screen and not _log.isEnabledFor(logging.DEBUG)  # its lines would break the bar
        self._width = 0
        self._total = self._done = self._fitted = 0
        self._started, self._logged = time.monotonic(), -math.inf

    def say(self, message: str) -> None:
        self.clear()
        if self._shown:
            print(message, file=sys.stderr, flush=True)
        else:
            _log.info(message)

    def warn(self, message: str) -> None:
        self.clear()
        warnings.warn(message, InputWarning, stacklevel=2)

    def start(self, total: int, done: int) -> None:
        self._total, self._done, self._fitted = total, done, 0
        self._started = time.monotonic()
        self.advance(0)

    def skip(self) -> None:
        """Count a spectrum that failed, without using it to estimate the time left."""
        self._done += 1

    def advance(self, count: int, under_way: int = 0) -> None:
        """Count fitted spectra. `under_way` is how many others are being fitted meanwhile."""
        self._done += count
        self._fitted += count
        now = time.monotonic()
        text = f"{self._done:,} of {self._total:,} spectra"
        if self._fitted and self._done < self._total:
            head_start = under_way / 2
            pace = (now - self._started) / (self._fitted + head_start)
            text += f", about {duration(pace * (self._total - self._done - head_start))} left"
        self._show(text, count, now)

    def _show(self, text: str, count: int, now: float) -> None:
        if self._in_place:
            text = f"[{'#' * (_BAR * self._done // self._total):<{_BAR}}] {text}"
            print("\r" + text.ljust(self._width), end="", file=sys.stderr, flush=True)
            self._width = len(text)
        elif count and self._done < self._total and now - self._logged >= _SECONDS_BETWEEN_LOG_LINES:
            self._logged = now
            self.say(text)

    def clear(self) -> None:
        if self._width:
            print("\r" + " " * self._width, end="\r", file=sys.stderr, flush=True)
            self._width = 0
