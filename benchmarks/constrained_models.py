"""Small constrained Pyro models in natural units, each with its exact means and sds.

A case returns its model, and {element: (mean, sd)}. The answers come from algebra, from quadrature, or from
forward and backward sums on a grid. None uses this package.
"""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints, transforms
from scipy import special, stats

from torch_mccavi import TruncatedNormal

CASES = {}
INF = math.inf


def case(function):
    CASES[function.__name__] = function
    return function


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def vector(name, distribution, size):
    return pyro.sample(name, distribution.expand([size]).to_event(1))


def require(name, condition, penalty=-INF):
    pyro.factor(name, torch.where(condition, 0.0, penalty).sum())


def observe(distribution, y):
    with pyro.plate("rows", len(y)):
        pyro.sample("y", distribution, obs=tensor(y))


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def moments(values, weights):
    mean = (weights * values).sum() / weights.sum()
    return mean, math.sqrt((weights * (values - mean) ** 2).sum() / weights.sum())


def quadrature(log_density, **ranges):
    """By the midpoint rule. Each axis has its own number of cells, so that few lie on a diagonal boundary."""
    count = {1: 20_000, 2: 600, 3: 110}[len(ranges)]
    edges = [np.linspace(*ends, count + 7 * index) for index, ends in enumerate(ranges.values())]
    mesh = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges), indexing="ij", sparse=True)
    with np.errstate(all="ignore"):
        found = np.nan_to_num(log_density(*mesh), nan=-INF, neginf=-INF)
    weights = np.exp(found - found.max())
    return {name: moments(axis, weights) for name, axis in zip(ranges, mesh, strict=True)}


def inside(condition, log_density=0.0):
    return np.where(condition, log_density, -INF)


def normal(x, loc, scale):
    return -0.5 * ((x - loc) / scale) ** 2 - np.log(scale)


def chain(name, grid, log_weights, allowed):
    """For a vector in which only neighbours constrain each other; `allowed(before, after)` says how."""
    step = allowed(grid[:, None], grid[None, :]).astype(float)
    weights = np.exp(log_weights - log_weights.max(1, keepdims=True))

    def messages(rows, step):
        found = [np.ones_like(grid)]
        for row in rows[:-1]:
            passed = (found[-1] * row) @ step
            found.append(passed / passed.sum())
        return np.array(found)

    marginals = weights * messages(weights, step) * messages(weights[::-1], step.T)[::-1]
    return {f"{name}[{index}]": moments(grid, row) for index, row in enumerate(marginals)}


def rising(before, after):
    return np.heaviside(after - before, 0.5)


def elements(name, means, sds):
    return {f"{name}[{i}]": pair for i, pair in enumerate(zip(*np.broadcast_arrays(means, sds), strict=True))}


def of(distribution):
    return distribution.mean(), distribution.std()


def truncated(loc, scale, low=-INF, high=INF):
    return stats.truncnorm((low - loc) / scale, (high - loc) / scale, loc, scale)


def ranks(count, low, high):
    """The order statistics of uniform draws."""
    return of(stats.beta(np.arange(1, count + 1), np.arange(count, 0, -1), low, high - low))


def affine(base, loc, scale):
    return dist.TransformedDistribution(base, transforms.AffineTransform(loc, scale))


# Supports that a distribution does not declare.


@case
def reflected_gamma():
    def model():
        boiling = pyro.sample("boiling", affine(dist.Gamma(2.0, 0.5), 373.15, -1.0))
        pyro.sample("y", dist.Normal(boiling, 3.0), obs=tensor(375.0))

    return model, quadrature(
        lambda t: stats.gamma.logpdf(373.15 - t, 2, scale=2) + normal(375, t, 3), boiling=(340, 373.15)
    )


@case
def stretched_beta():
    def model():
        ph = pyro.sample("ph", affine(dist.Beta(0.7, 2.0), 6.8, 1.0))
        observe(dist.Normal(ph, 0.2), [6.7, 6.9, 6.6])

    # In the square root of the distance from the end, where the density is finite.
    root = (np.arange(20_000) + 0.5) / 20_000
    ph = 6.8 + root**2
    weights = (
        root * stats.beta.pdf(root**2, 0.7, 2) * np.exp(sum(normal(y, ph, 0.2) for y in (6.7, 6.9, 6.6)))
    )
    return model, {"ph": moments(ph, weights)}


