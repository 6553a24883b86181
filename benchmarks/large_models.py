"""Large Pyro models: CPU seconds and errors of MC-CAVI, beside Pyro's SVI and NumPyro's NUTS.

Every run is a fresh process on one thread, timed from building the model to its means and sds. An error is
the largest gap between a mean and that of the checked fit, in its sds, over the variables in `REPORTED`.
`--peers` adds the chains alone, SVI and, if it is installed, NUTS. SVI takes 1,000 steps of Adam at rate 0.05
on an `AutoNormal` guide. NUTS warms up for 300 iterations and draws 400.
"""

import argparse
import importlib.util
import json
import resource
import sys
import time
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from pyro_models import TITLES, example_2, measure, numpyro_backend, pyro_backend, without_ascent

REPORTED = {
    "example_2": ["offset", "precision"],
    "mixture": ["loc", "scale"],
    "crossed": ["mu", "sigma", "row_sd", "column_sd"],
    "logistic": ["weight"],
    "factorisation": ["rate"],
}


def mixture(b: Any, y: Any, centres: Any) -> None:
    weights = b.sample("weights", b.dist.Dirichlet(b.xp.ones(3)))
    scale = b.sample("scale", b.dist.LogNormal(0.0, 1.0))
    loc = b.sample("loc", b.dist.Normal(centres, 1.0).to_event(1))
    with b.plate("rows", len(y)):
        label = b.sample("label", b.dist.Categorical(weights), infer={"enumerate": "parallel"})
        b.sample("y", b.dist.Normal(loc[label], scale), obs=y)


