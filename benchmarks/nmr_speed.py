"""The NMR fit's cost: the three methods, the back ends, torch.compile, growth with size, and
real urine beside a release, which needs MCCAVI_DATA and a git checkout or `--release FOLDER`."""

import argparse
import compileall
import io
import multiprocessing
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torch_mccavi import nmr
from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.fitting import compile_kernels, fit_tasks

MEAN_TOLERANCE_SD, SD_TOLERANCE = 0.5, 1.5
LADDERS = {"mccavi": (1000,), "mcmc": (250, 1000, 4000, 16000, 64000), "nuts": (25, 50, 100, 200)}
REFERENCE_DRAWS = 600
RELEASE, ROOT, TURNS, URINES = "69081dd", Path(__file__).resolve().parents[1], 5, 12


def tasks_of(simulation: nmr.Simulation) -> list[FitTask]:
    return [FitTask(spectrum, simulation.metabolites, simulation.regions) for spectrum in simulation.spectra]


def timed(tasks: list[FitTask], **options) -> tuple[list[nmr.SpectrumFit], float]:
    """Seconds a spectrum: of CPU, or of wall time if a GPU does the work."""
    clock = time.process_time if options.get("device", "cpu") == "cpu" else time.perf_counter
    began = clock()
    fits = fit_tasks(tasks, nmr.ModelSettings(**options))
    return fits, (clock() - began) / len(tasks)


def moments(fit: nmr.SpectrumFit) -> np.ndarray:
    return np.array([(entry.mean, entry.sd) for entry in fit.concentrations if np.isfinite(entry.mean)]).T


def methods(device: str) -> None:
    (task,) = tasks_of(nmr.simulate(seed=1001, regions=[(0.89, 1.09), (1.44, 1.52)]))
    (reference,), _ = timed([replace(task, seed=99)], method="nuts", draws=REFERENCE_DRAWS, device=device)
    mean, sd = moments(reference)
    print(
        f"{len(reference.ppm)} points, {len(mean)} metabolites. Accurate: means within {MEAN_TOLERANCE_SD} sd"
        f" and sds within a factor {SD_TOLERANCE} of {REFERENCE_DRAWS} NUTS draws."
    )
    for method, ladder in LADDERS.items():
        for draws in ladder:
            (fit,), seconds = timed([task], method=method, draws=draws, device=device)
            own_mean, own_sd = moments(fit)
            distance, factor = (np.abs(own_mean - mean) / sd).max(), np.exp(np.abs(np.log(own_sd / sd)).max())
            accurate = distance <= MEAN_TOLERANCE_SD and factor <= SD_TOLERANCE
            print(
                f"  {method:7}{len(fit.noise_trace):7} iterations {seconds:8.2f} s   means {distance:.2f} sd,"
                f" sds x{factor:.2f}  {'accurate' if accurate else ''}"
            )
            if accurate:
                break


def back_ends(device: str) -> None:
    simulation = nmr.simulate(32, seed=1002)
    print("32 crowded spectra:")
    for backend, dtype in (("numba", "float64"), ("torch", "float64"), ("torch", "float32")):
        where = "cpu" if backend == "numba" else device
        fits, seconds = timed(tasks_of(simulation), backend=backend, dtype=dtype, device=where)
        error = np.median(np.abs(np.array([moments(fit)[0] for fit in fits]) / simulation.truth - 1))
        print(f"  {backend} {dtype} on {where}: {seconds:.2f} s a spectrum, median error {error:.2%}")


def fusing(device: str) -> None:
    tasks = tasks_of(nmr.simulate(8, seed=1002))
    plain, first, fused = (
        timed(tasks, backend="torch", dtype="float32", device=device, compile=each)[1]
        for each in (False, True, True)
    )
    print(f"torch.compile: {fused / plain:.2f} of the time, after {len(tasks) * (first - fused):.0f} s")


def peak_megabytes() -> float:
    """From Linux's own count, since `getrusage` would include the parent's peak."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def _sized(metabolites: int, ppm: float, spacing: float) -> tuple[int, float, float]:
    """Runs in a process of its own, so that the peak memory is this size's."""
    torch.set_num_threads(1)
    compile_kernels()
    rng = np.random.default_rng(0)
    invented = [
        nmr.Metabolite(
            f"M{index}",
            tuple(
                nmr.Multiplet.first_order(
                    rng.uniform(1.05, 0.95 + ppm), protons, ((protons % 4, rng.uniform(4, 12)),), 0.015
                )
                for protons in (3, 1)[: 1 + index % 2]
            ),
        )
        for index in range(metabolites)
    ]
    simulation = nmr.simulate(2, seed=1003, metabolites=invented, regions=[(1.0, 1.0 + ppm)], spacing=spacing)
    fits, seconds = timed(tasks_of(simulation))
    return len(fits[0].ppm), seconds, peak_megabytes()


