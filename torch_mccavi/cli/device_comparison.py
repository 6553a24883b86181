"""The jobs that `mccavi device` runs on the CPU and on a device. Times are by the wall clock."""

import platform
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torch_mccavi._version import __version__
from torch_mccavi.errors import InputError
from torch_mccavi.inference import MCCAVITrainer
from torch_mccavi.interop import PyroModel
from torch_mccavi.nmr import fitting
from torch_mccavi.nmr.data import Array, FitTask
from torch_mccavi.nmr.job.workers.batches import one_thread
from torch_mccavi.nmr.job.workers.trial import agrees
from torch_mccavi.nmr.model.backends import resolve
from torch_mccavi.nmr.results import SpectrumFit
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.simulation import simulate

T = TypeVar("T")

PREDICTORS = 8
MOST_SDS, MOST_SD_RATIO = 0.5, 1.5
"""For the Pyro model's means and sds. Two seeds on a CPU agree well within these."""
LEAST_AGREEING = 0.9
"""The share of the spectra. Now and then a search settles on other peaks, on any device."""


@dataclass(frozen=True)
class Row:
    job: str
    cpu_seconds: float
    seconds: float | None
    """None if the job stopped on the device."""
    difference: str
    agrees: bool


def checked(device: str) -> str:
    kind, colon, number = device.strip().lower().partition(":")
    if (kind, colon) not in (("cpu", ""), ("cuda", "")) and not (kind == "cuda" and number.isdecimal()):
        raise InputError(f"the device must be cuda, cuda:N or cpu, not {device!r}")
    if kind == "cuda" and not torch.cuda.is_available():
        raise InputError(
            f"PyTorch {torch.__version__} finds no GPU. `mccavi device cpu` tries the check itself."
        )
    return resolve(ModelSettings(device=device)).device


def describe(device: str) -> str:
    card = "no GPU" if device == "cpu" else f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}"
    return (
        f"torch_mccavi {__version__}, PyTorch {torch.__version__}, Python {platform.python_version()}, "
        f"{platform.system()} {platform.machine()}, {card}"
    )


def compare(device: str, spectra: int, observations: int) -> Iterator[Row]:
    simulation = simulate(spectra, seed=0)
    tasks = [FitTask(each, simulation.metabolites, simulation.regions) for each in simulation.spectra]
    on_cpu = _timed(partial(_fit_spectra, tasks, ModelSettings(device="cpu")))
    for settings in (
        ModelSettings(device=device, backend="torch", dtype="float64"),
        ModelSettings(device=device, backend="torch", dtype="float32"),
    ):
        job = f"NMR fit, batch of {spectra:,}, {settings.dtype}"
        yield _row(job, on_cpu, partial(_fit_spectra, tasks, settings), _spectra_differ)
    yield _row(
        f"Pyro logistic regression, {observations:,} observations",
        _timed(partial(_fit_regression, observations, "cpu", 0)),
        partial(_fit_regression, observations, device, 1),
        _moments_differ,
    )


def _timed(fit: Callable[[bool], T]) -> tuple[T, float]:
    """A small fit goes first, which pays for compiling and for starting CUDA."""
    with one_thread():
        fit(True)
        started = time.perf_counter()
        return fit(False), time.perf_counter() - started


def _row(
    job: str, on_cpu: tuple[T, float], fit: Callable[[bool], T], differ: Callable[[T, T], tuple[str, bool]]
) -> Row:
    expected, cpu_seconds = on_cpu
    try:
        found, seconds = _timed(fit)
    except Exception as error:  # whatever a driver raises belongs in the table, beside the other jobs
        cause = " ".join(str(error).replace("|", " ").split())[:200]
        return Row(job, cpu_seconds, None, f"stopped with {type(error).__name__}: {cause}", False)
    return Row(job, cpu_seconds, seconds, *differ(found, expected))


def _fit_spectra(tasks: list[FitTask], settings: ModelSettings, small: bool) -> list[SpectrumFit]:
    return fitting.fit_tasks(tasks[:1] if small else tasks, settings)


def _spectra_differ(found: list[SpectrumFit], expected: list[SpectrumFit]) -> tuple[str, bool]:
    pairs = list(zip(found, expected, strict=True))
    alike = sum(agrees(*pair) for pair in pairs)
    differences = [
        abs(own.mean / other.mean - 1)
        for fit, reference in pairs
        for own, other in zip(fit.concentrations, reference.concentrations, strict=True)
        if other.detected
    ]
    words = f"median {np.median(differences):.2%}; {alike} of {len(pairs)} spectra alike"
    return words, alike >= LEAST_AGREEING * len(pairs)


def _regression(x: Tensor, y: Tensor) -> None:
    weights = pyro.sample("weights", dist.Normal(x.new_zeros(PREDICTORS), 1.0).to_event(1))
    with pyro.plate("observations", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=x @ weights), obs=y)


def _fit_regression(observations: int, device: str, seed: int, small: bool) -> Array:
    """The weights' means and sds, as rows. The data do not depend on the seed."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(min(observations, 100) if small else observations, PREDICTORS))
    y = (rng.logistic(size=len(x)) < x @ np.linspace(-1, 1, PREDICTORS)).astype(float)
    data = tuple(torch.from_numpy(each).to(device) for each in (x, y))
    result = MCCAVITrainer(PyroModel(_regression, data), seed=seed).fit()
    return torch.stack([result.mean("weights"), result.sd("weights")]).cpu().numpy()


def _moments_differ(found: Array, expected: Array) -> tuple[str, bool]:
    distance = np.abs((found[0] - expected[0]) / expected[1]).max()
    ratio = np.exp(np.abs(np.log(found[1] / expected[1])).max())
    words = f"means within {distance:.2f} sd, sds within a factor of {ratio:.2f}"
    return words, bool(distance <= MOST_SDS and ratio <= MOST_SD_RATIO)
