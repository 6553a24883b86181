"""Time and memory of the whole command: cohorts of growing size, help, and one urine spectrum.

python benchmarks/cohort.py [--spectra 100 1000] [--jobs N] [--device D] [--backend B] [--cohort]

The cohorts repeat the five spectra of `crowded` under new names, and so with new seeds. Without MCCAVI_DATA
they are simulated spectra of the same kind, and the urine spectrum is left out.
"""

import argparse
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

COMMAND = (sys.executable, "-m", "torch_mccavi")
SAMPLE_SECONDS = 0.1


@dataclass(frozen=True)
class Cost:
    wall: float
    cpu: float
    """Of the command and its workers."""
    main_mb: float
    total_mb: float
    """Peak resident memory summed over the processes, which counts shared pages once for each."""


def measure(*arguments: object) -> Cost:
    started, before = time.perf_counter(), os.times()
    process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL)
    watched, main_peak, total_peak = psutil.Process(process.pid), 0, 0
    while process.poll() is None:
        with suppress(psutil.Error):
            sizes = [each.memory_info().rss for each in (watched, *watched.children())]
            main_peak, total_peak = max(main_peak, sizes[0]), max(total_peak, sum(sizes))
        with suppress(subprocess.TimeoutExpired):
            process.wait(SAMPLE_SECONDS)
    wall, after = time.perf_counter() - started, os.times()
    if process.returncode:
        raise SystemExit(f"mccavi {arguments[0]} ended with status {process.returncode}")
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return Cost(wall, cpu, main_peak / 2**20, total_peak / 2**20)


def help_seconds() -> float:
    started = time.perf_counter()
    subprocess.run([*COMMAND, "--help"], stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - started


def repeat_spectra(source: Path, target: Path, count: int) -> Path:
    target.mkdir()
    for name in ("metabolitesList.csv", "multi_data_user.csv"):
        shutil.copyfile(source / name, target / name)
    options = re.sub(r"(?m)^(specNo|paraProc).*$", "", (source / "batmanOptions.txt").read_text())
    (target / "batmanOptions.txt").write_text(options)
    with (target / "NMRdata.txt").open("w") as file:
        print("ppm", *(f"S{k + 1}" for k in range(count)), sep="\t", file=file)
        for row in (source / "NMRdata.txt").read_text().splitlines()[1:]:
            ppm, *values = row.split("\t")
            print(ppm, *(values[k % len(values)] for k in range(count)), sep="\t", file=file)
    return target


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spectra", type=int, nargs="+", default=[100, 1_000], metavar="N")
    parser.add_argument("--jobs", type=int, help="default: every usable core")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--backend", default="auto")
    parser.add_argument("--cohort", action="store_true", help="fit the cohorts with --cohort")
    args = parser.parse_args(argv)
    options = ["--quiet", "--device", args.device, "--backend", args.backend]
    options += ["--jobs", args.jobs] if args.jobs else []
    learning = ["--cohort"] if args.cohort else []
    data = Path(os.environ["MCCAVI_DATA"]) if os.environ.get("MCCAVI_DATA") else None

    print(f"mccavi --help: {statistics.median(help_seconds() for _ in range(7)):.2f} s (median of 7)\n")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        source = data / "crowded" if data else scratch / "simulated"
        if data is None:
            measure("simulate", "--out", source)
        measure("fit", source, "--spectra", 1, "--out", scratch / "compiled", *options)

        print(f"Cohorts of {source.name} spectra, with start-up, tables and report:\n")
        print("| Spectra | Wall s | Wall s each | CPU s each | Main process MB | All processes MB |")
        print("| --- | --- | --- | --- | --- | --- |")
        costs = []
        for count in args.spectra:
            cohort = repeat_spectra(source, scratch / f"cohort-{len(costs)}", count)
            costs.append(cost := measure("fit", cohort, "--out", cohort / "results", *options, *learning))
            print(
                f"| {count:,} | {cost.wall:.1f} | {cost.wall / count:.3f} | {cost.cpu / count:.3f} "
                f"| {cost.main_mb:.0f} | {cost.total_mb:.0f} |",
                flush=True,
            )
        if len(costs) > 1:
            first, last = costs[0], costs[-1]
            print(
                f"\n{args.spectra[-1] / args.spectra[0]:g} times the spectra take "
                f"{last.wall / first.wall:.1f} times the time "
                f"({last.cpu / first.cpu:.1f} times the CPU) and "
                f"{last.total_mb / first.total_mb:.2f} times the memory."
            )
        if data:
            urine = min(path for path in (data / "urine").iterdir() if path.is_dir())
            cost = measure("fit", urine, "--panel", "urine", "--out", scratch / "urine", *options)
            print(
                f"\nOne urine spectrum with --panel urine: {cost.wall:.1f} s of wall time, "
                f"{cost.cpu:.1f} s of CPU, {cost.total_mb:.0f} MB."
            )


if __name__ == "__main__":
    main()
