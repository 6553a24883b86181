import math
import runpy
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torch_mccavi as tm

MODELS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "constrained_models.py"))
require, vector = MODELS["require"], MODELS["vector"]


def assert_right(model, exact):
    result = tm.MCCAVITrainer(tm.PyroModel(model), seed=0).fit()
    table = result.summary()
    assert result.converged
    for name, (mean, sd) in exact.items():
        assert table.loc[name, "mean"] == pytest.approx(mean, abs=0.15 * sd)
        assert table.loc[name, "sd"] == pytest.approx(sd, rel=0.1)


@pytest.mark.filterwarnings("ignore:The model cannot be vectorised")
@pytest.mark.parametrize(
    "name",
    [
        *("reflected_gamma", "shifted_lognormal_data", "budget_in_euros", "ordered_shares", "speed_limit"),
        *("ordered_by_an_observation", "nanomolar_order", "scale_from_a_gap", "ball", "capped_by_an_if"),
        "mild_penalty",
    ],
)
def test_constrained_models(name):
    assert_right(*MODELS["CASES"][name]())


def test_a_start_is_found_in_a_thin_polytope():
    joint = tm.PyroModel(MODELS["polytope_without_a_start"]()[0]).log_joint
    assert joint.at_start.terms["feasible"] == 0 and len(joint.region) == 41


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        (lambda x: (x.sum() <= 12) & (x.sum() >= 12), "'rule' leaves for x has no interior"),
        (lambda x: x[0] + x[1] == x[2], "'rule' leaves for x has no interior"),
        (lambda x: x.sum() <= 0, "'rule' leaves for x has no interior"),
        (lambda x: (x[0] > x[1] + 1) & (x[0] < x[1]), "constraints in 'rule'. They may contradict"),
    ],
)
def test_an_empty_region_is_explained(condition, message):
    with pytest.raises(tm.ModelError, match=message):
        tm.PyroModel(lambda: require("rule", condition(vector("x", dist.Exponential(0.1), 3))))


def test_a_plain_log_density_is_reflected_too():
    def log_density(values):
        return torch.where(values["x"].diff() > 0, 0.0, -math.inf).sum()

    model = tm.LogDensityModel(
        log_density, {"x": torch.full((15,), 0.5)}, {"x": dist.constraints.unit_interval}
    )
    result = tm.MCCAVITrainer(model, seed=0).fit()
    assert result.converged
    assert result.mean("x").tolist() == pytest.approx([rank / 16 for rank in range(1, 16)], abs=0.015)


def test_a_sparse_dirichlet_mixes():
    counts = torch.zeros(20).index_put((torch.tensor([2, 9, 15]),), torch.tensor([30.0, 8, 12]))

    def model():
        pyro.sample(
            "counts",
            dist.Multinomial(50, pyro.sample("p", dist.Dirichlet(torch.full((20,), 0.02)))),
            obs=counts,
        )

    shares = {f"p[{i}]": stats.beta(counts[i] + 0.02, 50.38 - counts[i]) for i in (2, 9, 15)}
    assert_right(model, {name: (each.mean(), each.std()) for name, each in shares.items()})
