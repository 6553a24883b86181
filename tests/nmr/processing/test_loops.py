import numpy as np
import pytest
from scipy import ndimage, signal, stats

from torch_mccavi.nmr.processing import loops
from torch_mccavi.nmr.processing.trace import noise_sd

VALUES = np.random.default_rng(0).normal(size=200)


@pytest.mark.parametrize("taps", [1, 4, 7])
@pytest.mark.parametrize("first", [-60, -3, 20, 190, 230])
def test_windows_beyond_the_ends_see_zeros(taps, first):
    expected = np.correlate(np.pad(VALUES, 100), VALUES[:taps], "valid")[first + 100 : first + 140]
    assert loops.correlate(VALUES, VALUES[:taps], first, 40) == pytest.approx(expected)


def test_smoothing_continues_the_ends():
    weights = signal.windows.gaussian(9, 2)
    assert loops.smooth(VALUES, weights) == pytest.approx(ndimage.convolve1d(VALUES, weights, mode="nearest"))


def test_the_noise_is_the_lower_quartile_of_the_spreads_about_a_line():
    spreads = signal.detrend(VALUES[:192].reshape(3, 64)).std(axis=1)
    assert noise_sd(VALUES + np.arange(200), 64) == pytest.approx(np.quantile(spreads, 0.25))


def test_lines_and_their_norms():
    curve = loops.lorentzians(np.array([-2.5, 4.0]), np.array([1.0, 3.0]), 3.0, 10)
    assert curve == pytest.approx(stats.cauchy.pdf(np.arange(-10, 11)[:, None], [-2.5, 4], 1.5) @ [1, 3])
    assert loops.window_norms(curve, 5) == pytest.approx(np.sqrt(np.convolve(curve**2, np.ones(5), "valid")))


def test_each_row_is_blurred_at_its_own_level():
    blurs = np.array([[0, 0.25, 0.5, 0.25, 0], [0.1, 0.2, 0.4, 0.2, 0.1]])
    levels, starts = np.array([0, 0, 1, 0]), np.array([30, 11, 0, 181])
    table = np.full((4, 10), 2, np.float32)
    loops.multiply_blurred(table, VALUES, blurs, levels, starts)
    for row, level, start in zip(table, levels, starts, strict=True):
        assert row == pytest.approx(2 * np.convolve(VALUES, blurs[level], "same")[start::2][:10], rel=1e-6)


def test_peaks_are_weighed_by_the_density_of_their_distance():
    positions, sds, peaks = np.array([0.0, 1.0]), np.array([0.2, 0.5]), np.array([0.1, 0.8, 40.0])
    weights = VALUES[:6].reshape(3, 2)
    density = sum(
        stats.norm.pdf(peaks, positions[:, None], factor * sds[:, None]) / 2
        for factor in (loops.CORE, loops.FLANKS)
    )
    assert loops.near_peaks(positions, sds, peaks, weights) == pytest.approx(density @ weights)


def test_only_the_true_splitting_correlates_fully():
    points, areas = np.arange(-30, 31), np.array([1.0, 2.0])
    doublet = np.exp(-((points[:, None] - 3 - [-5, 5]) ** 2) / 2) @ areas
    shape = np.pad(np.exp(-((np.arange(-20, 21) / 4) ** 2) / 2), 1)
    splittings = np.array([[-12.0, 12.0], [-5.0, 5.0]])
    found = loops.best_correlations(doublet, splittings, areas, np.array([18.0, 11.0]), shape, 4, 1e-9)
    # Too wide, its larger line lies on the larger peak while the window still holds both.
    assert found == pytest.approx([0.8, 1.0], abs=1e-3)
