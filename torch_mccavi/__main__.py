"""`mccavi` and `python -m torch_mccavi`: the command as a process of its own."""

import atexit
import os
import sys
from contextlib import suppress
from typing import NoReturn

from torch_mccavi.cli import main


def run() -> NoReturn:
    """Leave without unloading torch and LLVM, which takes a tenth of a short run and saves nothing."""
    returned: list[int] = []

    @atexit.register  # The first to be registered runs last, once threads and other libraries have finished.
    def leave() -> None:
        with suppress(OSError, ValueError, AttributeError):  # Python's own exit reports a failed stream.
            sys.stdout.flush()
            sys.stderr.flush()
            if returned:
                os._exit(returned[0])

    returned.append(main())
    sys.exit(returned[0])


if __name__ == "__main__":
    run()