@case
def log_uniform():
    def model():
        base = dist.Uniform(math.log(1e-9), math.log(1e-6))
        molar = pyro.sample("molar", dist.TransformedDistribution(base, transforms.ExpTransform()))
        pyro.sample("y", dist.Normal(molar, 2e-7), obs=tensor(1.1e-6))

    return model, quadrature(lambda c: normal(1.1e-6, c, 2e-7) - np.log(c), molar=(1e-9, 1e-6))


@case
def shifted_lognormal_data():
    y = 250 + np.exp(4 + 0.4 * noise(15))

    def model():
        delay = pyro.sample("delay", dist.Normal(200.0, 100.0))
        observe(affine(dist.LogNormal(4.0, 0.4), delay, 1.0), y)

    return model, quadrature(
        lambda d: normal(d, 200, 100) + stats.lognorm.logpdf(y[:, None] - d, 0.4, scale=math.exp(4)).sum(0),
        delay=(150, y.min()),
    )


@case
def shifted_exponential_data():
    x = np.linspace(0, 10, 25)
    y = 1200 + 35 * x + np.random.default_rng(1).exponential(40, 25)

    def model():
        fixed, slope = (
            pyro.sample("fixed", dist.Normal(0.0, 2000.0)),
            pyro.sample("slope", dist.Normal(0.0, 100.0)),
        )
        observe(affine(dist.Exponential(tensor(1 / 40)).expand([25]), fixed + slope * tensor(x), 1.0), y)

    def log_density(a, b):
        gaps = y - a[..., None] - b[..., None] * x
        return inside((gaps > 0).all(-1), normal(a, 0, 2000) + normal(b, 0, 100) - gaps.sum(-1) / 40)

    return model, quadrature(log_density, fixed=(1140, 1240), slope=(26, 44))


@case
def uniform_upper_end():
    y = np.array([1312.0, 4870, 2955, 3801, 644, 4102])

    def model():
        observe(dist.Uniform(0.0, pyro.sample("most", dist.LogNormal(8.0, 1.0))), y)

    return model, quadrature(lambda m: normal(np.log(m), 8, 1) - 7 * np.log(m), most=(4870, 60_000))


@case
def uniform_both_ends():
    y = np.random.default_rng(2).uniform(98.2, 99.4, 12)

    def model():
        centre, half = (
            pyro.sample("centre", dist.Normal(100.0, 10.0)),
            pyro.sample("half", dist.HalfNormal(2.0)),
        )
        observe(dist.Uniform(centre - half, centre + half), y)

    return model, quadrature(
        lambda c, h: inside(
            (c - h < y.min()) & (c + h > y.max()), normal(c, 100, 10) - h**2 / 8 - 12 * np.log(h)
        ),
        centre=(97.8, 99.8),
        half=(0.3, 2.0),
    )


@case
def pareto_threshold():
    y = 25_000 * (1 + np.random.default_rng(3).pareto(2.5, 30))

    def model():
        least, shape = (
            pyro.sample("least", dist.LogNormal(11.0, 2.0)),
            pyro.sample("shape", dist.Gamma(2.0, 1.0)),
        )
        observe(dist.Pareto(least, shape), y)

    def log_density(m, a):
        prior = normal(np.log(m), 11, 2) - np.log(m) + np.log(a) - a
        return prior + 30 * np.log(a) + 30 * a * np.log(m) - a * np.log(y).sum()

    return model, quadrature(log_density, least=(18_000, y.min()), shape=(0.5, 7))


@case
def nested_uniforms():
    def model():
        opens = pyro.sample("opens", dist.Uniform(360.0, 720.0))
        closes = pyro.sample("closes", dist.Uniform(opens, 780.0))
        pyro.sample("y", dist.Normal(closes - opens, 40.0), obs=tensor(30.0))

    return model, quadrature(
        lambda a, b: inside(b > a, normal(30, b - a, 40) - np.log(780 - a)),
        opens=(360, 720),
        closes=(360, 780),
    )


