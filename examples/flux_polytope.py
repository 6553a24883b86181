"""Sampling a flux polytope: the steady states of a small made-up metabolic network, within its bounds.

The balance S v = 0 is an equality, which leaves no volume. So the model samples coordinates in the null space
of S, and only the bounds on the fluxes are constraints. No starting point is needed.
"""

import math

import pyro
import pyro.distributions as dist
import torch
from scipy.linalg import null_space

from torch_mccavi import MCCAVITrainer, PyroModel

# Each reaction's stoichiometry, and its bounds in mmol / (g h).
REACTIONS = {
    "uptake": ({"glucose": 1}, 8, 10),
    "glycolysis": ({"glucose": -1, "pyruvate": 2, "atp": 2, "nadh": 2}, 0, 1000),
    "pentose shunt": ({"glucose": -1, "ribose": 1, "nadh": 2}, 0, 1000),
    "transketolase": ({"ribose": -3, "glucose": 2, "pyruvate": 1}, -1000, 1000),
    "fermentation": ({"pyruvate": -1, "nadh": -1}, 0, 1000),
    "citrate cycle": ({"pyruvate": -1, "atp": 1, "nadh": 5}, 0, 1000),
    "respiration": ({"nadh": -1, "atp": 2}, 0, 40),
    "maintenance": ({"atp": -1}, 8, 1000),
    "growth": ({"pyruvate": -6, "ribose": -2, "atp": -60}, 0.2, 1000),
}
METABOLITES = ("glucose", "pyruvate", "ribose", "atp", "nadh")

stoichiometry = torch.tensor(
    [[uses.get(name, 0) for uses, _, _ in REACTIONS.values()] for name in METABOLITES], dtype=torch.float64
)
lower, upper = torch.tensor([bounds for _, *bounds in REACTIONS.values()], dtype=torch.float64).T
basis = torch.tensor(null_space(stoichiometry.numpy()))


def model(measured_growth=None):
    flat = dist.ImproperUniform(dist.constraints.real, (), (basis.shape[1],))
    flux = pyro.deterministic("flux", basis @ pyro.sample("coordinates", flat))
    pyro.factor("bounds", torch.where((flux >= lower) & (flux <= upper), 0.0, -math.inf).sum())
    if measured_growth is not None:
        pyro.sample("growth", dist.Normal(flux[-1], 0.05), obs=measured_growth)


uniform = MCCAVITrainer(PyroModel(model), seed=0).fit()
measured = MCCAVITrainer(PyroModel(model, (torch.tensor(1.2),)), seed=0).fit()
for title, result in (("Uniform over the polytope", uniform), ("With growth measured at 1.2", measured)):
    print(f"\n{title}\n", result.summary("flux").set_axis(list(REACTIONS))[["mean", "sd", "lower", "upper"]])
