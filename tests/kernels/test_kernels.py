import math

import pytest
import torch
from scipy import stats
from torch.distributions import LogNormal, MultivariateNormal, Normal, Poisson

from torch_mccavi import kernels
from torch_mccavi.kernels import ChainState, Target

CHAINS = 2000
CONTINUOUS = {
    "walk": (kernels.AdaptiveMetropolis, 150),
    "independence": (
        lambda: kernels.Cycle(kernels.AdaptiveMetropolis(), kernels.IndependenceMetropolis()),
        60,
    ),
    "slice": (kernels.Slice, 25),
    "hmc": (kernels.HMC, 50),
}


def run(kernel, log_density, start, steps):
    """Adapt, then run frozen. The chains' last states are independent draws."""
    state = ChainState({name: x.double().expand(CHAINS, *x.shape) for name, x in start.items()})
    generator = torch.Generator().manual_seed(0)
    for step in range(steps):
        state, info = kernel(state, Target(log_density), generator, adapt=step < 0.7 * steps)
    return state.values, info


@pytest.mark.parametrize("name", CONTINUOUS)
def test_learns_a_badly_scaled_correlated_gaussian(name):
    make, steps = CONTINUOUS[name]
    root = torch.tensor([[10.0, 0.0], [0.29, 0.05]], dtype=torch.float64)
    target = MultivariateNormal(torch.tensor([5.0, 0.0], dtype=torch.float64), scale_tril=root)
    start = {"a": torch.tensor(0.0), "b": torch.tensor(0.0)}
    values, _ = run(make(), lambda x: target.log_prob(torch.stack([x["a"], x["b"]], -1)), start, steps)
    white = (torch.stack([values["a"], values["b"]], -1) - target.loc) @ root.inverse().T
    assert min(stats.kstest(column, "norm").pvalue for column in white.T) > 1e-3


@pytest.mark.parametrize("name", CONTINUOUS)
def test_independent_units_with_a_hard_edge(name):
    make, steps = CONTINUOUS[name]
    shapes = torch.tensor([2.0, 9.0], dtype=torch.float64)

    def log_density(values):
        x = values["x"]
        return torch.where(x > 0, (shapes - 1) * x.abs().log() - x, -math.inf)

    values, _ = run(make(), log_density, {"x": torch.ones(2)}, steps)
    for draws, shape in zip(values["x"].T, shapes.tolist(), strict=True):
        assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 1e-3


def test_the_walk_reaches_its_acceptance_rate_and_then_stops_adapting():
    kernel = kernels.AdaptiveMetropolis(scale=50.0)
    values, info = run(kernel, lambda x: -0.5 * x["x"].square(), {"x": torch.tensor(0.0)}, 150)
    assert float(info.acceptance) == pytest.approx(0.45, abs=0.04)
    learned = {key: value.clone() for key, value in kernel.state_dict().items()}
    kernel(ChainState(values), Target(lambda x: -x["x"].square()), torch.Generator().manual_seed(0))
    torch.testing.assert_close(dict(kernel.state_dict()), learned, rtol=0, atol=0)


def test_an_asymmetric_proposal_gets_its_hastings_term():
    kernel = kernels.MetropolisHastings("x", lambda values, expected: LogNormal(values["x"].log(), 1.0))
    values, _ = run(kernel, lambda x: 2 * x["x"].log() - x["x"], {"x": torch.tensor(1.0)}, 40)
    assert stats.kstest(values["x"], stats.gamma(3).cdf).pvalue > 1e-3


def test_gibbs_recovers_the_joint_from_its_conditionals():
    kernel = kernels.Cycle(
        kernels.Gibbs("a", lambda values, expected: Normal(0.6 * values["b"], 0.8)),
        kernels.Gibbs("b", lambda values, expected: Normal(0.6 * values["a"], 0.8)),
    )
    values, _ = run(kernel, None, {"a": torch.tensor(9.0), "b": torch.tensor(9.0)}, 20)
    covariance = torch.stack(list(values.values())).cov()
    assert covariance.flatten().tolist() == pytest.approx([1, 0.6, 0.6, 1], abs=0.08)


@pytest.mark.parametrize("high", [4, 40, math.inf])
def test_integers_follow_a_truncated_poisson(high):
    def log_density(values):
        k = values["k"]
        return torch.where((k >= 0) & (k <= high), Poisson(3.0).log_prob(k.abs()), -math.inf).sum(-1)

    values, _ = run(kernels.IntegerMetropolis("k", 0, high), log_density, {"k": torch.zeros(2)}, 60)
    shares = torch.bincount(values["k"].flatten().long())[:5] / (2 * CHAINS)
    expected = stats.poisson.pmf(range(5), 3) / stats.poisson.cdf(high, 3)
    assert shares.numpy() == pytest.approx(expected, abs=0.025)
