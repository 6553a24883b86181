from dataclasses import replace

import numpy as np
import pytest
from nmr_mixtures import MHZ, URINE, sample, with_standard_broadened, with_standard_moved, without_standard

from torch_mccavi import nmr
from torch_mccavi.nmr.data import Metabolite
from torch_mccavi.nmr.io import open_spectra
from torch_mccavi.nmr.job.planning.preparation import prepare_task
from torch_mccavi.nmr.library import for_spectrum, select_metabolites
from torch_mccavi.nmr.processing.survey import survey

LISTED = select_metabolites("TSP,Creatinine,Citrate,Hippurate")
AMINO_ACIDS = (
    "TSP,Alanine,Glycine,Glutamate,Aspartate,Serine,Valine,Lactate,Acetate,Histidine,Citrate,Ethanol"
)


def prepared(spectrum, metabolites=LISTED, align_on="auto", reference=None):
    return prepare_task(
        spectrum, metabolites, regions=None, align_on=align_on, reference=reference, seed=0, origin="s"
    )


@pytest.mark.parametrize("moved", [0, 0.012, 0.025, -0.07])
def test_the_axis_follows_the_compounds_and_the_standard_is_found_where_it_lies(moved):
    task, axis = prepared(with_standard_moved(sample(), moved))
    assert (axis.standard, task.flags) == ("TSP", ())
    assert abs(axis.ppm) < min(3 * axis.sd, 0.0015)
    assert axis.correction_ppm == pytest.approx(moved, abs=0.0015)
    np.testing.assert_allclose(task.spectrum.ppm, sample().ppm + axis.ppm, atol=1e-9)
    assert task.metabolites[0].multiplets[0].position == pytest.approx(moved + axis.ppm, abs=3e-4)


@pytest.mark.parametrize("error", [0.06, -0.22])
def test_the_compounds_place_an_axis_that_has_no_standard(error):
    axis = prepared(without_standard(sample(), error), LISTED[1:])[1]
    assert axis.standard == "compounds"
    assert axis.ppm == pytest.approx(-error, abs=0.0015)


def test_a_users_own_table_places_the_axis_on_its_own_scale():
    own = [
        Metabolite(each.name, tuple(replace(m, position=m.position + 0.04) for m in each.multiplets))
        for each in for_spectrum(select_metabolites(URINE)[1:], mhz=MHZ, standard="TSP", ph=7.0)
    ]
    axis = prepared(without_standard(sample(), 0), tuple(own))[1]
    assert (axis.ppm, axis.ph) == (pytest.approx(0.04, abs=0.003), None)


def test_a_broad_standard_is_given_its_width_and_flagged_only_as_the_reference():
    broad = with_standard_broadened(sample(kind="clean"), 7)
    task = prepared(broad, reference="TSP")[0]
    assert task.flags == ("broad standard",)
    assert task.metabolites[0].multiplets[0].extra_width_hz == pytest.approx(7, abs=1.2)
    assert task.regions[0] == pytest.approx((-0.12, 0.12), abs=0.02)
    assert prepared(broad, reference="Creatinine")[0].flags == ()
    assert prepared(sample(), reference="TSP")[0].flags == ()


def test_one_singlet_neither_overrules_the_standard_nor_stands_in_for_it():
    listed = select_metabolites("TSP,Succinate")
    tube = with_standard_moved(sample("TSP,Succinate", 7.4, "clean"), 0.03)
    assert prepared(tube, listed)[1].ppm == pytest.approx(-0.03, abs=0.003)
    axis = prepared(without_standard(tube, 0.01), listed[1:])[1]
    assert (axis.standard, axis.ppm, axis.sd) == (None, 0, None)


def test_a_pure_compound_with_several_multiplets_overrules_the_standard():
    tube = with_standard_moved(sample("TSP,Valine", 7.4, "clean"), 0.03)
    assert prepared(tube, select_metabolites("TSP,Valine"))[1].ppm == pytest.approx(0, abs=0.003)


