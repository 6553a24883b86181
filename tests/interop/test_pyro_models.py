import math
import runpy
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.distributions import constraints

import torch_mccavi as tm
from torch_mccavi import kernels
from torch_mccavi.models import constrained_means

GENERATOR = torch.Generator().manual_seed(0)
GROUP = torch.tensor([0, 2, 1, 1, 3, 0, 2, 2, 3, 0])
Y = torch.randn(10, generator=GENERATOR) + GROUP


def fit(model, *args, **options):
    return tm.MCCAVITrainer(tm.PyroModel(model, args, **options), seed=0).fit()


def assert_moments(result, name, mean, sd, *, sd_tolerance=0.08):
    np.testing.assert_allclose((result.mean(name).numpy() - mean) / sd, 0, atol=0.15)
    np.testing.assert_allclose(result.sd(name).numpy() / sd, 1, atol=sd_tolerance)


def hierarchy(y=None):
    centre = pyro.sample("centre", dist.Normal(0.0, 3.0))
    with pyro.plate("groups", 4):
        effect = pyro.sample("effect", dist.Normal(centre, 0.7))
    pyro.deterministic("total", effect.sum())
    with pyro.plate("observations", 10):
        pyro.sample("y", dist.Normal(effect[GROUP], 1.0), obs=y)


def test_a_gaussian_hierarchy_gets_its_exact_variances_elbo_and_predictions():
    prior = np.full((5, 5), 9.0) + np.diag([0, 0.49, 0.49, 0.49, 0.49])
    design = np.eye(5)[GROUP + 1]
    precision = np.linalg.inv(prior) + design.T @ design
    covariance = np.linalg.inv(precision)
    mean, sd = covariance @ design.T @ Y.numpy(), np.sqrt(covariance.diagonal())
    model = tm.PyroModel(hierarchy, (Y,))
    assert model.factors["effect"].blanket.units == (4,)  # Found through the indexing.
    result = tm.MCCAVITrainer(model, effort=0, seed=0).fit()  # By linear response.
    assert_moments(result, "centre", mean[0], sd[0], sd_tolerance=0.04)
    assert_moments(result, "effect", mean[1:], sd[1:], sd_tolerance=0.04)
    assert_moments(result, "total", mean[1:].sum(), np.sqrt(covariance[1:, 1:].sum()), sd_tolerance=0.05)
    assert result.sd("centre", corrected=False) < 0.8 * sd[0]

    evidence = stats.multivariate_normal(cov=design @ prior @ design.T + np.eye(10)).logpdf(Y)
    gap = 0.5 * (np.log(precision.diagonal()).sum() - np.linalg.slogdet(precision)[1])
    assert result.elbo() == pytest.approx(evidence - gap, abs=0.1)
    pyro.set_rng_seed(0)
    predicted = model.predictive(result, draws=200)()["y"]
    np.testing.assert_allclose(predicted.mean(0), design @ mean, atol=0.3)


def test_strongly_correlated_sites_are_joined_unless_blocks_are_given():
    x = 100 + GROUP.float()

    def line():
        intercept = pyro.sample("intercept", dist.Normal(0.0, 1e4))
        slope = pyro.sample("slope", dist.Normal(0.0, 1e4))
        pyro.sample("y", dist.Normal(intercept + slope * x, 1.0).to_event(1), obs=Y)

    assert tm.PyroModel(line, blocks=[]).blocks == [["intercept"], ["slope"]]
    design = np.stack([np.ones(10), x.double()], 1)
    covariance = np.linalg.inv(design.T @ design)
    assert_moments(fit(line), "intercept", (covariance @ design.T @ Y.numpy())[0], np.sqrt(covariance[0, 0]))


def test_a_badly_conditioned_regression_settles_quickly():
    generator = torch.Generator().manual_seed(0)
    design = (5 + torch.randn(60, 6, generator=generator) * torch.logspace(-2, 3, 6)).double()
    y = design.sum(1) * 1000 + 50 * torch.randn(60, generator=generator)

    def regression():
        weight = pyro.sample("weight", dist.Normal(0.0, 1e7).expand([6]).to_event(1))
        pyro.sample("y", dist.Normal(design @ weight, 50.0).to_event(1), obs=y)

    result, covariance = fit(regression), 2500 * (design.T @ design).inverse().numpy()
    assert result.converged and result.iterations <= 100
    assert_moments(
        result, "weight", covariance @ (design.T @ y).numpy() / 2500, np.sqrt(covariance.diagonal())
    )


