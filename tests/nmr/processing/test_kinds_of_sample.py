from dataclasses import replace

import numpy as np
import pytest
from nmr_cases import lorentzians
from scipy.ndimage import gaussian_filter1d

from torch_mccavi import InputError, nmr
from torch_mccavi.nmr.data import Background, Spectrum
from torch_mccavi.nmr.io import Acquisition, open_spectra
from torch_mccavi.nmr.library import for_spectrum, select_metabolites
from torch_mccavi.nmr.processing import background
from torch_mccavi.nmr.processing.survey import survey

pytestmark = pytest.mark.filterwarnings("ignore::torch_mccavi.nmr.InputWarning")

PPM = np.arange(-0.5, 9, 0.0004)
WINE = {"Ethanol": 2000, "Glycerol": 70, "Acetate": 8, "Succinate": 6, "Lactate": 20, "Tartrate": 12}
FILTRATE = {"TSP": 1, "Glucose": 5, "Lactate": 2, "Alanine": 0.4, "Valine": 0.3, "Creatinine": 0.1}
EDTA = {"EDTA": 3, "Ca-EDTA": 2, "Mg-EDTA": 0.7}


def tube(millimolar, ph=7.4, scale="TSP", widths=(), moved=lambda ppm: 0, name="s"):
    intensity = np.random.default_rng(0).normal(0, 1, PPM.size)
    for each in for_spectrum(select_metabolites(list(millimolar)), mhz=600, standard=scale, ph=ph):
        for multiplet in each.multiplets:
            width = dict(widths).get(each.name, 1.3) + multiplet.extra_width_hz
            intensity += lorentzians(
                PPM, multiplet, 3 * millimolar[each.name], width, moved(multiplet.position)
            )
    return Spectrum(name, PPM, intensity, 600.0)


def by_name(metabolites):
    return {each.name: each.multiplets for each in metabolites}


@pytest.mark.parametrize("impurity", [-0.1, 0.07])
def test_the_compounds_choose_between_two_singlets(impurity):
    sound = tube(FILTRATE)
    other = 1.5 * np.interp(PPM - impurity, PPM, sound.intensity * (abs(PPM) < 0.05))
    found = survey(
        replace(sound, ppm=PPM + 0.04, intensity=sound.intensity + other), select_metabolites(list(FILTRATE))
    )
    assert (found.aligned_on, found.problems) == ("TSP", ())
    assert found.shift == pytest.approx(-0.04, abs=0.001)
    assert found.standard.position == pytest.approx(0, abs=0.001)


def test_without_its_singlet_the_axis_and_the_compounds_are_both_on_the_scale_of_dss():
    spectrum = tube({"Valine": 1, "Alanine": 1, "Lactate": 1}, scale="DSS")
    run = nmr.fit(spectrum, metabolites="DSS,Valine,Alanine,Lactate", align="dss", progress=False)
    assert run.samples.offset_ppm[0] == pytest.approx(0, abs=0.001)
    assert run.shifts[run.shifts.metabolite != "DSS"].shift_ppm.abs().max() < 0.003
    assert "The ppm axis is aligned on the compounds in s: there is no clear DSS peak." in run.notices


def test_a_fallback_to_another_standard_is_noted():
    run = nmr.fit(tube({"TSP": 1, "Alanine": 1}), metabolites="Alanine", align="glucose", progress=False)
    assert "The ppm axis is aligned on TSP in s: there is no clear glucose peak." in run.notices


def test_methyls_that_stay_with_the_standard_are_sought_there():
    names = "TSP,Valine,Leucine,Isoleucine,Alanine,Glycine,Tyrosine,Phenylalanine,Taurine,Creatine,Formate"
    amounts = dict.fromkeys(names.split(","), 1)
    lysate = tube(amounts, moved=lambda ppm: 0.011 * min(ppm / 3.3, 1))
    found, listed = (
        survey(lysate, select_metabolites(names)),
        for_spectrum(select_metabolites(names), mhz=600, standard="TSP", ph=7.4),
    )
    for name in ("Leucine", "Glycine"):
        true = min(each.position for each in by_name(listed)[name])
        sought = min(each.position for each in by_name(found.metabolites)[name]) - found.shift
        assert sought == pytest.approx(true + 0.011 * min(true / 3.3, 1), abs=0.002)


