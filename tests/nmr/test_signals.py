import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from scipy.interpolate import CubicSpline

from torch_mccavi.nmr import signals

# Whole numbers give flat tops and ties.
curves = st.lists(st.integers(-4, 4), min_size=4, max_size=60).map(lambda each: np.array(each, float))


@settings(max_examples=150)
@given(curves, st.integers(-4, 3), st.integers(1, 9), st.floats(0.1, 4), st.sampled_from([None, 3, 8, 21]))
def test_peaks_and_their_widths_are_those_of_scipy(values, height, distance, prominence, wlen):
    options = {"height": height, "distance": distance}
    assert_array_equal(signals.find_peaks(values, **options)[0], signal.find_peaks(values, **options)[0])
    values = values + (wlen is not None) * np.random.default_rng(0).normal(0, 0.01, len(values))
    options |= {"prominence": prominence, "wlen": wlen}
    (peaks, found), (expected, table) = (each.find_peaks(values, **options) for each in (signals, signal))
    assert_array_equal(peaks, expected)
    data = tuple(table[key] for key in ("prominences", "left_bases", "right_bases"))
    assert_array_equal(list(found.values()), data)
    assert_allclose(
        *(each.peak_widths(values, peaks, prominence_data=data) for each in (signals, signal)), atol=1e-12
    )


@given(curves)
def test_the_analytic_signal_is_that_of_scipy(values):
    assert_allclose(signals.hilbert(values), signal.hilbert(values), atol=1e-12)


@given(curves)
def test_the_spline_is_that_of_scipy(values):
    grid, points = np.linspace(-0.3, 0.2, len(values)), np.linspace(-0.3, 0.2, 101)
    assert_allclose(signals.even_spline(grid, values)(points), CubicSpline(grid, values)(points), atol=1e-10)
