"""Templates that do not quite match their peaks, and compounds that are not where they were listed."""

from dataclasses import replace

import numpy as np
import pytest
from nmr_cases import MHZ, PAIR, SINGLET, column, lorentzians, simulated_tasks, task_of

from torch_mccavi.nmr.data import FitTask, Metabolite, Multiplet, Spectrum
from torch_mccavi.nmr.fitting import fit_tasks
from torch_mccavi.nmr.library import for_spectrum, select_metabolites
from torch_mccavi.nmr.results import AMBIGUOUS, BEYOND_LIMIT, CUT_BY_REGIONS, NOT_QUANTITATIVE
from torch_mccavi.nmr.settings import ModelSettings


def fit(*tasks):
    return fit_tasks(tasks, ModelSettings())


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_less_noise_never_makes_a_wrong_template_much_worse(seed):
    listed, rng = Multiplet.first_order(2.0, 2, ((2, 7.0), (1, 3.0)), 0.01), np.random.default_rng(seed)
    areas = np.array(listed.areas) * rng.lognormal(0, 0.15, len(listed.areas))
    offsets = np.array(listed.offsets_hz) + rng.normal(0, 0.3, len(areas))
    real = replace(listed, offsets_hz=tuple(offsets), areas=tuple(2 * areas / areas.sum()))
    tasks = [
        replace(
            task_of([1.0], [Metabolite("real", (real,))], noise=noise),
            metabolites=(Metabolite("listed", (listed,)),),
        )
        for noise in (3.0, 0.3, 0.03, 0.003)
    ]
    errors = np.abs(column(fit(*tasks))[:, 0] - 1)
    assert errors.max() < 0.08
    assert (errors[1:] < np.minimum.accumulate(errors)[:-1] + 0.05).all()


def test_wrong_patterns_at_very_high_signal_to_noise_stay_inside_their_intervals():
    tasks, truth = simulated_tasks(4, kind="clean", seed=3, pattern_error=0.1, signal_to_noise=1e5)
    fits = fit(*tasks)
    assert abs(np.median(column(fits) / truth - 1)) < 0.03
    assert np.mean((column(fits, "lower") <= truth) & (truth <= column(fits, "upper"))) >= 0.9


@pytest.mark.parametrize("variant", [0, 3])
def test_a_strongly_coupled_pattern_adapts_to_another_shift_difference(variant):
    (glutamine,) = for_spectrum(select_metabolites(["Glutamine"]), mhz=MHZ, standard="TSP")
    gamma = next(each for each in glutamine.multiplets if 2.4 < each.position < 2.5)
    ppm = np.arange(2.3, 2.6, 0.0006)
    intensity = lorentzians(ppm, gamma.variants[variant], 1.0, 1.1) + np.random.default_rng(0).normal(
        0, 0.1, len(ppm)
    )
    (result,) = fit(FitTask(Spectrum("test", ppm, intensity, MHZ), (glutamine,), ((2.32, 2.58),)))
    assert result.concentrations[0].mean == pytest.approx(1.0, rel=0.02)
    assert np.abs(result.data - result.metabolite_fit).max() < 0.03 * result.data.max()


def test_a_compound_beyond_its_limits_is_not_called_absent():
    (entry,) = fit(task_of([0.8], [PAIR], shift=0.04))[0].concentrations
    assert not entry.detected and BEYOND_LIMIT in entry.flags
    assert entry.upper > 0.8


def test_two_compounds_that_could_both_be_one_peak_are_both_flagged():
    twin = Metabolite("twin", (replace(SINGLET.multiplets[0], position=2.002),))
    entries = fit(replace(task_of([0.5], [SINGLET], shift=0.001), metabolites=(SINGLET, twin)))[
        0
    ].concentrations
    assert all(AMBIGUOUS in each.flags and each.upper > 0.5 / 2 for each in entries)


def test_an_untrusted_multiplet_explains_its_peak_but_does_not_set_the_amount():
    methyl, other = PAIR.multiplets
    real = Metabolite("real", (replace(methyl, areas=(0.6, 0.6)), other))
    listed = Metabolite("listed", (replace(methyl, quantifies=False), other))
    (result,) = fit(replace(task_of([1.0], [real]), metabolites=(listed,)))
    assert result.concentrations[0].mean == pytest.approx(1.0, rel=0.03)
    assert result.concentrations[0].flags == ()
    assert result.multiplets[0].area_ratio == pytest.approx(0.4, abs=0.02)


def test_amounts_that_cannot_be_trusted_say_so():
    exchanging = Metabolite("exchanging", (replace(SINGLET.multiplets[0], quantifies=False),))
    untrusted, cut = fit(
        task_of([0.5], [exchanging]), replace(task_of([0.8], [PAIR]), regions=((1.82, 1.9),))
    )
    assert untrusted.concentrations[0].flags == (NOT_QUANTITATIVE,)
    assert CUT_BY_REGIONS in cut.concentrations[0].flags


def test_a_tall_singlet_is_not_held_up_by_the_small_compounds_beneath_it():
    small = [
        Metabolite(
            f"small {k}",
            tuple(
                Multiplet.first_order(at + 0.004 * k, 1, ((2, 6.0 + k),), 0.01) for at in (1.87, 1.995, 2.11)
            ),
        )
        for k in range(4)
    ]
    (result,) = fit(task_of([5.0, 0.2, 0.15, 0.25, 0.1], [SINGLET, *small]))
    assert result.concentrations[0].mean == pytest.approx(5.0, rel=0.03)


@pytest.mark.parametrize("noise", [1.0, 0.01])
def test_an_untrusted_multiplet_may_be_missing_altogether(noise):
    exchanged = replace(Multiplet.first_order(2.1, 2, (), 0.01), quantifies=False)
    seen = Metabolite("seen", PAIR.multiplets[:1])
    task = replace(
        task_of([0.8], [seen], noise=noise),
        metabolites=(Metabolite("listed", (*seen.multiplets, exchanged)),),
    )
    (entry,) = fit(task)[0].concentrations
    assert entry.detected and entry.mean == pytest.approx(0.8, rel=0.02)


def test_one_suppressed_multiplet_does_not_silently_rule_a_compound_out():
    seen = Metabolite("seen", PAIR.multiplets[1:])
    (entry,) = fit(replace(task_of([0.8], [seen], noise=0.1), metabolites=(PAIR,)))[0].concentrations
    assert BEYOND_LIMIT in entry.flags
    assert entry.upper == pytest.approx(0.8, rel=0.25)  # It rests on the coarse scan alone.
