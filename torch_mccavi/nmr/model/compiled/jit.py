"""How the numba kernels are compiled."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
# Everything that lets loops vectorise, without assuming that infinities never occur.
FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}


def kernel(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {"fastmath": FAST_MATH, "error_model": "numpy", "nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder for the cache is writable.
        return numba.njit(**options)(function)


def has_cached_code(dispatcher: Any) -> bool:
    """Whether the disk cache has this kernel, from after its source last changed."""
    folder, function = dispatcher.stats.cache_path, dispatcher.py_func
    if folder is None:
        return False
    source = Path(function.__code__.co_filename)
    pattern = f"{source.stem}.{function.__name__}-*.py{sys.version_info.major}{sys.version_info.minor}.nbi"
    return any(index.stat().st_mtime >= source.stat().st_mtime for index in Path(folder).glob(pattern))
