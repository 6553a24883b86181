import itertools

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import nn
from torch.distributions import Normal, constraints

import torch_mccavi as tm
from torch_mccavi.inference.trainers.score import scores
from torch_mccavi.models import constrained_means

CENTRES = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)


class Gaussian(tm.ParametricFactor):
    def __init__(self, variable, shape=()):
        super().__init__(variable)
        self.loc = nn.Parameter(torch.full(shape, 0.3, dtype=torch.float64))
        self.log_scale = nn.Parameter(torch.zeros(shape, dtype=torch.float64))

    def distribution(self):
        return Normal(self.loc, self.log_scale.exp())


def trainer(**options):
    def log_density(values):
        return {"a": -0.5 * values["a"] ** 2 - 20, "b": -2 * (values["b"] - values["a"] - CENTRES) ** 2}

    model = tm.Model({}, log_joint=tm.LogJoint(log_density, {"a": 0.0, "b": torch.zeros(3).double()}))
    return tm.BBVITrainer(model, {"a": Gaussian("a"), "b": Gaussian("b", (3,))}, seed=0, **options)


def test_scores_match_the_papers_appendix():
    family, generator = (
        constrained_means.bbvi_family(torch.ones(4).double()),
        torch.Generator().manual_seed(0),
    )
    found, draws, at = {}, {}, {}
    with torch.no_grad():
        for factor in family.values():
            for name, parameter in factor.named_parameters():
                at[name] = parameter.normal_(0, 0.5, generator=generator).numpy()
            own = factor.sample(6, generator)
            found |= scores(factor, own)[1]
            draws |= {name: value.numpy() for name, value in own.items()}

    gap, variance = draws["offset"] - at["loc"], np.exp(at["log_variance"])
    wanted = {"loc": gap / variance, "log_variance": -0.5 + gap**2 / 2 / variance}
    # The paper's parameters are alpha = log_shape and gamma = log_shape - log_mean.
    shape, gamma = np.exp(at["log_shape"]), at["log_shape"] - at["log_mean"]
    by_alpha = (gamma - special.digamma(shape) + np.log(draws["precision"])) * shape
    by_gamma = shape - draws["precision"] * np.exp(gamma)
    wanted |= {"log_shape": by_alpha + by_gamma, "log_mean": -by_gamma}
    for name, low, high in (("kappa", -draws["psi"], draws["psi"]), ("psi", 0.0, 2.0)):
        loc, scale = at[f"{name}_loc"], np.exp(at[f"{name}_log_scale"])
        z, a, b = ((x - loc) / scale for x in (draws[name], low, high))
        mass, pdf = stats.norm.cdf(b) - stats.norm.cdf(a), stats.norm.pdf
        wanted[f"{name}_loc"] = z / scale + (pdf(b) - pdf(a)) / (scale * mass)
        wanted[f"{name}_log_scale"] = z**2 - 1 + (b * pdf(b) - a * pdf(a)) / mass
    assert found.keys() == wanted.keys()
    for name, value in wanted.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-8, err_msg=name)


@pytest.fixture(scope="module")
def estimates():
    """From only four draws, where a coefficient taken from the same draws would be badly biased."""
    found = {}
    for switches in itertools.product([False, True], repeat=2):
        fit = trainer(rao_blackwell=switches[0], control_variates=switches[1])
        found[switches] = torch.stack(
            [torch.cat([x.flatten() for x in fit.gradient(4).values()]) for _ in range(400)]
        )
    return found


def test_every_estimator_is_unbiased(estimates):
    exact = torch.tensor([-0.3 - 4 * CENTRES.sum(), 1 - 13, *(4 * CENTRES), -3, -3, -3])
    for gradients in estimates.values():
        assert ((gradients.mean(0) - exact).abs() < 4 * gradients.std(0) / len(gradients) ** 0.5).all()


def test_each_reduction_lowers_the_variance(estimates):
    variance = {switches: float(gradients.var(0).sum()) for switches, gradients in estimates.items()}
    assert variance[True, False] < 0.6 * variance[False, False]
    assert variance[False, True] < 0.6 * variance[False, False]
    assert variance[True, True] < min(variance[True, False], variance[False, True])


def test_any_optimiser_finds_the_mean_field_optimum():
    result = trainer(
        optimizer=lambda parameters: torch.optim.Adam(parameters, 0.05), max_iterations=500
    ).fit()
    assert (result.mean("b") - result.mean("a")).tolist() == pytest.approx(CENTRES.tolist(), abs=0.05)
    assert [result.sd("a"), *result.sd("b")] == pytest.approx([13**-0.5, 0.5, 0.5, 0.5], rel=0.08)


def test_a_family_that_leaves_the_support_is_named():
    log_joint = tm.LogJoint(
        lambda x: x["rate"].log() - x["rate"], {"rate": 1.0}, {"rate": constraints.positive}
    )
    with pytest.raises(tm.ModelError, match=r"Factor 'wide'.*inside the support"):
        tm.BBVITrainer(tm.Model({}, log_joint=log_joint), {"wide": Gaussian("rate")}, seed=0).fit()
    with pytest.raises(tm.ModelError, match=r"Factor 'long'.*shape \(32, 2\), not \(32,\)"):
        tm.BBVITrainer(tm.Model({}, log_joint=log_joint), {"long": Gaussian("rate", (2,))}, seed=0).fit()


def test_a_model_without_a_log_joint_is_refused():
    with pytest.raises(tm.ModelError, match="needs a model with a log joint"):
        tm.BBVITrainer(tm.Model({}))
