"""The cost of report.html: time and memory to write it, its size, and how soon Chromium shows it.

One simulated spectrum of each size is fitted, and its fit is repeated to make a cohort.
"""

import argparse
import shutil
import tempfile
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

from torch_mccavi.nmr.data import FitTask
from torch_mccavi.nmr.fitting import compile_kernels, fit_tasks
from torch_mccavi.nmr.library import select_metabolites
from torch_mccavi.nmr.report.html import ReportInfo, write_report
from torch_mccavi.nmr.results import SpectrumFit
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.simulation import Simulation, simulate

OFFLINE = [
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
VIEWS = (("", ".verdicts"), ("#spectrum/2", "canvas.spectrum"))


def timed_fit(simulation: Simulation) -> tuple[SpectrumFit, float]:
    task = FitTask(simulation.spectra[0], simulation.metabolites, simulation.regions)
    start = time.process_time()
    (fit,) = fit_tasks([task], ModelSettings(device="cpu"))
    return fit, time.process_time() - start


def write(path: Path, fit: SpectrumFit, count: int) -> None:
    fits = (replace(fit, name=f"S{index}") for index in range(count))
    write_report(path, fits=fits, info=ReportInfo(spectra=count))


def peak_megabytes(path: Path, fit: SpectrumFit, count: int) -> float:
    tracemalloc.start()
    write(path, fit, count)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def time_to_show(path: Path) -> str:
    """Wall time to open the first page, and then a spectrum."""
    if not (executable := shutil.which("chromium")):
        return "no chromium"
    from playwright.sync_api import sync_playwright

    seconds = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=executable, args=OFFLINE).new_page()
        for address, selector in VIEWS:
            start = time.perf_counter()
            page.goto(path.as_uri() + address)
            page.wait_for_selector(selector)
            page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
            seconds.append(f"{time.perf_counter() - start:.2f} s")
    return ", ".join(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spectra", type=int, nargs="+", default=[10, 100], help="cohort sizes")
    counts = parser.parse_args().spectra
    compile_kernels()
    whole = simulate(
        metabolites=select_metabolites(panel="urine"), regions=[(-0.2, 9.8)], spacing=10 / 65_535
    )
    print("| points | metabolites | spectra | write, a spectrum | of the fit's time | memory | file | show |")
    print("| --- " * 8 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.html"
        for fit, fit_seconds in map(timed_fit, (simulate(), whole)):
            for count in counts:
                start = time.process_time()
                write(path, fit, count)
                each = (time.process_time() - start) / count
                print(
                    f"| {len(fit.ppm):,} | {len(fit.concentrations)} | {count} | {each * 1e3:.1f} ms "
                    f"| {each / fit_seconds:.1%} | {peak_megabytes(path, fit, count):.1f} MB "
                    f"| {path.stat().st_size / 1e6:.1f} MB | {time_to_show(path)} |"
                )


if __name__ == "__main__":
    main()
