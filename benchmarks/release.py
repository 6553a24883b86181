"""The NMR fit's CPU time beside the first release's, and what its torch path asks of a device.

Each side runs in a process of its own, on one thread, after a first fit that is not counted. Times are of the
whole job, from reading to the report. It needs MCCAVI_DATA, and a git checkout or `--release FOLDER`.
"""

import argparse
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

RELEASE = "9c6f55c"
ROOT = Path(__file__).resolve().parents[1]
JOBS = {
    "urine, whole panel": ("urine", {"panel": "urine", "spectra": "1-6"}),
    "crowded": ("crowded", {}),
    "crowded, torch": ("crowded", {"backend": "torch"}),
}
ROUNDS = 3  # The two sides take turns, since a shared machine's speed drifts.
HOST_READS = ("_local_scalar_dense", "is_nonzero", "item", "nonzero")


def unpack(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as source:
        source.extractall(folder, filter="data")
    return folder


def fit(folder: str, **options):
    from torch_mccavi import nmr

    warnings.simplefilter("ignore")
    return nmr.fit(Path(os.environ["MCCAVI_DATA"]) / folder, jobs=1, progress=False, device="cpu", **options)


def times() -> dict[str, float]:
    seconds = {}
    for name, (folder, options) in JOBS.items():
        fit(folder, **options | {"spectra": "12" if folder == "urine" else "1"})
        began = time.process_time()
        spectra = len(fit(folder, **options).fits)
        seconds[name] = (time.process_time() - began) / spectra
    return seconds


def dispatched() -> dict[str, float]:
    """For one crowded spectrum. Views count as operations, but not toward the bytes."""
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode

    counts = {"operations": 0, "MB written": 0.0, "host reads": 0}

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            counts["operations"] += 1
            counts["host reads"] += function.overloadpacket.__name__ in HOST_READS
            if isinstance(result, torch.Tensor) and not function.is_view:
                counts["MB written"] += result.nbytes / 2**20
            return result

    with Counter():
        fit("crowded", backend="torch", spectra="1")
    return counts


def panel_memory() -> dict[str, float]:
    """How far one urine with the panel raises the peak resident memory, on the torch path."""

    def megabytes(field: str) -> float:
        return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024

    fit("urine", metabolites="Citrate", backend="torch", spectra="1")
    before = megabytes("VmRSS")
    fit("urine", panel="urine", backend="torch", spectra="1")
    return {"MB for the panel": megabytes("VmHWM") - before}


def measured(tree: Path, part: str) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "--part", part]
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    parts = {each.__name__: each for each in (times, dispatched, panel_memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help="a folder that holds the release's source")
    parser.add_argument("--part", choices=parts, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.part:
        print(json.dumps(parts[args.part]()))
        return
    if not os.environ.get("MCCAVI_DATA") or not (args.release or (ROOT / ".git").exists()):
        print("Skipped: it needs MCCAVI_DATA and a git checkout.")
        return
    with tempfile.TemporaryDirectory() as scratch:
        trees = args.release or unpack(RELEASE, Path(scratch)), ROOT
        rounds = [[measured(tree, "times") for tree in trees] for _ in range(ROUNDS)]
    old, new = ({name: median(each[side][name] for each in rounds) for name in JOBS} for side in (0, 1))
    for name in JOBS:
        print(f"{name:20} {new[name]:.2f} s, release {old[name]:.2f}: {new[name] / old[name]:.2f} times")
    for name, value in (measured(ROOT, "dispatched") | measured(ROOT, "panel_memory")).items():
        print(f"{name:20} {value:,.0f}")


if __name__ == "__main__":
    main()
