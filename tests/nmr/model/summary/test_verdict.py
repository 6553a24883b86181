from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi.nmr.model.summary.presence import Presence, Rival
from torch_mccavi.nmr.model.summary.verdict import Evidence, judge
from torch_mccavi.nmr.results import ABSENCE, AMBIGUOUS, BEYOND_LIMIT, UNKNOWN_PEAK

ISOLATED = Evidence(
    mean=100.0,
    sd=2.0,
    unknown_share=0.0,
    limits=None,
    presence=Presence(),
    template_error=0.0,
    misfit=0.0,
    area_ratio=1.0,
    quantitative=True,
    at_limit=False,
    measured=1.0,
    converged=True,
    remaining_step=0.0,
)


def test_noise_alone_gives_the_normal_interval():
    verdict = judge("A", ISOLATED, unit=3.0)
    assert (verdict.mean, verdict.sd, verdict.flags) == (300.0, 6.0, ())
    assert (verdict.lower, verdict.upper) == pytest.approx((300 - 1.96 * 6, 300 + 1.96 * 6), abs=0.05)


def judged(presence, **changes):
    return judge("A", replace(ISOLATED, presence=presence, **changes), unit=2.0)


def test_a_likely_rival_is_named_and_lies_inside_the_interval():
    verdict = judged(Presence(0.6, 1.2, 100.0, (Rival("B", 1.21, 30.0, 0.3),)))
    assert verdict.probability == pytest.approx(0.6)
    assert (verdict.detected, verdict.flags) == (True, (AMBIGUOUS,))
    assert (verdict.rival, verdict.rival_ppm, verdict.rival_amount) == ("B", 1.21, 60.0)
    assert verdict.lower < 60 and verdict.upper > 200


def test_a_rival_on_the_same_peaks_disputes_the_amount_but_not_the_name():
    verdict = judged(Presence(0.2, 1.2, 100.0, (Rival(UNKNOWN_PEAK, 1.3, 200.0, 0.7, True, True),)))
    assert verdict.probability == pytest.approx(0.9)
    assert BEYOND_LIMIT in verdict.flags and verdict.upper > 400


def test_other_peaks_of_the_same_amount_are_no_rival():
    verdict = judged(Presence(0.5, 1.2, 100.0, (Rival(UNKNOWN_PEAK, 1.21, 103.0, 0.48),)))
    assert verdict.probability == pytest.approx(0.98)
    assert (verdict.flags, verdict.rival) == ((), "")


def test_absence_is_the_rival_of_a_doubtful_detection_and_an_unknown_peak_that_of_a_near_miss():
    likely, unlikely = judged(Presence(0.7, 1.2)), judged(Presence(0.4, 1.2))
    assert (likely.detected, likely.rival, likely.rival_amount) == (True, ABSENCE, 0.0)
    assert (unlikely.detected, unlikely.rival, unlikely.rival_amount) == (False, UNKNOWN_PEAK, 200.0)


def test_an_upper_bound_covers_peaks_that_the_compound_could_be():
    beyond = judged(Presence(0.0, rivals=(Rival(UNKNOWN_PEAK, 1.23, 500.0, 0.6, True),)), mean=0.1)
    assert (beyond.detected, beyond.flags, beyond.rival_ppm) == (False, (BEYOND_LIMIT,), 1.23)
    held = judged(Presence(0.0, rivals=(Rival("B", 1.21, 500.0, 0.02),)), mean=0.1)
    assert (held.detected, held.flags) == (False, ())
    assert min(beyond.upper, held.upper) > 1000


@given(
    mean=st.floats(0, 1e3),
    sd=st.floats(1e-3, 1e3),
    share=st.floats(0, 1),
    fitted=st.floats(0, 0.7),
    rivals=st.lists(
        st.builds(Rival, st.just("B"), st.just(1.0), st.floats(0, 1e4), st.floats(0, 0.1), st.booleans()),
        max_size=3,
    ),
)
def test_the_interval_holds_the_estimate_and_detection_follows_the_probability(
    mean, sd, share, fitted, rivals
):
    verdict = judged(Presence(fitted, rivals=tuple(rivals)), mean=mean, sd=sd, unknown_share=share)
    assert bool(verdict.rival) == bool({AMBIGUOUS, BEYOND_LIMIT} & set(verdict.flags))
    assert 0 <= verdict.lower <= verdict.mean <= verdict.upper < np.inf
    assert verdict.detected == (verdict.probability > 0.5)


@pytest.mark.parametrize(("sds", "probability"), [(2.0, 0.1587), (4.0, 0.8413)])
def test_an_amount_below_three_sds_is_not_detected(sds, probability):
    verdict = judge("A", replace(ISOLATED, mean=sds * ISOLATED.sd), unit=1.0)
    assert verdict.probability == pytest.approx(probability, abs=1e-3)
    assert verdict.detected == (sds > 3) and verdict.upper > verdict.mean