@case
def far_truncation():
    def model():
        pyro.sample(
            "y", dist.Normal(pyro.sample("x", TruncatedNormal(0.0, 10.0, low=80.0)), 10.0), obs=tensor(0.0)
        )

    return model, {"x": of(truncated(0, 50**0.5, low=80))}


@case
def ordered_transform():
    def model():
        cuts = pyro.sample("cuts", dist.ImproperUniform(constraints.ordered_vector, (), (4,)))
        pyro.sample("y", dist.Normal(cuts, 8.0).to_event(1), obs=tensor(y))

    y, grid = np.array([60.0, 75, 70, 90]), np.linspace(10, 140, 1500)
    return model, chain("cuts", grid, normal(y[:, None], grid, 8), rising)


@case
def mixture_of_uniforms():
    def model():
        parts = dist.Uniform(tensor([10.0, 18.0]), tensor([20.0, 40.0]), validate_args=False)
        x = pyro.sample(
            "x", dist.MixtureSameFamily(dist.Categorical(tensor([0.5, 0.5])), parts, validate_args=False)
        )
        pyro.sample("y", dist.Normal(x, 8.0), obs=tensor(15.0))

    return model, quadrature(lambda x: np.log((x < 20) / 10 + (x > 18) / 22) + normal(15, x, 8), x=(10, 40))


@case
def binomial_total():
    y = [41.0, 37, 45, 39]

    def model():
        observe(dist.Binomial(pyro.sample("total", dist.Poisson(40.0)), 0.85), y)

    totals = np.arange(45, 120)
    weights = stats.poisson.pmf(totals, 40) * stats.binom.pmf(np.array(y)[:, None], totals, 0.85).prod(0)
    return model, {"total": moments(totals, weights)}


# Linear inequalities, written in several ways.


@case
def far_half_space():
    def model():
        require("demand", vector("output", dist.Normal(100.0, 20.0), 8).sum() >= 1200)

    total = truncated(800, 20 * 8**0.5, low=1200)
    return model, elements("output", np.full(8, total.mean() / 8), math.sqrt(350 + total.var() / 64))


@case
def budget_in_euros():
    prices = np.geomspace(0.5, 4000, 15)

    def model():
        amounts = vector("amount", dist.ImproperUniform(constraints.positive, (), ()), 15)
        pyro.factor("budget", (tensor(prices) @ amounts <= 2.5e6).double().log())

    return model, elements("amount", *of(stats.beta(1, 15, scale=2.5e6 / prices)))


@case
def budget_over_scalar_sites():
    def model():
        hours = [pyro.sample(f"hours_{task}", dist.Uniform(0.0, 168.0)) for task in range(6)]
        pyro.factor("week", -1e8 * (sum(hours) > 40))

    return model, {f"hours_{task}": of(stats.beta(1, 6, scale=40)) for task in range(6)}


@case
def budgets_in_a_plate():
    caps = np.linspace(50, 900, 20)

    def model():
        with pyro.plate("farms", 20):
            wheat, barley = (pyro.sample(name, dist.Uniform(0.0, 1000.0)) for name in ("wheat", "barley"))
            pyro.factor("land", torch.zeros(20).masked_fill(wheat + barley > tensor(caps), -INF))

    each = of(stats.beta(1, 2, scale=caps))
    return model, elements("wheat", *each) | elements("barley", *each)


@case
def thin_slab():
    def model():
        flows = vector("flow", dist.Normal(50.0, 10.0), 6)
        require("balance", (flows.sum() - 360).abs() < 0.01)

    return model, elements("flow", np.full(6, 60.0), 10 * math.sqrt(5 / 6))


