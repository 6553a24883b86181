import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nmr.job.samples import (
    SCALE_FACTOR,
    read_rows,
    small,
    watch_fits,
    with_standard,
    write_batman,
    write_table,
)

from torch_mccavi import __version__
from torch_mccavi.cli import main


def fit(source, out, *options):
    return main(["fit", str(source), "--out", str(out), "--jobs", "1", *map(str, options)])


@pytest.fixture(scope="module")
def batman(tmp_path_factory):
    return write_batman(tmp_path_factory.mktemp("batman"), small(3), names=["A", "B", "A"])


@pytest.fixture(scope="module")
def results(batman, tmp_path_factory):
    out = tmp_path_factory.mktemp("results")
    assert fit(batman, out, "--spectra", "1,3") == 0
    return out


def test_concentrations_are_areas_in_the_inputs_units(results):
    rows = read_rows(results / "concentrations.csv")
    assert ",".join(rows[0]).startswith("spectrum,metabolite,mean,sd,lower,upper,detected,flags,probability,")
    assert [(row["spectrum"], row["detected"]) for row in rows] == [("A", "true")] * 2 + [
        ("A (2)", "true")
    ] * 2
    assert [float(row["mean"]) for row in rows] == pytest.approx(small(3).truth[[0, 2]].ravel(), rel=0.05)
    wide = read_rows(results / "concentrations_wide.csv")
    assert wide[1] == {"spectrum": "A (2)", "Alanine": rows[2]["mean"], "Acetate": rows[3]["mean"]}


def test_batmans_tables_have_its_layout_and_scale(results):
    table = pd.read_csv(results / "concentrations.csv").query("metabolite == 'Acetate'")
    means, intervals = (
        [line.split("\t") for line in (results / name).read_text().splitlines()]
        for name in ("RelCon.txt", "RelConCreInt.txt")
    )
    assert means[0] == ["Metabolite", "A", "A"]
    assert intervals[:2] == [["Metabolite", *"AAAA"], ["Percentage", "2.5%", "97.5%", "2.5%", "97.5%"]]
    assert means[2][0] == intervals[3][0] == "Acetate"
    assert np.array(means[2][1:], float) * SCALE_FACTOR == pytest.approx(table["mean"].to_numpy())
    bounds = table[["lower", "upper"]].to_numpy().ravel()
    assert np.array(intervals[3][1:], float) * SCALE_FACTOR == pytest.approx(bounds)


def test_curves_and_shifts_describe_the_spectrum(results):
    spectrum, curves = small(3).spectra[2], pd.read_csv(results / "fits" / "A (2).csv")
    assert curves.data.to_numpy() == pytest.approx(
        np.interp(curves.ppm, spectrum.ppm, spectrum.intensity), rel=1e-3
    )
    assert (curves.data - curves.metabolite_fit - curves.wavelet_fit).std() < 750
    acetate = pd.read_csv(results / "shifts.csv").iloc[3]
    peak = curves.ppm[curves.data.where(curves.ppm > 1.8).idxmax()]
    assert (acetate.fitted_ppm, acetate.shift_ppm) == pytest.approx((peak, peak - 1.918), abs=0.0008)


def test_run_json_records_the_run(results):
    run = json.loads((results / "run.json").read_text())
    assert (run["format_version"], run["seed"], run["complete"]) == (3, 77, True)
    assert run["versions"]["torch_mccavi"] == __version__ and "torch" in run["versions"]
    assert run["settings"]["model"]["method"] == "mccavi" and run["seconds"] > 0
    assert [(each["name"], each["converged"]) for each in run["spectra"]] == [("A", True), ("A (2)", True)]


def test_report_is_rebuilt_from_the_stored_run(results, tmp_path, capsys):
    copy = shutil.copytree(results, tmp_path / "moved")
    (copy / "report.html").unlink()
    assert main(["report", str(copy)]) == 0
    assert (copy / "report.html").read_bytes() == (results / "report.html").read_bytes()
    assert main(["report", str(copy), "--out", str(copy / "shifts.csv")]) == 1
    assert main(["report", str(tmp_path)]) == 1
    assert "is not the output of `mccavi fit`" in capsys.readouterr().err


