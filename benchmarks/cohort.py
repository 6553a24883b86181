"""Time and memory of a large run: the whole command with --panel urine --cohort, its tables and its report.

python benchmarks/cohort.py [--spectra 100 1000] [--jobs 2] [--device D] [--backend B]

Each size is run with --jobs, and then the first with one process. The spectra repeat the 700 MHz urines in
and beside MCCAVI_DATA, each with noise of its own added. 1,000 need 2.5 GB of temporary files. Close other
programs first: they inflate the wall times.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from torch_mccavi.nmr.job.planning.inputs import make_plan
from torch_mccavi.nmr.job.planning.options import Options

COMMAND = (sys.executable, "-m", "torch_mccavi")
SAMPLE_SECONDS = 0.25
ADDED_NOISE = 0.5
"""As a share of the spectrum's own."""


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
            sizes = [each.memory_info().rss for each in (watched, *watched.children(recursive=True))]
            main_peak, total_peak = max(main_peak, sizes[0]), max(total_peak, sum(sizes))
        with suppress(subprocess.TimeoutExpired):
            process.wait(SAMPLE_SECONDS)
    wall, after = time.perf_counter() - started, os.times()
    if process.returncode:
        raise SystemExit(f"mccavi {arguments[0]} ended with status {process.returncode}")
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return Cost(wall, cpu, main_peak / 2**20, total_peak / 2**20)


def real_urines() -> list[Path]:
    """Bruker folders of one study, with none if MCCAVI_DATA is not set."""
    if not os.environ.get("MCCAVI_DATA"):
        return []
    data = Path(os.environ["MCCAVI_DATA"]).resolve()
    folders = data / "urine", data.parent / "real" / "cohort" / "spectra"
    return [each for folder in folders for each in sorted(folder.glob("*")) if each.is_dir()]


def repeat(urines: list[Path], target: Path, count: int, noise: float = ADDED_NOISE) -> Path:
    rng = np.random.default_rng(0)
    for number in range(count):
        folder = target / f"S{number + 1}"
        shutil.copytree(urines[number % len(urines)], folder, copy_function=shutil.copyfile)
        for each in (folder, *folder.rglob("*")):
            each.chmod(0o700)
        (path,) = folder.glob("*/pdata/1/1r")
        values = np.fromfile(path, "<i4")
        sd = np.diff(values[: len(values) // 20], 1).std() / np.sqrt(2)  # this end holds no signal
        (values + rng.normal(0, noise * sd, len(values))).round().astype("<i4").tofile(path)
    return target


def warm_up(folder: Path, count: int) -> None:
    """Put the patterns at each urine's pH in the disk cache, so that the first run does not pay for that."""
    with warnings.catch_warnings(action="ignore"):
        plan = make_plan(folder, Options(panel="urine"))
    for index in range(min(count, len(plan.sources))):
        plan.prepare(index)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spectra", type=int, nargs="+", default=[8, 16], metavar="N")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--backend", default="auto")
    args = parser.parse_args()
    if not (urines := real_urines()):
        print("Skipped: it needs MCCAVI_DATA.")
        return
    options = ["--panel", "urine", "--quiet", "--device", args.device, "--backend", args.backend]
    smallest, largest, costs = args.spectra[0], args.spectra[-1], {}
    with tempfile.TemporaryDirectory() as name:
        inputs = {count: repeat(urines, Path(name, f"urines-{count}"), count) for count in args.spectra}
        warm_up(inputs[smallest], len(urines))
        measure("fit", inputs[smallest] / "S1", "--out", Path(name, "compiled"), *options)
        print("| Spectra | Processes | Wall s | CPU s | CPU s each | Main process MB | All processes MB |")
        print("| --- " * 7 + "|")
        for count, jobs in dict.fromkeys([*((count, args.jobs) for count in args.spectra), (smallest, 1)]):
            out = Path(name, f"results-{count}-{jobs}")
            cost = measure("fit", inputs[count], "--out", out, "--cohort", "--jobs", jobs, *options)
            costs[count, jobs] = cost
            print(
                f"| {count:,} | {jobs} | {cost.wall:.1f} | {cost.cpu:.1f} | {cost.cpu / count:.2f} "
                f"| {cost.main_mb:.0f} | {cost.total_mb:.0f} |",
                flush=True,
            )
            shutil.rmtree(out)
    small, large, alone = costs[smallest, args.jobs], costs[largest, args.jobs], costs[smallest, 1]
    print(
        f"\n{largest / smallest:g} times the spectra take {large.wall / small.wall:.1f} times the time, "
        f"{large.cpu / small.cpu:.1f} times the CPU and "
        f"{large.total_mb / small.total_mb:.2f} times the memory."
        f"\nOn {smallest:,}, {args.jobs} processes are {alone.wall / small.wall:.2f} times as fast as one, "
        f"and keep {small.cpu / small.wall:.2f} cores busy."
    )


if __name__ == "__main__":
    main()
