"""Models on which the mean-field answer is wrong, against algebra or quadrature."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import torch_mccavi as tm

RANDOM = np.random.default_rng(0)
X, NOISE = RANDOM.normal(size=(40, 30)), RANDOM.normal(size=40)


def fit(model, **options):
    return tm.MCCAVITrainer(tm.PyroModel(model), seed=0, **options).fit()


def assert_right(result, name, mean, sd):
    assert result.converged
    np.testing.assert_allclose((result.mean(name).numpy() - mean) / sd, 0, atol=0.2)
    np.testing.assert_allclose(result.sd(name).numpy() / sd, 1, atol=0.12)


def moments(grid, log_density):
    weights = special.softmax(log_density)
    return weights @ grid, math.sqrt(weights @ (grid - weights @ grid) ** 2)


def contrast():
    a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
    pyro.deterministic("difference", a - b + 2)
    pyro.sample("y", dist.Normal(a + b, 0.5), obs=torch.tensor(0.0))


def test_the_summary_and_the_draws_give_one_answer():
    result = fit(contrast)
    row, draws = result.summary("difference").iloc[0], result.draws()
    assert [row["lower"], row["upper"]] == pytest.approx(stats.norm(2, 2**0.5).interval(0.95), abs=0.3)
    assert float(draws["difference"].std()) == pytest.approx(row["sd"], rel=0.05)
    assert np.corrcoef(draws["a"], draws["b"])[0, 1] == pytest.approx(-0.8, abs=0.04)
    assert float(result.draws(corrected=False)["a"].std()) == pytest.approx(5**-0.5, rel=0.1)
    diagnosis = result.diagnose()
    assert diagnosis.ok and "mean-field answer is off for a, b, difference" in str(diagnosis)
    assert diagnosis.table["r_hat"].max() < 1.05
    assert fit(contrast).summary().equals(result.summary())


def test_a_fit_that_is_cut_short_is_not_converged():
    assert not fit(contrast, callbacks=[lambda trainer: trainer.iteration == 25]).converged
    with pytest.warns(UserWarning, match="have not mixed in .*raise `effort`"):
        result = fit(contrast, effort=1e-5)
    assert not result.converged and not result.diagnose().ok


def test_an_undetermined_direction_is_named():
    model = tm.LogDensityModel(lambda x: -((x["a"] + x["b"]) ** 2), {"a": 0.0, "b": 0.0})
    with pytest.warns(UserWarning, match="have not mixed in (a, b|b, a)"):
        assert not tm.MCCAVITrainer(model, effort=0.05, seed=0).fit().converged


def test_a_block_of_correlated_coefficients_has_its_full_spread():
    design = 0.3 * X + NOISE[:, None]

    def model():
        weight = pyro.sample("weight", dist.Normal(0.0, 2.0).expand([30]).to_event(1))
        pyro.sample(
            "y", dist.Normal(torch.tensor(design) @ weight, 1.0).to_event(1), obs=torch.tensor(X[:, 0])
        )

    covariance = np.linalg.inv(design.T @ design + np.eye(30) / 4)
    assert_right(fit(model), "weight", covariance @ design.T @ X[:, 0], np.sqrt(covariance.diagonal()))


@pytest.mark.parametrize("spread", [0.3, 3.0])
def test_a_centred_hierarchy_with_a_weak_or_a_strong_scale(spread):
    y = spread * X[:, 1] + NOISE

    def model():
        scale = pyro.sample("scale", dist.HalfNormal(3.0))
        with pyro.plate("groups", 40):
            pyro.sample(
                "y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, scale)), 1.0), obs=torch.tensor(y)
            )

    grid = np.linspace(0.001, 8, 2000)
    exact = moments(grid, -(grid**2) / 18 + stats.norm.logpdf(y[:, None], 0, np.hypot(grid, 1)).sum(0))
    assert_right(fit(model), "scale", *exact)


def test_two_modes_get_their_weights_and_a_warning():
    def model():
        pyro.sample(
            "y", dist.Normal(pyro.sample("x", dist.Normal(0.2, 1.0)) ** 2, 0.2), obs=torch.tensor(4.0)
        )

    with pytest.warns(UserWarning, match="several modes, which differ in 'x'"):
        result = fit(model)
    assert float((result.draws()["x"] > 0).double().mean()) == pytest.approx(special.expit(0.8), abs=0.05)


def test_no_mode_is_lost_while_the_chains_are_sorted_among_three():
    weights, centres, scales = torch.tensor([[0.2, 0.5, 0.3], [-8, 0, 12], [0.2, 1, 0.5]])

    def model():
        pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(centres, scales)))

    with pytest.warns(UserWarning, match="several modes"):
        draws = fit(model).draws()["x"]
    assert [(draws < -6).double().mean(), (draws > 8).double().mean()] == pytest.approx([0.2, 0.3], abs=0.05)


def test_a_narrow_major_mode_far_from_the_start_is_found():
    time = torch.linspace(0, 20, 40)

    def model():
        frequency = pyro.sample("frequency", dist.Uniform(0.0, 6.0))
        pyro.sample("y", dist.Normal((frequency * time).sin(), 0.3).to_event(1), obs=(1.1 * time).sin())

    assert_right(fit(model), "frequency", 1.1, 0.3 / float((time * (1.1 * time).cos()).norm()))


def test_a_mixture_keeps_one_labelling_and_says_so():
    y = torch.tensor(NOISE) + torch.tensor([-4.0, 4.0]).repeat(20)

    def model():
        centre = pyro.sample("centre", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
        with pyro.plate("rows", 40):
            label = pyro.sample("label", dist.Categorical(torch.ones(2)), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(centre[label], 1.0), obs=y)

    with pytest.warns(UserWarning, match="elements of 'centre' change places"):
        result = fit(model)
    assert result.converged
    assert result.mean("centre").sort().values.tolist() == pytest.approx(
        y.reshape(20, 2).mean(0).tolist(), abs=0.05
    )


def test_chains_that_switch_labels_are_reported_in_one_labelling():
    y = np.array([-1.0, 1.2])

    def model():
        centre = pyro.sample("centre", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        with pyro.plate("rows", 2):
            label = pyro.sample("label", dist.Categorical(torch.ones(2)))
            pyro.sample("y", dist.Normal(centre[label], 1.0), obs=torch.tensor(y))

    pairs = np.stack(np.meshgrid(*[np.linspace(-5, 5, 201)] * 2), -1).reshape(-1, 2)
    log_density = np.log(stats.norm.pdf(y[:, None, None], pairs).sum(-1)).sum(0) - (pairs**2).sum(1) / 2
    with pytest.warns(UserWarning, match="One labelling is reported"):
        result = fit(model)
    assert result.converged
    exact = special.softmax(log_density) @ np.sort(pairs)
    np.testing.assert_allclose(result.mean("centre").sort().values, exact, atol=0.08)


def test_exchangeable_terms_of_a_sum_are_not_sorted():
    def model():
        terms = pyro.sample("terms", dist.Normal(0.0, 1.0).expand([15]).to_event(1))
        pyro.sample("y", dist.Normal(terms.sum(), 1.0), obs=torch.tensor(4.0))
        pyro.sample("coin", dist.Bernoulli(0.3))

    assert_right(fit(model), "terms", np.full(15, 0.25), np.full(15, (15 / 16) ** 0.5))


def test_a_fit_with_no_effort_is_summarised_without_chains(monkeypatch):
    monkeypatch.delattr("torch_mccavi.inference.exact.continuation._Continuation")
    table = fit(contrast, effort=0).summary()
    exact = stats.norm(0, (5 / 9) ** 0.5).interval(0.95)
    assert table.loc["a", ["lower", "upper"]].tolist() == pytest.approx(exact, abs=0.25)
    assert table.columns.name == "by MC-CAVI, unchecked"


def test_one_cause_explains_the_other_away():
    def model():
        rain, sprinkler = (
            pyro.sample("rain", dist.Bernoulli(0.2)),
            pyro.sample("sprinkler", dist.Bernoulli(0.1)),
        )
        pyro.sample(
            "wet", dist.Bernoulli(0.001 + 0.998 * torch.maximum(rain, sprinkler)), obs=torch.tensor(1.0)
        )

    assert tm.PyroModel(model).blocks == [["rain", "sprinkler"]]
    assert float(fit(model).mean("rain")) == pytest.approx(0.2 / 0.28, abs=0.03)


def test_indicators_move_with_their_coefficients_under_a_wide_slab():
    design = X[:, :3] @ np.array([[1, 0.9, 0], [0, 0.4, 0], [0, 0, 1]])
    y = design @ [1.0, 0.0, 0.5] + NOISE

    def model():
        with pyro.plate("predictors", 3):
            weight = pyro.sample("used", dist.Bernoulli(0.5)) * pyro.sample("slab", dist.Normal(0.0, 30.0))
        pyro.sample("y", dist.Normal(torch.tensor(design) @ weight, 1.0).to_event(1), obs=torch.tensor(y))

    used = np.array(list(itertools.product([0, 1], repeat=3)))
    evidence = [
        stats.multivariate_normal.logpdf(y, cov=np.eye(40) + 900 * design * z @ design.T) for z in used
    ]
    result = fit(model)
    assert result.converged
    np.testing.assert_allclose(result.mean("used"), special.softmax(evidence) @ used, atol=0.06)


def test_too_many_indicators_to_enumerate_keep_a_sum_that_the_data_fix():
    chances = 0.2 + 0.04 * np.arange(12)

    def model():
        ones = sum(pyro.sample(f"z{i}", dist.Bernoulli(float(each))) for i, each in enumerate(chances))
        pyro.sample("count", dist.Normal(ones, 0.05), obs=torch.tensor(3.0))

    states = np.array([each for each in itertools.product([0, 1], repeat=12) if sum(each) == 3])
    exact = special.softmax(states @ special.logit(chances)) @ states
    result = fit(model)
    assert result.converged
    np.testing.assert_allclose([float(result.mean(f"z{i}")) for i in range(12)], exact, atol=0.05)


def test_the_opposite_modes_of_coupled_spins_get_their_weights():
    field = np.linspace(0.0, 0.08, 14)

    def model():
        spins = 2 * pyro.sample("up", dist.Bernoulli(0.5).expand([14]).to_event(1)) - 1
        pyro.factor("energy", spins.sum() ** 2 / 8 + (torch.tensor(field) * spins).sum())

    spins = np.array(list(itertools.product([-1, 1], repeat=14)))
    exact = special.softmax(spins.sum(1) ** 2 / 8 + spins @ field) @ (spins > 0)
    result = fit(model)
    assert result.converged
    np.testing.assert_allclose(result.mean("up"), exact, atol=0.05)
