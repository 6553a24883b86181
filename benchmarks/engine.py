"""The engine on the paper's Example 2: speed against Pyro's NUTS, and the variance of BBVI's gradients.

Uses the data in MCCAVI_DATA/constrained-means if there are any, and simulated data if not. With
MCCAVI_DATA it also fits the two posteriordb models. Times are CPU seconds on one thread.
"""

import argparse
import json
import os
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats
from torch import Tensor

from torch_mccavi import BBVITrainer, MCCAVITrainer, MCMCTrainer, NUTSTrainer, PyroModel, Result
from torch_mccavi.experiments import quadrature
from torch_mccavi.experiments.data import read_column
from torch_mccavi.models import constrained_means

Fit = Callable[[int], Result]


def timed(fit: Fit, seed: int) -> tuple[float, quadrature.Moments, str]:
    """Everything that a user waits for: building the model, fitting it and correcting the sds."""
    start = time.process_time()
    result = fit(seed)
    moments = [float(read(name)) for name in ("offset", "precision") for read in (result.mean, result.sd)]
    return time.process_time() - start, quadrature.Moments(*moments), result.answered_by


def speed(y: Tensor, seeds: int) -> None:
    exact, fixed_point = quadrature.posterior(y.numpy()), quadrature.mean_field(y.numpy())
    build, program = constrained_means.build_model, constrained_means.pyro_program
    methods: dict[str, tuple[Fit, quadrature.Moments, int]] = {
        # On the hand-written log joint, which is cheaper to evaluate than the Pyro program.
        "NUTS, 500 + 500": (lambda seed: NUTSTrainer(build(y), seed=seed).fit(), exact, 1),
        "MCMC, 4 chains of 500 + 1,000": (lambda seed: MCMCTrainer(build(y), seed=seed).fit(), exact, seeds),
        "MC-CAVI, hand-written": (lambda seed: MCCAVITrainer(build(y), seed=seed).fit(), fixed_point, seeds),
        "plain Pyro, `effort=0`": (
            lambda seed: MCCAVITrainer(PyroModel(program, (y,)), seed=seed, effort=0).fit(),
            fixed_point,
            seeds,
        ),
        "plain Pyro": (
            lambda seed: MCCAVITrainer(PyroModel(program, (y,)), seed=seed).fit(),
            exact,
            seeds,
        ),
    }
    print("Accurate: offset within 0.01, precision within 3%, sd of offset within 5% of the exact one.\n")
    print("| method | answered by | median s | speed over NUTS | accurate | worst offset | precision | sd |")
    print("| --- " * 8 + "|")
    baseline = None
    for label, (fit, target, repeats) in methods.items():
        runs = [timed(fit, seed) for seed in range(repeats)]
        seconds = statistics.median(taken for taken, *_ in runs)
        baseline = baseline or seconds
        errors = torch.tensor(
            [
                [
                    got.offset - target.offset,
                    got.precision / target.precision - 1,
                    got.offset_sd / exact.offset_sd - 1,
                ]
                for _, got, _ in runs
            ]
        ).abs()
        accurate = int((errors <= torch.tensor([0.01, 0.03, 0.05])).all(1).sum())
        offset, precision, sd = errors.amax(0).tolist()
        print(
            f"| {label} | {runs[0][2]} | {seconds:.2f} | {baseline / seconds:.1f} "
            f"| {accurate} of {repeats} | {offset:.4f} | {precision:.1%} | {sd:.1%} |",
            flush=True,
        )


def gradient_variance(y: Tensor, repeats: int = 200, draws: int = 10) -> None:
    model, family = constrained_means.build_model(y), constrained_means.bbvi_family(y)
    print(f"\nVariance of BBVI's first gradient from {draws} draws, summed over a factor's parameters.\n")
    print(f"| Rao-Blackwellisation | control variates | {' | '.join(family)} |")
    print("| --- " * (2 + len(family)) + "|")
    for rao_blackwell in (False, True):
        for control_variates in (False, True):
            trainer = BBVITrainer(
                model, family, rao_blackwell=rao_blackwell, control_variates=control_variates, seed=0
            )
            estimates = [trainer.gradient(draws) for _ in range(repeats)]
            variances = {
                key: torch.stack([each[key] for each in estimates]).var(0).sum() for key in estimates[0]
            }
            totals = [sum(x for key, x in variances.items() if key.startswith(f"{name}.")) for name in family]
            switches = ["on" if switch else "off" for switch in (rao_blackwell, control_variates)]
            print(f"| {' | '.join([*switches, *(f'{total:.3g}' for total in totals)])} |", flush=True)


