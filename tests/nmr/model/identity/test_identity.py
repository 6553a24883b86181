"""Whose peaks they are: decoys, look-alikes, satellites, and entries that are slightly wrong."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from nmr_cases import MHZ, PAIR, SINGLET, column, lorentzians, task_of

from torch_mccavi.nmr.data import FitTask, Metabolite, Multiplet, Spectrum
from torch_mccavi.nmr.fitting import fit_tasks
from torch_mccavi.nmr.model.identity.candidates import FITTED, HELD
from torch_mccavi.nmr.model.identity.score import exclusive, with_absence
from torch_mccavi.nmr.model.setup.prepare import prepare
from torch_mccavi.nmr.model.setup.scanning import decoy_offsets
from torch_mccavi.nmr.results import AMBIGUOUS, BEYOND_LIMIT
from torch_mccavi.nmr.settings import ModelSettings


def fit(task):
    return fit_tasks([task], ModelSettings())[0]


def changed(metabolite, **changes):
    return replace(metabolite, multiplets=tuple(replace(each, **changes) for each in metabolite.multiplets))


@given(st.lists(st.floats(-6, 6), min_size=6, max_size=6))
def test_a_pair_cannot_share_a_peak(values):
    log_odds = torch.tensor(values, dtype=torch.float64).view(2, 3)
    odds, joint = np.c_[log_odds.exp().numpy(), [1, 1]], np.zeros((4, 4))
    for taker, holder in itertools.product(range(4), repeat=2):
        joint[taker, holder] = odds[0, taker] * odds[1, holder] * ((taker, holder) != (HELD, FITTED))
    shares = with_absence(exclusive(log_odds, torch.tensor([1, -1]))).exp()
    np.testing.assert_allclose(shares, [joint.sum(1), joint.sum(0)] / joint.sum())


def test_a_decoy_passes_where_its_pattern_lies_and_takes_nothing_from_the_fit():
    ppm, regions = np.arange(1.6, 2.4, 0.0008), ((1.62, 2.38),)
    intensity = np.random.default_rng(0).normal(size=len(ppm))
    plain = intensity + sum(lorentzians(ppm, each, 0.8) for each in PAIR.multiplets)
    task = FitTask(Spectrum("test", ppm, plain, MHZ), (PAIR,), regions)
    shift = decoy_offsets(prepare(task))[0, 0] / MHZ
    copied = plain + sum(lorentzians(ppm, each, 0.5, shift=shift) for each in PAIR.multiplets)
    without, beside = fit(task), fit(replace(task, spectrum=replace(task.spectrum, intensity=copied)))
    assert max(without.decoy_probabilities) < 0.05
    assert beside.decoy_probabilities[0] > 0.9 > 0.05 > beside.decoy_probabilities[1]
    assert beside.concentrations[0].mean == pytest.approx(0.8, rel=0.02)


def test_one_multiplet_cannot_carry_a_compound():
    (row,) = fit(
        replace(task_of([1.0], [Metabolite("other", PAIR.multiplets[:1])]), metabolites=(PAIR,))
    ).concentrations
    assert not row.detected


def test_a_line_that_is_sharper_than_listed_is_found():
    (row,) = fit(
        replace(task_of([0.5], [SINGLET]), metabolites=(changed(SINGLET, extra_width_hz=1.5),))
    ).concentrations
    assert row.detected and row.mean == pytest.approx(0.5, rel=0.05)


def test_a_line_just_past_its_limit_is_flagged_and_under_the_bound():
    (row,) = fit(task_of([0.5], [SINGLET], shift=0.016)).concentrations
    assert BEYOND_LIMIT in row.flags and row.upper > 0.5
    assert (row.rival_ppm, row.rival_amount) == (pytest.approx(2.016, abs=0.001), pytest.approx(0.5, rel=0.3))


@pytest.mark.parametrize("seed", range(4))
def test_look_alikes_name_each_other(seed):
    listed = changed(SINGLET, position=1.998), replace(changed(SINGLET, position=2.002), name="other")
    rows = fit(replace(task_of([0.5], [SINGLET], seed=seed), metabolites=listed)).concentrations
    assert [each.rival for each in rows] == ["other", "singlet"]
    assert all(AMBIGUOUS in each.flags and each.upper > 0.5 for each in rows)


def test_a_position_set_by_hand_settles_the_name():
    peaks = changed(SINGLET, position=2.006), changed(SINGLET, position=1.994), PAIR
    task, settled = task_of([0.5, 0.3, 2.0], peaks), changed(peaks[1], max_shift=0.002, set_by_hand=True)
    left, row = (
        fit(replace(task, metabolites=(each, PAIR))).concentrations[0] for each in (SINGLET, settled)
    )
    assert AMBIGUOUS in left.flags
    assert (row.detected, row.flags, row.mean) == (True, (), pytest.approx(0.3, rel=0.1))


def test_a_satellite_of_a_dominant_compound_is_not_another_compound():
    line, apart = SINGLET.multiplets[0], 127.5 / 2 / MHZ

    def satellites(ppm):
        return sum(lorentzians(ppm, line, 0.0055 * 200, shift=side * apart - 0.002) for side in (-1, 1))

    minor = replace(changed(SINGLET, position=2.0 + apart), name="minor")
    result = fit(replace(task_of([200.0], [SINGLET], extra=satellites), metabolites=(SINGLET, minor)))
    assert column([result], "detected").tolist() == [[True, False]]


def test_couplings_that_are_a_little_off_do_not_cast_doubt_on_the_name():
    def citrate(coupling):
        return Metabolite(
            "AB", tuple(Multiplet.first_order(ppm, 2, ((1, coupling),), 0.03) for ppm in (1.93, 2.06))
        )

    exact, off = (
        fit(replace(task_of([1.0], [citrate(each)]), metabolites=(citrate(15.1),))).concentrations[0]
        for each in (15.1, 16.0)
    )
    assert off.flags == () and 1 - off.probability < 3 * (1 - exact.probability)
