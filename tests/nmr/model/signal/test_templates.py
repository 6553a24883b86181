from dataclasses import replace

import numpy as np
import pytest
import torch
from nmr_cases import MHZ, PAIR, SINGLET, both_back_ends, lorentzians, problem_of, simulated_tasks, task_of

from torch_mccavi.nmr.data import Metabolite, Multiplet
from torch_mccavi.nmr.library import select_metabolites
from torch_mccavi.nmr.model.bases.layout import PATTERN, SHIFT
from torch_mccavi.nmr.model.bases.lineshape import TERMS, line_shape, shape_terms
from torch_mccavi.nmr.model.compiled.drawing import draw_lines
from torch_mccavi.nmr.model.methods.trainers import initial_posterior, scanner_for
from torch_mccavi.nmr.model.posterior.curvature import factorise
from torch_mccavi.nmr.model.posterior.priors import initial_prior, paper_prior
from torch_mccavi.nmr.model.setup.lines import expected_roof, lines_of
from torch_mccavi.nmr.model.setup.prepare import prepare
from torch_mccavi.nmr.model.signal.linearisation import Linearisation
from torch_mccavi.nmr.model.signal.templates import metabolite_signal, multiplet_curves
from torch_mccavi.nmr.settings import ModelSettings


def coupled_task():
    """A first-order pair and a singlet, with glutamine's strongly coupled protons among them."""
    (glutamine,) = select_metabolites(["Glutamine"])
    return replace(task_of([1.0, 1.0]), metabolites=(SINGLET, PAIR, glutamine))