@pytest.mark.filterwarnings("error:The model cannot be vectorised")
def test_simplex_positive_and_nested_plates():
    counts = torch.tensor([[1.0, 7.0], [0.0, 3.0], [2.0, 12.0]])

    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        pyro.sample("votes", dist.Multinomial(20, shares), obs=torch.tensor([2.0, 5.0, 13.0]))
        with pyro.plate("columns", 2), pyro.plate("rows", 3):
            pyro.sample("counts", dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=counts)

    result, shares = fit(model), stats.dirichlet([3, 6, 14])
    assert_moments(result, "shares", shares.mean(), np.sqrt(shares.var()))
    assert_moments(result, "rate", (2 + counts.numpy()) / 2, np.sqrt(2 + counts.numpy()) / 2)


def test_an_observed_support_bounds_a_latent_variable():
    def model():
        limit = pyro.sample("limit", dist.Pareto(1.0, 3.0))
        pyro.sample("y", dist.Uniform(0.0, limit).expand([9]).to_event(1), obs=torch.linspace(1, 7, 9))

    result, exact = fit(model), stats.pareto(12, scale=7)
    assert result.draws()["limit"].min() >= 7
    assert_moments(result, "limit", exact.mean(), exact.std(), sd_tolerance=0.15)


def test_discrete_sites_scalar_indices_and_writing_into_tensors():
    def model():
        means = torch.zeros(3)
        choice = pyro.sample("choice", dist.Categorical(torch.tensor([0.2, 0.3, 0.5])))
        means[0] = pyro.sample("first", dist.Normal(1.0, 1.0))
        pyro.sample("y", dist.Normal(means[choice], 1.0), obs=torch.tensor(2.0))

    wrapped = tm.PyroModel(model, blocks=[["choice", "first"]])
    assert wrapped.log_joint.vectorized
    weights = np.array([0.2, 0.3, 0.5]) * stats.norm.pdf(2, [1, 0, 0], [math.sqrt(2), 1, 1])
    choice = tm.MCCAVITrainer(wrapped, seed=0).fit().draws()["choice"]
    np.testing.assert_allclose(torch.bincount(choice) / len(choice), weights / weights.sum(), atol=0.05)
    for trainer in (tm.NUTSTrainer, tm.BBVITrainer):
        with pytest.raises(tm.ModelError, match="choice"):
            trainer(wrapped)


def test_a_model_that_branches_still_runs():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("tilt", torch.tensor(math.log(3.0) if x > 0 else 0.0))

    with pytest.warns(UserWarning, match="cannot be vectorised"):
        result = fit(model)
    assert float((result.draws()["x"] > 0).double().mean()) == pytest.approx(0.75, abs=0.07)


def test_single_precision_matrices_and_chosen_kernels():
    design = torch.randn(10, 2, generator=torch.Generator().manual_seed(1))

    def model():
        with pyro.plate("weights", 2):
            weight = pyro.sample("weight", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(design @ weight, 1.0).to_event(1), obs=Y)

    covariance = np.linalg.inv(np.eye(2) + (design.T @ design).numpy())
    for kernel in (kernels.Slice(), kernels.HMC(steps=3)):
        result = fit(model, kernels={"weight": kernel})
        assert_moments(result, "weight", covariance @ (design.T @ Y).numpy(), np.sqrt(covariance.diagonal()))


def test_a_latent_index_keeps_a_plate_in_one_piece():
    def mixture():
        with pyro.plate("components", 2):
            centre = pyro.sample("centre", dist.Normal(0.0, 5.0))
        with pyro.plate("observations", 10):
            label = pyro.sample("label", dist.Categorical(torch.ones(2)))
            pyro.sample("y", dist.Normal(centre[label], 1.0), obs=Y)

    factors = tm.PyroModel(mixture).factors
    assert (factors["centre"].blanket.units, factors["label"].blanket.units) == ((), (10,))


def test_mcmc_on_a_pyro_model_is_exact_where_mean_field_is_not():
    def pair():
        pyro.sample("b", dist.Normal(pyro.sample("a", dist.Normal(0.0, 1.0)), 1.0))

    result = tm.MCMCTrainer(tm.PyroModel(pair), chains=64, draws=100, burn_in=20, seed=0).fit()
    assert_moments(result, "b", 0.0, math.sqrt(2))


def test_a_hard_edge_inside_a_block():
    def log_density(values):
        x, centre = values["x"], values["centre"]
        return {
            "edge": torch.where(x > 0, 0.0, -math.inf),
            "x": -0.5 * (x - centre) ** 2,
            "centre": -0.5 * centre**2,
        }

    model = tm.LogDensityModel(log_density, {"x": 1.0, "centre": 0.0})
    assert_moments(
        tm.MCCAVITrainer(model, seed=0).fit(), "x", *stats.halfnorm(0, 2**0.5).stats() ** np.array([1, 0.5])
    )
    result = tm.MCCAVITrainer(model, effort=0, seed=0).fit()
    loc = 0.0
    for _ in range(50):
        factor = stats.truncnorm(-loc, np.inf, loc)
        loc = factor.mean() / 2
    assert_moments(result, "x", factor.mean(), math.sqrt(1 / (1 / factor.var() - 0.5)))