def eight_schools(y: Tensor, sigma: Tensor) -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(y)):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(pyro.deterministic("theta", mu + tau * z), sigma), obs=y)


def kidiq(kid_score: Tensor, mom_iq: Tensor) -> None:
    beta = pyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), (2,)))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    with pyro.plate("children", len(kid_score)):
        pyro.sample("kid_score", dist.Normal(beta[0] + beta[1] * mom_iq, sigma), obs=kid_score)


def kidiq_correlations(kid_score: Tensor, mom_iq: Tensor) -> tuple[list[str], np.ndarray]:
    """The coefficients have those of least squares, and none with sigma."""
    design, covariance = np.stack([np.ones(len(mom_iq)), mom_iq], 1), np.eye(3)
    covariance[:2, :2] = np.linalg.inv(design.T @ design)
    return ["beta", "sigma"], covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))


def eight_schools_correlations(y: Tensor, sigma: Tensor) -> tuple[list[str], np.ndarray]:
    """Gaussian algebra given tau, and quadrature over tau."""
    weights, moments, observed = [], [], y.double().numpy()
    for tau in np.linspace(0.02, 80, 2000):
        prior = 25 + np.diag([0.0, *[tau**2] * len(y)])
        marginal = prior[1:, 1:] + np.diag(sigma.double().numpy() ** 2)
        gain = prior[:, 1:] @ np.linalg.inv(marginal)
        mean = np.r_[1.0, tau, gain @ observed]
        moments.append(np.outer(mean, mean) + np.pad(prior - gain @ prior[1:], (2, 0)))
        weights.append(stats.multivariate_normal.pdf(observed, cov=marginal) / (25 + tau**2))
    second = np.average(moments, 0, weights)
    covariance = (second - np.outer(second[0], second[0]))[1:, 1:]
    return ["tau", "mu", "theta"], covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))


def posteriordb_errors(
    folder: Path, program: Callable[..., None], seed: int, methods: set[str] | None = None
) -> tuple[float, ...]:
    """The worst errors: of a mean in reference sds, of the summary's and the draws' sds, of a correlation."""
    case = json.loads((folder / f"{program.__name__}.json").read_text())
    data = {name: torch.tensor(values, dtype=torch.float32) for name, values in case["data"].items()}
    result = MCCAVITrainer(PyroModel(program, kwargs=data), seed=seed).fit()
    draws, errors = result.draws(), []
    for label, reference in case["reference"].items():
        name, _, position = label.rstrip("]").partition("[")
        index = int(position) - 1 if position else ()
        sds = [float(sd[index]) / reference["sd"] - 1 for sd in (result.sd(name), draws[name].std(0))]
        errors.append([(float(result.mean(name)[index]) - reference["mean"]) / reference["sd"], *sds])
    names, exact = globals()[f"{program.__name__}_correlations"](**data)
    found = np.corrcoef(np.column_stack([draws[name] for name in names]).T)
    if methods is not None:
        methods.add(result.answered_by)
    return (*np.abs(errors).max(0), np.abs(found - exact).max())


def posteriordb(folder: Path, seeds: int) -> None:
    print(f"\nposteriordb: the worst errors over {seeds} seeds.\n")
    print(
        "| model | answered by | mean, in sds | sd | sd of the draws | correlation |\n" + "| --- " * 6 + "|"
    )
    for program in (kidiq, eight_schools):
        methods: set[str] = set()
        errors = [posteriordb_errors(folder, program, seed, methods) for seed in range(seeds)]
        mean, sd, drawn, correlation = np.max(errors, 0)
        label = f"{program.__name__} | {', '.join(sorted(methods))}"
        print(f"| {label} | {mean:.2f} | {sd:.0%} | {drawn:.0%} | {correlation:.2f} |", flush=True)


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="runs of each method other than NUTS")
    seeds = parser.parse_args(argv).seeds
    torch.set_num_threads(1)
    folder = Path(os.environ.get("MCCAVI_DATA", ""))
    file = folder / "constrained-means" / "y.csv"
    y = read_column(file, "y", limit=5000) if file.is_file() else constrained_means.simulate()
    speed(y, seeds)
    gradient_variance(y)
    if (folder / "posteriordb").is_dir():
        posteriordb(folder / "posteriordb", seeds)


if __name__ == "__main__":
    main(sys.argv[1:])
