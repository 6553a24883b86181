import runpy
from pathlib import Path

import pytest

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
