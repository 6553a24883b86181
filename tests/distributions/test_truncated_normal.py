import copy
import math
import subprocess
import sys

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from torch_mccavi.distributions import TruncatedNormal, sample, sample_truncated_normal

INTERVALS = [
    (-1.0, 2.0),
    (-math.inf, math.inf),
    (0.0, math.inf),
    (30.0, math.inf),
    (-math.inf, -30.0),
    (30.0, 30.01),
    (34.9, 36.0),
    (-41.0, -40.0),
    (500.0, math.inf),
    (0.5, 0.5 + 1e-9),
    (30.0, 30.0 + 1e-9),
    (-1e-4, 1e-4),
]


def standard(low, high, dtype=torch.float64):
    return TruncatedNormal(torch.zeros((), dtype=dtype), 1.0, low, high)


def by_quadrature(low, high):
    """A grid of offsets from the mode, and the density and cdf on it."""
    mode = min(max(0.0, low), high)
    reach = 40 / max(4.0, abs(mode))
    offsets = np.linspace(max(low - mode, -reach), min(high - mode, reach), 20_001)
    density = np.exp(-mode * offsets - offsets**2 / 2)
    density /= integrate.simpson(density, x=offsets)
    return mode, offsets, density, integrate.cumulative_simpson(density, x=offsets, initial=0)


@pytest.mark.parametrize(("low", "high"), INTERVALS)
def test_draws_follow_the_distribution(low, high):
    mode, offsets, _, cdf = by_quadrature(low, high)
    draws = standard(low, high).sample((20_000,), generator=torch.Generator().manual_seed(1)).numpy()
    assert stats.kstest(np.interp(draws - mode, offsets, cdf), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("low", "high"), INTERVALS)
def test_density_moments_and_entropy_match_quadrature(low, high):
    mode, offsets, density, cdf = by_quadrature(low, high)
    distribution = standard(low, high)
    points = torch.tensor(mode + offsets[500::4000])
    assert distribution.log_prob(points).numpy() == pytest.approx(np.log(density[500::4000]), abs=1e-5)
    assert distribution.cdf(points).numpy() == pytest.approx(cdf[500::4000], abs=1e-5)
    mean = integrate.simpson(offsets * density, x=offsets)
    variance = integrate.simpson((offsets - mean) ** 2 * density, x=offsets)
    assert float(distribution.mean) - mode == pytest.approx(mean, abs=1e-4 * math.sqrt(variance))
    assert float(distribution.variance) == pytest.approx(variance, rel=1e-5, abs=0)
    entropy = -integrate.simpson(density * np.log(density), x=offsets)
    assert float(distribution.entropy()) == pytest.approx(entropy, abs=1e-5)


def test_location_and_scale_match_scipy():
    ours = TruncatedNormal(torch.tensor(3.0, dtype=torch.float64), 2.0, 4.0, 9.0)
    theirs = stats.truncnorm(0.5, 3.0, 3.0, 2.0)
    assert float(ours.log_prob(torch.tensor(5.0))) == pytest.approx(theirs.logpdf(5.0))
    assert [ours.mean, ours.variance, ours.entropy()] == pytest.approx([*theirs.stats(), theirs.entropy()])
    assert ours.log_prob(torch.tensor([3.9, 9.1])).tolist() == [-math.inf, -math.inf]


def test_single_precision_holds_thirty_deviations_out():
    draws = sample_truncated_normal(
        torch.full((20_000,), -30.0), 1.0, 0.0, math.inf, generator=torch.Generator().manual_seed(0)
    )
    assert draws.dtype == torch.float32
    assert stats.kstest(draws.numpy(), stats.truncnorm(30, np.inf, loc=-30).cdf).pvalue > 1e-3
    log_density = standard(30.0, math.inf, torch.float32).log_prob(torch.tensor(30.0))
    assert float(log_density) == pytest.approx(stats.truncnorm.logpdf(30, 30, np.inf), rel=1e-6)


@given(
    st.floats(-1e6, 1e6),
    st.floats(1e-6, 1e6),
    st.floats(-1e3, 1e3),
    st.floats(0, 1e3) | st.just(math.inf),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_every_draw_is_finite_and_within_bounds(loc, scale, low, width, dtype):
    low, high = torch.tensor([low, low + width], dtype=dtype)
    generator = torch.Generator().manual_seed(0)
    draws = sample_truncated_normal(
        torch.full((50,), loc, dtype=dtype), scale, low, high, generator=generator
    )
    assert (draws.isfinite() & (draws >= low) & (draws <= high)).all()


@pytest.mark.parametrize(("low", "high"), [(-1.0, 2.0), (30.0, math.inf), (-math.inf, 0.5)])
def test_gradients_are_right_with_infinite_bounds(low, high):
    loc, scale = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.1, 1.1))
    value = standard(low, high).mean
    assert torch.autograd.gradcheck(lambda *x: TruncatedNormal(*x, low, high).log_prob(value), (loc, scale))
    torch.manual_seed(0)
    distribution = TruncatedNormal(loc, scale, low, high)
    (by_draws,) = torch.autograd.grad(distribution.rsample((20_000,)).mean(), loc)
    assert float(by_draws) == pytest.approx(float(distribution.variance.detach()) / 1.1**2, rel=0.03)


def test_reversed_bounds_are_refused():
    with pytest.raises(ValueError, match="low < high"):
        TruncatedNormal(0.0, 1.0, 2.0, 1.0, validate_args=True)


def test_works_in_a_pyro_plate():
    def model():
        with pyro.plate("plate", 7):
            pyro.sample("x", copy.deepcopy(TruncatedNormal(0.0, 1.0, 1.0, 2.0)))
        pyro.sample("vector", TruncatedNormal(0.0, 1.0, low=0.0).expand([3]).to_event(1))

    pyro.set_rng_seed(0)
    trace = pyro.poutine.trace(model).get_trace()
    x, vector = (trace.nodes[name]["value"] for name in ("x", "vector"))
    assert len(x.unique()) == 7
    expected = stats.truncnorm.logpdf(x, 1, 2).sum() + stats.halfnorm.logpdf(vector).sum()
    assert float(trace.log_prob_sum()) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "family", [torch.distributions.Gamma, torch.distributions.Normal, torch.distributions.Beta]
)
def test_sample_uses_only_its_generator(family):
    distribution, before = family(3.0, 2.0), torch.get_rng_state()
    first, second = (
        sample(distribution, (5000,), generator=torch.Generator().manual_seed(3)) for _ in range(2)
    )
    assert torch.equal(first, second)
    assert torch.equal(torch.get_rng_state(), before)
    assert abs(first.mean() - distribution.mean) < 0.06 * distribution.stddev


def test_the_trainers_import_nothing_heavy():
    script = (
        "import sys, torch_mccavi; assert 'torch' not in sys.modules; torch_mccavi.MCCAVITrainer;"
        "torch_mccavi.TruncatedNormal(0., 1., 0., 1.).sample();"
        "print(*{'pyro', 'pandas', 'arviz', 'matplotlib', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
