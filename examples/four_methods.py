"""One model under MC-CAVI, BBVI, MCMC and NUTS: a mean that is known to be positive."""

import pandas as pd
import torch
from torch.distributions import Normal, constraints

from torch_mccavi import BBVITrainer, LogDensityModel, MCCAVITrainer, MCMCTrainer, NUTSTrainer

y = 0.3 + torch.randn(30, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def log_density(values):
    mean, noise = values["mean"], values["noise"]
    return {"prior": -mean - noise, "y": Normal(mean, noise).log_prob(y)}


model = LogDensityModel(
    log_density,
    initial={"mean": 1.0, "noise": 1.0},
    supports={"mean": constraints.positive, "noise": constraints.positive},
)
trainers = [
    MCCAVITrainer(model, seed=0),
    BBVITrainer(model, max_iterations=300, seed=0),
    MCMCTrainer(model, chains=16, draws=150, burn_in=50, seed=0),
    NUTSTrainer(model, draws=300, burn_in=100, seed=0),
]
results = {trainer.method: trainer.fit() for trainer in trainers}
table = pd.concat({method: result.summary() for method, result in results.items()}, names=["method"])
print(table.round(3).to_string())
print("ELBO:", {method: round(results[method].elbo(), 2) for method in ("mccavi", "bbvi")})