@case
def polytope_without_a_start():
    rng = np.random.default_rng(4)
    shape = np.linalg.qr(rng.normal(size=(40, 40)))[0] * np.geomspace(0.01, 100, 40)
    centre, inverse = rng.uniform(-500, 500, 40), np.linalg.inv(shape)
    rows = np.r_[-inverse, inverse.sum(0, keepdims=True)]  # A simplex, turned and stretched.
    limits = rows @ centre + np.r_[np.zeros(40), 1]

    def model():
        flux = vector("flux", dist.Uniform(-1000.0, 1000.0), 40)
        require("feasible", (tensor(rows) @ flux <= tensor(limits)).all())

    covariance = (41 * np.eye(40) - 1) / (41**2 * 42)
    return model, elements("flux", centre + shape.sum(1) / 41, np.diag(shape @ covariance @ shape.T) ** 0.5)


@case
def ordered_dates():
    def model():
        require("strata", vector("year", dist.Uniform(1200.0, 1900.0), 25).diff() > 0, -1e10)

    return model, elements("year", *ranks(25, 1200, 1900))


@case
def ordered_in_a_loop():
    def model():
        depths = [pyro.sample(f"depth_{layer}", dist.Uniform(0.0, 3000.0)) for layer in range(6)]
        for layer in range(5):
            require(f"below_{layer}", depths[layer] < depths[layer + 1])

    return model, {f"depth_{i}": pair for i, pair in enumerate(zip(*ranks(6, 0, 3000), strict=True))}


@case
def ordered_by_sorting():
    def model():
        times = vector("time", dist.Uniform(0.0, 60.0), 8)
        require("sorted", (times.sort().values == times).all())

    return model, elements("time", *ranks(8, 0, 60))


@case
def ordered_by_an_if():
    def model():
        low, high = (pyro.sample(name, dist.Normal(500.0, 50.0)) for name in ("low", "high"))
        pyro.factor("order", tensor(0.0 if low < high else -INF))

    sd = 50 * math.sqrt(1 - 1 / math.pi)
    return model, {"low": (500 - 50 / math.pi**0.5, sd), "high": (500 + 50 / math.pi**0.5, sd)}


@case
def ordered_by_an_observation():
    y, grid = 900 - 20 * np.arange(12) + 40 * noise(12), np.linspace(400, 1200, 1500)

    def model():
        pressure = vector("pressure", dist.Normal(800.0, 300.0), 12)
        falls = (pressure.diff() < 0).double()
        pyro.sample("falls", dist.Bernoulli(falls).to_event(1), obs=torch.ones(11, dtype=torch.float64))
        observe(dist.Normal(pressure, 40.0), y)

    weights = normal(grid, 800, 300) + normal(y[:, None], grid, 40)
    return model, chain("pressure", grid, weights, lambda a, b: rising(b, a))


@case
def ordered_by_a_hinge():
    y, grid = 20 + np.arange(10) + 3 * noise(10), np.linspace(5, 45, 1500)

    def model():
        level = vector("level", dist.Normal(25.0, 20.0), 10)
        pyro.factor("rising", -1e6 * torch.relu(-level.diff()).sum())
        observe(dist.Normal(level, 3.0), y)

    return model, chain("level", grid, normal(grid, 25, 20) + normal(y[:, None], grid, 3), rising)


@case
def ordered_by_a_steep_sigmoid():
    y, grid = 20 + np.arange(10) + 3 * noise(10, 1), np.linspace(5, 45, 1500)

    def model():
        level = vector("level", dist.Normal(25.0, 20.0), 10)
        pyro.factor("rising", torch.nn.functional.logsigmoid(1e4 * level.diff()).sum())
        observe(dist.Normal(level, 3.0), y)

    return model, chain("level", grid, normal(grid, 25, 20) + normal(y[:, None], grid, 3), rising)


@case
def nanomolar_order():
    def model():
        require("rising", vector("molar", dist.Normal(0.0, 1e-8), 6).diff() > 0)

    grid = np.linspace(-6e-8, 6e-8, 1000)
    return model, chain("molar", grid, np.tile(normal(grid, 0, 1e-8), (6, 1)), rising)


