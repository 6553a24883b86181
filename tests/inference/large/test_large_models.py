"""Models just large enough for the linear-cost engine, against algebra, quadrature and Laplace's method."""

import math
import os
import signal

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import torch_mccavi as tm

RANDOM = np.random.default_rng(0)
ROWS = 6000
X, NOISE, UNIFORM = *torch.tensor(RANDOM.normal(size=(2, ROWS))), torch.tensor(RANDOM.random(ROWS))
Y = 1 + 2 * X + NOISE
CLUSTERED = NOISE + 5.0 * (UNIFORM > 0.2) + 5.0 * (UNIFORM > 0.7)
ROW, COLUMN = torch.arange(ROWS) % 300, torch.tensor(RANDOM.integers(40, size=ROWS))
CROSSED = 1 + X[ROW] + X[-1 - COLUMN] + NOISE
COUNTS = torch.tensor(RANDOM.poisson(RANDOM.gamma(2.0, 2.0, 2500))).double()

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has several modes, in which")


def fit(model, **options):
    wrapped = tm.PyroModel(model)
    assert wrapped.ascent is not None
    return tm.MCCAVITrainer(wrapped, seed=0, **options).fit()


def assert_right(result, name, mean, sd, tolerance=0.1):
    assert result.converged
    np.testing.assert_allclose((result.mean(name).numpy() - mean) / sd, 0, atol=tolerance)
    np.testing.assert_allclose(result.sd(name), sd, rtol=tolerance)


def moments(grid, log_density):
    weights = special.softmax(log_density)
    return (weights * grid).sum(), math.sqrt((weights * (grid - (weights * grid).sum()) ** 2).sum())


def regression():
    line = pyro.sample("line", dist.Normal(0.0, 100.0).expand([2]).to_event(1))
    pyro.sample("y", dist.Normal(line[0] + line[1] * (X + 50), 1.0).to_event(1), obs=Y)


def crossed():
    centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
    row = pyro.sample("row", dist.Normal(0.0, 1.0).expand([300]).to_event(1))
    column = pyro.sample("column", dist.Normal(0.0, 1.0).expand([40]).to_event(1))
    with pyro.plate("rows", ROWS):
        pyro.sample("y", dist.Normal(centre + row[ROW] + column[COLUMN], 1.0), obs=CROSSED)


def overdispersed():
    rate = pyro.sample("rate", dist.Exponential(1.0))
    with pyro.plate("rows", len(COUNTS)):
        pyro.sample("y", dist.Poisson(pyro.sample("mean", dist.Gamma(2.0, rate))), obs=COUNTS)


def mixture(written=False):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
    centre = pyro.sample("centre", dist.Normal(0.0, 20.0).expand([3]).to_event(1))
    with pyro.plate("rows", ROWS):
        if written:
            each = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(centre, 1.0))
        else:
            each = dist.Normal(centre[pyro.sample("label", dist.Categorical(weights))], 1.0)
        pyro.sample("y", each, obs=CLUSTERED)


def test_a_regression_is_answered_by_coordinate_ascent_and_says_so():
    design = np.stack([np.ones(ROWS), X + 50], 1)
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / 1e4)
    result = fit(regression)
    assert_right(result, "line", covariance @ design.T @ Y.numpy(), np.sqrt(covariance.diagonal()), 0.02)
    assert result.answered_by == "mccavi" and result.diagnose().ok
    assert "by MC-CAVI " in str(result.summary())
    assert "by MC-CAVI, unchecked" in str(fit(regression, effort=0).summary())


def test_linear_response_repairs_the_variances_of_crossed_effects():
    design = np.concatenate([np.ones((ROWS, 1)), np.eye(300)[ROW], np.eye(40)[COLUMN]], 1)
    covariance = np.linalg.inv(design.T @ design + np.eye(341))
    mean, sd = covariance @ design.T @ CROSSED.numpy(), np.sqrt(covariance.diagonal())
    result = fit(crossed, effort=0)
    assert_right(result, "centre", mean[0], sd[0])
    assert_right(result, "column", mean[301:], sd[301:])
    assert result.sd("centre", corrected=False) < 0.2 * sd[0]


