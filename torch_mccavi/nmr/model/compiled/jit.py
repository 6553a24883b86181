"""How the numba kernels are compiled and cached."""

import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numpy.typing import NDArray

from torch_mccavi.nmr.model.bases.layout import AMOUNTS, PER_MULTIPLET, SHARED
from torch_mccavi.nmr.model.bases.lineshape import CORE, NODES, TAPER
from torch_mccavi.nmr.model.bases.wavelets import LOW_PASS, SPAN

Indices = NDArray[np.int64]
# Everything that lets loops vectorise, without assuming that infinities never occur.
FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def _source_checksum() -> str:
    """numba only notices a change in a kernel's own file, not in what it calls or in constants it imports."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    constants = repr(
        (AMOUNTS, NODES, CORE, SHARED, PER_MULTIPLET, SPAN, LOW_PASS, TAPER, numba.__version__)
    ).encode()
    return f"{zlib.crc32(sources + constants):08x}"


_SOURCE_CHECKSUM = _source_checksum()


class _OptionalCache(FunctionCache):
    """A cache that is full, read-only or damaged costs the time to compile, and stops nothing."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            # numba's own method first loads all that compiling needs, which takes as long as a fit.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    function.__qualname__ += f"_{_SOURCE_CHECKSUM}"  # The cache's files are named after it.
    dispatcher: Any = numba.njit(fastmath=FAST_MATH, error_model="numpy", nogil=True)(function)
    with suppress(RuntimeError):  # No folder for the cache is writable.
        dispatcher._cache = _OptionalCache(function)  # what cache=True does, with numba's own class
    return dispatcher


def has_cached_code(dispatcher: Any) -> bool:
    folder = dispatcher.stats.cache_path
    pattern = f"*.{dispatcher.py_func.__qualname__}-*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
    return folder is not None and any(Path(folder).glob(pattern))