@case
def long_growth_curve():
    y, grid = 100 + 30 * np.tanh(np.linspace(-3, 3, 150)) + 8 * noise(150), np.linspace(40, 160, 3000)

    def model():
        height = vector("height", dist.Normal(100.0, 50.0), 150)
        require("rising", height.diff() >= 0)
        observe(dist.Normal(height, 8.0), y)

    return model, chain("height", grid, normal(grid, 100, 50) + normal(y[:, None], grid, 8), rising)


@case
def scale_from_a_gap():
    y = 3 * noise(10)

    def model():
        total, part = (pyro.sample(name, dist.Normal(10.0, 10.0)) for name in ("total", "part"))
        require("positive", total > part)
        observe(dist.Normal(0.0, total - part), y)

    return model, quadrature(
        lambda a, b: normal(a, 10, 10) + normal(b, 10, 10) + sum(normal(each, 0, a - b) for each in y),
        total=(-25, 45),
        part=(-25, 45),
    )


@case
def capped_by_an_if():
    def model():
        speed = pyro.sample("speed", dist.Normal(70.0, 10.0))
        if speed > 60:
            pyro.factor("cap", tensor(-INF))

    return model, {"speed": of(truncated(70, 10, high=60))}


@case
def ordered_rates():
    y, grid = np.array([12.0, 9, 20, 18, 31, 25, 40, 44]), np.linspace(0.02, 80, 1500)

    def model():
        rate = vector("rate", dist.Gamma(2.0, 0.05), 8)
        require("rising", rate.diff().min() >= 0)
        observe(dist.Poisson(rate), y)

    return model, chain("rate", grid, (y[:, None] + 1) * np.log(grid) - 1.05 * grid, rising)


@case
def ordered_shares():
    def model():
        require("ranked", pyro.sample("share", dist.Dirichlet(torch.ones(6))).diff() < 0)

    # The sorted shares are a linear map of uniform ones.
    mix = np.triu(np.ones((6, 6))) / np.arange(1, 7)
    return model, elements("share", mix.sum(1) / 6, np.diag(mix @ (6 * np.eye(6) - 1) @ mix.T / 252) ** 0.5)


@case
def convex_curve():
    def model():
        cost = pyro.sample("cost", dist.ImproperUniform(constraints.real, (), (12,)))
        bend = cost.diff(n=2)
        require("convex", bend >= 0)
        pyro.factor("smooth", -bend.sum() / 3)
        pyro.sample("y", dist.Normal(cost[:2], 5.0).to_event(1), obs=tensor([400.0, 380.0]))

    # The first two values and the bends are independent.
    mix = np.linalg.inv(np.r_[np.eye(12)[:2], np.diff(np.eye(12), 2, axis=0)])
    return model, elements(
        "cost", mix @ np.r_[400, 380, np.full(10, 3)], (mix**2 @ np.r_[25, 25, np.full(10, 9)]) ** 0.5
    )


@case
def speed_limit():
    y, grid = 5000 + np.repeat([0.0, 400, 100], 5) + 30 * noise(15), np.linspace(4800, 5600, 1601)

    def model():
        with pyro.plate("minutes", 15):
            height = pyro.sample("height", dist.Normal(5000.0, 1000.0))
            pyro.sample("y", dist.Normal(height, 30.0), obs=tensor(y))
        pyro.factor("climb", torch.where(height.diff().abs().max() > 100, -1e6, 0.0))

    weights = normal(grid, 5000, 1000) + normal(y[:, None], grid, 30)
    return model, chain("height", grid, weights, lambda a, b: np.heaviside(100 - abs(b - a), 0.5))


@case
def rounded_readings():
    x = np.linspace(0, 30, 16)
    y = np.round(68.3 + 0.37 * x)

    def model():
        start, rate = (
            pyro.sample("start", dist.Normal(0.0, 100.0)),
            pyro.sample("rate", dist.Normal(0.0, 10.0)),
        )
        gap = start + rate * tensor(x) - tensor(y)
        require("rounding", (gap > -0.5) & (gap < 0.5))

    return model, quadrature(
        lambda a, b: inside((abs(a[..., None] + b[..., None] * x - y) < 0.5).all(-1), normal(a, 0, 100)),
        start=(67.5, 68.5),
        rate=(0.34, 0.41),
    )


