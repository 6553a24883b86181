"""`mccavi review`: fit and review a study in the browser."""

import argparse
import tempfile
import threading
import warnings
from pathlib import Path
from typing import Any

from torch_mccavi.errors import InputError

_MOST_JOBS = 64
_USUAL_JOBS = 4
"""At most, unless more are asked for. Each holds torch and a spectrum."""


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "review",
        help="fit and review a study in the browser",
        description="Start a server on this machine, and open its page in the browser. Ctrl-C ends it.",
    )
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="a run to review, or a folder with spectra or runs below it (default: this one)",
    )
    parser.add_argument("--port", type=int, default=0, metavar="N", help="default: any that is free")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    parser.add_argument(
        "--jobs", type=int, metavar="N", help="processes for refits (default: one a core, up to 4)"
    )


def run(args: argparse.Namespace) -> int:
    from torch_mccavi.nmr.job.workers.machine import usable_cores
    from torch_mccavi.nmr.review.server import listen
    from torch_mccavi.nmr.review.session import Session

    if not (folder := args.folder.expanduser()).is_dir():
        raise InputError(f"{args.folder}: there is no such folder")
    if args.jobs is not None and not 1 <= args.jobs <= _MOST_JOBS:
        raise InputError(f"--jobs must be from 1 to {_MOST_JOBS}, not {args.jobs}")
    warnings.simplefilter("ignore")  # the page shows the notes
    session = Session(folder, args.jobs or min(usable_cores(), _USUAL_JOBS))
    try:
        server, address = listen(session, args.port)
        print(f"Open {address}\nAnyone with this address can use it. Ctrl-C ends the server.", flush=True)
        with tempfile.TemporaryDirectory(prefix="mccavi-") as private:
            if not args.no_browser:
                threading.Thread(target=_open_browser, args=(address, Path(private)), daemon=True).start()
            server.serve_forever()  # until Ctrl-C
        session.finish(lambda message: print(message, flush=True))
    finally:
        session.close()
    return 0


def _open_browser(address: str, private: Path) -> None:
    """Through a file of the user's own, since other users can read the browser's command line."""
    import webbrowser

    page = private / "open.html"
    page.write_text(
        f'<meta http-equiv="refresh" content="0;url={address}"><a href="{address}">mccavi review</a>'
    )
    webbrowser.open(page.as_uri())
