import pytest
import torch

from torch_mccavi.inference.mixing import judge_mixing


@pytest.fixture
def draws():
    return torch.randn(64, 100, 30, generator=torch.Generator().manual_seed(0))


def test_independent_draws_constants_and_rare_events_have_mixed(draws):
    mixing = judge_mixing({"x": draws, "constant": torch.ones(64, 100), "rare": (draws > 3.2).double()})
    assert mixing.mixed and 4000 < mixing.ess < 8000
    assert mixing.sd_error == pytest.approx((2 * 6400) ** -0.5, rel=0.2)


def test_chains_with_one_mean_and_unequal_spreads_have_not(draws):
    draws[:32, :, 17] *= 3
    assert judge_mixing({"x": draws}).unmixed == ("x[17]",)


def test_one_chain_in_a_minor_mode_is_noticed(draws):
    draws[5, :, 3] += 20
    mixing = judge_mixing({"x": draws})
    assert mixing.stranded and mixing.unmixed == ("x[3]",)
