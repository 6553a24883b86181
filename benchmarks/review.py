"""How soon `mccavi review` answers in Chromium: a moved peak's new number, and the pages of a large study.

python benchmarks/review.py [--spectra 1000] [--keep DIR]

Six urines of MCCAVI_DATA, or else simulated ones, are fitted with the urine panel. The large study repeats
their results under new names. Close other programs first: they inflate the wall times. The CPU times, which
are the server's and the browser's together, depend less on them.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil
from report import OFFLINE

from torch_mccavi import nmr
from torch_mccavi.nmr.job.output.store import FolderStore, earlier_run
from torch_mccavi.nmr.simulation.folder import write_simulation

FITTED = 6
PAINTED = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
# From the click on the page to the frame that shows the new record's number.
CLICK = """async () => {
    const [{ canvas, multiplet, frame }] = shown.panels(), { index, record } = multiplet.result.spectrum;
    const { left, top, width } = canvas.getBoundingClientRect(), start = performance.now();
    const clientX = left + (width * (frame.high - multiplet.position)) / (frame.high - frame.low);
    canvas.dispatchEvent(new MouseEvent("click", { clientX, clientY: top + 50 }));
    await new Promise(done => new MutationObserver(() => spectra[index].record !== record && done())
        .observe(main, { childList: true, subtree: true }));
    await new Promise(requestAnimationFrame);
    return [spectra[index].name, (performance.now() - start) / 1000];
}"""


def clocks() -> tuple[float, float]:
    """Wall time, and the CPU time of the browser and the server, without its workers."""
    cpu = 0.0
    for each in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "review" in each.cmdline() or "chrom" in each.name():
                cpu += sum(each.cpu_times()[:2])
    return time.perf_counter(), cpu


def since(start: tuple[float, float]) -> tuple[float, float]:
    wall, cpu = clocks()
    return wall - start[0], cpu - start[1]


def in_words(times: Sequence[tuple[float, float]]) -> str:
    walls, cpus = zip(*times, strict=True)
    return (
        f"{statistics.median(walls):.2f} s ({statistics.median(cpus):.2f} s of CPU, at most {max(cpus):.2f})"
    )


def fit_small(scratch: Path) -> Path:
    source = Path(os.environ.get("MCCAVI_DATA", scratch)) / "urine"
    if not source.is_dir():
        panel = nmr.select_metabolites(panel="urine")
        simulation = nmr.simulate(FITTED, metabolites=panel, regions=[(-0.2, 9.8)], spacing=10 / 32_767)
        write_simulation(simulation, source, overwrite=True)
    options = {"panel": "urine", "reference": "TSP=0.5mM", "normalise": "creatinine", "progress": False}
    nmr.fit(source, spectra=f"1-{FITTED}", out=scratch / "small", overwrite=True, **options)
    return scratch / "small"


def repeat_run(small: Path, folder: Path, count: int) -> None:
    first, entries = earlier_run(small, replaceable=True), []
    (folder / "store").mkdir(parents=True)
    for index in range(count):
        entry, name = first.manifest.spectra[index % FITTED], f"{index:032x}.safetensors"
        os.link(first.record_path(index % FITTED), folder / "store" / name)
        sample = replace(entry.sample, group="AB"[index % 2], run_order=index)
        entries.append(replace(entry, name=f"S{index}", record=name, first_record=name, sample=sample))
    FolderStore(folder, replace(first.manifest, spectra=tuple(entries))).write_manifest()
    nmr.load_run(folder).write_report(folder / "report.html")


@contextmanager
def reviewing(page: Any, folder: Path) -> Iterator[tuple[float, float]]:
    """Gives the seconds from the command to the first page."""
    start = clocks()
    command = [sys.executable, "-m", "torch_mccavi", "review", folder, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            page.goto(server.stdout.readline().split()[1])
            page.wait_for_selector(".verdicts tbody tr")
            page.evaluate(PAINTED)
            yield since(start)
        finally:
            server.kill()


def show_compound(page: Any, name: str) -> list[tuple[float, float]]:
    """Seconds until its queue and peaks are drawn, and until its overlay is too."""
    start, seconds = clocks(), []
    page.evaluate("name => { location.hash = metaboliteNamed(name).target; }", name)
    for selector in (f".panel canvas[aria-label^='{name} at']", f".overlay canvas[aria-label^='{name} ']"):
        page.wait_for_function("selector => document.querySelector(selector)", arg=selector, polling=50)
        page.evaluate(PAINTED)
        seconds.append(since(start))
    return seconds


def time_clicks(page: Any, small: Path) -> None:
    clicks = []
    with reviewing(page, small):
        show_compound(page, "Alanine")
        for _ in range(FITTED):
            page.wait_for_function("() => shown.panels().length && !server.updating", polling=200)
            clicks.append(page.evaluate(CLICK))
            page.keyboard.press("ArrowDown")
        page.evaluate("ask('table', { run: server.run, name: 'compounds.csv' }).then(() => 0)")
    fits = nmr.load_run(small).fits
    pairs = [(seconds, fits[name].seconds) for name, seconds in clicks[1:]]  # the first warms the server
    click, fit = (statistics.median(each) for each in zip(*pairs, strict=True))
    ratios = [seconds / own for seconds, own in pairs]
    print(
        f"From the click to the new number: {click:.2f} s, of which the fit takes {fit:.2f} s. "
        f"The ratio's median is {statistics.median(ratios):.2f}, and its largest {max(ratios):.2f}."
    )


def time_large(page: Any, large: Path, count: int) -> None:
    with reviewing(page, large) as seconds:
        print(f"{count:,} spectra: {in_words([seconds])} from the command to the first page.")
        page.wait_for_function("() => server.readOnly === '' && server.library", polling=200)
        names = page.evaluate("metabolites.filter((_, k) => k % 8 == 3).map(({ name }) => name)")
        for state, some in (("while the server reads the run", names[::2]), ("afterwards", names[1::2])):
            peaks, overlay = zip(*(show_compound(page, name) for name in some), strict=True)
            print(f"To another compound, {state}: {in_words(peaks)}; with its overlay, {in_words(overlay)}.")
            page.wait_for_function("() => !server.updating", polling=200)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--spectra", type=int, default=200)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the large study here, and reuse it")
    args = parser.parse_args()
    if not (executable := shutil.which("chromium")):
        print("This needs chromium.")
        return
    from playwright.sync_api import sync_playwright

    warnings.simplefilter("ignore", nmr.InputWarning)
    with tempfile.TemporaryDirectory() as name:
        small = fit_small(args.keep or Path(name))
        if not (large := small.with_name(f"large-{args.spectra}")).exists():
            repeat_run(small, large, args.spectra)
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=executable, args=OFFLINE)
            page = browser.new_page(viewport={"width": 1366, "height": 768})
            page.set_default_timeout(300_000)
            time_clicks(page, small)
            time_large(page, large, args.spectra)


if __name__ == "__main__":
    main()
