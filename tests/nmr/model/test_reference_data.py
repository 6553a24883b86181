"""The accuracy that the docs promise on the reference data sets."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from torch_mccavi import nmr


def scored(folder, known, **options):
    table = nmr.fit(folder, **options).concentrations.merge(pd.read_csv(folder / known), how="right")
    return table.assign(error=(table["mean"] / table["value"] - 1).abs())


@pytest.mark.parametrize(
    ("name", "median", "close"),
    [("clean", 0.003, 0.98), ("crowded", 0.02, 0.85), ("distorted", 0.03, 0.8), ("spiked-urine", 0.06, 0.65)],
)
def test_errors_and_intervals(shared_data, name, median, close):
    table = scored(shared_data / name, "truth.csv")
    assert table["error"].median() <= median
    assert (table["error"] <= 0.1).mean() >= close
    assert table["value"].between(table["lower"], table["upper"]).mean() >= 0.88
    assert ((table["upper"] - table["lower"]) / 2 / table["value"]).median() <= 5 * table["error"].median()
    assert table["detected"].mean() >= 0.9


def test_real_mixtures(shared_data):
    table = scored(shared_data / "mixture", "reference.csv", spectra="1-6")
    assert table["error"].median() <= 0.04
    assert (table["error"] <= 0.1).mean() >= 0.8


def test_real_urine(shared_data):
    table = scored(
        shared_data / "urine", "reference.csv", metabolites="TSP,Creatinine,Citrate,Hippurate,Alanine"
    )
    assert table["error"].median() <= 0.15
    assert table["detected"].all()


def test_real_serum_agrees_with_batman_and_between_seeds(shared_data):
    runs = [nmr.fit(shared_data / "serum", seed=seed) for seed in (0, 4)]
    first, second = (run.concentrations for run in runs)
    published = pd.read_csv(shared_data / "serum" / "published-RelCon.txt", sep="\t", index_col=0) * 800_000
    for name in ("L-Lactic acid", "L-Alanine", "L-Valine"):
        np.testing.assert_allclose(first[first["metabolite"] == name]["mean"], published.loc[name], rtol=0.25)
    assert first["mean"].between(second["lower"], second["upper"]).mean() >= 0.95
    # BATMAN's formate is up to 1.6 times its integral, so that lone singlet is held to the integral instead.
    for fit in runs[0].fits.values():
        (singlet,) = (each for each in fit.multiplets if each.metabolite == "Formic acid")
        distance = np.abs(fit.ppm - singlet.fitted_ppm) * 600
        baseline = np.median(fit.data[(distance > 8) & (distance < 30)])
        inside = 2 / np.pi * np.arctan(2 * 4 / singlet.width_hz)  # A Lorentzian's share within 4 Hz.
        integral = np.trapezoid(fit.data[distance < 4] - baseline, fit.ppm[distance < 4]) / inside
        # One fit's Monte Carlo error is 3% here, so both seeds are used.
        both = pd.concat([first, second]).query("metabolite == 'Formic acid' and spectrum == @fit.name")
        assert both["mean"].mean() == pytest.approx(integral, rel=0.25)


def test_glutamine_is_found_in_every_serum(shared_data):
    table = nmr.fit(shared_data / "serum", panel="serum").concentrations
    assert table[table["metabolite"] == "Glutamine"]["detected"].tolist() == [True] * 5


def test_line_broadening_leaves_most_of_the_area_on_a_plasmas_baseline(shared_data):
    (source,) = nmr.open_spectra(shared_data.parent / "real" / "plasma" / "spectra", mhz=600)
    sharp = source.load()
    decay = np.exp(-np.pi * 3.0 * np.fft.rfftfreq(sharp.ppm.size, np.diff(sharp.ppm).mean() * sharp.mhz))
    smoothed = np.fft.irfft(np.fft.rfft(sharp.intensity) * decay, sharp.ppm.size)
    run = nmr.fit([sharp, replace(sharp, name="broad", intensity=smoothed)], panel="serum", jobs=1)
    before, after = run.wide()[["Glucose", "Valine"]].to_numpy()
    np.testing.assert_allclose(after, before, rtol=0.15)
