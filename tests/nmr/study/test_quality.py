"""Normalisation and quality control, on amounts with known dilutions and faults."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import variation

from torch_mccavi.nmr import Concentration
from torch_mccavi.nmr.study import metaboanalyst, quality
from torch_mccavi.nmr.study.quotients import quotient, typical_profile
from torch_mccavi.nmr.study.units import StudySettings, normalised


def study(spectra=30, compounds=40, scatter=0.2):
    rng = np.random.default_rng(0)
    dilution, profile = rng.normal(0, 0.7, spectra), rng.normal(0, 2, compounds)
    return dilution, profile, dilution[:, None] + profile + rng.normal(0, scatter, (spectra, compounds))


def test_quotients_find_the_dilution_despite_a_huge_change_and_gaps():
    dilution, _, logs = study(scatter=0.01)
    logs[:10, 0] += 6
    logs[logs < np.quantile(logs, 0.2)] = np.nan
    profile = typical_profile(logs)
    errors = np.log([quotient(row, profile).value for row in logs]) - dilution
    assert np.ptp(errors) < 0.02
    assert quotient(np.where(np.arange(40) < 4, logs[0], np.nan), profile) is None


def test_normalised_intervals_hold_the_undiluted_amount():
    dilution, profile, logs = study(spectra=600)
    held = 0
    for own, row in zip(np.exp(dilution), logs, strict=True):
        area = Concentration("A", own, 1e-6 * own, own * (1 - 2e-6), own * (1 + 2e-6), True)
        (amount,) = normalised([area], quotient(row, profile), StudySettings(normalise="pqn"))
        held += amount.lower < 1 < amount.upper
    assert held / 600 == pytest.approx(0.95, abs=0.035)


def test_the_cv_is_over_the_detected_replicates():
    values = np.array([[1.0, 5], [2, np.nan], [4, np.nan], [9, 9], [7, 7]])
    first, second = quality.repeatability(values, ["QC", "QC", "QC", "alone", ""], ["A", "B"])
    assert first.cv == pytest.approx(variation([1, 2, 4], ddof=1))
    assert (second.spectra, second.detected, np.isnan(second.cv)) == (3, 1, True)


def test_outliers_are_the_faulty_spectra_and_not_a_different_group_or_a_dilute_sample():
    rng, (_, _, logs) = np.random.default_rng(1), study()
    logs[:8] += rng.normal(0, 1, 40)
    logs[20] += rng.normal(0, 1, 40)
    logs[21] -= 3
    width = rng.normal(1.2, 0.03, 30)
    width[[3, 4]] = 2.0, 0.6
    found = quality.outliers(
        width=width,
        signal_to_noise=np.exp(rng.normal(8, 0.3, 30)),
        explained=rng.normal(0.7, 0.02, 30),
        ph=np.full(30, np.nan),
        distance=quality.profile_distances(logs, ["treated"] * 8 + ["control"] * 22),
        is_qc=np.zeros(30, bool),
    )
    assert {row: own for row, own in enumerate(found) if own} == {
        3: ("broad lines",),
        20: ("unusual profile",),
    }


@given(st.lists(st.text("aé_1 =β\n中", max_size=4), max_size=8))
def test_names_for_metaboanalyst_are_plain_and_distinct(names):
    plain = metaboanalyst.plain_names(names, "sample")
    assert len(set(plain)) == len(names) and all(re.fullmatch(r"\w+", name, re.ASCII) for name in plain)


def test_compounds_stay_recognisable_and_small_groups_are_left_out():
    names = ["β-Alanine", "N,N-Dimethylglycine"]
    assert metaboanalyst.plain_names(names, "", punctuation=True) == ["beta-Alanine", names[1]]
    assert metaboanalyst.left_out([*"AAABBBC", "QC", "blank"]) == {"C"}
    assert not metaboanalyst.left_out([*"AAAB"]) and "does not have two" in metaboanalyst.group_note(
        [*"AAAB"]
    )