def growth(device: str) -> None:
    comparisons = {
        "a finer axis": ((10, 1.2, 0.0008), (10, 1.2, 0.00008)),
        "a wider axis": ((10, 1.2, 0.0008), (10, 12.0, 0.0008)),
        "more metabolites, 1.2 ppm": ((5, 1.2, 0.0008), (50, 1.2, 0.0008)),
        "more metabolites, 6 ppm": ((10, 6.0, 0.0008), (100, 6.0, 0.0008)),
    }
    print("Ten times the size, under numba:")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, sizes in comparisons.items():
            results = [pool.submit(_sized, *size).result() for size in sizes]
            described = [
                f"{size[0]} metabolites, {points} points: {seconds:.2f} s, {megabytes:.0f} MB"
                for size, (points, seconds, megabytes) in zip(sizes, results, strict=True)
            ]
            print(f"  {name}: {results[1][1] / results[0][1]:.1f} times the time ({'; '.join(described)})")


def _command_seconds(tree: Path, panel: str, cache: str, spectra: str) -> tuple[float, float]:
    """Wall and CPU seconds, from the process's start to its exit."""
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1", "MCCAVI_CACHE": cache}
    urines = Path(os.environ["MCCAVI_DATA"], "urine").resolve()
    command = [sys.executable, "-m", "torch_mccavi", "fit", urines, "--panel", panel, "--spectra", spectra]
    with tempfile.TemporaryDirectory() as out:
        began, before = time.perf_counter(), sum(os.times()[2:4])
        subprocess.run(
            [*command, "--jobs", "1", "--out", out],
            cwd=tree,
            env=environment,
            check=True,
            capture_output=True,
        )
        return time.perf_counter() - began, sum(os.times()[2:4]) - before


def _urine_seconds(*side) -> tuple[float, float]:
    """The whole command's time on one urine, and the CPU time that each further urine adds."""
    (wall, one), (_, many) = (_command_seconds(*side, spectra) for spectra in ("1", f"1-{URINES}"))
    return wall, (many - one) / (URINES - 1)


def beside_release(release: Path | None) -> None:
    """The sides take turns, since a machine's speed drifts. The first turn finds no patterns cached."""
    if not os.environ.get("MCCAVI_DATA") or not (release or (ROOT / ".git").exists()):
        print("Real urine is skipped: it needs MCCAVI_DATA and a git checkout.")
        return
    with tempfile.TemporaryDirectory() as source, tempfile.TemporaryDirectory() as cache:
        if not release:
            archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(source, filter="data")
            _command_seconds(Path(source), "urine", cache, "1")  # It compiles.
        sides = {
            "release, urine": ((release or Path(source)).resolve(), "urine"),
            "urine": (ROOT, "urine"),
            "urine-extended": (ROOT, "urine-extended"),
        }
        for tree, _ in sides.values():  # An install does this, whatever PYTHONDONTWRITEBYTECODE says.
            compileall.compile_dir(tree / "torch_mccavi", quiet=1)
        turns = np.array([[_urine_seconds(*side, cache) for side in sides.values()] for _ in range(TURNS)])
    print("Seconds of the command on one urine, and CPU s of each further one, with ratios to the release:")
    for state, seconds in (("nothing cached", turns[0]), ("cached", np.median(turns[1:], axis=0))):
        for name, own, ratio in zip(sides, seconds, seconds / seconds[0], strict=True):
            print(f"  {state:16}{name:16}{own[0]:6.2f} ({ratio[0]:.2f}){own[1]:6.2f} ({ratio[1]:.2f})")


def main(argv: list[str] | None = None) -> None:
    parts = {"methods": methods, "back-ends": back_ends, "compile": fusing, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", choices=[*parts, "release"])
    parser.add_argument("--release", type=Path, help="a folder that holds the release's source, compiled")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    compile_kernels()
    for name, part in parts.items():
        if args.only in (None, name):
            part(args.device)
    if args.only in (None, "release"):
        beside_release(args.release)


if __name__ == "__main__":
    main()