@case
def frontier_with_a_scale():
    x = np.linspace(10, 50, 20)
    y = 300 + 8 * x - np.random.default_rng(5).exponential(25, 20)

    def model():
        a, b = pyro.sample("a", dist.Normal(0.0, 1000.0)), pyro.sample("b", dist.HalfNormal(20.0))
        waste = pyro.sample("waste", dist.LogNormal(3.0, 1.0))
        gap = a + b * tensor(x) - tensor(y)
        pyro.factor("y", torch.where(gap >= 0, -gap / waste - waste.log(), -INF))

    def log_density(a, b, s):
        gaps = a[..., None] + b[..., None] * x - y
        prior = normal(a, 0, 1000) + normal(b, 0, 20) + normal(np.log(s), 3, 1) - np.log(s)
        return inside((gaps > 0).all(-1), prior - gaps.sum(-1) / s - 20 * np.log(s))

    return model, quadrature(log_density, a=(260, 345), b=(6.6, 9.4), waste=(6, 70))


@case
def probit_by_signs():
    signs = np.where(noise(30) > -0.6, 1.0, -1.0)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 200.0))
        with pyro.plate("buyers", 30):
            surplus = pyro.sample("surplus", dist.Normal(mean, 50.0))
            pyro.factor("bought", torch.where(surplus * tensor(signs) > 0, 0.0, -INF))

    return model, quadrature(
        lambda m: normal(m, 0, 200) + special.log_ndtr(signs[:, None] * m / 50).sum(0), mean=(-100, 150)
    )


@case
def wall_and_a_switch():
    def model():
        large = pyro.sample("large", dist.Bernoulli(0.3))
        load = pyro.sample("load", dist.Normal(120.0, 30.0))
        require("capacity", load <= 90 + 50 * large)

    parts, weights = (
        truncated(120, 30, high=np.array([90, 140])),
        [0.7, 0.3] * stats.norm.cdf([90, 140], 120, 30),
    )
    mean, between = moments(parts.mean(), weights)
    sd = math.sqrt(between**2 + np.average(parts.var(), weights=weights))
    return model, {"large": moments(np.arange(2), weights), "load": (mean, sd)}


@case
def knapsack():
    sizes = np.array([12.0, 7, 11, 8, 9, 6, 14, 5, 10, 13, 4, 15])

    def model():
        require("fits", vector("taken", dist.Bernoulli(0.6), 12) @ tensor(sizes).float() <= 40)

    subsets = np.indices([2] * 12).reshape(12, -1)
    weights = 1.5 ** subsets.sum(0) * (sizes @ subsets <= 40)
    return model, {f"taken[{index}]": moments(row, weights) for index, row in enumerate(subsets)}


# Curved constraints, and regions in several pieces.


@case
def ball():
    def model():
        require("reach", (vector("place", dist.Uniform(0.0, 5000.0), 12) - 3000).norm() < 40)

    return model, elements("place", np.full(12, 3000.0), 40 / 14**0.5)


@case
def thin_ellipsoid():
    shape = np.linalg.qr(noise((20, 20)))[0] * np.geomspace(0.1, 50, 20)
    precision = tensor(np.linalg.inv(shape @ shape.T))

    def model():
        offset = vector("setting", dist.Uniform(0.0, 1000.0), 20) - 300
        require("tolerance", offset @ precision @ offset <= 1)

    return model, elements("setting", np.full(20, 300.0), (np.diag(shape @ shape.T) / 22) ** 0.5)


@case
def lasso_ball():
    def model():
        require("size", vector("effect", dist.Uniform(-500.0, 500.0), 10).abs().sum() <= 75)

    return model, elements("effect", np.zeros(10), 75 * math.sqrt(2 / (11 * 12)))


