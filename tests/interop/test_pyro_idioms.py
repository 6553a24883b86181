import math

import numpy as np
import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import reparam
from scipy import stats
from torch.distributions import constraints

import torch_mccavi as tm

Y = 3 + 2 * torch.randn(12, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
SEEN = torch.arange(12) % 4 > 0
GAPS = Y.where(SEEN, math.nan)


@pytest.fixture(autouse=True)
def no_parameters():
    pyro.clear_param_store()


def fit(model, **options):
    return tm.MCCAVITrainer(tm.PyroModel(model, **options), seed=0).fit()


def with_mean(body):
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        with pyro.plate("rows", 12):
            body(mean)

    return model


def masked(mean):
    with pyro.poutine.mask(mask=SEEN):
        pyro.sample("y", dist.Normal(mean, 2.0), obs=GAPS)


def padded(mean):
    with pyro.poutine.mask(mask=SEEN):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(mean, 1.2)), 1.6), obs=GAPS)


@pytest.mark.parametrize(
    "body",
    [
        masked,
        padded,
        lambda mean: pyro.sample("y", dist.Normal(mean, 2.0).expand([12]).mask(SEEN), obs=GAPS),
        lambda mean: pyro.sample("y", dist.Normal(mean, 2.0), obs=GAPS, obs_mask=SEEN),
    ],
)
def test_missing_observations(body):
    result = fit(with_mean(body))
    assert result.converged and result.summary().notna().all(axis=None)
    assert float(result.mean("mean")) == pytest.approx(float(GAPS.nanmean()), abs=0.1)
    assert float(result.sd("mean")) == pytest.approx(2 / 3, rel=0.08)


def test_loo_from_the_exported_log_likelihood():
    arviz = pytest.importorskip("arviz")
    data, y = fit(with_mean(masked)).to_arviz(), Y[SEEN].numpy()
    assert data.log_likelihood["y"].shape == (1, 2000, 9)
    exact = stats.norm.logpdf(y, (y.sum() - y) / 8, 2 * math.sqrt(1 + 1 / 8)).sum()
    loo = arviz.loo(data)
    assert (loo.elpd_loo if arviz.__version__.startswith("0.") else loo.elpd) == pytest.approx(
        exact, abs=0.15
    )


def noisy(y=Y):
    mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
    noise = pyro.param("noise", torch.tensor(0.3), constraint=constraints.positive)
    with pyro.plate("rows", 12):
        pyro.sample("y", dist.Normal(mean, noise), obs=y)


def test_a_parameter_goes_to_its_marginal_maximum_likelihood():
    model = tm.PyroModel(noisy)
    result = tm.MCCAVITrainer(model, seed=0).fit()
    assert result.converged
    # With the mean integrated out the divisor is 11; a joint maximum would give 12, which is 4% less.
    assert float(result.mean("noise")) == pytest.approx(float(Y.std()), rel=0.02)
    assert float(result.sd("mean")) == pytest.approx(float(Y.std()) / 12**0.5, rel=0.08)
    pyro.set_rng_seed(0)
    predicted = model.predictive(result, draws=300)(None)["y"]
    assert float(predicted.std()) == pytest.approx(float(Y.std()) * (13 / 12) ** 0.5, rel=0.08)
    assert pyro.param("noise").item() == pytest.approx(0.3)


@pytest.mark.parametrize("trainer", [tm.NUTSTrainer, tm.MCMCTrainer])
def test_the_other_trainers_say_that_they_hold_a_parameter(trainer):
    with pytest.warns(UserWarning, match="at their values: noise"):
        result = trainer(tm.PyroModel(noisy), draws=60, burn_in=30, seed=0).fit()
    assert float(result.sd("mean")) < 0.2


def test_a_finite_penalty_is_a_constraint():
    def model():
        low, high = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in ("low", "high"))
        pyro.factor("order", torch.where(low < high, 0.0, -1e10))

    with pytest.raises(tm.ModelError, match="'order' ties 'low' and 'high'"):
        fit(model, blocks=[["low"], ["high"]])
    result = fit(model)
    assert float(result.mean("high")) == pytest.approx(math.pi**-0.5, abs=0.08)
    assert (result.draws()["low"] < result.draws()["high"]).all()


@pytest.mark.parametrize(
    ("distribution", "observed", "message"),
    [
        (lambda x: dist.Bernoulli(x * Y), (Y > 3).double(), "Site 'y': Expected parameter probs"),
        (lambda x: dist.Bernoulli(logits=x), 1 + (Y > 3).double(), "'y' has invalid values, such as 2"),
        (lambda x: dist.Poisson(x.exp()), Y.abs(), r"'y' has invalid values.*Poisson"),
        (lambda x: dist.Categorical(torch.ones(2)), 1 + (Y > 3).long(), "'y' has invalid values"),
        (lambda x: dist.Normal(x, -1.0), Y, "Site 'y': Expected parameter scale"),
        (lambda x: dist.Normal(x, 1.0), GAPS, "'y' has invalid values, such as nan"),
    ],
)
def test_invalid_models_get_pyros_validation_error(distribution, observed, message):
    with pytest.raises(tm.ModelError, match=message):
        fit(with_mean(lambda x: pyro.sample("y", distribution(x), obs=observed)))


