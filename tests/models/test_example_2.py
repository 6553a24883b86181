"""Every method on the paper's constrained model, against quadrature."""

import numpy as np
import pytest
import torch

import torch_mccavi as tm
from torch_mccavi.experiments import quadrature
from torch_mccavi.models import constrained_means

Y = constrained_means.simulate(seed=4)


@pytest.fixture(scope="module")
def exact():
    return quadrature.posterior(Y.numpy())


@pytest.fixture(scope="module")
def corrected():
    return quadrature.linear_response(Y.numpy())


def assert_close(result, wanted, *, precision_sd, offset_sd=0.05):
    assert float(result.mean("offset")) == pytest.approx(wanted.offset, abs=0.01)
    assert float(result.mean("precision")) == pytest.approx(wanted.precision, rel=0.03)
    assert float(result.sd("offset")) == pytest.approx(wanted.offset_sd, rel=offset_sd)
    assert float(result.sd("precision")) == pytest.approx(wanted.precision_sd, rel=precision_sd)
    draws = result.draws()
    assert ((draws["kappa"].abs() <= draws["psi"]) & (draws["psi"] <= 2)).all()


def assert_draws_are_exact(result, exact):
    draws = result.draws()
    assert float(draws["offset"].std()) == pytest.approx(exact.offset_sd, rel=0.1)
    assert float(draws["precision"].std()) == pytest.approx(exact.precision_sd, rel=0.1)
    # Given the rest, the offset's mean is that of y - kappa, so their covariance is the latter's variance.
    total = draws["kappa"].mean(1)
    correlation = torch.corrcoef(torch.stack([draws["offset"], total]))[0, 1]
    assert float(correlation) == pytest.approx(-float(total.std()) / exact.offset_sd, abs=0.1)
    independent = result.draws(corrected=False)
    assert abs(torch.corrcoef(torch.stack([independent["offset"], independent["kappa"].mean(1)]))[0, 1]) < 0.1


def test_quadrature_gives_the_reference_values(shared_data):
    y = np.loadtxt(shared_data / "constrained-means" / "y.csv", skiprows=1)
    assert quadrature.posterior(y) == pytest.approx([6.0394, 0.1149, 1.156, 0.238], abs=6e-4)
    assert quadrature.mean_field(y) == pytest.approx([6.0394, 0.0945, 1.119, 0.157], abs=6e-4)
    assert quadrature.linear_response(y) == pytest.approx([6.0394, 0.1145, 1.119, 0.223], abs=6e-4)


def test_hand_written_factors(corrected, exact):
    result = tm.MCCAVITrainer(constrained_means.build_model(Y), seed=0).fit()
    assert result.converged
    assert_close(result, corrected, precision_sd=0.04)
    mean_field = quadrature.mean_field(Y.numpy())
    assert result.summary().loc["offset", "sd_mean_field"] == pytest.approx(mean_field.offset_sd, rel=0.02)
    assert result.elbo() == pytest.approx(quadrature.mean_field_elbo(Y.numpy()), abs=0.3)
    assert_draws_are_exact(result, exact)
    assert result.diagnose("offset").ok


def test_plain_pyro(exact):
    model = tm.PyroModel(constrained_means.pyro_program, (Y,))
    assert model.blocks == [["offset"], ["precision"], ["psi", "kappa"]]
    assert model.factors["psi, kappa"].blanket.units == (100,)
    result = tm.MCCAVITrainer(model, seed=0).fit()
    assert result.converged
    assert_close(result, exact, precision_sd=0.1, offset_sd=0.08)
    assert_draws_are_exact(result, exact)


def test_a_closed_form_factor_mixes_into_the_pyro_model():
    y = Y[::4]
    written = constrained_means.build_model(y).factors
    model = tm.PyroModel(
        constrained_means.pyro_program, (y,), factors=[written["offset"], written["precision"]]
    )
    result, wanted = tm.MCCAVITrainer(model, effort=0, seed=0).fit(), quadrature.linear_response(y.numpy())
    assert float(result.mean("offset")) == pytest.approx(wanted.offset, abs=0.02)
    assert float(result.mean("precision")) == pytest.approx(wanted.precision, rel=0.03)
    assert float(result.sd("offset")) == pytest.approx(wanted.offset_sd, rel=0.05)
    assert result.elbo() == pytest.approx(quadrature.mean_field_elbo(y.numpy()), abs=0.3)


def test_mcmc(exact):
    result = tm.MCMCTrainer(constrained_means.build_model(Y), chains=8, draws=700, burn_in=50, seed=0).fit()
    assert result.converged
    assert_close(result, exact, precision_sd=0.08)


def test_nuts_respects_the_dependent_support():
    y = Y[::20]
    wanted = quadrature.posterior(y.numpy())
    result = tm.NUTSTrainer(constrained_means.build_model(y), draws=250, burn_in=80, seed=0).fit()
    draws, table = result.draws(), result.summary()
    assert (draws["kappa"].abs() <= draws["psi"]).all() and draws["kappa"].abs().max() > 1.2
    for name, mean, sd in (("offset", *wanted[:2]), ("precision", *wanted[2:])):
        assert abs(table.loc[name, "mean"] - mean) < 4 * sd / table.loc[name, "ess"] ** 0.5


def test_bbvi_converges_near_the_fixed_point():
    model, family = constrained_means.build_model(Y), constrained_means.bbvi_family(Y)
    result = tm.BBVITrainer(model, family, max_iterations=600, seed=0).fit()
    wanted = quadrature.mean_field(Y.numpy())
    assert float(result.mean("offset")) == pytest.approx(wanted.offset, abs=0.02)
    assert float(result.mean("precision")) == pytest.approx(wanted.precision, rel=0.04)
    assert float(result.sd("offset")) == pytest.approx(wanted.offset_sd, rel=0.08)
    assert -1.5 < result.elbo() - quadrature.mean_field_elbo(Y.numpy()) < 0.1


def test_both_ways_of_writing_the_model_have_one_density():
    y = Y[:6]
    by_hand = constrained_means.build_model(y).log_joint
    generator = torch.Generator().manual_seed(0)
    free = {name: torch.randn(5, *x.shape, generator=generator).double() for name, x in by_hand.start.items()}
    in_pyro = tm.PyroModel(constrained_means.pyro_program, (y,)).log_joint
    torch.testing.assert_close(by_hand.total(free, {}), in_pyro.total(free, {}), rtol=1e-6, atol=1e-5)
