"""Small NMR problems shared by the model's tests."""

import numpy as np
import pytest
import torch

from torch_mccavi.factors import Step
from torch_mccavi.nmr.data import FitTask, Metabolite, Multiplet, Spectrum
from torch_mccavi.nmr.model.setup.padding import pad_batch
from torch_mccavi.nmr.model.setup.prepare import prepare
from torch_mccavi.nmr.model.setup.problem import build_problem
from torch_mccavi.nmr.simulation import simulate

both_back_ends = pytest.mark.parametrize("compiled", [False, True])

MHZ = 600.0
SINGLET = Metabolite("singlet", (Multiplet.first_order(2.0, 3, (), 0.01),))
PAIR = Metabolite(
    "pair",
    (Multiplet.first_order(1.9, 3, ((1, 7.0),), 0.01), Multiplet.first_order(2.1, 1, ((3, 7.0),), 0.01)),
)


def lorentzians(ppm, multiplet, amount, width_hz=1.4, shift=0.0):
    """The paper's formula, written out."""
    width = width_hz / MHZ
    offsets = ppm[:, None] - multiplet.position - shift - np.array(multiplet.offsets_hz) / MHZ
    return amount * (2 / np.pi * width / (4 * offsets**2 + width**2)) @ np.array(multiplet.areas)


def task_of(amounts, metabolites=(SINGLET, PAIR), *, extra=None, noise=1.0, spacing=0.0008, seed=0, **lines):
    ppm = np.arange(1.8, 2.2, spacing)
    intensity = np.random.default_rng(seed).normal(0, noise, len(ppm))
    for amount, metabolite in zip(amounts, metabolites, strict=True):
        for multiplet in metabolite.multiplets:
            intensity += lorentzians(ppm, multiplet, amount, **lines)
    if extra:
        intensity += extra(ppm)
    return FitTask(Spectrum("test", ppm, intensity, MHZ), tuple(metabolites), ((1.82, 2.18),), seed)


def simulated_tasks(count, **options):
    simulation = simulate(count, **options)
    tasks = [
        FitTask(spectrum, simulation.metabolites, simulation.regions, seed)
        for seed, spectrum in enumerate(simulation.spectra)
    ]
    return tasks, simulation.truth


def problem_of(*tasks, compiled=False, device="cpu", dtype=torch.float64):
    batch = [prepare(task) for task in tasks]
    return build_problem(pad_batch(batch), compiled=compiled, device=torch.device(device), dtype=dtype)


def step(size=1, seed=0, burn_in=False):
    return Step(size, torch.Generator().manual_seed(seed), burn_in)


def column(fits, name="mean"):
    return np.array([[getattr(entry, name) for entry in fit.concentrations] for fit in fits])
