"""Keep freed memory at hand during a fit.

glibc returns freed memory to the system, and the next array pays for it in page faults. By default that is a
tenth of a fit. Under Dask, which starts its workers with MALLOC_TRIM_THRESHOLD_ set, it is half.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

# mallopt's parameters, from glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_DEFAULT_MMAP_BYTES = 128 * 2**10
_LARGEST_MMAP_BYTES = 32 * 2**20


def _set_thresholds(trim: int, mmap: int) -> None:
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_TRIM_THRESHOLD, trim)
    mallopt(_M_MMAP_THRESHOLD, mmap)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Use the thresholds that glibc would reach by itself, then put the worker's own back."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdecimal() or "MALLOC_MMAP_THRESHOLD_" in os.environ or platform.libc_ver()[0] != "glibc":
        # Freeing a large block raises glibc's thresholds as far as they go. It is never touched, so is free.
        np.empty(_LARGEST_MMAP_BYTES - _DEFAULT_MMAP_BYTES, np.uint8)
        yield
        return
    _set_thresholds(2 * _LARGEST_MMAP_BYTES, _LARGEST_MMAP_BYTES)
    try:
        yield
    finally:
        _set_thresholds(int(trim), _DEFAULT_MMAP_BYTES)