def test_align_none_leaves_the_axis_and_says_when_it_is_far_off():
    for error, expected in ((0.0, ()), (0.08, ("axis off",))):
        spectrum = replace(sample(), ppm=sample().ppm + error)
        task, axis = prepared(spectrum, align_on="none")
        assert (axis.standard, axis.ppm, axis.sd, task.flags) == (None, 0, None, expected)
        assert (task.spectrum.ppm == spectrum.ppm).all()


@pytest.mark.parametrize("ph", [2.2, 3.4, 4.6, 5.8, 6.7, 7.6, 9.0])
def test_the_ph_is_found_with_the_offset_and_every_multiplet_is_within_reach(ph):
    listed = select_metabolites(AMINO_ACIDS)
    task, axis = prepared(without_standard(sample(AMINO_ACIDS, ph), 0.05), listed[1:])
    assert axis.ppm == pytest.approx(-0.05, abs=0.003)
    assert abs(axis.ph - ph) < min(3 * axis.ph_sd, 0.15)
    true = for_spectrum(listed[1:], mhz=MHZ, standard="TSP", ph=ph)
    for ours, theirs in zip(task.metabolites, true, strict=True):
        for placed, real in zip(ours.multiplets, theirs.multiplets, strict=True):
            assert abs(placed.position - real.position) < 0.6 * placed.max_shift


def test_there_is_no_ph_where_nothing_titrates():
    axis = prepared(sample("TSP,Glucose,Ethanol", 7.0, "clean"), select_metabolites("Glucose,Ethanol"))[1]
    assert (axis.ph, axis.ph_sd) == (None, None)


def test_histidine_is_centred_on_a_peak_in_real_urines(shared_data):
    # Its ring's H2, model-labelled from close-ups. ADG10003u_098 has too little to see.
    peaks = [7.765, 7.983, None, 7.827, 7.942, 7.881, 7.802, 7.849, 7.931, 7.905, 7.806, 7.980]
    for source, peak in zip(open_spectra(shared_data / "urine"), peaks, strict=True):
        found = survey(source.load(), select_metabolites("Histidine"))
        assert not found.problems
        if peak:
            assert found.metabolites[0].multiplets[-1].position == pytest.approx(peak, abs=0.008)


def test_a_cultures_drift_against_its_standard_is_taken_out(shared_data):
    for source in open_spectra(shared_data.parent / "real/culture/spectra"):
        found = survey(source.load(), select_metabolites("DSS,Formate"))
        near = abs(found.spectrum.ppm - 8.44) < 0.05
        formate = found.spectrum.ppm[near][found.spectrum.intensity[near].argmax()]
        assert formate == pytest.approx(found.metabolites[1].multiplets[0].position, abs=0.003)


def test_deuterated_dss_that_passes_for_tsp_is_allowed_for_without_a_flag():
    tube = with_standard_moved(sample("TSP,Lactate", 7.4, "clean"), 0.015)
    task, axis = prepared(tube, select_metabolites("Lactate"))
    assert (axis.ppm, task.flags) == (pytest.approx(0, abs=0.003), ())


def test_deuterated_dss_is_measured_by_its_singlet_alone():
    tube = with_standard_moved(sample("TSP,Lactate,Alanine,Valine", 7.4, "clean"), 0.015)
    near = abs(tube.ppm - 0.015) < 0.2
    (singlet, *_) = nmr.fit(tube, metabolites="DSS,Lactate,Alanine,Valine").concentrations.itertuples()
    assert (singlet.detected, singlet.flags) == (True, "")
    assert singlet.mean == pytest.approx(np.trapezoid(tube.intensity[near], tube.ppm[near]) / 9, rel=0.03)


def test_ordinary_dss_keeps_its_chain():
    tube = sample("DSS,Lactate", 7.4, "clean")
    assert len(survey(tube, select_metabolites("DSS,Lactate")).metabolites[0].multiplets) == 4
