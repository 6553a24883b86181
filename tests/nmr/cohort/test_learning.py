"""A simulated study whose peaks move together, with two groups and one exceptional sample."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nmr_cases import MHZ, column, lorentzians

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.cohort import CohortPrior, learn, learning_subset, observe, with_prior
from torch_mccavi.nmr.cohort.positions import fit_positions
from torch_mccavi.nmr.data import FitTask, Metabolite, Multiplet, Spectrum
from torch_mccavi.nmr.fitting import fit_tasks
from torch_mccavi.nmr.settings import ModelSettings

SPECTRA, EXCEPTION, DECOYED = 16, 5, (2, 9, 13)
# Name, listed ppm, neighbours, and the true offset and the movement with the sample's pH, in Hz.
ROWS = [
    ("doubled", 1.30, 1, 1.0, 2.0),
    ("singlet", 1.45, 0, -3.0, -1.5),
    ("rare", 1.60, 2, 0.5, 1.0),
    ("a", 1.75, 2, 2.0, -2.0),
    ("b", 1.90, 1, -1.0, 1.5),
    ("c", 2.05, 3, 0.0, 2.5),
]
METABOLITES = tuple(
    Metabolite(name, (Multiplet.first_order(ppm, 3, ((count, 7.0),), 0.02),))
    for name, ppm, count, _, _ in ROWS
)
UNKNOWN_PPM = 1.90 - 8.5 / MHZ


@pytest.fixture(scope="module")
def study():
    rng, ppm = np.random.default_rng(0), np.arange(1.2, 2.15, 0.0008)
    amounts = rng.lognormal(-1.5, 0.1, (SPECTRA, len(ROWS)))
    amounts[SPECTRA // 2 :, 0] *= 2
    amounts[np.arange(SPECTRA) != EXCEPTION, 2] = 0
    tasks, singlet = [], METABOLITES[1].multiplets[0]
    for row, ph in enumerate(rng.normal(size=SPECTRA)):
        intensity = rng.normal(size=len(ppm))
        for amount, metabolite, (*_, offset, loading) in zip(amounts[row], METABOLITES, ROWS, strict=True):
            shift = (offset + loading * ph + rng.normal(0, 0.1)) / MHZ
            intensity += lorentzians(ppm, metabolite.multiplets[0], amount, shift=shift)
        intensity += lorentzians(ppm, replace(singlet, position=UNKNOWN_PPM), 0.04, shift=1.5 * ph / MHZ)
        intensity += lorentzians(ppm, singlet, 0.6 * (row in DECOYED), shift=3 / MHZ)
        tasks.append(FitTask(Spectrum(f"S{row}", ppm, intensity, MHZ), METABOLITES, ((1.22, 2.13),), row))
    prior = learn(
        lambda known: observe([with_prior(t, known) if known else t for t in tasks], ModelSettings())
    )
    return tasks, amounts, prior, fit_tasks([with_prior(task, prior) for task in tasks], ModelSettings())


def test_a_twofold_difference_survives(study):
    _, amounts, _, fits = study
    np.testing.assert_allclose(column(fits)[:, 0], amounts[:, 0], rtol=0.04)


def test_a_compound_present_in_one_sample_survives(study):
    _, amounts, _, fits = study
    assert column(fits, "detected")[:, 2].tolist() == [row == EXCEPTION for row in range(SPECTRA)]
    assert column(fits)[EXCEPTION, 2] == pytest.approx(amounts[EXCEPTION, 2], rel=0.04)


def test_the_cohort_tells_a_singlet_from_a_taller_peak_nearer_its_listed_place(study):
    tasks, amounts, _, fits = study
    alone = fit_tasks([tasks[row] for row in DECOYED], ModelSettings())
    assert (column(alone)[:, 1] > 2 * amounts[DECOYED, 1]).all()
    # On the right peak, with the taller one's flank over it.
    np.testing.assert_allclose(column(fits)[DECOYED, 1], amounts[DECOYED, 1], rtol=0.2)
    np.testing.assert_allclose(np.delete(column(fits)[:, 1] / amounts[:, 1], DECOYED), 1, rtol=0.08)


def test_a_recurring_unknown_peak_is_learned_but_not_reported(study):
    _, _, prior, fits = study
    assert [each.position for each in prior.unknown_peaks] == [pytest.approx(UNKNOWN_PPM, abs=1 / MHZ)]
    assert {each.metabolite for each in fits[0].multiplets} == {row[0] for row in ROWS}


def test_a_sample_may_put_a_multiplet_where_the_cohort_never_did(study):
    tasks, amounts, prior, _ = study
    spectrum = tasks[0].spectrum
    moved = np.interp(spectrum.ppm - 6 / MHZ, spectrum.ppm, spectrum.intensity)
    intensity = np.where(np.abs(spectrum.ppm - 1.75) < 0.07, moved, spectrum.intensity)
    task = replace(tasks[0], spectrum=replace(spectrum, intensity=intensity))
    entry = fit_tasks([with_prior(task, prior)], ModelSettings())[0].concentrations[3]
    assert entry.detected and entry.mean == pytest.approx(amounts[0, 3], rel=0.05)


def test_the_stored_prior_is_read_back_whole(study, tmp_path):
    (tmp_path / "prior.json").write_text(study[2].to_json(), "utf-16")
    assert CohortPrior.load(tmp_path / "prior.json") == study[2]


def test_a_prior_of_format_1_still_places_the_multiplets(study, tmp_path):
    tasks, amounts, prior, _ = study
    table = json.loads(prior.to_json()) | {"format_version": 1}
    del table["decoys"]
    (tmp_path / "prior.json").write_text(json.dumps(table))
    old = CohortPrior.load(tmp_path / "prior.json")
    assert json.loads(old.to_json()) == table
    (fit,) = fit_tasks([with_prior(tasks[DECOYED[0]], old)], ModelSettings())
    assert fit.concentrations[1].mean == pytest.approx(amounts[DECOYED[0], 1], rel=0.2)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda table: table.update(format_version=3), "format version 3"),
        (lambda table: table.pop("mhz"), "damaged"),
        (lambda table: table["multiplets"][0]["learned"].update(sd_hz=0), "sd_hz positive"),
        (lambda table: table["multiplets"][0]["learned"].update(loadings_hz=[]), "same number of loadings"),
        (lambda table: table.pop("unknown_peaks"), "not a cohort prior"),
    ],
)
def test_a_damaged_prior_is_refused(study, tmp_path, damage, message):
    table = json.loads(study[2].to_json())
    damage(table)
    (tmp_path / "prior.json").write_text(json.dumps(table))
    with pytest.raises(InputError, match=rf"prior\.json.*{message}"):
        CohortPrior.load(tmp_path / "prior.json")


def test_another_field_is_refused(study):
    with pytest.raises(InputError, match="for 700 MHz"):
        with_prior(study[0][0], replace(study[2], mhz=700.0))


def test_the_factor_model_recovers_positions_despite_wrong_assignments():
    rng = np.random.default_rng(0)
    true = rng.normal(0, 3, 40) + rng.normal(size=(30, 2)) @ rng.normal(0, 1.5, (2, 40))
    wrong = rng.random(true.shape) < 0.15
    seen = np.where(wrong, rng.uniform(-12, 12, true.shape), true + rng.normal(0, 0.2, true.shape))
    model = fit_positions(seen, np.ones_like(seen), np.full(40, 12.0), factors=3)
    predicted = model.coefficients[:, 0] + model.scores @ model.coefficients[:, 1:].T
    assert model.learned.all()
    assert np.median(np.abs(predicted - true)[wrong]) < 0.15
    assert np.median(model.sd) == pytest.approx(0.22, abs=0.05)


@given(st.integers(1, 100_000))
def test_the_subset_is_bounded_and_spans_the_study(count):
    subset = learning_subset(count)
    assert len(set(subset)) == len(subset) == min(count, 32)
    assert (subset[0], subset[-1]) == (0, count - 1)
