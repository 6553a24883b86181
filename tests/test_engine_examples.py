import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import Delaunay, HalfspaceIntersection

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_own_factors():
    names = runpy.run_path(str(EXAMPLES / "own_factors.py"))
    variational, exact = (names[name].summary() for name in ("variational", "exact"))
    assert ((variational["mean"] - exact["mean"]).abs() < 0.15 * exact["sd"]).all()
    assert variational["sd"].to_numpy() == pytest.approx(exact["sd"].to_numpy(), rel=0.1)
    slopes = names["variational"].draws()["slopes"]
    assert (slopes > 0).all() and (slopes.sum(1) < 1).all()


def test_monotone_regression():
    names = runpy.run_path(str(EXAMPLES / "monotone_regression.py"))
    result, curves = names["result"], names["result"].draws()["curve"]
    assert (curves.diff() >= 0).all() and curves.min() >= 0 and curves.max() <= 1
    assert ((result.mean("curve") - names["truth"]).abs() < 3.5 * result.sd("curve")).all()


def test_four_methods():
    table = runpy.run_path(str(EXAMPLES / "four_methods.py"))["table"]
    for method in ("mccavi", "bbvi", "nuts"):
        gap = table["mean"][method] - table["mean"]["mcmc"]
        assert (gap.abs() < 0.3 * table["sd"]["mcmc"]).all()


def test_flux_polytope():
    names = runpy.run_path(str(EXAMPLES / "flux_polytope.py"))
    basis, lower, upper = (names[name].numpy() for name in ("basis", "lower", "upper"))
    # Exact moments, from a triangulation of the polytope.
    sides = np.c_[np.r_[basis, -basis], np.r_[-upper, lower]]
    corners = HalfspaceIntersection(sides, names["uniform"].mean("coordinates").numpy()).intersections
    cells = corners[Delaunay(corners, qhull_options="QJ").simplices]
    volumes, cells = abs(np.linalg.det(cells[:, 1:] - cells[:, :1])), cells @ basis.T
    mean = np.average(cells.mean(1), 0, volumes)
    sd = np.sqrt(np.average(((cells**2).sum(1) + cells.sum(1) ** 2) / 30, 0, volumes) - mean**2)
    assert names["uniform"].converged and names["measured"].converged
    assert (abs(names["uniform"].mean("flux").numpy() - mean) < 0.1 * sd).all()
    assert names["uniform"].sd("flux").numpy() == pytest.approx(sd, rel=0.08)
