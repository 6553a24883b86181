"""The files in format_1/ were written at commit 9c6f55c, by each trainer below after 12 iterations."""

from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from safetensors.torch import load_file

import torch_mccavi as tm
from torch_mccavi.experiments import quadrature
from torch_mccavi.models import constrained_means

FOLDER = Path(__file__).parent / "format_1"
Y = torch.tensor([5.2, 6.9, 7.4, 4.8], dtype=torch.float64)
BY_HAND = constrained_means.build_model(Y, chains=16)


def pair():
    centre = pyro.sample("centre", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 2):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(centre, 1.0)), 1.0), obs=Y[:2])


def causes():
    """Its indicators now share a block, and its parameter is now learned."""
    first, second = (pyro.sample(name, dist.Bernoulli(0.5)) for name in ("first", "second"))
    shift = pyro.param("released_shift", torch.tensor(0.0))
    pyro.sample("y", dist.Normal(shift + first + 2 * second, 0.5).expand([4]).to_event(1), obs=Y - 5)


TRAINERS = {
    "mccavi": lambda **options: tm.MCCAVITrainer(BY_HAND, burn_in=8, **options),
    "mcmc": lambda **options: tm.MCMCTrainer(BY_HAND, burn_in=8, draws=300, **options),
    "bbvi": lambda **options: tm.BBVITrainer(
        BY_HAND, constrained_means.bbvi_family(Y), max_iterations=200, **options
    ),
    "pyro": lambda **options: tm.MCCAVITrainer(tm.PyroModel(pair), burn_in=8, **options),
    "discrete": lambda **options: tm.MCCAVITrainer(tm.PyroModel(causes), burn_in=8, **options),
}


@pytest.mark.parametrize("name", TRAINERS)
def test_a_format_1_checkpoint_opens_whole_and_carries_on(name):
    path, trainer = FOLDER / f"{name}.safetensors", TRAINERS[name]()
    trainer.load(path)
    stored, held = load_file(path), trainer.state_dict()
    del stored["format_version"]
    torch.testing.assert_close({key: held[key] for key in stored}, stored, rtol=0, atol=0)
    assert trainer.iteration == 12
    result = trainer.fit()
    if name == "pyro":
        assert float(result.mean("centre")) == pytest.approx(float(Y[:2].sum()) / 4, abs=0.1)
    elif name == "discrete":
        assert trainer.model.blocks == [["first"], ["second"]]
        fitted = result.mean("released_shift") + result.mean("first") + 2 * result.mean("second")
        assert float(fitted) == pytest.approx(float(Y.mean()) - 5, abs=0.1)
    else:
        assert float(result.mean("offset")) == pytest.approx(quadrature.posterior(Y.numpy()).offset, abs=0.3)