def crossed(b: Any, row: Any, column: Any, y: Any) -> None:
    mu = b.sample("mu", b.dist.Normal(0.0, 5.0))
    sigma, row_sd, column_sd = (b.sample(x, b.dist.HalfNormal(2.0)) for x in ("sigma", "row_sd", "column_sd"))
    first = b.sample("row", b.dist.Normal(0.0, row_sd).expand([len(y) // 50]).to_event(1))
    second = b.sample("column", b.dist.Normal(0.0, column_sd).expand([len(y) // 200]).to_event(1))
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Normal(mu + first[row] + second[column], sigma), obs=y)


def logistic(b: Any, x: Any, y: Any) -> None:
    weight = b.sample("weight", b.dist.Normal(0.0, 1.0).expand([x.shape[1]]).to_event(1))
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Bernoulli(logits=x @ weight), obs=y)


def factorisation(b: Any, y: Any) -> None:
    prior = b.dist.Gamma(0.5, 1.0)
    left = b.sample("left", prior.expand([len(y), 10]).to_event(2))
    rates = left @ b.sample("right", prior.expand([10, y.shape[1]]).to_event(2))
    b.deterministic("rate", rates[0, :6])
    b.sample("y", b.dist.Poisson(rates).to_event(2), obs=y)


MODELS = {each.__name__: each for each in (example_2, mixture, crossed, logistic, factorisation)}


def simulate(name: str, scale: float) -> tuple[np.ndarray, ...]:
    random, rows = np.random.default_rng(1), int(100_000 * scale)
    normal = random.normal
    if name == "example_2":
        return (6 + 1.5 * np.sin(np.linspace(0, 4 * np.pi, rows)) + normal(0, 3**-0.5, rows),)
    if name == "mixture":
        centres = np.array([-4.0, 0.0, 4.0])
        return normal(random.choice(centres, 2 * rows, p=[0.2, 0.5, 0.3])), centres
    if name == "crossed":
        row, column = (random.integers(rows // each, size=rows) for each in (50, 200))
        return row, column, normal(1 + normal(0, 0.7, rows)[row] + normal(0, 0.4, rows)[column])
    if name == "logistic":
        x = normal(size=(rows, 20)) + normal(0, 0.7, (rows, 1))
        return x, 1.0 * (x @ normal(0, 0.3, 20) > random.logistic(size=rows))
    rates = random.gamma(0.5, 1, (rows // 250, 10)) @ random.gamma(0.5, 1, (10, 100))
    return (1.0 * random.poisson(rates),)


def _moments(name: str, draws: Any) -> dict[str, Any]:
    values = {key: np.asarray(draws[key], dtype=float) for key in REPORTED[name]}
    return {key: [x.mean(0).ravel().tolist(), x.std(0).ravel().tolist()] for key, x in values.items()}


def run_mccavi(name: str, data: Sequence[np.ndarray], effort: float = 1.0) -> dict[str, Any]:
    import torch

    from torch_mccavi import MCCAVITrainer, PyroModel

    arguments, start = (pyro_backend(), *map(torch.as_tensor, data)), time.process_time()
    result = MCCAVITrainer(PyroModel(MODELS[name], arguments), seed=0, effort=effort).fit()
    moments = {x: [read(x).flatten().tolist() for read in (result.mean, result.sd)] for x in REPORTED[name]}
    found = {"seconds": time.process_time() - start, "moments": moments, "by": result.answered_by}
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return found | {"converged": bool(result.converged), "megabytes": megabytes}


def run_chains(name: str, data: Sequence[np.ndarray]) -> dict[str, Any]:
    import torch

    return without_ascent(MODELS[name], (pyro_backend(), *map(torch.as_tensor, data)))


def run_svi(name: str, data: Sequence[np.ndarray]) -> dict[str, Any]:
    import pyro
    import torch
    from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO
    from pyro.infer.autoguide import AutoNormal

    pyro.set_rng_seed(0)
    torch.set_default_dtype(torch.float64)
    pyro.enable_validation(False)
    model = partial(MODELS[name], pyro_backend(), *map(torch.as_tensor, data))
    start, guide = time.process_time(), AutoNormal(pyro.poutine.block(model, hide=["label"]))
    loss = TraceEnum_ELBO(max_plate_nesting=1) if name == "mixture" else Trace_ELBO()
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), loss)
    for _ in range(1000):
        svi.step()
    seconds = time.process_time() - start
    draws = []
    with torch.no_grad():
        for _ in range(200):
            draw = guide()
            draw |= {"rate": draw["left"][0] @ draw["right"][:, :6]} if name == "factorisation" else {}
            draws.append({key: draw[key] for key in REPORTED[name]})
    return {"seconds": seconds, "moments": _moments(name, {x: [each[x] for each in draws] for x in draws[0]})}


def run_numpyro(name: str, data: Sequence[np.ndarray]) -> dict[str, Any]:
    import jax
    from numpyro.infer import MCMC, NUTS

    model, start = (
        partial(MODELS[name], numpyro_backend(), *map(jax.numpy.asarray, data)),
        time.process_time(),
    )
    sampler = MCMC(NUTS(lambda: model()), num_warmup=300, num_samples=400, progress_bar=False)
    sampler.run(jax.random.PRNGKey(0))
    moments = _moments(name, sampler.get_samples())
    return {"seconds": time.process_time() - start, "moments": moments}


RUNS = {
    "mccavi": run_mccavi,
    "quick": partial(run_mccavi, effort=0),
    "chains": run_chains,
    "svi": run_svi,
    "numpyro": run_numpyro,
}


def shown(run: dict[str, Any] | None, reference: dict[str, Any] | None, limit: float) -> str:
    if run is None:
        return f"over {limit:.0f}"
    text = f"{run['seconds']:.1f}" + ("" if run.get("converged", True) else ", not converged")
    if reference is None or "moments" not in run:
        return text
    gaps = [(np.array(run["moments"][x][0]) - mean) / sd for x, (mean, sd) in reference["moments"].items()]
    return f"{text} ({np.abs(np.concatenate(gaps)).max():.2f} sd)"


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--limit", type=float, default=60, help="CPU seconds for any one run")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of rows")
    parser.add_argument("--peers", action="store_true", help="also run the other methods, which is slow")
    parser.add_argument("--here", choices=list(RUNS), help=argparse.SUPPRESS)
    chosen = parser.parse_args(argv)
    if chosen.here:
        warnings.simplefilter("ignore")
        print(json.dumps(RUNS[chosen.here](chosen.models[0], simulate(chosen.models[0], chosen.scale))))
        return
    peers = ["quick", "chains", "svi", *(["numpyro"] if importlib.util.find_spec("numpyro") else [])]
    peers = peers if chosen.peers else peers[:1]
    headings = ["default", "answered by", "MB", "a tenth of the rows", "`effort=0`", "no coordinate ascent"]
    headings = ["model", *headings, "SVI", "NUTS"][: 5 + len(peers)]
    print(f"| {' | '.join(headings)} |\n" + "| --- " * len(headings) + "|")
    for name in chosen.models:
        run = partial(measure, name=name, limit=chosen.limit, script=__file__)
        ours, tenth = (run("mccavi", options=["--scale", str(chosen.scale / x)]) for x in (1, 10))
        cells = [name, shown(ours, None, chosen.limit)]
        cells += [TITLES[ours["by"]], f"{ours['megabytes']:.0f}"] if ours else ["", ""]
        cells.append(shown(tenth, None, chosen.limit))
        cells += [shown(run(x, options=["--scale", str(chosen.scale)]), ours, chosen.limit) for x in peers]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
