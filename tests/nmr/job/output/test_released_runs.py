"""`format_1_run` was written by commit 9c6f55c, and must never be written again.

It is two simulated spectra of alanine and acetate, fitted with `reference="Acetate=2mM"`.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nmr.job.samples import contents

from torch_mccavi.cli import main
from torch_mccavi.nmr import load_run


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(Path(__file__).with_name("format_1_run"), tmp_path / "run")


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
