"""Your own factors: a regression whose slopes must be positive and add up to at most 1.

y ~ Normal(x @ slopes, variance 1 / precision), with flat slopes and precision ~ Gamma(1, 1).
"""

import torch
from torch.distributions import Gamma

from torch_mccavi import ClosedFormFactor, MCCAVITrainer, MCMCTrainer, Model, SampledFactor
from torch_mccavi.kernels import Slice

generator = torch.Generator().manual_seed(0)
x = torch.randn(50, 3, dtype=torch.float64, generator=generator)
truth = torch.tensor([0.7, 0.3, 0.0], dtype=torch.float64)
y = x @ truth + 0.5 * torch.randn(50, dtype=torch.float64, generator=generator)


def squared_error(slopes):
    return (y - slopes @ x.T).square().sum(-1)


class Slopes(SampledFactor):
    """The constraint leaves no closed form, so this factor is sampled."""

    def log_density(self, state, expected):
        slopes = state["slopes"]
        allowed = (slopes > 0).all(-1) & (slopes.sum(-1) < 1)
        return torch.where(allowed, -0.5 * expected["precision"] * squared_error(slopes), -torch.inf)

    def statistics(self, state):
        return {**super().statistics(state), "squared_error": squared_error(state["slopes"])}


class Precision(ClosedFormFactor):
    def forward(self, expected):
        return Gamma(1 + len(y) / 2, 1 + expected["squared_error"] / 2)


start = torch.full((3,), 0.2, dtype=torch.float64)
model = Model(
    {
        "slopes": Slopes({"slopes": start}, chains=32, kernel=Slice(scale=0.1)),
        "precision": Precision("precision", initial=1.0),
    }
)

variational = MCCAVITrainer(model, schedule=2, seed=0).fit()
print(variational.summary())

# The same factors, read as full conditionals, give the exact posterior.
exact = MCMCTrainer(model, chains=16, draws=200, burn_in=50, seed=0).fit()
print(exact.summary())
