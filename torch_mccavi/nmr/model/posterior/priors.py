"""Priors of the template parameters: independent normals inside a box."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mccavi.nmr.model.bases.layout import (
    AREA,
    BLUNTNESS,
    PER_MULTIPLET,
    ROOF,
    SHARED,
    SHIFT,
    STRETCH,
    WIDTH,
)
from torch_mccavi.nmr.model.setup.problem import Problem

SHIFT_LIMIT_IN_SD = 3.0

# Columns: area, shift, log width, roof, stretch, bluntness. The shift's entries come from its limit.
LOCAL_SD = (0.03, 1.0, 0.1, 0.01, 0.003, 0.03)
LOCAL_LOWER = (-0.9, 0.0, -0.9, -0.9, -0.15, -0.8)
LOCAL_UPPER = (4.0, 0.0, 1.4, 0.9, 0.15, 1.0)
RASTER_SD = (0.0, 0.0, 0.3, 0.05, 0.005, 0.2)
# The range of the spread learned from a spectrum, and the Student-t for a multiplet that strays alone.
LEAST_LOCAL_SD = (0.001, 1.0, 0.004, 0.001, 0.0003, 0.002)
MOST_LOCAL_SD = (1.0, 1.0, 1.0, 0.04, 0.01, 1.0)
TAIL_DEGREES = (10.0, 4.0, 4.0, 10.0, 10.0, 4.0)
EXCESS_AREA_DEGREES = 1.5
"""Too much area is commoner than too little: an unknown peak may lie underneath."""
HYPERPRIOR_COUNT = 1.5

# Columns: log half width, Gaussian share, phase, then the line shape's finer terms.
COMMON_SD = (0.7, 0.2, 0.06, *[0.7] * (SHARED - 3))
COMMON_LIMIT = (2.0, 1.0, 0.5, *[12.0] * (SHARED - 3))
USUAL_GAUSSIAN_SHARE = 0.2
FINE_TERMS = slice(3, None)
LEAST_FINE_SD = 0.1

PINNED_PRECISION = 1e12


@dataclass(frozen=True, eq=False)
class Prior:
    """Each field is (B, P)."""

    mean: Tensor
    precision: Tensor
    lower: Tensor
    upper: Tensor

    def log_density(self, parameters: Tensor) -> Tensor:
        """Each parameter's term, up to a constant, inside the box."""
        return -0.5 * self.precision * (parameters - self.mean) ** 2

    def clamp(self, parameters: Tensor) -> Tensor:
        return parameters.clamp(self.lower, self.upper)


def _row(problem: Problem, values: tuple[float, ...]) -> Tensor:
    return torch.tensor(values, dtype=problem.data.dtype).to(problem.data.device)


def _with_shift(problem: Problem, row: tuple[float, ...], shift: Tensor) -> Tensor:
    local = _row(problem, row).expand(*shift.shape, PER_MULTIPLET).clone()
    local[..., SHIFT] = shift
    return local


def _known_variance(problem: Problem) -> Tensor:
    """What the kind of multiplet adds to each local's variance, (B, U, PER_MULTIPLET)."""
    variance = problem.from_raster[..., None] * _row(problem, RASTER_SD) ** 2
    # Roofs are expected of real samples but not of first-order simulations, so the prior spans both.
    variance[..., ROOF] += (0.6 * problem.expected_roof) ** 2
    return variance


def _relative_variance(problem: Problem) -> Tensor:
    """A metabolite's largest multiplet has the most trustworthy area, (B, U, PER_MULTIPLET)."""
    largest = problem.of_members(problem.protons).amax(2)
    relative = problem.protons.new_ones(*problem.protons.shape, PER_MULTIPLET)
    ratio = largest.gather(1, problem.owner) / problem.protons.clamp_min(1e-9)
    relative[..., AREA] = ratio.clamp(1, 3) ** 2
    return relative


