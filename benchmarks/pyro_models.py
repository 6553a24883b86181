"""Plain Pyro models: CPU seconds for a summary, beside NumPyro's NUTS and, if asked, another checkout.

Every run is a fresh process on one thread, timed after its imports. NumPyro is optional. Its one chain
warms up for 1,000 iterations, and draws 1,000 at a time until it has the effective sample size that
`converged` demands here. Cold includes its compilation, and warm is a second run in the same process.
"""

import argparse
import importlib.util
import json
import math
import os
import resource
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

LEAST_ESS = 400
MAX_ROUNDS = 10
TITLES = {"mccavi": "MC-CAVI", "mcmc": "MCMC"}


def example_2(b: Any, y: Any) -> None:
    offset = b.sample("offset", b.dist.Normal(0.0, 10**0.5))
    precision = b.sample("precision", b.dist.Gamma(1.0, 1.0))
    with b.plate("rows", len(y)):
        psi = b.sample("psi", b.TruncatedNormal(0.05, 10**0.5, low=0.0, high=2.0))
        kappa = b.sample("kappa", b.TruncatedNormal(0.0, 10**0.5, low=-psi, high=psi))
        b.sample("y", b.dist.Normal(offset + kappa, precision**-0.5), obs=y)


def eight_schools(b: Any, y: Any, sigma: Any) -> None:
    mu, tau = b.sample("mu", b.dist.Normal(0.0, 5.0)), b.sample("tau", b.dist.HalfCauchy(5.0))
    with b.plate("schools", len(y)):
        b.sample("y", b.dist.Normal(mu + tau * b.sample("z", b.dist.Normal(0.0, 1.0)), sigma), obs=y)


def logistic_regression(b: Any, x: Any, y: Any) -> None:
    weight = b.sample("weight", b.dist.Normal(0.0, 2.0).expand([x.shape[1]]).to_event(1))
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Bernoulli(logits=x @ weight), obs=y)


def random_intercepts(b: Any, group: Any, y: Any) -> None:
    mu = b.sample("mu", b.dist.Normal(0.0, 5.0))
    tau, sigma = (b.sample(name, b.dist.HalfNormal(2.0)) for name in ("tau", "sigma"))
    with b.plate("groups", len(y) // 5):
        effect = b.sample("effect", b.dist.Normal(mu, tau))
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Normal(effect[group], sigma), obs=y)


def local_level(b: Any, y: Any) -> None:
    step, noise = b.sample("step", b.dist.HalfNormal(1.0)), b.sample("noise", b.dist.HalfNormal(2.0))
    z = b.sample("z", b.dist.Normal(0.0, 1.0).expand([len(y)]).to_event(1))
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Normal(step * z.cumsum(-1), noise), obs=y)


def mixture(b: Any, y: Any) -> None:
    share, low = b.sample("share", b.dist.Beta(5.0, 5.0)), b.sample("low", b.dist.Normal(0.0, 2.0))
    high = low + b.sample("gap", b.dist.HalfNormal(5.0))
    scale = b.sample("scale", b.dist.HalfNormal(2.0).expand([2]).to_event(1))
    first = b.xp.log(share) + b.dist.Normal(low, scale[0]).log_prob(y)
    b.factor("y", b.xp.logaddexp(first, b.xp.log1p(-share) + b.dist.Normal(high, scale[1]).log_prob(y)))


def hmm_loop(b: Any, y: Any, centres: Any) -> None:
    moves = b.xp.log(b.sample("moves", b.dist.Dirichlet(b.xp.ones((2, 2))).to_event(1)))
    mean = b.sample("mean", b.dist.Normal(centres, 1.0).to_event(1))
    forward = b.dist.Normal(mean, 1.0).log_prob(y[0])
    for value in y[1:]:
        forward = b.logsumexp(forward[:, None] + moves, 0) + b.dist.Normal(mean, 1.0).log_prob(value)
    b.factor("y", b.logsumexp(forward, 0))


def cases() -> dict[str, tuple[np.ndarray, ...]]:
    random = np.random.default_rng(0)
    normal, x, group = random.normal, random.normal(size=(500, 10)), np.arange(200).repeat(5)
    return {
        "example_2": (6 + 1.5 * np.sin(np.linspace(0, 4 * np.pi, 100)) + normal(0, 3**-0.5, 100),),
        "eight_schools": (
            np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
            np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
        ),
        "logistic_regression": (x, 1.0 * (x @ normal(size=10) > random.logistic(size=500))),
        "random_intercepts": (group, 1 + normal(size=200)[group] + normal(size=1000)),
        "local_level": (normal(0, 0.3, 100).cumsum() + normal(size=100),),
        "mixture": (normal(np.where(random.random(1000) < 0.6, -2.7, 2.8)),),
        "hmm_loop": (normal(3 + 6 * ((random.random(100) < 0.1).cumsum() % 2)), np.array([3.0, 10.0])),
    }


def pyro_backend() -> SimpleNamespace:
    import pandas  # noqa: F401
    import pyro
    import scipy.optimize  # noqa: F401
    import torch

    from torch_mccavi import TruncatedNormal

    torch.set_num_threads(1)
    own = {"xp": torch, "logsumexp": torch.logsumexp, "TruncatedNormal": TruncatedNormal}
    return SimpleNamespace(**vars(pyro), dist=pyro.distributions, **own)


def numpyro_backend() -> SimpleNamespace:
    import jax
    import numpyro

    dist, logsumexp = numpyro.distributions, jax.scipy.special.logsumexp
    return SimpleNamespace(
        **vars(numpyro), dist=dist, xp=jax.numpy, logsumexp=logsumexp, TruncatedNormal=dist.TruncatedNormal
    )


