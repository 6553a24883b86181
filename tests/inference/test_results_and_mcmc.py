import math

import numpy as np
import pytest
import torch
from scipy import signal, stats
from torch.distributions import MultivariateNormal, Normal

import torch_mccavi as tm
from torch_mccavi.inference import effective_sample_size, r_hat
from torch_mccavi.models import normal_sample

X = normal_sample.simulate(12)
PRECISION = torch.tensor([[2.0, 1.2, 0.5], [1.2, 1.0, 0.2], [0.5, 0.2, 3.0]], dtype=torch.float64)


class Coordinates(tm.ClosedFormFactor):
    """Of a Gaussian with the precision above, about a mean of zero."""

    def forward(self, expected):
        own = "abc".index(self.variable)
        pull = sum(PRECISION[own, other] * expected[name] for other, name in enumerate("abc") if other != own)
        return Normal(-pull / PRECISION[own, own], PRECISION[own, own].rsqrt())


def gaussian():
    return tm.Model({name: Coordinates(name, 1.0) for name in "abc"})


@pytest.mark.parametrize("vectorize", [True, False])
@pytest.mark.parametrize("exact", [True, False])
def test_mcmc_matches_the_conjugate_posterior(vectorize, exact):
    model = normal_sample.build_model(X, exact=exact)
    result = tm.MCMCTrainer(model, draws=400, burn_in=10, vectorize=vectorize, seed=0).fit()
    rate = 1 + float(X.square().sum() - X.sum() ** 2 / 13) / 2
    draws = result.draws()
    assert result.converged and result.traces["mean"].shape == (410, 4)
    assert stats.kstest(draws["precision"], stats.gamma(7, scale=1 / rate).cdf).pvalue > 1e-3
    assert (
        stats.kstest(draws["mean"], stats.t(14, float(X.sum()) / 13, math.sqrt(rate / 91)).cdf).pvalue > 1e-3
    )
    assert float(result.mean("mean")) == pytest.approx(float(draws["mean"].mean()))


def test_a_factor_that_sums_over_chains_is_caught():
    class Careless(tm.ClosedFormFactor):
        def forward(self, expected):
            return Normal(expected["b"].sum(), 1.0)

    model = gaussian()
    model.factors["a"] = Careless("a", 0.0)
    with pytest.raises(tm.ModelError, match="Factor 'a': it mixes up the chains"):
        tm.MCMCTrainer(model, seed=0).fit()


def test_diagnostics_agree_with_arviz():
    arviz = pytest.importorskip("arviz")
    chains = signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(4, 1001)))
    for draws in (
        chains,
        np.round(chains),
        chains + np.arange(4)[:, None],
        chains * np.arange(1, 5)[:, None],
    ):
        assert float(r_hat(torch.tensor(draws))) == pytest.approx(arviz.rhat(draws), rel=1e-3)
        assert float(effective_sample_size(torch.tensor(draws))) == pytest.approx(arviz.ess(draws), rel=0.02)


def test_linear_response_recovers_a_gaussians_variances():
    result = tm.MCCAVITrainer(gaussian(), stopping=tm.StoppingRule(tolerance=1e-6), seed=0).fit()
    table, sd = result.summary(), PRECISION.inverse().diagonal().sqrt().numpy()
    assert table["sd"].to_numpy() == pytest.approx(sd, rel=0.005)
    assert table["sd_mean_field"].to_numpy() == pytest.approx(PRECISION.diagonal().rsqrt().numpy())
    assert table["upper"].to_numpy() == pytest.approx(1.96 * sd, rel=0.1)
    assert result.elbo() is None


def test_a_factor_with_no_density_has_no_corrected_sd():
    class Opaque(tm.Factor):
        def update(self, expected, step):
            return {"d": torch.ones(())}

    model = gaussian()
    model.factors["opaque"] = Opaque()
    with pytest.warns(UserWarning, match="No corrected sd.*'opaque'"):
        table = tm.MCCAVITrainer(model, seed=0).fit().summary()
    assert table["sd"].isna().all() and table["sd_mean_field"].notna().all()


def test_the_summary_of_an_unfinished_fit_warns():
    with pytest.warns(UserWarning, match="has not converged"):
        tm.MCCAVITrainer(gaussian(), max_iterations=3, seed=0).fit().summary()


def test_nuts_takes_a_plain_log_density_and_a_mass_matrix():
    target = MultivariateNormal(torch.zeros(3).double(), precision_matrix=1e6 * PRECISION)
    result = tm.NUTSTrainer(
        lambda values: target.log_prob(torch.cat([values["a"], values["b"][None]])),
        {"a": torch.zeros(2).double(), "b": torch.zeros(()).double()},
        inverse_mass=target.covariance_matrix,
        adapt_mass=False,
        max_tree_depth=3,
        transform=lambda values: {"scaled": 1000 * values["a"]},
        draws=200,
        burn_in=30,
        chains=2,
        seed=0,
    ).fit()
    assert result.converged
    assert result.sd("scaled").tolist() == pytest.approx((1000 * target.stddev[:2]).tolist(), rel=0.2)


def test_results_export_and_plot():
    pytest.importorskip("arviz")
    model = normal_sample.build_model(X)
    chains = tm.MCMCTrainer(model, draws=20, burn_in=5, chains=3, seed=0).fit()
    variational = tm.MCCAVITrainer(model, seed=0).fit()
    assert chains.to_arviz().posterior["mean"].shape == (3, 20)
    assert variational.to_arviz().posterior["mean"].shape == (1, 2000)
    for result, lines in ((chains, 3), (variational, 1)):
        (panel,) = result.plot_traces(["precision"]).axes
        assert len(panel.lines) == lines
        assert panel.lines[0].get_ydata()[-1] == result.traces["precision"][-1].flatten()[0]
        assert result.draws(7)["mean"].shape == (7,)
        with pytest.raises(tm.InputError, match="no 'tau'; it has precision, mean"):
            result.mean("tau")