def test_a_table_is_aligned_and_referenced_and_a_damaged_spectrum_is_named(tmp_path, capsys):
    simulation = with_standard(2)
    first, second = (each.intensity for each in simulation.spectra)
    names = ["=1+1", "broken", "../<script>"]
    table = write_table(
        tmp_path / "in.csv", simulation.spectra[0].ppm + 0.06, [first, 0 * first, second], names
    )
    out = tmp_path / "out"
    assert fit(table, out, "--mhz", 600, "--metabolites", "L-alanine", "--reference", "TSP=500uM") == 3
    assert "1 of 3 spectra failed: broken" in capsys.readouterr().err
    rows = pd.read_csv(out / "concentrations.csv").query("metabolite == 'L-alanine'")
    assert list(rows.spectrum) == ["'=1+1", "../<script>"]
    expected = 0.5 * simulation.truth[:, 1] / simulation.truth[:, 0]
    assert rows.mean_mM.to_numpy() == pytest.approx(expected, rel=0.05)
    assert (rows.sd_mM / rows.mean_mM > rows.sd / rows["mean"]).all()
    assert list(pd.read_csv(out / "concentrations_wide_mM.csv")["L-alanine"]) == list(rows.mean_mM)
    assert (out / "RelCon.txt").read_text().startswith("Metabolite\t'=1+1\t")
    assert len(list((out / "fits").iterdir())) == 2
    spectra = json.loads((out / "run.json").read_text())["spectra"]
    assert spectra[0]["axis_shift_ppm"] == pytest.approx(-0.06, abs=0.003)
    assert "all zero" in spectra[1]["error"]


def test_another_method_gives_the_same_amounts(batman, results, tmp_path):
    (config := tmp_path / "short.toml").write_text("[model]\ndraws = 60")
    assert fit(batman, tmp_path / "out", "--method", "mcmc", "--config", config, "--spectra", 1) == 0
    sampled, fitted = (
        pd.read_csv(out / "concentrations.csv")["mean"][:2] for out in (tmp_path / "out", results)
    )
    assert list(sampled) == pytest.approx(list(fitted), rel=0.05) and list(sampled) != list(fitted)


def test_a_region_may_begin_below_zero_and_a_config_is_read(tmp_path):
    (config := tmp_path / "job.toml").write_text(
        'metabolites = ["Standard X"]\n[model]\nmax_iterations = 150'
    )
    source = write_batman(tmp_path / "in", with_standard(1))
    assert fit(source, tmp_path / "out", "--regions", "-0.05-0.05", "--config", config, "--seed", 4) == 0
    run = json.loads((tmp_path / "out" / "run.json").read_text())
    assert (run["settings"]["regions"], run["seed"]) == ([[-0.05, 0.05]], 4)
    assert run["settings"]["model"]["max_iterations"] == 150


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--method bbvi", "BBVI does not apply to the NMR model"),
        ("--method vi", "method must be one of mccavi, mcmc, nuts"),
        ("--metabolites Alanin", "Did you mean 'Alanine'?"),
        ("--reference TPS=1", "--reference: unknown metabolite 'TPS'"),
        ("--regions 5-6", "is empty"),
        ("--spectra 4", "there is no spectrum 4"),
        ("--seed -1", "seed must be from 0"),
        ("--config missing.toml", "missing.toml: no such file"),
        ("--resume --overwrite", "Give only one"),
    ],
)
def test_bad_options_get_a_message_and_write_nothing(batman, tmp_path, capsys, options, message):
    assert fit(batman, tmp_path / "out", *options.split()) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("value", "message"), [(np.nan, "is missing (NaN)"), (0.0, "all zero")])
def test_a_lone_damaged_spectrum_is_an_error(tmp_path, capsys, value, message):
    simulation = small(1)
    simulation.spectra[0].intensity[slice(None) if value == 0 else 7] = value
    assert fit(write_batman(tmp_path / "in", simulation), tmp_path / "out") == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_an_output_that_cannot_be_a_folder_is_refused(batman, capsys):
    for out in (batman / "NMRdata.txt", batman / "NMRdata.txt" / "inside"):
        assert fit(batman, out) == 1
        assert "NMRdata.txt" in capsys.readouterr().err


def test_ctrl_c_says_what_is_saved(batman, tmp_path, monkeypatch, capsys):
    def interrupt(names):
        if names == ["B"]:
            raise KeyboardInterrupt

    watch_fits(monkeypatch, interrupt)
    assert fit(batman, tmp_path) == 130
    assert "1 of 3 spectra are saved" in capsys.readouterr().err
    assert main(["report", str(tmp_path)]) == 0
    assert "unfinished: 1 of 3" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_the_process_keeps_its_output_and_its_status_and_names_a_full_disk(capsys):
    command = [sys.executable, "-m", "torch_mccavi", "library", "alanine"]
    assert main(command[3:]) == 0
    assert subprocess.check_output(command, text=True) == capsys.readouterr().out
    with Path("/dev/full").open("w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, done.stderr) == (1, "mccavi: error: [Errno 28] No space left on device\n")


def test_help_loads_no_heavy_package():
    command = [sys.executable, "-X", "importtime", "-m", "torch_mccavi", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in loaded and not loaded & {"torch", "numpy", "pandas", "numba", "rich"}
    assert all(name in done.stdout for name in ("fit", "report", "library", "simulate", "run"))
