"""The package as pip installs it, away from the checkout. Its dependencies come from this environment."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from nmr.job.samples import read_rows, with_standard, write_table

ROOT = Path(__file__).parents[2]
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check")


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def wheel(folder):
    # Built from a copy, so that no build folder is left in the checkout.
    shutil.copytree(
        ROOT / "torch_mccavi", folder / "torch_mccavi", ignore=shutil.ignore_patterns("__pycache__")
    )
    for path in (ROOT / "pyproject.toml", ROOT / "README.md"):
        shutil.copy(path, folder)
    run(sys.executable, "-m", "pip", "wheel", *OFFLINE, "--wheel-dir", folder, folder)
    return next(folder.glob("*.whl"))


def git_url(folder):
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("not a git checkout")
    return f"git+{ROOT.as_uri()}"


compiles = pytest.mark.skipif(not os.environ.get("MCCAVI_SLOW"), reason="compiles afresh; set MCCAVI_SLOW=1")


@pytest.mark.skipif(sys.platform == "win32", reason="scripts are laid out differently")
@pytest.mark.parametrize("backend", ["torch", pytest.param("numba", marks=compiles)])
@pytest.mark.parametrize("package", [wheel, git_url])
def test_the_installed_command_runs_the_main_job(package, backend, tmp_path):
    site = tmp_path / "site"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        *OFFLINE,
        "--no-compile",
        "--target",
        site,
        package(tmp_path / "build"),
    )
    paths = os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}}
    assert run(
        sys.executable, "-c", "import torch_mccavi as m; print(m.__file__)", **there
    ).stdout.startswith(str(site))

    simulation = with_standard(1)
    write_table(tmp_path / "in.csv", simulation.spectra[0].ppm, [simulation.spectra[0].intensity], ["S1"])
    options = f"fit in.csv --mhz 600 --metabolites Acetate --backend {backend} --device cpu --out"
    first = run(site / "bin" / "mccavi", *options.split(), "out", **there)
    (row,) = read_rows(tmp_path / "out" / "concentrations.csv")
    assert float(row["mean"]) == pytest.approx(simulation.truth[0, 2], rel=0.05)
    assert "Acetate" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    if backend == "numba":
        assert "Compiling" in first.stderr
        assert "Compiling" not in run(site / "bin" / "mccavi", *options.split(), "again", **there).stderr
