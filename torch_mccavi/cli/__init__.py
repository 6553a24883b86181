"""The `mccavi` command. Subcommands import what is heavy only when they run, so that help is quick."""

import argparse
import atexit
import gc
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module

from torch_mccavi._version import __version__
from torch_mccavi.errors import MCCAVIError

__all__ = ["main"]

EXIT_ERROR = 1
EXIT_SOME_FAILED = 3
EXIT_INTERRUPTED = 130
EXIT_BROKEN_PIPE = 141

_COMMANDS = ("fit", "review", "calibrate", "process", "report", "library", "simulate", "device", "run")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mccavi",
        description="Metabolite concentrations from 1H NMR spectra, by Monte Carlo coordinate-ascent "
        "variational inference.",
        epilog="mccavi COMMAND --help lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"mccavi {__version__}")
    subparsers = parser.add_subparsers(dest="subcommand", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        import_module(f"{__name__}.{command}").add_parser(subparsers)
        subparsers.choices[command].add_argument(
            "--verbose", action="store_true", help="also print diagnostics, with their times"
        )
    return parser


def _with_negative_values_joined(argv: Sequence[str]) -> list[str]:
    """argparse would take the value in `--regions -0.05-0.05` for an option."""
    joined: list[str] = []
    for word in argv:
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Note: {message}", file=sys.stderr)


@contextmanager
def _diagnostics_shown() -> Iterator[None]:
    """Only this package's log: the web server's lines would hold the review's token."""
    log, handler = logging.getLogger("torch_mccavi"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    log.debug("mccavi %s, Python %s on %s", __version__, sys.version.split()[0], sys.platform)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, and return its exit status."""
    if argv is None:
        atexit.register(gc.freeze)  # collecting torch's objects on the way out takes most of a second
        gc.set_threshold(100_000)  # and by default, importing torch sets off many collections
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's code page
    args = _parser().parse_args(_with_negative_values_joined(sys.argv[1:] if argv is None else argv))
    try:
        with warnings.catch_warnings(), _diagnostics_shown() if args.verbose else nullcontext():
            warnings.showwarning = _show_warning
            status: int = import_module(f"{__name__}.{args.subcommand}").run(args)
        sys.stdout.flush()
    except MCCAVIError as error:
        print(f"mccavi: error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return EXIT_ERROR
    except KeyboardInterrupt as interrupt:
        print("mccavi: interrupted", *getattr(interrupt, "__notes__", ()), sep="\n", file=sys.stderr)
        return EXIT_INTERRUPTED
    except OSError as error:  # stdout is closed, or its disk is full
        if not (is_closed := isinstance(error, BrokenPipeError)):
            print(f"mccavi: error: {error}", file=sys.stderr)
        # Python flushes stdout again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_BROKEN_PIPE if is_closed else EXIT_ERROR
    return status
