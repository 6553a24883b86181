import pytest
import torch

from torch_mccavi.inference.exact.moves.metric import fit_metric, widest_spread


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def test_the_metric_is_a_gaussians_covariance_even_from_draws_that_are_too_narrow():
    covariance = torch.tensor([[4.0, 1.98], [1.98, 1.0]], dtype=torch.float64)
    positions = 0.3 * noise(20, 2)
    root = fit_metric(positions, -positions @ covariance.inverse()).unwhiten(torch.eye(2).double())
    # Not exactly, since a direction that is nearly round is left as it is.
    torch.testing.assert_close(root.T @ root, covariance, rtol=0.01, atol=0)


def test_few_chains_in_many_dimensions_do_not_inflate_the_widest_spread():
    draws = noise(10, 8, 5000)
    assert widest_spread(draws) == pytest.approx(1, abs=0.3)
    draws[..., 7] *= 5
    assert widest_spread(draws) == pytest.approx(5, rel=0.3)
