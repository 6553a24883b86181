"""Recorded models, conjugate conditionals and enumeration."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torch_mccavi as tm
from torch_mccavi.inference.density.enumeration import enumerations
from torch_mccavi.inference.density.start import value_and_gradient

Y = torch.tensor([0.3, 2.1, 1.7, -0.4, 1.2], dtype=torch.float64)
SQUARES = float(Y.square().sum())


def test_a_recorded_loop_that_writes_into_a_tensor_has_the_right_gradient():
    def model():
        shocks = pyro.sample("shocks", dist.Normal(0.0, 1.0).expand([5]).to_event(1))
        level = torch.zeros(5, dtype=torch.float64)
        level[:2] = shocks[:2].cumsum(0)
        for step in range(2, 5):
            level[step] = level[step - 1].clone() + shocks[step]
        pyro.sample("y", dist.Normal(level, 1.0).to_event(1), obs=Y)

    joint, at = tm.PyroModel(model).log_joint, torch.stack([Y, -2 * Y])
    assert joint.traced is not None
    wanted = -at + (Y - at.cumsum(1)).flip(1).cumsum(1).flip(1)
    torch.testing.assert_close(value_and_gradient(joint, {"shocks": at}, ["shocks"])[1]["shocks"], wanted)


def test_the_program_is_not_run_again_for_each_sweep():
    runs = []

    def model():
        runs.append(None)
        pyro.sample("y", dist.Laplace(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=Y[0])

    wrapped = tm.PyroModel(model)
    counts = []
    for sweeps in (20, 100):  # Either way it is run some times, to check the final draws.
        runs.clear()
        tm.MCCAVITrainer(wrapped, stopping=None, max_iterations=sweeps, effort=0, seed=0).fit()
        counts.append(len(runs))
    assert counts[1] <= counts[0] + 2


@pytest.mark.parametrize(
    ("prior", "likelihood", "observed", "exact"),
    [
        (dist.Normal(0.0, 1.0), lambda x: dist.Normal(x, 1.0), Y, stats.norm(float(Y.sum()) / 6, 6**-0.5)),
        (
            dist.Gamma(2.0, 1.0),
            lambda x: dist.Normal(0.0, x.rsqrt()),
            Y,
            stats.gamma(4.5, 0, 1 / (1 + SQUARES / 2)),
        ),
        (
            dist.InverseGamma(2.0, 1.0),
            lambda x: dist.Normal(0.0, x.sqrt()),
            Y,
            stats.invgamma(4.5, 0, 1 + SQUARES / 2),
        ),
        (dist.Beta(2.0, 3.0), dist.Bernoulli, (Y > 0).double(), stats.beta(6, 4)),
        (dist.Laplace(0.0, 1.0), lambda x: dist.Normal(x, 1.0), Y + 9, None),
    ],
)
def test_a_conjugate_site_is_drawn_exactly(prior, likelihood, observed, exact):
    def model():
        pyro.sample("y", likelihood(pyro.sample("x", prior)).expand([5]).to_event(1), obs=observed)

    conditional = tm.PyroModel(model).factors["x"].conditional
    draws = conditional.draw({}, 2000, torch.Generator().manual_seed(0))
    if exact is None:
        assert draws is None
    else:
        assert stats.kstest(conditional.constrained(draws)["x"], exact.cdf).pvalue > 1e-4


def test_elimination_agrees_with_summing_over_every_state():
    moves = torch.tensor([[0.7, 0.2, 0.1], [0.1, 0.8, 0.1], [0.3, 0.3, 0.4]], dtype=torch.float64)

    def model():
        step = pyro.sample("step", dist.Normal(1.0, 1.0))
        with pyro.plate("series", 2):
            first = pyro.sample("first", dist.Categorical(moves[0]))
            second = pyro.sample("second", dist.Categorical(moves[first]))
            third = pyro.sample("third", dist.Bernoulli(0.3))
            pyro.sample("early", dist.Normal(step * first + third, 1.0), obs=Y[:2])
            pyro.sample("late", dist.Normal(step * second - third, 1.0), obs=Y[2:4])

    structure = tm.PyroModel(model).structure
    (enumeration,) = enumerations(structure, ["first", "second", "third"])
    states = list(itertools.product(range(3), range(3), range(2)))
    weights = np.array(
        [
            float(moves[0, a] * moves[a, b])
            * (0.7, 0.3)[c]
            * stats.norm.pdf(Y[:2], 0.8 * a + c)
            * stats.norm.pdf(Y[2:4], 0.8 * b - c)
            for a, b, c in states
        ]
    )
    tables = enumeration.tables({"step": torch.tensor([0.8], dtype=torch.float64)})
    assert float(enumeration.log_sum(tables)) == pytest.approx(np.log(weights.sum(0)).sum(), abs=1e-5)
    draws = enumeration.draw(tables, enumeration.noise(20_000, torch.Generator().manual_seed(0)))
    codes = (6 * draws["first"] + 2 * draws["second"] + draws["third"]).long()
    shares = np.stack([torch.bincount(each, minlength=18) / len(each) for each in codes.T], 1)
    np.testing.assert_allclose(shares, weights / weights.sum(0), atol=0.015)
