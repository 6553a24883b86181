from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi.nmr.model.summary.verdict import Evidence, Rivals, judge
from torch_mccavi.nmr.results import AMBIGUOUS

NONE = np.zeros(0)
ISOLATED = Evidence(
    mean=100.0,
    sd=2.0,
    unknown_share=0.0,
    limits=None,
    rivals=Rivals(NONE, NONE, NONE, own_score=40.0, largest_allowed=0.0),
    chance=0.001,
    misfit=0.0,
    area_ratio=1.0,
    at_limit=False,
    converged=True,
    remaining_step=0.0,
)


def scoring(score, **changes):
    return replace(ISOLATED, rivals=replace(ISOLATED.rivals, own_score=score), **changes)


def test_noise_alone_gives_the_normal_interval():
    verdict = judge("A", ISOLATED, unit=3.0)
    assert (verdict.mean, verdict.sd, verdict.flags) == (300.0, 6.0, ())
    assert (verdict.lower, verdict.upper) == pytest.approx((300 - 1.96 * 6, 300 + 1.96 * 6), abs=0.02)


def test_a_dominant_peak_is_detected_although_its_score_levels_off():
    assert judge("A", scoring(9.0, sd=3.0, misfit=0.3), unit=1.0).detected
    weak = judge("A", scoring(9.0, sd=20.0, misfit=0.3), unit=1.0)
    assert (weak.detected, weak.lower, weak.flags) == (False, 0.0, (AMBIGUOUS,))


@given(mean=st.floats(0, 1e3), sd=st.floats(1e-3, 1e3), share=st.floats(0, 1), score=st.floats(-10, 60))
def test_the_interval_holds_the_estimate_and_is_never_negative(mean, sd, share, score):
    verdict = judge("A", scoring(score, mean=mean, sd=sd, unknown_share=share), unit=1.0)
    assert 0 <= verdict.lower <= verdict.mean <= verdict.upper < np.inf
