"""Numbers kept in a temporary file, so that a table of many spectra takes no memory."""

import os
import tempfile
import threading
import weakref

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array

_ITEM_BYTES = 8


class Spill:
    """An array written once and read in pieces. The file has no name, so even a kill leaves nothing."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 - lives as long as this object
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._size = 0

    def append(self, values: Array) -> int:
        """Store the values in row order, and return the index of the first."""
        start = self._size
        pending = memoryview(np.ascontiguousarray(values, dtype=np.float64).tobytes())
        try:
            while pending:
                pending = pending[self._file.write(pending) :]
        except OSError as error:
            raise InputError(
                f"cannot keep the spectra in the temporary folder {tempfile.gettempdir()} "
                f"({error.strerror}). Free some space there, or set TMPDIR to another folder."
            ) from None
        self._size += values.size
        return start

    def read(self, start: int, count: int) -> Array:
        if hasattr(os, "pread"):  # leaves the file position, which forked processes share, alone
            content = os.pread(self._file.fileno(), count * _ITEM_BYTES, start * _ITEM_BYTES)
        else:
            with self._lock:
                self._file.seek(start * _ITEM_BYTES)
                content = self._file.read(count * _ITEM_BYTES)
        return np.frombuffer(content, dtype=np.float64)