def test_the_units_of_a_plate_are_integrated_out():
    grid = np.linspace(0.4, 0.6, 400)
    evidence = stats.nbinom.logpmf(COUNTS[:, None], 2, grid / (1 + grid)).sum(0)
    mean, sd = moments(grid, evidence - grid)
    result = fit(overdispersed)
    assert_right(result, "rate", mean, sd)
    assert_right(
        result, "mean", (2 + COUNTS.numpy()) / (1 + mean), np.sqrt(2 + COUNTS.numpy()) / (1 + mean), 0.2
    )
    assert result.draws(3)["mean"].shape == (3, len(COUNTS))


def test_a_conjugate_gamma_gets_its_closed_form():
    def model():
        with pyro.plate("rows", len(COUNTS)):
            pyro.sample("y", dist.Poisson(pyro.sample("mean", dist.Gamma(0.5, 1.0))), obs=COUNTS)

    loc, log_scale = fit(model, effort=0)._posterior.ascent.parameters_now
    np.testing.assert_allclose(loc.exp(), (0.5 + COUNTS) / 2, rtol=0.02)
    np.testing.assert_allclose((-2 * log_scale).exp(), 0.5 + COUNTS, rtol=0.02)


@pytest.mark.parametrize("written", [False, True])
def test_a_mixture_has_one_labelling(written):
    def loss(x):
        weights = torch.cat([x[3:], x.new_zeros(1)]).log_softmax(0)
        return -(weights - (CLUSTERED[:, None] - x[:3]) ** 2 / 2).logsumexp(1).sum()

    mode = torch.tensor([0, 5, 10, -0.4, 0.5], dtype=torch.float64)
    for _ in range(3):
        covariance = torch.autograd.functional.hessian(loss, mode).inverse()
        mode = mode - covariance @ torch.autograd.functional.jacobian(loss, mode)
    with pytest.warns(UserWarning, match="One labelling is reported"):
        result = fit(lambda: mixture(written))
    rank = result.mean("centre").argsort().argsort()
    assert_right(result, "centre", mode[rank].numpy(), covariance.diag()[rank].sqrt().numpy())


def test_chains_answer_where_the_check_fails():
    def model():
        slope = pyro.sample("slope", dist.HalfNormal(1.0))
        pyro.sample("y", dist.Normal(slope * X, 1.0).to_event(1), obs=NOISE - X / 10)

    grid = np.linspace(0, 0.03, 3000)
    exact = moments(grid, grid * float(X @ (NOISE - X / 10)) - grid**2 * (float(X @ X) + 1) / 2)
    result = fit(model)
    assert result.answered_by == "mcmc" and "by MCMC" in str(result.summary())
    assert_right(result, "slope", *exact, 0.2)


def test_the_highest_of_many_optima_is_found():
    def model():
        frequency, amplitude = (
            pyro.sample("f", dist.Uniform(0.0, 10.0)),
            pyro.sample("a", dist.Normal(0.0, 1.0)),
        )
        wave = amplitude * (10 * frequency * UNIFORM).cos()
        pyro.sample("y", dist.Normal(wave, 1.0).to_event(1), obs=(73 * UNIFORM).cos() + NOISE)

    result = fit(model)
    assert result.converged and float(result.mean("f")) == pytest.approx(7.3, abs=0.02)


def test_a_jump_that_no_gradient_shows_does_not_pass_the_check():
    def model():
        step = pyro.sample("step", dist.Normal(0.0, 1.0))
        pyro.factor("jump", torch.where(step > 0, 3.0, 0.0))
        pyro.sample(
            "y",
            dist.Normal(pyro.sample("level", dist.Normal(0.0, 1.0)), 1.0).expand([ROWS]).to_event(1),
            obs=Y,
        )

    grid = np.linspace(-6, 6, 4000)
    assert_right(fit(model), "step", *moments(grid, 3.0 * (grid > 0) - grid**2 / 2), 0.2)


