import numpy as np
import pytest
import torch
from nmr_cases import MHZ, PAIR, SINGLET, both_back_ends, lorentzians, problem_of, simulated_tasks, task_of

from torch_mccavi.nmr.data import Metabolite, Multiplet
from torch_mccavi.nmr.model.bases.layout import SHIFT
from torch_mccavi.nmr.model.bases.lineshape import NODES, shape_table
from torch_mccavi.nmr.model.posterior.cholesky import solve, variances
from torch_mccavi.nmr.model.posterior.newton import Linearisation
from torch_mccavi.nmr.model.posterior.priors import initial_prior, paper_prior
from torch_mccavi.nmr.model.search.scan import Scanner
from torch_mccavi.nmr.model.setup.grid import lay_out
from torch_mccavi.nmr.model.setup.lines import lines_of
from torch_mccavi.nmr.model.setup.prepare import prepare
from torch_mccavi.nmr.model.signal.templates import metabolite_signal


def random_parameters(problem, seed=0):
    prior = initial_prior(problem)
    noise = torch.randn(prior.mean.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    parameters = prior.mean + 0.3 * noise * prior.precision.rsqrt()
    problem.split(parameters)[0].copy_(40 + 10 * problem.split(noise)[0])
    return parameters


def test_shape_terms_leave_the_area_at_one():
    compressed = np.linspace(-1, 1, NODES)[1:-1]
    areas = np.trapezoid(shape_table()[1:-1], compressed / (1 - np.abs(compressed)), axis=0)
    np.testing.assert_allclose(areas, np.eye(len(areas))[0], atol=3e-3)


@both_back_ends
def test_templates_are_the_papers_lorentzians(compiled):
    task = task_of([1.0, 1.0])
    problem = problem_of(task, compiled=compiled)
    parameters = paper_prior(problem).mean
    amounts, local, common = problem.split(parameters)
    amounts[0], local[..., SHIFT], common[0, 0] = torch.tensor([2.0, 5.0]) * MHZ, 1.2, np.log(0.8)
    axis = lay_out(prepare(task).grid, problem.data.shape[1])
    expected = sum(
        lorentzians(axis.hz / MHZ, multiplet, amount, width_hz=1.6, shift=1.2 / MHZ)
        for amount, metabolite in ((2.0, SINGLET), (5.0, PAIR))
        for multiplet in metabolite.multiplets
    )
    error = (metabolite_signal(problem, parameters)[0].numpy() - expected)[axis.measured]
    assert np.abs(error).max() < 2e-3 * expected.max()  # The far tails are cut off.


@both_back_ends
def test_gradient_and_curvature_match_autograd(compiled):
    task = task_of([1.0, 1.0])
    reference, problem = problem_of(task), problem_of(task, compiled=compiled)
    parameters = random_parameters(problem)
    jacobian = torch.func.jacfwd(lambda values: metabolite_signal(reference, values))(parameters)[0, :, 0]
    linear = Linearisation(problem, parameters)
    weight = torch.rand(problem.data.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    torch.testing.assert_close(linear.pull_back(weight)[0], weight[0] @ jacobian)
    torch.testing.assert_close(linear.push_forward(parameters[:, None])[0, 0], jacobian @ parameters[0])
    torch.testing.assert_close(linear.curvature(None, weight)[0], jacobian.T * weight @ jacobian)
    transformed = problem.transform.forward(jacobian.T)
    exact = transformed * weight @ transformed.T
    scale = exact.diagonal().sqrt().clamp_min(1e-9)
    assert ((linear.curvature(weight)[0] - exact) / scale / scale[:, None]).abs().max() < 0.02


@both_back_ends
def test_solves_and_variances_match_numpy(compiled):
    (task,), _ = simulated_tasks(1)
    problem = problem_of(task, compiled=compiled)
    parameters, prior = random_parameters(problem), initial_prior(problem)
    curvature = Linearisation(problem, parameters).curvature(torch.ones_like(problem.data))
    inverse = np.linalg.inv((curvature[0] + prior.precision[0].diag()).numpy())
    np.testing.assert_allclose(
        variances(problem, curvature, prior.precision)[0], inverse.diagonal(), rtol=1e-5
    )
    ours = solve(problem, curvature, prior.precision, parameters)[0]
    np.testing.assert_allclose(ours, inverse @ parameters[0].numpy(), rtol=1e-4, atol=1e-7)


def test_back_ends_score_the_search_grid_alike():
    (task,), _ = simulated_tasks(1, kind="distorted", seed=3)
    scores = []
    for compiled in (False, True):
        problem = problem_of(task, compiled=compiled)
        scanner, parameters = Scanner(problem), random_parameters(problem)
        scanner.refresh(initial_prior(problem), parameters)
        scores.append(scanner(parameters).score)
    torch.testing.assert_close(*scores, atol=0.02, rtol=1e-3)


def test_the_roof_leans_toward_the_coupled_partner():
    low, high = (Multiplet.first_order(position, 2, ((1, 15.0),)) for position in (2.54, 2.67))
    citrate = Metabolite("citrate", (low, high))
    exact = 15 / np.hypot(15, 0.13 * MHZ)
    assert lines_of(low, citrate, MHZ).expected_roof == pytest.approx(exact, abs=0.01)
    assert lines_of(high, citrate, MHZ).expected_roof == pytest.approx(-exact, abs=0.01)


def test_a_raster_becomes_the_lines_that_made_it():
    triplet = Multiplet.first_order(0.0, 2, ((2, 7.0),))
    offsets = np.arange(-0.05, 0.05, 0.0003)
    raster = Multiplet(2.0, (), (2.0,), raster=(offsets, lorentzians(offsets, triplet, 123.0)))
    lines = lines_of(raster, Metabolite("raster", (raster,)), MHZ)
    near = [lines.areas[np.abs(lines.offsets_hz - offset) < 1].sum() for offset in triplet.offsets_hz]
    np.testing.assert_allclose(near, triplet.areas, rtol=0.03)
