"""Keep freed memory at hand during a fit.

glibc returns freed memory to the system, and the next array pays for it in page faults. By default that is a
tenth of a fit. Under Dask, which starts its workers with MALLOC_TRIM_THRESHOLD_ set, it is half.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# mallopt's parameters, from glibc's malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_DEFAULT_MMAP_BYTES, _LARGEST_MMAP_BYTES = 2**17, 2**25
_KEPT_BYTES = 2**28
"""More than a urine's fit frees."""


def _set_thresholds(trim: int, mmap: int) -> None:
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_TRIM_THRESHOLD, trim)
    mallopt(_M_MMAP_THRESHOLD, mmap)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """The thresholds stay for the next fit, unless the process was started with one of its own."""
    if platform.libc_ver()[0] != "glibc" or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        yield
        return
    _set_thresholds(_KEPT_BYTES, _LARGEST_MMAP_BYTES)
    try:
        yield
    finally:
        if (trim := os.environ.get("MALLOC_TRIM_THRESHOLD_", "")).isdecimal():
            _set_thresholds(int(trim), _DEFAULT_MMAP_BYTES)