@pytest.mark.parametrize("model", [regression, crossed, overdispersed, mixture])
def test_no_sweep_reads_a_value_on_the_host(model):
    result = fit(model, device="meta", check_every=None, stopping=None, max_iterations=12)
    assert result.iterations == 12 and result.converged.is_meta


@pytest.mark.parametrize("model", [crossed, overdispersed])
def test_a_resumed_fit_is_identical(model, tmp_path):
    wrapped = tm.PyroModel(model)
    whole = tm.MCCAVITrainer(wrapped, seed=0, effort=0)
    wanted = whole.fit()
    first = tm.MCCAVITrainer(
        wrapped, seed=0, effort=0, callbacks=[lambda x: x.iteration == whole.iteration - 1]
    )
    first.fit()
    first.save(tmp_path / "fit.safetensors")
    second = tm.MCCAVITrainer(wrapped, seed=1, effort=0)
    second.load(tmp_path / "fit.safetensors")
    assert second.fit().summary().equals(wanted.summary())


def small():
    pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=torch.tensor(2.0))


@pytest.mark.parametrize("model", [crossed, small])
@pytest.mark.parametrize("checking", [False, True])
def test_ctrl_c_leaves_a_result_that_is_not_converged(model, checking):
    def press(trainer):
        if trainer.checking is not None if checking else trainer.iteration == 2:
            os.kill(os.getpid(), signal.SIGINT)

    trainer = tm.MCCAVITrainer(tm.PyroModel(model), seed=0, callbacks=[press])
    with pytest.raises(KeyboardInterrupt):
        trainer.fit()
    with pytest.warns(UserWarning):
        assert trainer.result().summary()["mean"].notna().all()
    assert not trainer.result().converged


def test_other_trainers_get_chains():
    result = tm.MCMCTrainer(tm.PyroModel(regression), chains=2, draws=10, burn_in=0, seed=0).fit()
    assert float(result.mean("line")[1]) == pytest.approx(2, abs=0.1)


def test_each_unit_of_two_dimensions_is_summarised_well():
    y = CROSSED.reshape(-1, 3)
    design = torch.tensor([[1.0, 0.0], [1.0, 1.0], [1.0, 3.0]], dtype=torch.float64)

    def model():
        noise = pyro.sample("noise", dist.HalfNormal(2.0))
        with pyro.plate("groups", len(y)):
            line = pyro.sample("line", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
            pyro.sample("y", dist.Normal(line @ design.T, noise).to_event(1), obs=y)
        pyro.deterministic("end", line[:3] @ design[2])

    result = fit(model)
    precision = result.mean("noise") ** -2
    covariance = torch.linalg.inv(torch.eye(2) + precision * design.T @ design)
    mean = precision * y @ design @ covariance
    assert_right(result, "line", mean.numpy(), covariance.diag().sqrt().expand_as(mean).numpy())
    sd = np.full(3, float(design[2] @ covariance @ design[2]) ** 0.5)
    assert_right(result, "end", (mean[:3] @ design[2]).numpy(), sd, 0.15)


def test_the_priors_choose_the_labelling_and_a_narrow_choice_is_reported():
    def model():
        centre = pyro.sample("centre", dist.Normal(torch.tensor([6.0, 4.0, 5.0]), 5.0).to_event(1))
        with pyro.plate("rows", ROWS):
            label = pyro.sample("label", dist.Categorical(torch.ones(3)))
            pyro.sample("y", dist.Normal(centre[label], 1.0), obs=CLUSTERED)

    with pytest.warns(UserWarning, match="One labelling is reported"):
        assert fit(model).mean("centre").tolist() == pytest.approx([10, 0, 5], abs=0.1)