def without_ascent(program: Callable[..., None], arguments: Sequence[Any]) -> dict[str, Any]:
    """The chains on the exact joint, from the rough Gaussian start and with no sweep before them."""
    import torch

    from torch_mccavi import PyroModel
    from torch_mccavi.inference.exact.continuation import continue_particles
    from torch_mccavi.inference.trainers.sweep import initial_statistics

    start, model = time.process_time(), PyroModel(program, arguments)
    model.use_chains()
    with torch.no_grad():
        model.prepare(torch.Generator().manual_seed(0))
        exact = continue_particles(model.structure, model.particles(initial_statistics(model)), 0, 1.0)
    return {"seconds": time.process_time() - start, "converged": not exact.problems}


def run_chains(name: str) -> dict[str, Any]:
    import torch

    return without_ascent(globals()[name], (pyro_backend(), *map(torch.as_tensor, cases()[name])))


def run_mccavi(name: str, **options: Any) -> dict[str, Any]:
    import torch

    from torch_mccavi import MCCAVITrainer, PyroModel

    backend = pyro_backend()
    data, start = [torch.as_tensor(each) for each in cases()[name]], time.process_time()
    result = MCCAVITrainer(PyroModel(globals()[name], (backend, *data)), seed=0, **options).fit()
    names = result.summary().index.str.partition("[").get_level_values(0).unique()
    seconds = time.process_time() - start
    moments = {each: [read(each).flatten().tolist() for read in (result.mean, result.sd)] for each in names}
    by = getattr(result, "answered_by", "mcmc")  # Earlier releases do not say.
    return {"seconds": seconds, "converged": bool(result.converged), "moments": moments, "by": by}


def run_quick(name: str) -> dict[str, Any]:
    return run_mccavi(name, effort=0)


def run_numpyro(name: str) -> dict[str, Any]:
    import jax
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    backend = numpyro_backend()
    data = [jax.numpy.asarray(each) for each in cases()[name]]
    kernel = NUTS(lambda: globals()[name](backend, *data))
    sampler, seconds = MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False), []
    for seed in range(2):
        start, rounds, sampler.post_warmup_state = time.process_time(), [], None
        for count in range(MAX_ROUNDS):
            sampler.run(jax.random.PRNGKey(MAX_ROUNDS * seed + count))
            rounds.append(sampler.get_samples())
            sampler.post_warmup_state = sampler.last_state
            draws = {key: np.concatenate([each[key] for each in rounds]).astype(float) for key in rounds[0]}
            if min(effective_sample_size(value[None]).min() for value in draws.values()) >= LEAST_ESS:
                break
        seconds.append(time.process_time() - start)
    moments = {
        key: [value.mean(0).ravel().tolist(), value.std(0).ravel().tolist()] for key, value in draws.items()
    }
    return {"seconds": seconds[0], "warm": seconds[1], "moments": moments}


def measure(
    method: str,
    name: str,
    limit: float,
    checkout: str | None = None,
    script: str = __file__,
    options: Sequence[str] = (),
) -> dict[str, Any] | None:
    """None if the process takes more than `limit` CPU seconds."""
    single = {"XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false", "OMP_NUM_THREADS": "1"}
    run = subprocess.run(
        [sys.executable, script, name, "--here", method, *options],
        env=os.environ | single | ({"PYTHONPATH": checkout} if checkout else {}),
        stdout=subprocess.PIPE,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(limit),) * 2),
    )
    if run.returncode in (-signal.SIGKILL, -signal.SIGXCPU):
        return None
    run.check_returncode()
    return json.loads(run.stdout)


def largest_gap(ours: dict[str, Any], theirs: dict[str, Any]) -> float:
    """Between two means, in sds."""
    return max(
        float(np.abs((np.array(mean) - theirs["moments"][name][0]) / sd).max())
        for name, (mean, sd) in ours["moments"].items()
    )


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(cases()))
    parser.add_argument("--against", metavar="CHECKOUT", help="also time the package in this folder")
    parser.add_argument("--limit", type=float, default=300, help="CPU seconds for any one run")
    parser.add_argument("--here", choices=["mccavi", "quick", "chains", "numpyro"], help=argparse.SUPPRESS)
    chosen = parser.parse_args(argv)
    if chosen.here:
        warnings.simplefilter("ignore")
        print(json.dumps(globals()[f"run_{chosen.here}"](chosen.models[0])))
        return
    peer = importlib.util.find_spec("numpyro") is not None

    def shown(run: dict[str, Any] | None, key: str = "seconds") -> str:
        if run is None:
            return "no answer"
        return f"{run[key]:.1f}" + ("" if run.get("converged", True) else ", not converged")

    headings = ["model", "default", "answered by", "`effort=0`", "no coordinate ascent"]
    headings += ["other checkout"] * bool(chosen.against)
    headings += ["NumPyro, cold", "warm", "largest gap in a mean, sd"] * peer
    print(f"| {' | '.join(headings)} |\n" + "| --- " * len(headings) + "|")
    for name in chosen.models:
        ours = measure("mccavi", name, chosen.limit)
        cells = [name, shown(ours), TITLES[ours["by"]] if ours else ""]
        cells += [shown(measure(method, name, chosen.limit)) for method in ("quick", "chains")]
        if chosen.against:
            cells.append(shown(measure("mccavi", name, chosen.limit, chosen.against)))
        if peer:
            theirs = measure("numpyro", name, chosen.limit)
            gap = f"{largest_gap(ours, theirs):.2f}" if ours and theirs else ""
            cells += shown(theirs), shown(theirs, "warm"), gap
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
