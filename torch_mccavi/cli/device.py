"""`mccavi device`: compare a GPU with the CPU, for agreement and speed."""

import argparse
from typing import Any

from torch_mccavi.errors import InputError, MCCAVIError

_RANGES = {"spectra": (1, 1_024), "observations": (100, 10_000_000)}


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "device",
        help="compare a GPU with the CPU, for agreement and speed",
        description="Fit simulated spectra and a Pyro model on one CPU core and on a device, and print a "
        "table to paste into a report. The exit status is 1 unless they all agree.",
    )
    parser.add_argument(
        "device", nargs="?", default="cuda", help="cuda (the default), cuda:N, or cpu to try the check itself"
    )
    parser.add_argument("--spectra", type=int, default=32, metavar="N", help="in one batch (default 32)")
    parser.add_argument(
        "--observations", type=int, default=100_000, metavar="N", help="of the Pyro model (default 100000)"
    )


def run(args: argparse.Namespace) -> int:
    for name, (least, most) in _RANGES.items():
        if not least <= getattr(args, name) <= most:
            raise InputError(f"--{name} must be from {least:,} to {most:,}, not {getattr(args, name):,}")

    from torch_mccavi.cli import device_comparison as comparison

    device = comparison.checked(args.device)
    print(comparison.describe(device), end="\n\n")
    print(f"| Job | One CPU core, s | {device}, s | Speed-up | Difference | Agrees |")
    print("| --- | --- | --- | --- | --- | --- |", flush=True)
    failed = []
    for row in comparison.compare(device, args.spectra, args.observations):
        times = "| |" if row.seconds is None else f"{row.seconds:.2f} | {row.cpu_seconds / row.seconds:.2f} |"
        verdict = "yes" if row.agrees else "NO"
        print(f"| {row.job} | {row.cpu_seconds:.2f} | {times} {row.difference} | {verdict} |", flush=True)
        failed += [] if row.agrees else [row.job]
    if failed:
        raise MCCAVIError(
            f"{device} does not confirm the CPU on: {'; '.join(failed)}. Use the CPU for those."
        )
    return 0