def test_a_wine_gets_its_ph_and_its_broad_acids_their_amounts():
    wine = tube(WINE, 3.5, widths={"Lactate": 5, "Tartrate": 8})
    run = nmr.fit(replace(wine, ppm=PPM - 0.02), metabolites=list(WINE), progress=False)
    assert run.samples.ph[0] == pytest.approx(3.5, abs=0.15)
    assert run.concentrations.detected.all()
    assert list(run.concentrations["mean"] / 3) == pytest.approx(list(WINE.values()), rel=0.12)


def test_a_ph_given_by_hand_places_a_lone_compound_and_the_sheet_comes_first(tmp_path):
    tubes = [tube({"DSS": 1, "Acetate": 1}, ph, "DSS", name=name) for name, ph in (("a", 4.2), ("b", 5.0))]
    (tmp_path / "sheet.csv").write_text("spectrum,pH\na,4.2\nb,\n")
    options = {
        "metabolites": "DSS,Acetate",
        "samples": tmp_path / "sheet.csv",
        "out": tmp_path / "run",
        "progress": False,
    }
    run = nmr.fit(tubes, ph=5, **options)
    assert list(run.samples.ph) == pytest.approx([4.2, 5], abs=0.05)
    assert list(run.wide().Acetate) == pytest.approx([3, 3], rel=0.03)
    assert not nmr.fit(tubes, ph=7, resume=True, **options).wide("detected").Acetate["b"]
    with pytest.raises(InputError, match="at most 14"):
        nmr.fit(tubes, metabolites="Acetate", ph=74)


def test_a_ph_that_the_peaks_contradict_is_flagged():
    amounts = {**WINE, "Ethanol": 10, "Alanine": 5, "Citrate": 5, "Formate": 5, "TSP": 5}
    acid, listed = tube(amounts, 3.5), select_metabolites(list(amounts))
    (problem,) = survey(acid, listed, ph=7.0).problems
    assert problem.flag == "pH unexplained" and "about 3.5" in problem.words
    assert survey(acid, listed, ph=3.6).problems == ()


def test_titrating_compounds_that_no_ph_explains_are_flagged_only_if_peaks_are_left():
    listed = select_metabolites("DSS,Ethanol,Acetate,Succinate,Lactate")
    others = {"Caffeine": 1, "Isopropanol": 1, "Acetone": 1, "Uracil": 1}
    assert survey(tube({"DSS": 1, "Ethanol": 5}, scale="DSS"), listed).problems == ()
    (problem,) = survey(tube({"DSS": 1, "Ethanol": 5, **others}, scale="DSS"), listed).problems
    assert problem.flag == "pH unexplained"


def test_a_short_list_in_a_real_acid_sample_is_placed_or_flagged(shared_data):
    for source in open_spectra(shared_data.parent / "real" / "acidic" / "spectra"):
        found = survey(source.load(), select_metabolites("DSS,Alanine,Glycine"))
        is_placed = found.acidity is not None and found.acidity.ph < 3
        assert is_placed or [each.flag for each in found.problems] == ["pH unexplained"]


def test_edta_is_named_and_fitted_whether_or_not_it_is_listed():
    names = [*FILTRATE, "Choline"]
    tubes = [tube(FILTRATE | {"Choline": 0.1} | extra, name=name) for name, extra in (("e", EDTA), ("h", {}))]
    run = nmr.fit(tubes, metabolites=names, progress=False)
    assert list(run.samples.anticoagulant) == ["EDTA", ""]
    assert list(run.wide().Choline) == pytest.approx([0.3, 0.3], rel=0.05)
    assert list(run.wide().columns) == names
    amounts = nmr.fit(tubes[0], panel="serum", regions="2.4-3.7", progress=False).wide().iloc[0]
    assert list(amounts[list(EDTA)] / 3) == pytest.approx(list(EDTA.values()), rel=0.05)


