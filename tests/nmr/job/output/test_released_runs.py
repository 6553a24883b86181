"""`format_1_run` was written by commit 9c6f55c and `format_2_run` by 69081dd. Never write them again.

Each is two simulated spectra of alanine and acetate, fitted with `reference="Acetate=2mM"`. The second also
had a sample sheet, and a position for acetate in S2.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nmr.job.samples import contents, small

from torch_mccavi import InputError, MCCAVIError, nmr
from torch_mccavi.cli import main
from torch_mccavi.nmr import load_run


def copy_of(version, folder):
    return shutil.copytree(Path(__file__).with_name(f"format_{version}_run"), folder / "run")


@pytest.fixture(params=[1, 2])
def released(request, tmp_path):
    return copy_of(request.param, tmp_path)


@pytest.mark.parametrize("table", ["concentrations", "shifts"])
def test_every_stored_column_comes_back_in_its_place(released, table):
    stored = pd.read_csv(released / f"{table}.csv", keep_default_na=False)
    opened = getattr(load_run(released), table)
    pd.testing.assert_frame_equal(opened.iloc[:, : stored.shape[1]], stored, check_dtype=False, rtol=1e-7)


def test_curves_traces_and_settings_come_back(released):
    run = load_run(released)
    assert list(run.fits) == ["S1", "S2"] and run.complete and not run.failures
    assert (run.settings.method, run.settings.backend, run.seed) == ("mccavi", "torch", 0)
    for name, fit in run.fits.items():
        curves = pd.read_csv(released / "fits" / f"{name}.csv")
        for column in curves:
            np.testing.assert_allclose(getattr(fit, column), curves[column], rtol=1e-6)
        assert fit.concentration_trace.shape == (len(fit.noise_trace), 2)
        assert [each.curve.max() > fit.noise_sd for each in fit.multiplets] == [True, True]


def test_it_gives_a_report_and_is_otherwise_left_as_it_was(released):
    before = contents(released)
    assert main(["report", str(released)]) == 0
    after = contents(released)
    page = after.pop(Path("report.html")).decode()
    assert "Alanine" in page and "Acetate" in page
    assert after == before


def test_format_2_keeps_its_samples_and_positions_and_gains_verdicts(tmp_path):
    run = load_run(copy_of(2, tmp_path))
    stored = pd.read_csv(run.folder / "samples.csv")
    opened = run.samples.iloc[:, : stored.shape[1]].replace("", np.nan)
    pd.testing.assert_frame_equal(opened, stored, check_dtype=False, rtol=1e-7)
    assert list(run.concentrations.review) == ["", "", "", "set by hand"]
    assert run.compounds.reason[1].startswith("It is the reference") and run.unknowns.empty


def test_what_it_did_not_store_is_missing_and_not_invented(tmp_path):
    run = load_run(copy_of(1, tmp_path))
    assert run.concentrations.probability.isna().all()
    assert run.samples[["explained", "ph", "mhz", "scans"]].isna().all(axis=None)
    assert (run.samples.line_width_hz > 0).all()


@pytest.mark.parametrize("finished", [True, False])
def test_resuming_never_mixes_its_results_with_this_releases(released, finished):
    if not finished:
        (released / "store" / "000002.safetensors").unlink()
        manifest = released / "run.json"
        manifest.write_text(
            manifest.read_text().replace('te": true', 'te": false').replace("fitted", "pending")
        )
    before = contents(released)
    with pytest.raises(InputError, match=r"0\.[12]\.0 fitted it.*still opens.*--overwrite"):
        nmr.fit(small(2), out=released, resume=True, reference="Acetate=2mM", backend="torch", jobs=1)
    assert {path: text for path, text in contents(released).items() if path in before} == before
    assert len(load_run(released).fits) == (2 if finished else 1)


def test_a_users_samples_csv_beside_it_is_not_taken_for_ours(tmp_path):
    released = copy_of(1, tmp_path)
    (released / "samples.csv").write_text("mine")
    with pytest.raises(MCCAVIError, match=r"samples\.csv.*never replaced"):
        nmr.fit(small(1), out=released, overwrite=True, jobs=1)
    assert (released / "samples.csv").read_text() == "mine"
