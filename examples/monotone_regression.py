"""A constrained Pyro model: a dose response that can only rise, and stays between 0 and 1."""

import pyro
import pyro.distributions as dist
import torch

from torch_mccavi import MCCAVITrainer, PyroModel, TruncatedNormal

DOSES = 5


def model(dose, response=None):
    noise = pyro.sample("noise", dist.HalfNormal(0.5))
    levels = [torch.tensor(0.0)]
    for step in range(DOSES):
        # Each level's support starts at the level before it.
        levels.append(
            pyro.sample(f"level_{step}", TruncatedNormal(levels[-1], 0.5, low=levels[-1], high=1.0))
        )
    curve = pyro.deterministic("curve", torch.stack(levels[1:]))
    with pyro.plate("observations", len(dose)):
        pyro.sample("response", dist.Normal(curve[dose], noise), obs=response)


truth = torch.tensor([0.05, 0.1, 0.5, 0.9, 0.95])
dose = torch.arange(DOSES).repeat(6)
response = truth[dose] + 0.15 * torch.randn(len(dose), generator=torch.Generator().manual_seed(0))

wrapped = PyroModel(model, (dose, response))
print("Blocks:", wrapped.blocks)
result = MCCAVITrainer(wrapped, seed=0).fit()
print(result.summary(["noise", "curve"]).assign(truth=[0.15, *truth.tolist()]))

pyro.set_rng_seed(0)
predicted = wrapped.predictive(result, draws=200)(torch.arange(DOSES))["response"]
print("Predictive sd at each dose:", predicted.std(0))
