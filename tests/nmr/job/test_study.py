"""A study from end to end: spectra of known mM, recorded at different gains and dilutions."""

import shutil
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from nmr.job.samples import small, watch_fits

from torch_mccavi import InputError, nmr
from torch_mccavi.nmr.io import Acquisition, Eretic, FidProcessing, SpectrumSource
from torch_mccavi.nmr.job.planning.inputs import make_plan
from torch_mccavi.nmr.job.planning.options import gather_options

PLACES = {"Creatinine": 3.0, "β-A": 3.1, "B": 3.2, "C": 3.3, "D": 3.4, "Rare": 3.5}
COMPOUNDS = [
    nmr.Metabolite(name, (nmr.Multiplet.first_order(ppm, 1, (), 0.01),)) for name, ppm in PLACES.items()
]
GAINS = np.array([32, 64, 128, 32, 64, 128])
SHARES = np.array([0.9, 0.9, 0.45, 0.9, 0.9, 0.9])
STRENGTHS = np.array([1, 2, 0.5, 1, 1.5, 1])
MILLIMOLAR = STRENGTHS[:, None] * np.array([[8.0, 2, 3, 1, 4, 0]] * 3 + [[8.0, 4, 3, 1, 4, 2]] * 3)
SHEET = (
    "spectrum,sample,group,dilution\nS1,Jörg,control,\nS2,Jörg,control,\nS3,=c,control,0.45\n"
    "S4,d,treated,\nS5,e,treated,\nS6,f,treated,\nS7,g,treated,\n"
)


def sources(programs=("noesygppr1d",) * 6):
    ppm, rng = np.r_[2.9:3.6:0.0005, 11.7:12.3:0.0005], np.random.default_rng(0)
    lines = 0.001 / np.pi / ((ppm[:, None] - [*PLACES.values(), 12]) ** 2 + 0.001**2)
    tubes = np.column_stack([SHARES[:, None] * MILLIMOLAR, np.full(6, 10)])
    intensity = 16 * GAINS[:, None] * (tubes @ lines.T + rng.normal(0, 0.5, (6, ppm.size)))
    found = nmr.from_arrays(ppm, intensity, mhz=600, names=[f"S{k}" for k in range(1, 7)])
    return [
        replace(
            each,
            acquisition=Acquisition(pulse_program=own, scans=16, receiver_gain=gain, eretic=Eretic(12, 10)),
        )
        for each, own, gain in zip(found, programs, GAINS.tolist(), strict=True)
    ]


def fit(folder, **options):
    given = {"samples": folder / "sheet.csv", "dilution": 0.9, "reference": "ERETIC", "correct_gain": True}
    with warnings.catch_warnings(action="ignore", category=nmr.InputWarning):
        return nmr.fit(
            sources(), out=folder / "out", metabolites=COMPOUNDS, align="none", jobs=1, **given | options
        )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "sheet.csv").write_text(SHEET, encoding="utf-8")
    return fit(folder, normalise="creatinine")


@pytest.fixture
def copy(run, tmp_path):
    return shutil.copytree(run.folder.parent, tmp_path / "copy")


@pytest.mark.parametrize(
    ("unit", "expected"),
    [
        ("", 16 * (GAINS * SHARES)[:, None] * MILLIMOLAR),
        ("_corrected", SHARES[:, None] * MILLIMOLAR),
        ("_mM", SHARES[:, None] * MILLIMOLAR),
        ("_undiluted_mM", MILLIMOLAR),
        ("_normalised", 1000 * MILLIMOLAR / MILLIMOLAR[:, :1]),
    ],
)
def test_each_unit_has_the_known_values(run, unit, expected):
    table = pd.read_csv(run.folder / f"concentrations_wide{unit}.csv", index_col=0)
    assert table.to_numpy() == pytest.approx(expected, rel=0.03, abs=0.002 * expected.max())
    stored = nmr.load_run(run.folder)
    assert stored.wide(f"mean{unit}").to_numpy() == pytest.approx(table.to_numpy())
    lower, upper = (stored.wide(f"{end}{unit}")["B"] for end in ("lower", "upper"))
    assert (lower < table["B"]).all() and (table["B"] < upper).all()


def test_new_columns_come_after_the_released_ones(run):
    columns = list(run.concentrations)
    assert columns[7:14] == ["flags", "mean_mM", "sd_mM", "lower_mM", "upper_mM", "flags_mM", "probability"]
    assert columns[29:33] == ["sample", "group", "q_value", "rival"]


def test_samples_csv_says_what_each_spectrum_is(run):
    table = pd.read_csv(run.folder / "samples.csv")
    assert list(table["sample"][:3]) == ["Jörg", "Jörg", "'=c"]
    assert (list(table.receiver_gain), list(table.dilution)) == (list(GAINS), list(SHARES))
    assert table.line_width_hz.to_numpy() == pytest.approx(1.2, rel=0.05)
    assert table.eretic_area.to_numpy() == pytest.approx(160 * GAINS, rel=0.01)
    assert table.signal_to_noise[0] == pytest.approx(7.2 / (np.pi * 0.001) / 0.5, rel=0.3)
    assert (table.explained > 0.9).all() and (table.mhz == 600).all()
    assert any("S7 (line 8)" in notice for notice in run.notices)


