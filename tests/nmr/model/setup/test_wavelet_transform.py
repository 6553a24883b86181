import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from nmr_cases import both_back_ends, problem_of, task_of

from torch_mccavi.nmr.model.bases.wavelets import BAND_OF_SLOT, LEVELS, TILE
from torch_mccavi.nmr.model.compiled.tiles import window_coefficients
from torch_mccavi.nmr.model.factors.wavelet_block import independent_cells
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


def test_a_window_has_the_coefficients_of_the_whole_signal():
    signal = torch.zeros(640, dtype=torch.float64)
    signal[192:320] = torch.randn(128, generator=torch.Generator().manual_seed(0))
    transform = WaveletTransform(LIKE, compiled=False)
    torch.testing.assert_close(transform.forward_window(signal[160:352]), transform.forward(signal)[160:352])


@pytest.mark.parametrize("points", [352, 1248, 1280, 1888, 1920, 2912])
def test_cells_move_every_coefficient_and_keep_its_wavelet_to_themselves(points):
    reaches = (
        WaveletTransform(LIKE, compiled=False).inverse(torch.eye(points, dtype=torch.float64)).numpy() != 0
    )
    cuts = independent_cells(points)
    assert np.any([inside for _, inside in cuts], axis=0).all()
    for cell, inside in cuts:
        assert not (reaches & (cell != cell[:, None]))[inside].any()


def test_unpooled_shrinkage_is_the_papers_update():
    squares = torch.rand(1, 352, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    shrinkage = Shrinkage(problem_of(task_of([1.0, 1.0])), 0.05, 1e-8, pooled=False)
    mean = shrinkage.precision(shrinkage.shape / shrinkage.posterior_rate(squares))
    torch.testing.assert_close(mean, (0.05 + 0.5) / ((squares + 1e-8) / 2))


@given(tiles=st.integers(1, 14), rows=st.integers(1, 6))
def test_the_pyramid_gives_a_windows_coefficients(tiles, rows):
    values, length = np.random.default_rng(tiles).normal(size=(rows, 14 * TILE)), tiles * TILE
    expected = WaveletTransform(LIKE, compiled=False).forward_window(torch.from_numpy(values[:, :length]))
    np.testing.assert_allclose(window_coefficients(values, length), expected, atol=1e-5)