def test_a_scale_whose_prior_allows_negative_values_is_named():
    def model():
        pyro.sample("y", dist.Normal(0.0, pyro.sample("scale", dist.Normal(0.0, 1.0))), obs=torch.tensor(0.1))

    with pytest.raises(tm.ModelError, match="Site 'y': Expected parameter scale"):
        fit(model)


def test_a_distribution_may_opt_out_of_validation():
    counts = Y.abs()
    result = fit(
        with_mean(lambda x: pyro.sample("y", dist.Poisson(x.exp(), validate_args=False), obs=counts))
    )
    assert float(result.draws()["mean"].exp().mean()) == pytest.approx(float(counts.mean()), rel=0.03)


def test_a_rejector_has_the_support_of_its_proposal():
    def model():
        pyro.sample("x", dist.Rejector(dist.Exponential(1.0), lambda x: -x, math.log(0.5)))

    result = fit(model)
    np.testing.assert_allclose([result.mean("x"), result.sd("x")], 0.5, rtol=0.1)


def effects():
    with pyro.plate("rows", 12):
        effect = pyro.sample("effect", dist.Normal(1.0, 2.0))
        pyro.sample("y", dist.Normal(effect, 2.0), obs=Y)


def effects_as_a_point_mass():
    with pyro.plate("rows", 12):
        effect = pyro.sample("effect", dist.Delta(1 + 2 * pyro.sample("white", dist.Normal(0.0, 1.0))))
        pyro.sample("y", dist.Normal(effect, 2.0), obs=Y)


def effects_as_a_vector():
    effect = pyro.sample("effect", dist.Normal(1.0, 2.0).expand([12]).to_event(1))
    pyro.sample("y", dist.Normal(effect, 2.0).to_event(1), obs=Y)


@pytest.mark.parametrize(
    "model",
    [
        pyro.poutine.reparam(effects, {"effect": reparam.LocScaleReparam(0.0)}),
        pyro.poutine.reparam(effects_as_a_vector, {"effect": reparam.DiscreteCosineReparam()}),
        effects_as_a_point_mass,
    ],
)
def test_a_site_that_others_determine_is_reported(model):
    result = fit(model)
    assert result.converged
    np.testing.assert_allclose(result.mean("effect"), (1 + Y) / 2, atol=0.15)
    np.testing.assert_allclose(result.sd("effect"), math.sqrt(2), rtol=0.1)


def test_an_observed_point_mass_is_a_constraint():
    def model():
        a, b = pyro.sample("a", dist.Bernoulli(0.2)), pyro.sample("b", dist.Bernoulli(0.5))
        pyro.sample("sum", dist.Delta(a + b), obs=torch.tensor(1.0))

    assert float(fit(model).mean("a")) == pytest.approx(0.2, abs=0.03)


def test_an_angle_stays_on_its_circle():
    def model():
        angle = pyro.sample("angle", dist.VonMises(1.0, 3.0))
        pyro.sample("bearing", dist.VonMises(angle, 3.0), obs=torch.tensor(0.0))

    result, exact = fit(model), stats.vonmises(6 * math.cos(0.5), loc=0.5)
    assert result.converged
    assert float(result.mean("angle")) == pytest.approx(0.5, abs=0.05)
    assert float(result.sd("angle")) == pytest.approx(exact.std(), rel=0.08)


def test_a_subsampled_plate_uses_all_its_rows():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        with pyro.plate("rows", 12, subsample_size=2) as rows:
            pyro.sample("y", dist.Normal(mean, 2.0), obs=Y[rows])

    with pytest.warns(UserWarning, match="all its 12 rows are used"):
        result = fit(model)
    assert float(result.mean("mean")) == pytest.approx(float(Y.mean()), abs=0.05)
    assert float(result.sd("mean")) == pytest.approx(2 / 12**0.5, rel=0.08)


def test_a_gaussian_process_module_in_single_precision():
    x, y = torch.linspace(0, 5, 12), torch.linspace(0, 5, 12).sin()
    regression = gp.models.GPRegression(x, y, gp.kernels.RBF(1))
    regression.kernel.variance = pyro.nn.PyroSample(dist.Delta(torch.tensor(1.0)))
    regression.noise = pyro.nn.PyroSample(dist.Delta(torch.tensor(0.1)))
    regression.kernel.lengthscale = pyro.nn.PyroSample(dist.LogNormal(0.0, 0.5))
    grid, gaps = np.linspace(0.2, 5, 200), (x[:, None] - x).square().numpy()
    evidence = [
        stats.multivariate_normal.pdf(y, cov=np.exp(-gaps / 2 / each**2) + 0.1 * np.eye(12)) for each in grid
    ]
    exact = np.average(grid, weights=stats.lognorm.pdf(grid, 0.5) * evidence)
    assert float(fit(regression.model).mean("kernel.lengthscale")) == pytest.approx(exact, abs=0.04)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (
            lambda x: pyro.sample("y", dist.Normal(x + torch.randn(12), 1.0), obs=Y),
            "'y' has another log-density",
        ),
        (lambda x: x.no_such_method(), "fails after site 'mean'"),
    ],
)
def test_a_program_that_cannot_be_fitted_names_its_site(body, message):
    with pytest.raises(tm.ModelError, match=message):
        tm.PyroModel(with_mean(body))
