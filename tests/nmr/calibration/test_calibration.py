import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nmr_cases import lorentzians

from torch_mccavi import InputError, nmr
from torch_mccavi.cli import main
from torch_mccavi.nmr.calibration.amounts import read_amounts
from torch_mccavi.nmr.calibration.curves import Point, fit_curve
from torch_mccavi.nmr.calibration.factors import read_calibration
from torch_mccavi.nmr.io import Acquisition, open_spectra
from torch_mccavi.nmr.library import for_spectrum

pytestmark = pytest.mark.filterwarnings("ignore::torch_mccavi.nmr.InputWarning")

PPM = np.arange(-0.4, 2.3, 0.0005)
T1_SECONDS = {"TSP": 3.0, "Alanine": 1.4, "Acetate": 5.0, "Valine": 0.9}
COMPOUNDS = for_spectrum(nmr.select_metabolites(list(T1_SECONDS)), mhz=600, standard="TSP")
STANDARDS = {"low": 0.3, "middle": 1.0, "high": 3.0}


def recovered(name, delay=2.0):
    return 1 - np.exp(-delay / T1_SECONDS[name])


def tube(name, millimolar, delay=2.0, gain=1.0):
    """Alanine, acetate and valine at this amount, beside 0.5 mM of TSP, partly saturated."""
    intensity = np.random.default_rng(0).normal(0, 1, PPM.size)
    for each in COMPOUNDS:
        amount = 5 * recovered(each.name, delay) * (0.5 if each.name == "TSP" else millimolar)
        intensity += sum(lorentzians(PPM, multiplet, amount) for multiplet in each.multiplets)
    (source,) = open_spectra(nmr.Spectrum(name, PPM, gain * intensity, 600.0))
    recorded = {"pulse_program": "zg", "scans": 8, "receiver_gain": gain, "mhz": 600.0}
    return replace(source, acquisition=Acquisition(delays=(("relaxation delay", delay),), **recorded))


def table(folder, text):
    (folder / "amounts.csv").write_text(text, encoding="utf-8")
    return folder / "amounts.csv"


def calibrated(folder, endogenous=0.0, **options):
    rows = "".join(f"{name},{amount},{amount}\n" for name, amount in STANDARDS.items())
    tubes = [tube(name, amount + endogenous) for name, amount in STANDARDS.items()]
    amounts = table(folder, "spectrum,alanine,Acetic acid\n" + rows)
    return nmr.calibrate(tubes, amounts, out=folder / "cal", metabolites="Valine", progress=False, **options)


@pytest.fixture(scope="module")
def against_tsp(tmp_path_factory):
    calibrated(folder := tmp_path_factory.mktemp("standards"), reference="TSP=0.5mM")
    return folder / "cal"


def fitted(source, calibration, **options):
    return nmr.fit(
        source, metabolites="Alanine,Acetate,Valine", calibration=calibration, progress=False, **options
    )


def test_the_factors_are_the_saturation_against_the_references(against_tsp):
    factors = read_calibration(against_tsp / "calibration.json").factors
    assert [each.metabolite for each in factors] == ["alanine", "Acetic acid"]
    for each, name in zip(factors, ("Alanine", "Acetate"), strict=True):
        assert each.factor == pytest.approx(recovered(name) / recovered("TSP"), rel=0.02)
        assert each.linear and each.r_squared > 0.999 and 0 < each.detection_limit_mm < 0.05
    assert pd.read_csv(against_tsp / "calibration.csv").factor[0] == pytest.approx(factors[0].factor)
    assert (against_tsp / "calibration.png").read_bytes().startswith(b"\x89PNG")


def test_calibrated_columns_give_the_true_amounts_and_survive_storing(against_tsp, tmp_path):
    fitted(tube("new", 1.7), against_tsp, reference="TSP=0.5mM", dilution=0.5, out=tmp_path)
    rows = nmr.load_run(tmp_path).concentrations.set_index("metabolite")
    for name in ("Alanine", "Acetate"):
        row = rows.loc[name]
        assert abs(row.mean_mM / 1.7 - 1) > 0.25
        assert row.mean_calibrated_mM == pytest.approx(1.7, rel=0.02) and row.flags_calibrated_mM == ""
        assert row.lower_calibrated_mM < 1.7 < row.upper_calibrated_mM
        assert row.sd_calibrated_mM / row.mean_calibrated_mM > row.sd_mM / row.mean_mM
        assert row.mean_calibrated_undiluted_mM == pytest.approx(3.4, rel=0.02)
    assert rows.flags_calibrated_mM["Valine"] == "not calibrated"


def test_another_delay_and_an_amount_beyond_the_standards_are_flagged(against_tsp):
    run = fitted(tube("new", 6, delay=4.0), against_tsp, reference="TSP=0.5mM")
    assert any("relaxation delay is 4 s, not 2" in each for each in run.notices)
    flags = run.concentrations.flags_calibrated_mM[0]
    assert flags == "above the calibrated range|recorded unlike the standards"


