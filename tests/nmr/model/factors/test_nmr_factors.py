"""Each block against an independent account of its distribution."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from nmr_cases import SINGLET, both_back_ends, problem_of, step, task_of
from scipy import integrate, stats

from torch_mccavi.nmr.model.bases.layout import AREA, SHIFT
from torch_mccavi.nmr.model.bases.lineshape import fade
from torch_mccavi.nmr.model.compiled import samplers
from torch_mccavi.nmr.model.factors.closed_form import NoiseFactor
from torch_mccavi.nmr.model.factors.template_block import TemplateFactor
from torch_mccavi.nmr.model.factors.template_moves import slide_along_ridges
from torch_mccavi.nmr.model.factors.wavelet_block import WaveletFactor
from torch_mccavi.nmr.model.methods.trainers import initial_posterior
from torch_mccavi.nmr.model.posterior import bound
from torch_mccavi.nmr.model.posterior.priors import initial_prior, paper_prior
from torch_mccavi.nmr.model.signal.templates import metabolite_signal
from torch_mccavi.nmr.settings import ModelSettings


def replicas(task, compiled, count):
    """numba runs one long chain; torch runs a batch of short ones."""
    return problem_of(*[task] * (1 if compiled else count), compiled=compiled)


def posterior_of(problem, prior, level, bound_precision):
    changes = {"bound_level": level, "bound_precision": torch.full_like(level, bound_precision)}
    return replace(initial_posterior(problem, ModelSettings()), prior=prior, **changes)


@pytest.mark.parametrize("low", [-np.inf, -1, 0.0, 0.1, 2, 30])
def test_numba_truncated_normal_matches_scipy(low):
    samplers.seed(1)
    draws = [samplers.normal_above(float(low)) for _ in range(4000)]
    assert stats.kstest(draws, stats.truncnorm(low, np.inf).cdf).pvalue > 0.002


@pytest.mark.parametrize("residual", [-9.0, -2.5, 4.0])
def test_integrating_the_bound_out_matches_quadrature(residual):
    expected, _ = integrate.quad(stats.norm(-2, 2).pdf, -40, min(residual, -2))
    ours = bound.log_weight(*torch.tensor([residual, -2.0, 0.25], dtype=torch.float64))
    assert ours.exp() == pytest.approx(expected)


@pytest.mark.parametrize("spacing", [0.0008, 0.00025], ids=["one cell", "two cells"])
def test_wavelet_block_matches_importance_sampling(spacing):
    problem = problem_of(*[task_of([1.0], [SINGLET], spacing=spacing, width_hz=1400 * spacing)] * 40)
    rng, points = np.random.default_rng(0), problem.data.shape[1]
    bounded = [1, 200, 202, points - 2]  # Both ends, where the wavelets wrap round.
    level = torch.full_like(problem.data, -1e3)
    level[:, bounded] = 0.7
    share = torch.tensor(rng.uniform(0.2, 0.9, points))
    # With signal = data the unconstrained mean is 0.
    expected = {
        "signal": problem.data,
        "shrinkage": (1 / share - 1).expand_as(level),
        "noise_precision": torch.full_like(problem.spacing, 2.0),
    }
    basis = problem.transform.forward(torch.eye(points, dtype=torch.float64)[bounded])
    covariance = (basis * share / 2 @ basis.T).numpy()
    free = rng.multivariate_normal(np.zeros(4), covariance, 400_000)
    weights = stats.norm.cdf(np.minimum(free - 0.7, 0) * np.sqrt(2 * 1.5)).prod(axis=1)
    mean = np.average(free, 0, weights)
    variance = np.average((free - mean) ** 2, 0, weights)

    posterior = posterior_of(problem, initial_prior(problem), level, 1.5)
    factor = WaveletFactor(posterior, torch.zeros_like(level), torch.ones_like(level), accelerate=False)
    factor.update(expected, step(15))
    draws, averages = [], []
    for seed in range(100):
        averages.append(factor.update(expected, step(2, seed=seed + 1))["wavelet"] @ basis.T)
        factor.draw(expected, step(seed=seed + 200))
        signal = problem.transform.inverse(factor.coefficients)
        assert (signal >= factor.bound - 1e-7).all()
        assert (factor.bound <= level).all()
        draws.append(signal[:, bounded])
    np.testing.assert_allclose(torch.cat(draws).mean(0), mean, atol=0.06)
    np.testing.assert_allclose(torch.cat(averages).mean(0), mean, atol=0.06)
    np.testing.assert_allclose(torch.cat(draws).var(0), variance, rtol=0.2)


@both_back_ends
def test_template_block_matches_quadrature(compiled):
    """A peak so weak that β ≥ 0 matters, over its amount, shift and width."""
    task = task_of([0.0012], [SINGLET], seed=4)
    problem, single = replicas(task, compiled, 60), problem_of(task)
    prior = paper_prior(problem)
    shift, width = 1 + SHIFT, problem.split(torch.arange(prior.mean.shape[1]))[2][0]
    prior.precision[:, shift], prior.precision[:, width] = 4.0, 9.0

    grid = torch.cartesian_prod(torch.linspace(-2, 2, 41), torch.linspace(-2, 0.6, 27)).double()
    hz = single.axis_hz[0] - single.expected_hz[0, 0]
    gain = single.axis_gain[0] * fade((single.reach[0, 0] - hz.abs()) / single.spacing)
    half_width = grid[:, 1:].exp()
    shapes = 3 * gain * half_width / np.pi / (half_width**2 + (hz - grid[:, :1]) ** 2)
    amounts = torch.linspace(0.005, 5, 500, dtype=torch.float64)[:, None]
    log_weight = amounts * (shapes @ single.data[0]) - amounts**2 * shapes.square().sum(1) / 2
    log_weight += -2 * grid[:, 0] ** 2 - 4.5 * (grid[:, 1] - np.log(0.5)) ** 2
    weight = log_weight.flatten().softmax(0).view_as(log_weight)
    values = torch.stack(torch.broadcast_tensors(amounts, grid[:, 0], grid[:, 1]))
    mean = (weight * values).sum((1, 2))
    sd = (weight * (values - mean[:, None, None]) ** 2).sum((1, 2)).sqrt()

    start = prior.mean.clone()
    start[:, 0] = 1.0
    posterior = posterior_of(problem, prior, problem.data, 1.0)
    factor = TemplateFactor(posterior, start, problem.data, torch.ones(1), accelerate=False)
    expected = {
        "wavelet": torch.zeros_like(problem.data),
        "noise_precision": torch.ones_like(problem.spacing),
    }
    generator, draws = torch.Generator().manual_seed(0), []
    for iteration in range(1500 if compiled else 120):
        moment = step(8 if compiled else 3)._replace(generator=generator, iteration=iteration)
        factor.update(expected, moment)
        assert ((factor.position >= prior.lower) & (factor.position <= prior.upper)).all()
        draws.append(factor.position[:, [0, shift, width]])
    kept = torch.cat(draws[30:])
    assert ((kept.mean(0) - mean).abs() < 0.15 * sd).all()
    np.testing.assert_allclose(kept.std(0), sd, rtol=0.12)


def test_ridge_moves_keep_the_signal_and_have_the_right_jacobian():
    problem = problem_of(*[task_of([1.0], [SINGLET])] * 400)
    prior = initial_prior(problem)
    prior.precision[:, 1 + AREA] = 25.0
    position = prior.mean.clone()
    position[:, 0] = 10.0
    before, generator = metabolite_signal(problem, position), torch.Generator().manual_seed(0)
    areas = []
    for _ in range(200):
        position = slide_along_ridges(problem, prior, position, generator)
        areas.append(1 + position[:, 1 + AREA])
    torch.testing.assert_close(metabolite_signal(problem, position), before)
    # Given the product β(1 + ρ), a flat prior on β leaves 1 + ρ the density N(1, 0.2²) / (1 + ρ).
    grid = np.linspace(0.1, 2.5, 2000)
    expected = np.average(grid, weights=stats.norm(1, 0.2).pdf(grid) / grid)
    assert torch.cat(areas[20:]).mean() == pytest.approx(expected, abs=0.008)


def test_noise_block_is_the_normalised_log_joint():
    problem = problem_of(task_of([0.0], [SINGLET]))
    rng, points = np.random.default_rng(0), problem.data.shape[1]
    wavelet, gaps, psi = rng.normal(0, 0.3, points), rng.normal(0, 2, points), rng.uniform(1, 9, points)
    posterior = posterior_of(problem, None, problem.data, 0.2)
    zeros = torch.zeros_like(problem.data)
    expected = {
        "signal": zeros,
        "signal_spread": zeros[:, 0],
        "wavelet": torch.tensor(wavelet)[None],
        "wavelet_variance": zeros,
        "shrinkage": torch.tensor(psi)[None],
        "bound_gap": torch.tensor([0.2 * gaps @ gaps]),
    }
    thetas = np.linspace(0.5, 2.5, 800)[:, None]
    misfit = (problem.data - problem.transform.inverse(expected["wavelet"]))[0].numpy()
    terms = ((misfit, thetas), (wavelet, thetas * psi), (gaps, 0.2 * thetas))
    log_joint = sum(stats.norm(0, precision**-0.5).logpdf(value).sum(1) for value, precision in terms)
    weights = np.exp(log_joint - log_joint.max()) / thetas[:, 0]
    ours = NoiseFactor(posterior, torch.ones(1))(expected).mean
    assert float(ours) == pytest.approx(np.average(thetas[:, 0], weights=weights), rel=1e-5)
