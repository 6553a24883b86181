"""What the process that drives a device spends outside the batched fit, and what batches waste on padding.

python benchmarks/feeding.py [--fitted 2] [--spectra 64] [--jobs 2]

`--device cpu:0 --backend torch` drives one core in the way of a GPU. A few real urines of MCCAVI_DATA are
fitted that way. Then four are repeated, and a stand-in that takes no time replays each one's fit. Times are
CPU seconds a spectrum, without imports. "Start and end" is the planning, the tables and the report.
"""

import argparse
import resource
import tempfile
import time
import warnings
from collections import Counter
from copy import deepcopy
from dataclasses import replace
from functools import wraps
from pathlib import Path

import numpy as np
from cohort import real_urines, repeat

from torch_mccavi import nmr
from torch_mccavi.nmr import fitting
from torch_mccavi.nmr.job import execution, learning  # noqa: F401 - imported before the clock starts
from torch_mccavi.nmr.job.planning.inputs import make_plan
from torch_mccavi.nmr.job.planning.options import Options
from torch_mccavi.nmr.job.workers.batches import of_like_size
from torch_mccavi.nmr.job.workers.devices import CPU_BATCH

DISTINCT = 4


class Clock:
    """It times the device's stages and the run's passes. It can replay fits, which numba makes once."""

    def __init__(self) -> None:
        self.seconds, self.replays, self._results = Counter(), False, {}
        for name in ("fit_layout", "search_layout"):
            setattr(fitting, name, self._timed("fit", self._replayed(getattr(fitting, name))))
        execution._fit_the_rest = self._timed("passes", execution._fit_the_rest)

    def _timed(self, name, function):
        @wraps(function)
        def timed(*arguments):
            began, result = time.process_time(), function(*arguments)
            self.seconds[name] += time.process_time() - began
            return result

        return timed

    def _replayed(self, stage):
        def replay(layout, row):
            arrays = {name: each[row : row + 1] for name, each in layout.arrays.items()}
            unit, with_cohort = layout.intensity_unit[row : row + 1], layout.with_cohort[row : row + 1]
            if (key := (stage, unit, np.count_nonzero(arrays["protons"]))) not in self._results:
                alone = replace(layout, arrays=arrays, intensity_unit=unit, with_cohort=with_cohort)
                (self._results[key],) = stage(alone, nmr.ModelSettings(backend="numba"))
            return deepcopy(self._results[key])  # or a batch would pickle each result only once

        @wraps(stage)
        def replayed(layout, settings):
            rows = range(len(layout.intensity_unit))
            return [replay(layout, row) for row in rows] if self.replays else stage(layout, settings)

        return replayed


def workers_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def padding(folder: Path) -> None:
    plan = make_plan(folder, Options(panel="urine"))
    tasks = {index: plan.prepare(index)[0] for index in range(len(plan.sources))}

    def points(groups: list[list[int]]) -> int:
        settings = nmr.ModelSettings()
        layouts = (
            fitting.lay_out([fitting.prepared(tasks[k], settings) for k in each], settings) for each in groups
        )
        return sum(each.arrays["data"].size for each in layouts)

    needed, groups = points([[index] for index in tasks]), of_like_size(tasks)
    print(
        f"Of the points of {len(tasks)} urines, {1 - needed / points([list(tasks)]):.0%} are padding in one "
        f"batch, and {1 - needed / points(groups):.1%} in {len(groups)} batches of like size."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fitted", type=int, default=2, help="urines that torch really fits")
    parser.add_argument("--spectra", type=int, default=64, help="urines for the stand-in")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    if not (urines := real_urines()):
        print("Skipped: it needs MCCAVI_DATA.")
        return
    warnings.simplefilter("ignore", nmr.InputWarning)
    options = {"panel": "urine", "device": "cpu:0", "backend": "torch", "jobs": args.jobs, "progress": False}
    options["settings"] = nmr.ModelSettings(dtype="float32")  # as on a GPU
    runs = (
        ("torch", args.fitted, {"batch_size": 1 + args.fitted // 4}),
        ("stand-in", args.spectra, {"batch_size": 8}),
        ("stand-in, --cohort", args.spectra, {"batch_size": 8, "cohort": True}),
    )
    with tempfile.TemporaryDirectory() as name:
        padding(repeat(urines, Path(name, "unlike"), CPU_BATCH))
        clock = Clock()
        print(
            "\n| Fit | Spectra | Fitting | Between fits | Start and end | Both | Workers | Driver's peak MB |"
        )
        print("| --- " * 8 + "|")
        for number, (label, count, more) in enumerate(each for each in runs if each[1]):
            clock.seconds, clock.replays = Counter(), label != "torch"
            sources = urines[:DISTINCT] if clock.replays else urines
            folder = repeat(sources, Path(name, f"urines-{number}"), count, noise=0)
            before = np.array([time.process_time(), workers_seconds()])
            run = nmr.fit(folder, out=Path(name, f"results-{number}"), **options, **more)
            driver, workers = [time.process_time(), workers_seconds()] - before
            assert not run.failures and workers
            fit, passes = clock.seconds["fit"], clock.seconds["passes"]
            cells = np.array([fit, passes - fit, driver - passes, driver - fit, workers]) / count
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(
                f"| {label} | {count:,} |", *(f"{each:.3f} |" for each in cells), f"{peak:.0f} |", flush=True
            )


if __name__ == "__main__":
    main()