def test_spiked_samples_without_a_reference_calibrate_areas_at_any_gain(tmp_path):
    found = calibrated(tmp_path, endogenous=0.8, spiked=True)
    assert found.factors[0].endogenous_mm == pytest.approx(0.8, abs=0.04)
    rows = fitted(tube("new", 2.0, gain=4.0), tmp_path / "cal").concentrations
    assert list(rows.mean_calibrated_mM[:2]) == pytest.approx([2, 2], rel=0.03)
    with pytest.raises(InputError, match="--overwrite"):
        calibrated(tmp_path)


def test_a_calibration_needs_its_reference(against_tsp):
    with pytest.raises(InputError, match="give --reference TSP"):
        fitted(tube("new", 1), against_tsp)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"kind": "other"}, "is not the calibration.json"),
        ({"factors": []}, "no factor"),
        ({"factors": [{"metabolite": "Alanine"}]}, "damaged"),
    ],
)
def test_a_file_that_is_not_a_calibration_is_refused(against_tsp, tmp_path, change, message):
    (tmp_path / "c.json").write_text(
        json.dumps(json.loads((against_tsp / "calibration.json").read_text()) | change)
    )
    with pytest.raises(InputError, match=message):
        read_calibration(tmp_path / "c.json")


def test_the_slope_and_its_sd_are_those_of_weighted_least_squares():
    rng, added = np.random.default_rng(1), np.array([0.0, 1, 2, 4, 8])
    slopes, sds = np.array(
        [
            (found.factor, found.sd)
            for measured in (0.7 * (added + 1)) * rng.normal(1, 0.02, (400, 5))
            + rng.normal(0, 0.05, (400, 5))
            for found in [
                fit_curve(
                    "A", [Point(*each, 0.05, "pool") for each in zip(added, measured, strict=True)]
                ).factor
            ]
        ]
    ).T
    assert slopes.mean() == pytest.approx(0.7, abs=0.003)
    assert 0.95 < np.mean(np.abs(slopes - 0.7) < 1.96 * sds) < 0.995


@given(st.floats(0.01, 100))
def test_a_response_that_levels_off_is_not_linear_on_any_scale(scale):
    points = [Point(x, scale * x / (1 + x / 20), scale * 0.01) for x in (1, 3, 6, 10)]
    assert fit_curve("A", points).factor.linear is False
    assert fit_curve("A", points[:1]).factor.linear is None
    assert fit_curve("A", [replace(each, measured=scale, matrix="pool") for each in points]) is None


@pytest.mark.parametrize(
    "text",
    [
        "spectrum,Alanine,Notes\nlow,0.3,checked\n",
        "Standards of May\n\nSample;Alanine (µM);Acetate\nLOW;300;n/a\n",
        ",spectrum,compound,mM\n0,low,Alanine,300 uM\n",
        "spectrum\tmetabolite\tconcentration [mM]\nlow\tAlanine\t0,3\n",
    ],
)
def test_tables_of_amounts_as_people_save_them(tmp_path, text):
    (found,) = read_amounts(table(tmp_path, text), [tube("low", 1)], spiked=False)
    assert (found.spectrum, found.metabolite, found.millimolar) == ("low", "Alanine", pytest.approx(0.3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("spectrum,Alanine\nlow,-1\n", "line 2.*0 or more"),
        ("spectrum,Alanine (mg/L)\nlow,1\n", "not 'mg/l'"),
        ("spectrum;Alanine\nlow;1,000\n", "decimals or thousands"),
        ("spectrum,Alanine\nother,1\n", "no spectrum is 'other'"),
        ("spectrum,Alanin\nlow,1\n", "line 2.*Alanine"),
        ("spectrum,Alanine\nlow,1\nlow,2\n", "another amount"),
    ],
)
def test_a_wrong_table_is_refused_before_any_fit(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        nmr.calibrate([tube("low", 1)], table(tmp_path, text), out=tmp_path / "cal")
    assert not (tmp_path / "cal").exists()


def test_two_real_mixtures_calibrate_the_third(shared_data, tmp_path, capsys):
    folder = shared_data.parent / "real/acidic"
    truth = pd.read_csv(folder / "truth.csv")
    truth[truth.spectrum != "mix3"].to_csv(tmp_path / "amounts.csv", index=False)
    command = ["calibrate", folder / "spectra", "--amounts", tmp_path / "amounts.csv", "--spectra", "1,3"]
    assert main([*map(str, command), "--reference", "DSS=1mM", "--out", str(tmp_path / "cal")]) == 0
    assert "Glycine: " in capsys.readouterr().out
    names = list(truth.metabolite.unique())
    rows = nmr.fit(
        folder / "spectra/mix3", metabolites=names, reference="DSS=1mM", calibration=tmp_path / "cal"
    ).concentrations.set_index("metabolite")
    assert (rows.lower_calibrated_mM[names] < 0.6).all() and (rows.upper_calibrated_mM[names] > 0.6).all()
    # They share the error of this tube's small, badly shimmed DSS. Uncalibrated, they differ fourfold.
    relative = rows.mean_calibrated_mM[names] / rows.mean_calibrated_mM["Glucose"]
    assert np.median(np.abs(relative - 1)) < 0.05
