"""The `mccavi` command. Subcommands import what is heavy only when they run, so that help is quick."""

import argparse
import atexit
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from torch_mccavi._version import __version__
from torch_mccavi.errors import MCCAVIError

__all__ = ["main"]

EXIT_ERROR = 1
EXIT_SOME_FAILED = 3
EXIT_INTERRUPTED = 130
EXIT_BROKEN_PIPE = 141

_COMMANDS = ("fit", "review", "calibrate", "process", "report", "library", "simulate", "run")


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


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, and return its exit status."""
    if argv is None:
        atexit.register(gc.freeze)  # collecting torch's objects on the way out takes most of a second
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's code page
    args = _parser().parse_args(_with_negative_values_joined(sys.argv[1:] if argv is None else argv))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status: int = import_module(f"{__name__}.{args.subcommand}").run(args)
        sys.stdout.flush()
    except MCCAVIError as error:
        print(f"mccavi: error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return EXIT_ERROR
    except KeyboardInterrupt as interrupt:
        print("mccavi: interrupted", *getattr(interrupt, "__notes__", ()), sep="\n", file=sys.stderr)
        return EXIT_INTERRUPTED
    except BrokenPipeError:
        # Python flushes stdout again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return EXIT_BROKEN_PIPE
    return status
