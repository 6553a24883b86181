from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi.nmr.model.summary.presence import Odds, Rival
from torch_mccavi.nmr.model.summary.verdict import ABSENCE_ODDS, Evidence, judge
from torch_mccavi.nmr.results import AMBIGUOUS, BEYOND_LIMIT

ISOLATED = Evidence(
    mean=100.0,
    sd=2.0,
    unknown_share=0.0,
    limits=None,
    odds=Odds(40.0),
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


def test_the_probability_is_the_share_of_the_odds_that_has_the_compound_present():
    odds = Odds(np.log(6 * ABSENCE_ODDS), [Rival(30.0, np.log(3 * ABSENCE_ODDS + 1))])
    verdict = judge("A", replace(ISOLATED, odds=odds), unit=1.0)
    assert verdict.probability == pytest.approx(0.9)
    assert (verdict.detected, verdict.flags) == (True, (AMBIGUOUS,))
    assert verdict.lower < 30 and verdict.upper > 100


def test_an_upper_bound_covers_peaks_that_the_compound_could_be():
    verdict = judge("A", replace(ISOLATED, mean=0.1, odds=Odds(0.0, [Rival(500.0, 6.0, True)])), unit=1.0)
    assert (verdict.detected, verdict.flags) == (False, (BEYOND_LIMIT,))
    assert verdict.upper > 500


@given(
    mean=st.floats(0, 1e3),
    sd=st.floats(1e-3, 1e3),
    share=st.floats(0, 1),
    fitted=st.floats(-10, 60),
    rivals=st.lists(st.builds(Rival, st.floats(0, 1e4), st.floats(-10, 60), st.booleans()), max_size=3),
)
def test_the_interval_holds_the_estimate_and_detection_follows_the_probability(
    mean, sd, share, fitted, rivals
):
    evidence = replace(ISOLATED, mean=mean, sd=sd, unknown_share=share, odds=Odds(fitted, rivals))
    verdict = judge("A", evidence, unit=1.0)
    assert 0 <= verdict.lower <= verdict.mean <= verdict.upper < np.inf
    assert verdict.detected == (verdict.probability > 0.5)


@pytest.mark.parametrize(("sds", "probability"), [(2.0, 0.1587), (4.0, 0.8413)])
def test_an_amount_below_three_sds_is_not_detected(sds, probability):
    verdict = judge("A", replace(ISOLATED, mean=sds * ISOLATED.sd), unit=1.0)
    assert verdict.probability == pytest.approx(probability, abs=1e-3)
    assert verdict.detected == (sds > 3) and verdict.upper > verdict.mean
