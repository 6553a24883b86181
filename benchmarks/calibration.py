"""Simulation-based calibration: how often 95% intervals hold truths that were drawn from the prior."""

import argparse
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torch_mccavi import MCCAVITrainer, PyroModel, TruncatedNormal


def constrained(y: Tensor | None = None) -> None:
    """The paper's Example 2, with ten observations."""
    offset = pyro.sample("offset", dist.Normal(0.0, 10**0.5))
    precision = pyro.sample("precision", dist.Gamma(1.0, 1.0))
    with pyro.plate("rows", 10):
        psi = pyro.sample("psi", TruncatedNormal(0.05, 10**0.5, 0.0, 2.0))
        kappa = pyro.sample("kappa", TruncatedNormal(0.0, 10**0.5, -psi, psi))
        pyro.sample("y", dist.Normal(offset + kappa, precision.rsqrt()), obs=y)


def hierarchical(y: Tensor | None = None) -> None:
    """Twelve groups of three, in the centred form."""
    centre = pyro.sample("centre", dist.Normal(0.0, 5.0))
    spread, noise = (
        pyro.sample("spread", dist.HalfNormal(1.0)),
        pyro.sample("noise", dist.LogNormal(0.0, 0.5)),
    )
    with pyro.plate("groups", 12):
        effect = pyro.sample("effect", dist.Normal(centre, spread))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(effect, noise), obs=y)


def calibrate(program: Callable[..., None], fits: int) -> None:
    held, converged, methods = defaultdict(list), 0, set()
    for seed in range(fits):
        pyro.set_rng_seed(seed)
        truth = pyro.poutine.trace(program).get_trace().nodes
        model = PyroModel(program, (truth["y"]["value"],))
        with warnings.catch_warnings(action="ignore"):
            result = MCCAVITrainer(model, seed=seed).fit()
            for name in model.variables:
                rows, value = result.summary(name), truth[name]["value"].flatten().numpy()
                held[name].append(((rows["lower"] <= value) & (value <= rows["upper"])).mean())
        converged += bool(result.converged)
        methods.add(result.answered_by)
    shares = {name: np.mean(each) for name, each in held.items()}
    each = ", ".join(f"{name} {share:.1%}" for name, share in shares.items())
    overall = np.mean(list(shares.values()))
    label = f"{program.__name__} | {', '.join(sorted(methods))}"
    print(f"| {label} | {converged} of {fits} | {overall:.1%} | {each} |", flush=True)


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=20, help="data sets for each model")
    fits = parser.parse_args(argv).fits
    torch.set_num_threads(1)
    print("| model | answered by | converged | intervals that hold, over the variables | each |")
    print("| --- " * 5 + "|")
    for program in (constrained, hierarchical):
        calibrate(program, fits)


if __name__ == "__main__":
    main(sys.argv[1:])
