import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nmr_mixtures import FAULTS, MHZ, sample, turned

from torch_mccavi.nmr.data import Metabolite, Multiplet, Spectrum
from torch_mccavi.nmr.io import open_spectra, read_batman_folder
from torch_mccavi.nmr.job.planning.preparation import AxisShift, prepare_task, review_fit
from torch_mccavi.nmr.library import select_metabolites
from torch_mccavi.nmr.processing.phase import phase_error
from torch_mccavi.nmr.processing.survey import survey
from torch_mccavi.nmr.processing.trace import make_trace
from torch_mccavi.nmr.results import Concentration, SpectrumFit
from torch_mccavi.nmr.simulation import simulate

THREE = select_metabolites("Creatinine,Citrate,Alanine")


def flags(spectrum, metabolites=THREE, align_on="auto"):
    return [each.flag for each in survey(spectrum, metabolites, align_on).problems]


def prepared(spectrum, metabolites=THREE):
    return prepare_task(
        spectrum, metabolites, regions=None, align_on="auto", reference=None, seed=0, origin="s"
    )


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_and_flags_the_task(fault):
    task, axis = prepared(FAULTS[fault](sample()))
    assert task.flags == (fault,)
    assert len(axis.problems) == 1


@pytest.mark.parametrize("fault", ["upside down", "mirrored axis", "stretched axis"])
def test_no_alignment_is_recorded_for_an_axis_that_cannot_be_aligned(fault):
    spoilt = FAULTS[fault](replace(sample(), ppm=sample().ppm + 0.02))
    task, axis = prepared(spoilt)
    assert (axis.standard, axis.ppm, axis.sd, axis.ph) == (None, 0, None, None)
    assert (task.spectrum.ppm == spoilt.ppm).all()


def test_the_words_give_the_true_frequency_and_stretch():
    assert "about 600 MHz, not 500" in prepared(FAULTS["wrong MHz"](sample()))[1].problems[0]
    words = prepared(replace(sample(), ppm=sample().ppm * 6 / 7, mhz=700))[1].problems[0]
    assert float(words.split()[4]) == pytest.approx(6 / 7, abs=0.002)


@pytest.mark.parametrize("degrees", [-70, -35, 35, 70])
def test_the_phase_error_is_measured(degrees):
    assert phase_error(make_trace(turned(sample(), degrees))) == pytest.approx(abs(degrees), abs=10)


def test_a_trace_leaves_out_water_gaps_and_long_runs_of_zeros_only():
    ppm = np.r_[np.arange(1, 2, 0.0003), np.arange(2.5, 6, 0.0003)]
    intensity = np.random.default_rng(0).normal(size=ppm.size)
    intensity[(abs(ppm - 3.1) < 0.1) | (abs(ppm - 4) < 0.001)] = 0
    trace = make_trace(Spectrum("s", ppm, intensity, MHZ))
    edges = trace.ppm[np.flatnonzero(np.diff(trace.usable))]
    assert edges == pytest.approx([2, 2.5, 3, 3.2, 4.5, 5.1], abs=0.001)


def test_water_out_of_phase_a_raised_baseline_and_a_slight_phase_error_are_no_faults():
    sound = sample()
    u = (sound.ppm - 4.78) * MHZ / 3
    tall = sound.intensity.max()
    assert flags(replace(sound, intensity=sound.intensity + 30 * tall * (u - 1) / (1 + u**2))) == []
    assert flags(replace(sound, intensity=sound.intensity + 0.05 * tall)) == []
    assert flags(turned(sound, 8)) == []


@pytest.mark.parametrize("kind", ["clean", "crowded", "distorted"])
@pytest.mark.parametrize("options", [{}, {"noise_sd": 0}, {"pattern_error": 0.1, "signal_to_noise": 1e5}])
def test_simulations_raise_no_alarm(kind, options):
    simulation = simulate(3, kind=kind, absent=0.2, **options)
    assert [flags(each, simulation.metabolites, "none") for each in simulation.spectra] == [[]] * 3


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(2, 3000),
    st.floats(-3, 11),
    st.floats(1e-5, 0.01),
    st.sampled_from([0.0, 1e-200, 1.0, 1e200]),
    st.sampled_from([1.0, 60.0, 600.0, 1200.0]),
)
def test_noise_on_any_axis_is_neither_aligned_nor_flagged(points, start, spacing, size, mhz):
    noise = size * np.random.default_rng(0).normal(size=points)
    found = survey(Spectrum("s", start + spacing * np.arange(points), noise, mhz), THREE)
    assert (found.aligned_on, found.shift, found.problems, found.acidity) == (None, 0, (), None)


@pytest.mark.parametrize(
    ("known", "explained", "expected"), [(False, 0.05, 1), (False, 0.9, 0), (True, 0.05, 0)]
)
def test_explaining_little_is_a_fault_only_where_nothing_is_recognised(known, explained, expected):
    stranger = Metabolite("X", (Multiplet.first_order(2.9, 3, ((2, 9.0),)), Multiplet.first_order(6.1, 1)))
    unknown = simulate(kind="clean", metabolites=[stranger], regions=[(0.5, 9.0)]).spectra[0]
    task, axis = prepared(sample() if known else unknown)
    rows, empty = (Concentration("Citrate", 1, 0.1, 0.8, 1.2, True),), np.zeros(0)
    fit = SpectrumFit("s", rows, (), *[empty] * 4, 1.0, {}, empty, empty, 0, True, 0.0, explained)
    fit, axis, whole = review_fit(task, axis, fit)
    assert fit.concentrations[0].flags == whole == ("little explained",) * expected
    assert len(axis.problems) == expected


def test_the_record_survives_json_and_that_of_the_first_release_opens():
    axis = prepared(FAULTS["wrong MHz"](sample()))[1]
    assert AxisShift(**json.loads(json.dumps(asdict(axis)))) == axis
    assert AxisShift(standard="TSP", ppm=0.01).problems == ()


@pytest.mark.parametrize("folder", ["urine", "serum"])
def test_faults_are_named_in_real_spectra(shared_data, folder):
    sound = open_spectra(shared_data / folder)[1].load()
    assert {fault: flags(spoil(sound)) for fault, spoil in FAULTS.items()} == {
        each: [each] for each in FAULTS
    }


@pytest.mark.parametrize("folder", ["mixture", "serum", "spiked-urine"])
def test_real_tables_raise_no_alarm(shared_data, folder):
    project = read_batman_folder(shared_data / folder)
    assert not any(flags(each.load(), project.metabolites, "none") for each in project.sources)