def test_a_support_that_spans_blocks_names_both_variables():
    with pytest.raises(
        tm.ModelError, match=r"support of 'kappa' depends on 'psi'.*blocks=\[\['psi', 'kappa'\]\]"
    ):
        tm.PyroModel(constrained_means.pyro_program, (Y,), blocks=[["kappa"], ["psi"]])


def test_an_indicator_that_spans_blocks_names_both_variables():
    def ordered():
        low, high = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in ("low", "high"))
        pyro.factor("order", torch.where(low < high, 0.0, -math.inf))

    with pytest.raises(tm.ModelError, match="'order' ties 'low' and 'high'"):
        fit(ordered, blocks=[["low"], ["high"]])
    assert_moments(fit(ordered), "high", math.pi**-0.5, math.sqrt(1 - 1 / math.pi))


def with_x(body):
    return lambda: body(pyro.sample("x", dist.Exponential(1.0)))


@pytest.mark.parametrize(
    ("body", "options", "message"),
    [
        (lambda x: pyro.factor("bad", x * math.nan), {}, "'bad' is NaN"),
        (lambda x: pyro.factor("bad", (2 - x).log()), {}, "Factor 'x'.*NaN"),
        (
            lambda x: pyro.sample("y", dist.Exponential(x), obs=-torch.ones(())),
            {},
            "outside the support: 'y'",
        ),
        (lambda x: None, {"initial": {"x": -1.0}}, "start of 'x' is outside its support"),
        (lambda x: None, {"initial": {"x": torch.ones(2)}}, r"start of 'x' has shape \(2,\)"),
        (lambda x: None, {"initial": {"z": 1.0}}, "names 'z'"),
        (lambda x: None, {"blocks": [["z"]]}, "'z' is not a latent variable; the model has x"),
        (lambda x: None, {"blocks": ["x"]}, "list of lists"),
        (lambda x: pyro.sample("y", dist.Normal(x * Y, 1.0), obs=Y[:, None]), {}, r"Site 'y'.*\(10, 1\)"),
        (lambda x: pyro.sample("y", dist.Normal(x * Y, 1.0), obs=Y[:3]), {}, r"Site 'y'.*\(3,\)"),
        (lambda x: x * Y + Y[:3], {}, "fails after site 'x'"),
        (
            lambda x: pyro.sample("z", dist.OneHotCategorical(torch.ones(3))),
            {},
            "'z' has the discrete support",
        ),
        (lambda x: x > 1.2 and pyro.sample("z", dist.Normal(0.0, 1.0)), {}, "'z' is sampled in some runs"),
    ],
)
@pytest.mark.filterwarnings("ignore:The model cannot be vectorised")
def test_faulty_models_are_explained(body, options, message):
    with pytest.raises(tm.ModelError, match=message):
        fit(with_x(body), **options)


def test_a_log_densitys_start_must_be_inside_its_support():
    with pytest.raises(tm.ModelError, match="start of 'x' is outside its support"):
        tm.LogDensityModel(lambda values: -values["x"], {"x": -1.0}, {"x": constraints.positive})


@pytest.mark.parametrize("name", ["kidiq", "eight_schools"])
def test_posteriordb(shared_data, name):
    benchmark = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "engine.py"))
    errors = benchmark["posteriordb_errors"](shared_data / "posteriordb", benchmark[name], 0)
    assert (np.array(errors) <= [0.15, 0.1, 0.1, 0.1]).all()


def test_a_weak_scale_is_joined_with_its_effects_and_their_centre():
    def funnel():
        centre = pyro.sample("centre", dist.Normal(0.0, 3.0))
        spread = pyro.sample("spread", dist.HalfNormal(2.0))
        pyro.sample("unrelated", dist.HalfNormal(1.0))
        with pyro.plate("groups", 5):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(centre + spread * z, 1.0), obs=Y[:5])

    model = tm.PyroModel(funnel)
    assert model.blocks == [["centre", "spread", "z"], ["unrelated"]]
    grid = np.linspace(0.005, 10, 400)
    evidence = [stats.multivariate_normal(cov=9 + (1 + x**2) * np.eye(5)).pdf(Y[:5]) for x in grid]
    weights = stats.norm(0, 2).pdf(grid) * evidence
    mean, sd = np.average(grid, weights=weights), np.sqrt(np.cov(grid, aweights=weights, ddof=0))
    assert_moments(tm.MCCAVITrainer(model, seed=0).fit(), "spread", mean, sd, sd_tolerance=0.1)


def test_data_that_are_no_tensor_are_named():
    with pytest.raises(tm.ModelError, match="'y' observes a ndarray"):
        tm.PyroModel(hierarchy, (Y.numpy(),))
