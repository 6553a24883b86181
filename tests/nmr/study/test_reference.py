import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mccavi import InputError
from torch_mccavi.nmr import Concentration
from torch_mccavi.nmr.study.reference import Reference


def summarised(name, draws, **changes):
    lower, upper = np.quantile(draws, [0.025, 0.975])
    values = {"mean": draws.mean(), "sd": draws.std(), "lower": lower, "upper": upper, "detected": True}
    return Concentration(name, **values | changes)


@pytest.mark.parametrize(
    "text",
    [
        "TSP=0.5mM",
        " TSP = 0,5 mm ",
        "TSP=.5",
        "TSP=500uM",
        "TSP=500 µM",
        "TSP=5e-4M",
        "TSP=0.5 mmol/L",
        "TSP=5e5nM",
    ],
)
def test_spellings_of_half_a_millimolar(text):
    reference = Reference.parse(text)
    assert (reference.name, reference.millimolar) == ("TSP", pytest.approx(0.5))


@pytest.mark.parametrize(
    "text", ["TSP", "=1", "TSP=", "TSP=0", "TSP=-1", "TSP=1 mg", "TSP=1,000uM", "TSP=1e999"]
)
def test_unclear_references_are_refused(text):
    with pytest.raises(InputError, match="reference"):
        Reference.parse(text)


def test_conversion_agrees_with_dividing_draws():
    rng = np.random.default_rng(0)
    standard, other = rng.normal(200, 10, 200_000), rng.gamma(100, 6, 200_000)
    own, converted = Reference("TSP", 0.5).convert([summarised("TSP", standard), summarised("A", other)])
    expected = summarised("A", 0.5 * other / standard)
    for name in ("mean", "sd", "lower", "upper"):
        assert getattr(converted, name) == pytest.approx(getattr(expected, name), rel=0.01)
    assert (own.mean, own.sd, own.lower, own.upper) == (0.5, 0, 0.5, 0.5)


def test_an_upper_bound_stays_one_and_a_flagged_reference_is_told():
    standard = Concentration("TSP", 100, 5, 90, 110, True, ("poor fit",))
    converted = Reference("TSP", 2).convert([standard, Concentration("A", 0, 4, 0, 9, False)])[1]
    assert (converted.lower, converted.upper, converted.flags) == (0, 0.2, ("reference flagged",))


@pytest.mark.parametrize(
    "standard", [Concentration("TSP", 1, 1, 0, 3, False), Concentration("TSP", *[math.nan] * 4, False)]
)
def test_an_undetected_reference_gives_no_numbers(standard):
    for each in Reference("TSP", 1).convert([standard, Concentration("A", 5, 1, 3, 7, True)]):
        assert np.isnan([each.mean, each.sd, each.lower, each.upper]).all()
        assert each.flags == ("reference not detected",)


@given(*[st.lists(st.floats(1e-6, 1e9), min_size=3, max_size=3).map(sorted)] * 2)
def test_the_reference_never_narrows_an_interval(first, second):
    areas = [Concentration(name, v[1], 1, v[0], v[2], True) for name, v in (("TSP", first), ("A", second))]
    converted = Reference("TSP", 1).convert(areas)[1]
    assert 0 < converted.lower <= second[0] / first[1] * (1 + 1e-9)
    assert converted.upper >= second[2] / first[1] * (1 - 1e-9)
