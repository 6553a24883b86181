from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_mccavi.nmr.error_rate import error_rate, q_values


def spectrum(listed, decoys):
    rows = [SimpleNamespace(probability=each) for each in listed]
    return SimpleNamespace(concentrations=rows, decoy_probabilities=tuple(decoys))


def test_the_estimate_is_the_true_share_of_false_names():
    rng = np.random.default_rng(0)
    present, absent = rng.beta(8, 1, (300, 50)), rng.beta(0.5, 2, (300, 30))
    fits = [spectrum([*a, *b], rng.beta(0.5, 2, 160)) for a, b in zip(present, absent, strict=True)]
    false, true = (absent > 0.5).sum(), (present > 0.5).sum()
    rate = error_rate(fits)
    assert rate.false_discovery_rate == pytest.approx(false / (false + true), rel=0.1)
    assert (rate.decoys, rate.detected) == (300 * 160, false + true)
    assert f"{rate.false_discovery_rate:.1%}" in rate.sentence()


@pytest.mark.parametrize(("listed", "decoys"), [([0.9] * 30, [0.1] * 5), ([0.1] * 30, [0.1] * 50), ([], [])])
def test_too_few_compounds_or_peaks_are_owned_up_to(listed, decoys):
    assert "cannot be estimated" in error_rate([spectrum(listed, decoys)]).sentence()
    assert np.isnan(q_values(listed, decoys)).all()


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 1), max_size=20), st.lists(st.floats(0, 1), min_size=20, max_size=40))
def test_a_more_probable_row_never_has_a_larger_q_value(others, decoys):
    listed = np.array([*others, *[0.9] * 5])
    *q, outside = q_values([*listed, np.nan], decoys)
    assert np.isnan(outside)
    assert (np.diff(np.array(q)[np.argsort(listed)]) <= 0).all()
    assert 0 < min(q) <= max(q) <= 1