def test_metaboanalysts_table_and_the_replicates(run):
    table = pd.read_csv(run.folder / "metaboanalyst.csv", keep_default_na=False, dtype=str)
    assert list(table) == ["Sample", "Group", "beta-A", "B", "C", "D", "Rare"]
    assert list(table.Sample[:3]) == ["Jorg_1", "Jorg_2", "c"] and list(table.Rare[:3]) == ["NA"] * 3
    assert table.Rare[3:].astype(float).to_numpy() == pytest.approx(250, rel=0.03)
    replicates = pd.read_csv(run.folder / "replicates.csv", index_col="metabolite")
    assert list(replicates.detected) == [2, 2, 2, 2, 0] and replicates.cv.max() < 0.02


def test_resume_takes_another_normalisation_or_none_without_fitting(copy, monkeypatch):
    calls = watch_fits(monkeypatch)
    run = fit(copy, normalise="pqn", resume=True)
    assert run.samples.quotient.to_numpy() == pytest.approx(STRENGTHS, rel=0.03)
    assert run.wide("mean_normalised")["β-A"].to_numpy() == pytest.approx([2, 2, 2, 4, 4, 4], rel=0.03)
    fit(copy, samples=None, resume=True)
    assert not calls and not [*(copy / "out").glob("*normalised*"), *(copy / "out").glob("metabo*")]


def test_a_spectrum_with_no_dilution_gets_no_undiluted_value(copy):
    (copy / "sheet.csv").write_text("spectrum,dilution\nS3,0.45\n")
    run = fit(copy, dilution=None, resume=True)
    assert list(run.wide("mean_undiluted_mM")["B"].notna()) == [False, False, True, False, False, False]
    assert run.wide("flags_undiluted_mM").loc["S1", "B"] == "dilution not given"
    assert any("no row in the sample sheet: S1, S2, S4, S5, S6" in notice for notice in run.notices)


def test_the_runs_own_samples_csv_is_a_sheet_but_only_as_a_copy(run, copy):
    with pytest.raises(InputError, match="Copy it elsewhere"):
        fit(copy, samples=copy / "out" / "samples.csv", resume=True)
    shutil.copy(copy / "out" / "samples.csv", copy / "sheet.csv")
    again = fit(copy, dilution=None, resume=True).samples
    assert again[["group", "dilution", "replicate_of"]].equals(
        run.samples[["group", "dilution", "replicate_of"]]
    )


def plan_for(found, **given):
    return make_plan(found, gather_options(None, {"metabolites": "Alanine"} | given))


def test_mixed_pulse_programs_and_gains_are_noted_and_one_can_be_chosen():
    mixed = sources(["noesygppr1d", "cpmgpr1d"] * 3)
    programs, gains = plan_for(mixed).notices
    assert "noesygppr1d (3), cpmgpr1d (3)" in programs and "4-fold" in gains
    chosen = plan_for(mixed, pulse_program="CPMG", spectra="2-3", correct_gain=True)
    assert [each.name for each in chosen.sources] == ["S4", "S6"] and not chosen.notices
    with pytest.raises(InputError, match=r"no spectrum has 'ledbp'.*cpmgpr1d"):
        plan_for(mixed, pulse_program="ledbp")


def test_creatinine_is_added_to_normalise_by_and_what_cannot_work_is_refused():
    assert plan_for(sources(), normalise="Creatinine").metabolites_for(0)[-1].name == "Creatinine"
    with pytest.raises(InputError, match="regions must hold"):
        plan_for(sources(), normalise="creatinine", regions="1.4-1.6")
    with pytest.raises(InputError, match="at least 3 spectra and 5 metabolites"):
        plan_for(sources(), normalise="pqn")
    with pytest.raises(InputError, match="records no receiver gain"):
        plan_for([replace(sources()[0], acquisition=Acquisition())], correct_gain=True)


def test_a_users_own_compound_called_eretic_is_still_fitted():
    own = nmr.Metabolite("ERETIC", (nmr.Multiplet.first_order(12, 1),))
    plan = make_plan(sources(), gather_options(None, {"reference": "ERETIC=10mM"}), [own])
    assert not plan.reference.is_eretic


def test_eretic_gives_ivdrs_millimolar_in_real_urine(shared_data):
    folder = shared_data.parent / "real" / "replicates"
    with pytest.warns(nmr.InputWarning, match="no QuantFactorSample.xml"):
        run = nmr.fit(
            folder / "spectra",
            spectra="1-2",
            metabolites="Creatinine,Citrate",
            jobs=1,
            reference="ERETIC",
            dilution=0.9,
        )
    rows = run.concentrations.merge(pd.read_csv(folder / "truth.csv"))
    rows = rows.merge(pd.read_csv(folder / "samples.csv"))
    assert len(rows) == 4
    assert rows.mean_undiluted_mM.to_numpy() == pytest.approx((rows.value / rows.scale).to_numpy(), rel=0.1)


def test_doubt_about_a_whole_spectrum_reaches_its_rows_the_notes_and_samples_csv(tmp_path, monkeypatch):
    processing = FidProcessing(("phased",), 10.0, -0.01, "peaks disagree")
    spectrum = small(1).spectra[0]
    monkeypatch.setattr(SpectrumSource, "load_with_processing", lambda _: (spectrum, processing))
    with pytest.warns(nmr.InputWarning, match='S1 is flagged "doubtful phasing".*: peaks disagree'):
        nmr.fit(small(1), out=tmp_path, jobs=1)
    run = nmr.load_run(tmp_path)
    assert run.concentrations["flags"].str.contains("doubtful phasing").all()
    row = run.samples.iloc[0]
    assert (row.processing, row.diagnosis) == (
        "phased; phases 10.0° and 0.0°",
        "The FID may be misphased: peaks disagree.",
    )
    assert "1 FID was processed as follows: phased." in (tmp_path / "report.html").read_text(encoding="utf-8")
