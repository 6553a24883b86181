"""Simulated patterns, kept on disk between runs. A damaged or unwritable cache costs only time.

Each compound has a file for each field, with a line for each simulation: a key, a checksum and JSON.
Lines are only ever appended, so processes can share a file without a lock.
"""

import hashlib
import json
import os
import sys
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from torch_mccavi._version import __version__
from torch_mccavi.nmr.library.compounds import Compound

FORMAT = 1
LARGEST_FILE_BYTES = 2**21
"""Several times what every pH of a large compound takes. A fuller file holds stale lines, and starts anew."""

_SIMULATION_SOURCES = ("compounds.py", "hamiltonian.py", "lines.py", "patterns.py")


def folder() -> Path | None:
    """`MCCAVI_CACHE`, or the system's usual place. None if that variable is empty, or there is no home."""
    if (chosen := os.environ.get("MCCAVI_CACHE")) is not None:
        return Path(chosen) if chosen else None
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base, "torch_mccavi")
    with suppress(RuntimeError):
        return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "torch_mccavi"
    return None


class Entry:
    """The place of one simulation, whose result depends on the compound, the field and `arguments`."""

    def __init__(self, compound: Compound, mhz: float, arguments: tuple[Any, ...]) -> None:
        root, name = folder(), _fingerprint(compound)
        self._path = None if root is None else root / f"patterns-{FORMAT}" / f"{mhz:g}" / name
        self._key = _digest(repr((_code(), name, float(mhz), arguments)).encode()).encode()

    def load(self) -> Any:
        """What was saved, or None."""
        if self._path is None:
            return None
        with suppress(OSError, ValueError), self._path.open("rb") as file:
            _, found, rest = file.read(2 * LARGEST_FILE_BYTES).rpartition(b"\n" + self._key + b" ")
            checksum, _, text = rest.partition(b"\n")[0].partition(b" ")
            if found and checksum == _digest(self._key + text).encode():
                return json.loads(text)
        return None

    def save(self, value: Any) -> None:
        if self._path is None:
            return
        text = json.dumps(value, separators=(",", ":")).encode()
        with suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("ab", buffering=0) as file:
                if file.tell() > LARGEST_FILE_BYTES:
                    file.truncate(0)
                # The line end comes first, so that a line which was cut short cannot spoil the next.
                file.write(b"\n%b %b %b" % (self._key, _digest(self._key + text).encode(), text))


def _digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=12).hexdigest()


@lru_cache(maxsize=2_048)
def _fingerprint(compound: Compound) -> str:
    return _digest(ascii((compound.spins, compound.couplings, compound.forms)).encode())


@cache
def _code() -> str:
    """The version, and the source too, since that changes between versions in a checkout."""
    sources = b""
    with suppress(OSError):
        sources = b"".join(Path(__file__).with_name(name).read_bytes() for name in _SIMULATION_SOURCES)
    return f"{__version__} {_digest(sources)}"
