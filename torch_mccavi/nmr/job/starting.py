"""Keep Python's garbage collector out of a job's start."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collections() -> Iterator[None]:
    """Imports make half a million objects that stay, and each collection would go through them all."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # together, these move everything to the oldest generation
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()
