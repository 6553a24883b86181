"""How the numba kernels are compiled and cached."""

import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from torch_mccavi.nmr.model.bases.layout import PER_MULTIPLET, SHARED
from torch_mccavi.nmr.model.bases.lineshape import NODES
from torch_mccavi.nmr.model.bases.wavelets import SPAN

Indices = NDArray[np.int64]
# Everything that lets loops vectorise, without assuming that infinities never occur.
FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def _source_checksum() -> str:
    """numba only notices a change in a kernel's own file, not in what it calls or in constants it imports."""
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return (
        f"{zlib.crc32(sources + repr((NODES, SHARED, PER_MULTIPLET, SPAN, numba.__version__)).encode()):08x}"
    )


_SOURCE_CHECKSUM = _source_checksum()


def kernel(function: Callable[..., Any]) -> Any:
    function.__qualname__ += f"_{_SOURCE_CHECKSUM}"  # The cache's files are named after it.
    options: dict[str, Any] = {"fastmath": FAST_MATH, "error_model": "numpy", "nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder for the cache is writable.
        return numba.njit(**options)(function)


def has_cached_code(dispatcher: Any) -> bool:
    folder = dispatcher.stats.cache_path
    pattern = f"*.{dispatcher.py_func.__qualname__}-*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
    return folder is not None and any(Path(folder).glob(pattern))
