import runpy
from pathlib import Path

import pandas as pd

from torch_mccavi.cli import main
from torch_mccavi.experiments.nmr_comparison import _simulated
from torch_mccavi.nmr.model.setup.grid import inside

ROOT = Path(__file__).parents[3]


def test_the_spectrum_has_the_papers_size():
    task, _ = _simulated("crowded", 1)
    assert (inside(task.spectrum.ppm, task.regions).sum(), len(task.metabolites)) == (1530, 10)


def test_both_methods_find_the_truth(tmp_path):
    assert main(["run", str(ROOT / "configs" / "nmr_comparison.toml"), "--out", str(tmp_path)]) == 0
    summary = pd.read_csv(tmp_path / "summary.csv")
    errors = (summary["mean"] / summary["truth"] - 1).abs().groupby(summary["method"]).median()
    assert errors["mccavi"] < 0.03 and errors["mcmc"] < 0.03
    assert {path.stem for path in tmp_path.glob("*.png")} == {"fit_mccavi", "fit_mcmc", "traces"}


def test_the_demo_shows_estimates_near_the_truth(capsys):
    table = runpy.run_path(str(ROOT / "examples" / "nmr_from_python.py"))["table"]
    assert table["error %"].abs().median() < 5
    assert "truth" in capsys.readouterr().out