@case
def ring():
    def model():
        east, north = (
            pyro.sample("east", dist.Normal(300.0, 400.0)),
            pyro.sample("north", dist.Normal(0.0, 400.0)),
        )
        distance = torch.hypot(east, north)
        require("range", (distance > 900) & (distance < 1000))

    return model, quadrature(
        lambda e, n: inside(abs(np.hypot(e, n) - 950) < 50, normal(e, 300, 400) + normal(n, 0, 400)),
        east=(-1000, 1000),
        north=(-1000, 1000),
    )


@case
def power_limit():
    def model():
        volts, amps = (
            pyro.sample("volts", dist.Normal(230.0, 15.0)),
            pyro.sample("amps", dist.LogNormal(3.0, 0.3)),
        )
        require("fuse", volts * amps < 3000, -1e20)

    return model, quadrature(
        lambda v, a: inside(v * a < 3000, normal(v, 230, 15) + normal(np.log(a), 3, 0.3) - np.log(a)),
        volts=(150, 300),
        amps=(4, 20),
    )


@case
def stationary_roots():
    def model():
        first, second = (pyro.sample(name, dist.Normal(0.8, 0.5)) for name in ("first", "second"))
        companion = torch.stack([torch.stack([first, second]), tensor([1.0, 0.0])])
        require("stationary", torch.linalg.eigvals(companion).abs().max() < 1)

    return model, quadrature(
        lambda a, b: inside(abs(a) < 1 - b, normal(a, 0.8, 0.5) + normal(b, 0.8, 0.5)),
        first=(-2, 2),
        second=(-1, 1),
    )


@case
def correlation_matrix():
    def model():
        r = vector("r", dist.Uniform(-1.0, 1.0), 10)
        rows, columns = torch.tril_indices(5, 5, -1)
        lower = torch.zeros(5, 5, dtype=r.dtype).index_put((rows, columns), r)
        require("definite", torch.linalg.eigvalsh(lower + lower.T + torch.eye(5)) > 0)

    return model, elements("r", np.zeros(10), 6**-0.5)


@case
def forbidden_band():
    def model():
        speed = pyro.sample("speed", dist.Normal(3050.0, 150.0))
        require("resonance", (speed < 2800) | (speed > 3300) | (speed < 0))

    return model, quadrature(lambda s: inside(abs(s - 3050) > 250, normal(s, 3050, 150)), speed=(2000, 4100))


@case
def two_rooms():
    def model():
        place = vector("place", dist.Uniform(0.0, 100.0), 3)
        require("indoors", ((place - 20).abs() < 5).all() | ((place - 80).abs() < 6).all())

    weights = np.array([10.0, 12.0]) ** 3
    mean, between = moments(np.array([20, 80]), weights)
    return model, elements(
        "place", np.full(3, mean), math.sqrt(between**2 + np.average([100, 144], weights=weights) / 12)
    )


@case
def kept_apart():
    def model():
        first, second = (
            pyro.sample("first", dist.Normal(510.0, 20.0)),
            pyro.sample("second", dist.Normal(500.0, 20.0)),
        )
        require("spacing", (first - second).abs() > 80)

    return model, quadrature(
        lambda a, b: inside(abs(a - b) > 80, normal(a, 510, 20) + normal(b, 500, 20)),
        first=(380, 640),
        second=(370, 630),
    )


@case
def mild_penalty():
    def model():
        dose = pyro.sample("dose", dist.Normal(0.0, 1000.0))
        require("label", dose < 400, -200.0)
        pyro.sample("y", dist.Normal(dose, 4.0), obs=tensor(500.0))

    return model, quadrature(
        lambda d: normal(d, 0, 1000) + normal(500, d, 4) - 200 * (d > 400), dose=(300, 600)
    )


@case
def logarithm_of_a_gap():
    def model():
        price, cost = (
            pyro.sample("price", dist.Normal(90.0, 10.0)),
            pyro.sample("cost", dist.Normal(100.0, 10.0)),
        )
        pyro.factor("margin", (price - cost).clamp(min=0).log())

    return model, quadrature(
        lambda p, c: normal(p, 90, 10) + normal(c, 100, 10) + np.log(p - c), price=(40, 160), cost=(30, 150)
    )