def test_real_edta_plasmas_are_told_from_others(shared_data):
    listed = select_metabolites("Glucose,Lactate")
    for name, expected in (("edta", True), ("blood", False)):
        for source in open_spectra(shared_data.parent / "real" / name / "spectra", mhz=700):
            assert survey(source.load(), listed).has_edta == expected


def test_the_background_is_found_under_the_peaks_and_not_where_there_is_none():
    mean, component, *_ = background.learned()[-1]
    true = 20 * np.interp(PPM, background.PPM, mean + 0.8 * component, 0, 0)
    filtrate = tube(FILTRATE, scale="glucose")
    found = background.estimate_background(replace(filtrate, intensity=filtrate.intensity + true))
    error = np.interp(PPM, found.ppm, found.values, 0, 0) - true
    fine = [(each - gaussian_filter1d(each, 50))[(PPM > 0.8) & (PPM < 4.3)] for each in (error, true)]
    assert fine[0].std() < 0.05 * fine[1].std()
    assert background.estimate_background(filtrate) is None


def test_the_backgrounds_error_widens_only_the_compound_that_it_resembles():
    fit = nmr.fit(tube({"Acetate": 1, "Formate": 1}), metabolites="Acetate,Formate", progress=False).fits["s"]
    error = 0.1 * fit.metabolite_fit * (fit.ppm < 3)
    after = background.with_background(fit, Background(fit.ppm, 0 * error + 7, error[None], error))
    (acetate, formate), (before, _) = after.concentrations, fit.concentrations
    assert acetate.sd == pytest.approx(np.hypot(before.sd, 0.1 * before.mean), rel=0.01)
    assert acetate.upper == pytest.approx(1.196 * before.mean, rel=0.01)
    assert formate.sd == fit.concentrations[1].sd
    np.testing.assert_allclose(after.data - after.wavelet_fit, fit.data - fit.wavelet_fit, atol=1e-6)


def experiment(
    number, program, signal, *, folder="plasma", gain=1.0, scans=1, sweep=1.0, pulse=1.0, mhz=600.0
):
    spectrum = tube({"TSP": 1, "Alanine": 2}, name=f"{folder}_{number}")
    intensity = spectrum.intensity + signal * lorentzians(PPM, nmr.Multiplet(8.0, (0.0,), (10.0,)), 3)
    (source,) = open_spectra(replace(spectrum, intensity=intensity * gain * scans * sweep / pulse))
    settings = {
        "receiver_gain": gain,
        "scans": scans,
        "sweep_hz": 12_000 * sweep,
        "pulse_us": 10 * pulse,
        "mhz": mhz,
    }
    return replace(
        source,
        acquisition=Acquisition(
            path=f"{folder}/{number}", experiment=number, pulse_program=program, **settings
        ),
    )


def test_eretic_is_carried_to_an_experiment_that_lacks_it():
    sources = [
        experiment(10, "noesy", 3, folder="other"),
        experiment(10, "noesy", 1),
        experiment(11, "cpmg", 0, gain=2.0, scans=4, sweep=0.7, pulse=1.2),
        experiment(11, "cpmg", 0, folder="elsewhere", mhz=600.2),
    ]
    run = nmr.fit(
        sources, metabolites="Alanine", reference="ERETIC@8ppm=10mM", pulse_program="cpmg", progress=False
    )
    assert run.concentrations.mean_mM[0] == pytest.approx(2, rel=0.02)
    assert run.concentrations.flags_mM[1] == "reference not detected"
    assert list(run.samples.eretic_from) == ["plasma/10", ""]


def test_a_real_cpmg_agrees_with_its_noesy_but_for_what_its_echoes_lose(shared_data):
    folders = [shared_data.parent / "real/plasma" / name for name in ("spectra", "unscored")]
    run = nmr.fit(
        folders, metabolites="3-Hydroxybutyrate,Acetone,Valine", reference="ERETIC=10mM", progress=False
    )
    ratios = run.wide("mean_mM").loc["cpmg"] / run.wide("mean_mM").loc["noesy"]
    assert 0.85 < ratios.median() < 1.02
    delays = dict(open_spectra(folders[1])[0].acquisition.delays)
    assert delays == pytest.approx(
        {"relaxation delay": 4, "acquisition time": 3.067, "echo time": 0.0768}, rel=1e-3
    )
