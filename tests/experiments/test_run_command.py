import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from torch_mccavi.cli import main
from torch_mccavi.experiments import quadrature
from torch_mccavi.experiments.config import load_config
from torch_mccavi.experiments.data import read_column
from torch_mccavi.models import constrained_means

CONFIGS = Path(__file__).parents[2] / "configs"
RELEASED_RECORD = Path(__file__).parent / "format_1" / "experiment.json"  # Written at commit 9c6f55c.
SHORT = (
    'experiment = "constrained_means"\nsize = 5\nmax_iterations = 12\n'
    "[burn_in]\nmccavi = 4\nmcmc = 4\nbbvi = 4\nnuts = 4\n"
)


def run(folder, config, *options):
    (folder / "config.toml").write_text(config)
    return main(["run", str(folder / "config.toml"), "--out", str(folder / "out"), *map(str, options)])


@pytest.mark.parametrize("name", ["normal_sample", "constrained_means"])
def test_the_shipped_configs_load(name):
    module, request = load_config(CONFIGS / f"{name}.toml")
    assert module.__name__.endswith(name) and "mccavi" in request.methods


def test_example_1_writes_its_tables_and_figures(tmp_path):
    config = (
        'experiment = "normal_sample"\nmethods = ["cavi", "mccavi"]\niterations = 30\n'
        "table_schedules = [[10, 10, 10_000]]\ntiming_sizes = [1, 1000]\ntiming_repeats = 10\n"
    )
    assert run(tmp_path, config) == 0
    out = tmp_path / "out"
    means = pd.read_csv(out / "summary.csv").pivot(index="parameter", columns="method", values="mean")
    assert means["mccavi"].to_numpy() == pytest.approx(means["cavi"].to_numpy(), rel=2e-3)
    assert pd.read_csv(out / "schedules.csv")["precision"][0] == pytest.approx(
        means["cavi"]["precision"], rel=5e-4
    )
    variance = pd.read_csv(out / "time_against_size.csv")["variance"]
    assert variance[0] / variance[1] == pytest.approx(1000, rel=0.4)
    assert (out / "time_against_size.png").read_bytes().startswith(b"\x89PNG")


def test_example_2_runs_every_method_and_keeps_earlier_results(tmp_path, capsys):
    assert run(tmp_path, SHORT) == 0
    summary = tmp_path / "out" / "summary.csv"
    table = pd.read_csv(summary)
    assert list(table.columns[:4]) == ["method", "parameter", "mean", "sd"]
    assert table["method"].unique().tolist() == ["mccavi", "mcmc", "bbvi", "nuts"]
    assert not table["converged"].any()
    before = summary.read_bytes()
    assert run(tmp_path, SHORT) == 1
    assert "--overwrite" in capsys.readouterr().err and summary.read_bytes() == before


def test_a_method_run_alone_stops_early_and_one_with_rivals_does_not(tmp_path):
    for methods, iterations in (("mccavi", [9]), ("mccavi,mcmc", [12, 12])):
        assert run(tmp_path, SHORT + "[alone]\nmccavi = 5\n", "--method", methods, "--overwrite") == 0
        table = pd.read_csv(tmp_path / "out" / "summary.csv")
        assert table.drop_duplicates("method")["iterations"].tolist() == iterations


def test_example_2_fits_a_data_file_within_its_time(tmp_path):
    y = constrained_means.simulate(40, seed=9) + 2
    (tmp_path / "y.csv").write_text("y\n" + "\n".join(map(str, y.tolist())))
    config = (
        'experiment = "constrained_means"\nmax_iterations = 100\n[burn_in]\nmccavi=9\nmcmc=9\nbbvi=9\nnuts=9'
    )
    out = tmp_path / "out"
    out.mkdir()
    (out / "experiment.json").write_text('{"files": ["stale.png"]}')
    for name in ("stale.png", "notes.txt"):
        (out / name).touch()
    assert run(tmp_path, config, "--method", "MC-CAVI", "--data", tmp_path / "y.csv", "--overwrite") == 0
    table, wanted = pd.read_csv(out / "summary.csv"), quadrature.linear_response(y.numpy())
    assert table[["mean", "sd"]].to_numpy().ravel() == pytest.approx(wanted, rel=0.03)
    assert json.loads((out / "experiment.json").read_text())["format_version"] == 1
    assert (out / "notes.txt").exists() and not (out / "stale.png").exists()


def test_a_format_1_record_still_says_which_files_are_stale(tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    shutil.copy(RELEASED_RECORD, out)
    for name in ("methods.png", "notes.txt"):
        (out / name).touch()
    config = 'experiment = "normal_sample"\nmethods = ["cavi"]\n'
    assert run(tmp_path, config, "--overwrite") == 0
    assert (out / "notes.txt").exists() and not (out / "methods.png").exists()


@pytest.mark.parametrize(
    "content",
    [
        b"y\n6.5\n-1.25\n",
        "Measurements\r\n\r\n Y ;\r\n6,5;\r\n-1,25;\r\n".encode("utf-16"),
        b'\xef\xbb\xbf"","y"\n"1",6.5\n"2",-1.25e0\n\n',
        b"y\r6,5\r-1,25",
    ],
)
def test_data_files_as_people_save_them(tmp_path, content):
    (tmp_path / "y.csv").write_bytes(content)
    assert read_column(tmp_path / "y.csv", "y", limit=10).tolist() == [6.5, -1.25]


@pytest.mark.parametrize(
    ("config", "options", "data", "message"),
    [
        ("size = 3", [], None, "names no experiment"),
        ('experiment = "other"', [], None, "experiment must be one of"),
        ("secnods = 3\n" + SHORT, [], None, "Did you mean 'seconds'"),
        ("seconds = -1\n" + SHORT, [], None, "seconds must be positive"),
        (SHORT, ["--method", "nut"], None, "Did you mean 'nuts'"),
        (SHORT, ["--seed", "-1"], None, "seed must be between"),
        (SHORT, ["--data", "missing.csv"], None, "missing.csv"),
        (SHORT, [], "x\n1\n2\n", "a column named y"),
        (SHORT, [], "y\n1\nNaN\n", "line 3: y must be a number"),
        (SHORT, [], "y\n1\n#DIV/0!\n2\n", "line 3: holds the spreadsheet error"),
        (SHORT, [], "y\n1.5\n2,5\n", "mixes decimal points"),
        (SHORT, [], "y\n900\n1,234\n", "line 3: the comma may mark"),
        (SHORT, [], "y\n1\n", "between 2 and 5,000"),
        (SHORT, [], "id,y\n1,6,5\n2,7,5\n", "line 2: has 3 cells"),
    ],
)
def test_bad_input_is_explained(tmp_path, capsys, config, options, data, message):
    if data is not None:
        (tmp_path / "y.csv").write_text(data)
        options = ["--data", tmp_path / "y.csv"]
    assert run(tmp_path, config, *options) == 1
    assert message in capsys.readouterr().err