def initial_prior(problem: Problem) -> Prior:
    spectra = len(problem.data)
    amounts = problem.data.new_zeros(spectra, problem.metabolites)
    limit = problem.max_shift.clamp_min(1e-4)
    common = torch.nn.functional.pad(problem.half_width.log()[:, None], (0, SHARED - 1))
    common[:, 1] = USUAL_GAUSSIAN_SHARE
    local = problem.data.new_zeros(spectra, problem.multiplets, PER_MULTIPLET)
    local[..., ROOF] = problem.expected_roof / 2
    # Flat in effect: a hundred times the amount that would make the tallest peak.
    amount_sd = 100 * math.pi * problem.half_width * problem.data.abs().amax(1)
    variance = problem.join(
        amounts + amount_sd[:, None] ** 2,
        _with_shift(problem, LOCAL_SD, limit / SHIFT_LIMIT_IN_SD) ** 2 * _relative_variance(problem)
        + _known_variance(problem),
        _row(problem, COMMON_SD).expand(spectra, -1) ** 2,
    )
    reach = _row(problem, COMMON_LIMIT)
    return Prior(
        problem.join(amounts, local, common),
        1 / variance,
        problem.join(amounts, _with_shift(problem, LOCAL_LOWER, -limit), common - reach),
        problem.join(amounts + math.inf, _with_shift(problem, LOCAL_UPPER, limit), common + reach),
    )


def paper_prior(problem: Problem) -> Prior:
    """Lorentzian lines of one width, LN(0, 1) in Hz, with areas and couplings as listed."""
    prior = initial_prior(problem)
    mean, precision = prior.mean.clone(), prior.precision.clone()
    lower, upper = prior.lower.clone(), prior.upper.clone()
    _, local, common = problem.split(precision)
    local[..., [AREA, WIDTH, ROOF, STRETCH, BLUNTNESS]] = common[:, 1:] = PINNED_PRECISION
    common[:, 0] = 1.0
    _, local, common = problem.split(mean)
    local[..., ROOF] = 0.0
    common[:, 0], common[:, 1:] = math.log(0.5), 0.0
    problem.split(lower)[2][:, 0], problem.split(upper)[2][:, 0] = -6.0, 5.0
    return Prior(mean, precision, lower, upper)


def _spread(square: Tensor, determined: Tensor, least: Tensor | float, dim: int) -> Tensor:
    """MacKay's estimate of a group's variance, under a scaled inverse χ² hyperprior near `least`²."""
    return (square.sum(dim, keepdim=True) + least**2) / (determined.sum(dim, keepdim=True) + HYPERPRIOR_COUNT)


def learn_spreads(problem: Problem, prior: Prior, parameters: Tensor, variance: Tensor) -> Prior:
    """Re-estimate how far this spectrum's multiplets and line shape stray, by empirical Bayes."""
    square = (parameters - prior.mean) ** 2
    _, local_square, common_square = problem.split(square)
    _, local_seen, common_seen = problem.split((1 - variance * prior.precision).clamp(0, 1))
    amounts, old_local, common = problem.split(1 / prior.precision)
    known = _known_variance(problem)
    ordinary = known == 0
    relative = _relative_variance(problem)
    local_square = local_square / relative
    degrees = _row(problem, TAIL_DEGREES).expand_as(known).clone()
    degrees[..., AREA] = torch.where(
        problem.split(parameters)[1][..., AREA] > 0, EXCESS_AREA_DEGREES, degrees[..., AREA]
    )
    most = _row(problem, MOST_LOCAL_SD) ** 2
    least = _row(problem, LEAST_LOCAL_SD)
    typical = _spread(local_square * ordinary, local_seen * ordinary, least, 1)
    for _ in range(4):
        typical = torch.minimum(typical, most)
        own = (degrees * typical + local_square) / (degrees + local_seen)
        typical = _spread(local_square * ordinary * typical / own, local_seen * ordinary, least, 1)
    local = torch.maximum(own, least**2) * relative + known
    local[..., SHIFT] = old_local[..., SHIFT]
    common = common.clone()
    common[:, FINE_TERMS] = _spread(
        common_square[:, FINE_TERMS], common_seen[:, FINE_TERMS], LEAST_FINE_SD, 1
    )
    return replace(prior, precision=1 / problem.join(amounts, local, common))
