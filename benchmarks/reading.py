"""Time and memory of reading 100 and 1,000 spectra from one text table, and from a zip of Bruker folders.

python benchmarks/reading.py [--points N]
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from torch_mccavi.nmr.io import open_spectra


def write_columns(path: Path, spectra: int, points: int) -> None:
    intensities = "\t".join(f"{value:.2f}" for value in np.random.default_rng(0).normal(0, 1e4, spectra))
    with path.open("w") as stream:
        stream.write("\t".join(["ppm", *(f"s{k}" for k in range(spectra))]) + "\n")
        for index, ppm in enumerate(np.linspace(10, 0, points)):
            stream.write(f"{ppm:.6f}\t{intensities if index % 2 else intensities.replace('.', '1.')}\n")


def write_rows(path: Path, spectra: int, points: int) -> None:
    intensities = "\t".join(f"{value:.2f}" for value in np.random.default_rng(0).normal(0, 1e4, points))
    with path.open("w") as stream:
        stream.write("\t".join(["sample", *(f"{ppm:.6f}" for ppm in np.linspace(10, 0, points))]) + "\n")
        stream.writelines(f"s{k}\t{intensities}\n" for k in range(spectra))


def write_bruker(path: Path, spectra: int, points: int) -> None:
    procs = {"SI": points, "SF": 600, "SW_p": 6000, "OFFSET": 10, "BYTORDP": 0, "NC_proc": 0}
    with zipfile.ZipFile(path, "w") as archive:
        for k in range(spectra):
            archive.writestr(f"s{k}/1/pdata/1/procs", "".join(f"##${a}= {b}\n" for a, b in procs.items()))
            archive.writestr(f"s{k}/1/pdata/1/1r", np.arange(points, dtype="<i4").tobytes())


def read_all(path: Path) -> tuple[float, int]:
    """CPU seconds, and the peak memory of the process."""
    start = time.process_time()
    for source in open_spectra(path, mhz=600):
        source.load()
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=16_384)
    points = parser.parse_args().points
    print("input        CPU s for 1,000  time ratio  memory ratio")
    for name, write in [
        ("columns.txt", write_columns),
        ("rows.txt", write_rows),
        ("bruker.zip", write_bruker),
    ]:
        results = []
        for spectra in (100, 1_000):
            fresh = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            with tempfile.TemporaryDirectory() as folder, fresh:
                write(Path(folder, name), spectra, points)
                results.append(fresh.submit(read_all, Path(folder, name)).result())
        (few_seconds, few_memory), (seconds, memory) = results
        print(f"{name:11}  {seconds:15.2f}  {seconds / few_seconds:10.1f}  {memory / few_memory:12.2f}")


if __name__ == "__main__":
    main()