def random_parameters(problem, seed=0):
    prior = initial_prior(problem)
    noise = torch.randn(prior.mean.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    parameters = prior.mean + 0.3 * noise * prior.precision.rsqrt()
    problem.split(parameters)[0].copy_(40 + 10 * problem.split(noise)[0])
    return parameters


def test_shape_terms_leave_the_area_at_one():
    compressed = np.linspace(-1, 1, 4001)[1:-1]
    u = compressed / (1 - np.abs(compressed))
    areas = [np.trapezoid(line_shape(u, terms), u) for terms in np.eye(len(TERMS) + 1, len(TERMS))]
    np.testing.assert_allclose(areas, 1, atol=1e-3)


@both_back_ends
def test_templates_are_the_papers_lorentzians(compiled):
    task = task_of([1.0, 1.0])
    problem = problem_of(task, compiled=compiled)
    parameters = paper_prior(problem).mean
    amounts, local, common = problem.split(parameters)
    amounts[0], local[..., SHIFT], common[0, 0] = torch.tensor([2.0, 5.0]) * MHZ, 1.2, np.log(0.8)
    axis = prepare(task).axis(problem.data.shape[1])
    expected = sum(
        lorentzians(axis.hz / MHZ, multiplet, amount, width_hz=1.6, shift=1.2 / MHZ)
        for amount, metabolite in ((2.0, SINGLET), (5.0, PAIR))
        for multiplet in metabolite.multiplets
    )
    error = (metabolite_signal(problem, parameters)[0].numpy() - expected)[axis.measured]
    assert np.abs(error).max() < 2e-3 * expected.max()  # The far tails are cut off.


def jacobian_case(task, compiled):
    reference, problem = problem_of(task), problem_of(task, compiled=compiled)
    parameters = random_parameters(problem)
    problem.split(parameters)[1][..., PATTERN] += 0.7  # Past the first variant.
    jacobian = torch.func.jacfwd(lambda values: metabolite_signal(reference, values))(parameters)[0, :, 0]
    weights = torch.rand(1, 2, len(jacobian), dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    return problem, Linearisation(problem, parameters), jacobian, weights


@both_back_ends
def test_the_jacobian_matches_autograd(compiled):
    _, linear, jacobian, weights = jacobian_case(coupled_task(), compiled)
    parameters = linear.parameters
    torch.testing.assert_close(linear.signal, metabolite_signal(problem_of(coupled_task()), parameters))
    torch.testing.assert_close(linear.pull_back(weights)[0], weights[0] @ jacobian)
    torch.testing.assert_close(linear.push_forward(parameters[:, None])[0, 0], jacobian @ parameters[0])


@both_back_ends
def test_the_factor_inverts_the_exact_curvature(compiled):
    (task,), _ = simulated_tasks(1)
    problem, linear, jacobian, weights = jacobian_case(task, compiled)
    precision, transformed = initial_prior(problem).precision, problem.transform.forward(jacobian.T)
    exact = transformed * weights[0, 0] @ transformed.T + jacobian.T * weights[0, 1] @ jacobian
    exact += precision[0].diag()
    factor = factorise(problem, linear, weights, precision)
    identity = torch.eye(len(exact), dtype=torch.float64)[None]
    root = factor.backward(identity)[0]
    # Columns are cut off where they no longer matter, so the match is close and not exact.
    np.testing.assert_allclose(np.linalg.eigvalsh(root @ exact @ root.T), 1, atol=0.15)
    torch.testing.assert_close(factor.forward(identity)[0], root.T)


def test_back_ends_score_the_search_grid_alike():
    scores = []
    for compiled in (False, True):
        problem = problem_of(coupled_task(), compiled=compiled)
        posterior, scanner = initial_posterior(problem, ModelSettings()), scanner_for(problem)
        parameters = random_parameters(problem)
        scanner.refresh(posterior, parameters)
        seen = scanner.residuals(
            scanner.background(posterior, *multiplet_curves(problem, parameters)), scanner.each
        )
        scores.append(scanner(seen, scanner.log_prior(posterior.positions), try_shapes=True).score)
    torch.testing.assert_close(*scores, atol=0.02, rtol=1e-3)


@pytest.mark.parametrize("restored", [0, 1, 2])
def test_back_ends_draw_and_see_alike(restored):
    methyls = Metabolite("methyls", tuple(Multiplet.first_order(at, 3, ((1, 6.0),)) for at in (1.99, 2.0)))
    found, task = [], task_of([1.0, 1.0], [methyls, PAIR])
    for compiled in (False, True):
        problem = problem_of(task, compiled=compiled)
        posterior, scanner = initial_posterior(problem, ModelSettings()), scanner_for(problem)
        parameters = random_parameters(problem)
        scanner.refresh(posterior, parameters)
        background = scanner.background(posterior, *multiplet_curves(problem, parameters))
        others = [scanner.each, scanner.each.roll(1, 1)][:restored]
        found.append((scanner.templates, scanner.residuals(background, *others)))
    assert (prepare(task).pairs != np.arange(problem.multiplets - 1)).any()
    torch.testing.assert_close(*found)


def test_a_drawing_has_the_line_shape():
    rng, (cores, tails) = np.random.default_rng(0), shape_terms()
    u, centres, areas, terms = (
        np.linspace(-40, 40, 999),
        *rng.normal(0, 9, (2, 3)),
        rng.normal(size=len(TERMS)),
    )
    drawn = draw_lines(u, centres, areas, np.stack([cores @ terms, cores[:, 0]]), tails @ terms, 0.3)
    terms[0] += 0.3
    np.testing.assert_allclose(drawn, areas @ line_shape(u - centres[:, None], terms), atol=1e-10)


def test_the_roof_leans_toward_the_coupled_partner():
    low, high = (Multiplet.first_order(position, 2, ((1, 15.0),)) for position in (2.54, 2.67))
    citrate = Metabolite("citrate", (low, high))
    exact = 15 / np.hypot(15, 0.13 * MHZ)
    assert expected_roof(low, citrate, MHZ) == pytest.approx(exact, abs=0.01)
    assert expected_roof(high, citrate, MHZ) == pytest.approx(-exact, abs=0.01)


def test_a_raster_becomes_the_lines_that_made_it():
    triplet = Multiplet.first_order(0.0, 2, ((2, 7.0),))
    offsets = np.arange(-0.05, 0.05, 0.0003)
    raster = Multiplet(2.0, (), (2.0,), raster=(offsets, lorentzians(offsets, triplet, 123.0)))
    lines = lines_of(raster, Metabolite("raster", (raster,)), MHZ)
    near = [lines.areas[np.abs(lines.offsets_hz - offset) < 1].sum() for offset in triplet.offsets_hz]
    np.testing.assert_allclose(near, triplet.areas, rtol=0.03)
