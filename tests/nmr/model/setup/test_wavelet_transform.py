import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from nmr_cases import both_back_ends, problem_of, task_of

from torch_mccavi.nmr.model.bases.wavelets import BAND_OF_SLOT, LEVELS, TILE
from torch_mccavi.nmr.model.factors.wavelet_block import independent_classes
from torch_mccavi.nmr.model.posterior.shrinkage import Shrinkage
from torch_mccavi.nmr.model.setup.tiled import WaveletTransform

LIKE = torch.zeros((), dtype=torch.float64)


@both_back_ends
@given(tiles=st.integers(11, 60), seed=st.integers(0, 1000))
def test_matches_pywavelets_and_inverts(compiled, tiles, seed):
    signal = np.random.default_rng(seed).normal(size=tiles * TILE)
    transform = WaveletTransform(LIKE, compiled)
    coefficients = transform.forward(torch.tensor(signal))
    for band, expected in enumerate(pywt.wavedec(signal, "sym6", "periodization", LEVELS)):
        ours = coefficients.view(-1, TILE)[:, band == BAND_OF_SLOT].flatten()
        np.testing.assert_allclose(ours, expected, atol=1e-12)
    np.testing.assert_allclose(transform.inverse(coefficients), signal, atol=1e-9)


@both_back_ends
def test_a_window_has_the_coefficients_of_the_whole_signal(compiled):
    signal = torch.zeros(640, dtype=torch.float64)
    signal[192:320] = torch.randn(128, generator=torch.Generator().manual_seed(0))
    transform = WaveletTransform(LIKE, compiled)
    window = transform.forward_window(signal[160:352].view(1, 1, 1, -1), torch.tensor([[[32, 160]]]))
    torch.testing.assert_close(window.flatten()[32:160], transform.forward(signal)[192:320])


@pytest.mark.parametrize("points", [352, 416, 1888])
def test_classes_hold_every_coefficient_once_and_share_no_point(points):
    transform = WaveletTransform(LIKE, compiled=False)
    classes = independent_classes(points)
    assert sorted(np.concatenate([index for index, _, _ in classes])) == list(range(points))
    for index, covered, wavelet in classes:
        assert len(np.unique(covered)) == covered.size
        coefficients, expected = np.zeros(points), np.zeros(points)
        coefficients[index], expected[covered] = 1, wavelet
        np.testing.assert_allclose(transform.inverse(torch.tensor(coefficients)), expected, atol=1e-12)


def test_unpooled_shrinkage_is_the_papers_update():
    squares = torch.rand(1, 352, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    shrinkage = Shrinkage(problem_of(task_of([1.0, 1.0])), 0.05, 1e-8, pooled=False)
    mean = shrinkage.precision(shrinkage.shape / shrinkage.posterior_rate(squares))
    torch.testing.assert_close(mean, (0.05 + 0.5) / ((squares + 1e-8) / 2))
