"""Priors of the template parameters: independent normals inside a box, with learned spreads."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_mccavi.nmr.model.bases.layout import (
    AREA,
    GAUSSIAN,
    PATTERN,
    SHARED,
    SHIFT,
    STRETCH,
    WIDTH,
)
from torch_mccavi.nmr.model.bases.lineshape import WING_TERMS
from torch_mccavi.nmr.model.posterior.positions import LEAST_LIMIT_HZ, LIMIT_IN_SD
from torch_mccavi.nmr.model.setup.problem import Problem

# Columns: area, shift, log width, pattern, stretch, bluntness.
# The shift's sd and limits, and the pattern's limits, are each multiplet's own.
LOCAL_SD = (0.03, 1.0, 0.1, 0.01, 0.003, 0.03)
LOCAL_LOWER = (-0.9999, 0.0, -0.9, 0.0, -0.15, -0.8)
LOCAL_UPPER = (4.0, 0.0, 1.4, 0.0, 0.15, 1.0)
LARGEST_STEP = (0.3, 0.7, 0.2, 0.15, 0.02, 0.25)
"""How far the linearisation holds. The shift's is in half widths."""
RASTER_SD = (0.0, 0.0, 0.3, 0.05, 0.005, 0.2)
"""A raster's lines have lost a width that is only roughly known."""
STRONG_COUPLING_SD = 0.3
"""In `PATTERN` units: a shift difference varies by about a hertz between samples."""
UNTRUSTED_AREA_SD = 0.4
BROAD_WIDTH_SD, MEASURED_WIDTH_SD = 0.5, 0.15
"""Exchange broadening varies severalfold with pH and temperature, unless it was measured in this spectrum."""
EXPECTED_ROOF_SD = 0.6
"""Roofs are expected of real samples but not of first-order simulations, so the prior spans both."""
SMALL_MULTIPLET_SD_RATIO = 3.0
"""A metabolite's largest multiplet has the most trustworthy area; the others' sd is up to this much more."""

# The range of the spread learned from a spectrum, and the Student-t for a multiplet that strays alone.
LEAST_LOCAL_SD = (0.3, 1.0, 1.0, 0.3, 0.05, 1.0)
"""As multiples of the spectrum's template error: templates that are wrong in shape are so in these too."""
MOST_LOCAL_SD = (0.1, 1.0, 1.0, 0.04, 0.01, 1.0)
"""Areas stray no further than relaxation explains. Absent compounds that sit on unknown peaks would teach a
wider spread, and then every listed compound could drop a multiplet."""
TAIL_DEGREES = (10.0, 4.0, 4.0, 10.0, 10.0, 4.0)
EXCESS_AREA_DEGREES = 1.5
"""Too much area is commoner than too little: an unknown peak may lie underneath."""
HYPERPRIOR_COUNT = 1.5
"""The degrees of freedom of each spread's scaled inverse χ² hyperprior."""
KNOWN_DEGREES = 3.0
"""Of the Student-t for a multiplet whose kind has a spread of its own."""
BLUNTNESS_PER_WIDTH, MOST_BLUNTNESS_SD = 1.3, 0.7
"""A line that is much broader than the rest is so by relaxation, which sharpens its shape, or by unresolved
couplings, which gaussian_share it. So its bluntness sd grows with the square of its log width."""
SPREAD_ROUNDS = 3

# Columns: log half width, Gaussian share, phase, then the line shape's finer terms.
SHARED_SD = (0.7, 0.12, 0.06, *[0.7] * (SHARED - 3))
"""Lines are expected to be Lorentzian. On a broad baseline the data cannot show how much area lies in the
tails, and a prior that leant toward a Gaussian would quietly take it away."""
SHARED_LIMIT = (2.0, 1.0, 0.5, *[12.0] * (SHARED - 3))
LEAST_WING = -0.3
"""A lopsided line may have a flank this lean. On a broad baseline a deeper hollow would pass unseen, and
every amount would read low."""
FINE_TERMS, WINGS = slice(3, -len(WING_TERMS)), slice(-len(WING_TERMS), None)
LEAST_FINE_SD, LEAST_WING_SD = 0.1, 0.01
"""The scales of their hyperpriors: what is left of them in a well shimmed spectrum."""

FLAT_AMOUNT = 100.0
"""An amount's prior sd is this many times the amount that would make the tallest peak."""
PINNED_PRECISION = 1e12
PAPER_LOG_HALF_WIDTH_LIMITS = (-6.0, 5.0)


@dataclass(frozen=True, eq=False)
class Prior:
    mean: Tensor  # (B, P)
    precision: Tensor
    lower: Tensor
    upper: Tensor
    known_variance: Tensor
    """(B, U, PER_MULTIPLET): what the kind of multiplet adds to the variance that is learned."""
    relative_variance: Tensor
    """(B, U, PER_MULTIPLET): each one's multiple of the variance that is learned."""
    tables: Tensor
    """`LARGEST_STEP`, `LEAST_LOCAL_SD`, `MOST_LOCAL_SD` and `TAIL_DEGREES`, on the device."""

    @property
    def largest_step(self) -> Tensor:
        return self.tables[0].expand_as(self.known_variance)

    def log_density(self, parameters: Tensor) -> Tensor:
        """Each parameter's term, up to a constant, inside the box."""
        return -0.5 * self.precision * (parameters - self.mean) ** 2

    def clamp(self, parameters: Tensor) -> Tensor:
        return parameters.clamp(self.lower, self.upper)


def _by_kind(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Each multiplet's mean, known variance and relative variance, (B, U, PER_MULTIPLET)."""
    mean, extra = problem.learned_shapes.clone(), problem.extra_width
    mean[..., PATTERN] += problem.roof / 2
    mean[..., WIDTH] += extra.log1p()
    known = problem.from_raster[..., None] * problem.tensor(RASTER_SD)
    known[..., AREA] = UNTRUSTED_AREA_SD * (~problem.quantifies & (problem.protons > 0))
    known[..., PATTERN] += (
        EXPECTED_ROOF_SD * problem.roof.abs() + STRONG_COUPLING_SD * problem.strongly_coupled
    )
    known[..., WIDTH] += (
        torch.where(problem.seen_broad, MEASURED_WIDTH_SD, BROAD_WIDTH_SD) * extra / (1 + extra)
    )
    largest = problem.of_members(problem.protons * problem.quantifies).amax(2).gather(1, problem.owner)
    relative = torch.ones_like(known)
    relative[..., AREA] = (largest / problem.protons).nan_to_num(posinf=0).clamp(1, SMALL_MULTIPLET_SD_RATIO)
    return mean, known.square(), relative.square()


def initial_prior(problem: Problem) -> Prior:
    spectra = len(problem.data)
    mean, known, relative = _by_kind(problem)
    limit = problem.max_shift.clamp_min(LEAST_LIMIT_HZ)

    def with_shift(row: tuple[float, ...], shift: Tensor) -> Tensor:
        local = problem.tensor(row).expand_as(mean).clone()
        local[..., SHIFT] = shift
        return local

    amounts = problem.data.new_zeros(spectra, problem.metabolites)
    common = torch.nn.functional.pad(problem.half_width.log()[:, None], (0, SHARED - 1))
    amount_sd = FLAT_AMOUNT * math.pi * problem.half_width * problem.data.abs().amax(1)
    variance = problem.join(
        amounts + amount_sd[:, None] ** 2,
        with_shift(LOCAL_SD, limit / LIMIT_IN_SD) ** 2 * relative + known,
        problem.tensor(SHARED_SD).expand(spectra, -1) ** 2,
    )
    reach, upper = problem.tensor(SHARED_LIMIT), with_shift(LOCAL_UPPER, limit)
    lower = with_shift(LOCAL_LOWER, -limit)
    least_common = common - reach
    least_common[:, WINGS] = LEAST_WING
    upper[..., WIDTH] += mean[..., WIDTH]
    upper[..., PATTERN] = problem.pattern_limit
    lower[..., PATTERN] = -upper[..., PATTERN]
    return Prior(
        problem.join(amounts, mean.clamp(lower, upper), common),
        1 / variance,
        problem.join(amounts, lower, least_common),
        problem.join(amounts + math.inf, upper, common + reach),
        known,
        relative,
        problem.tensor([LARGEST_STEP, LEAST_LOCAL_SD, MOST_LOCAL_SD, TAIL_DEGREES]),
    )


def paper_prior(problem: Problem) -> Prior:
    """Lorentzian lines of one width, LN(0, 1) in Hz, with areas and couplings as listed."""
    prior = initial_prior(problem)
    _, local, common = problem.split(prior.precision)
    local[..., [AREA, WIDTH, PATTERN, STRETCH, GAUSSIAN]] = common[:, 1:] = PINNED_PRECISION
    common[:, 0] = 1.0
    _, local, common = problem.split(prior.mean)
    local[..., PATTERN] = 0.0
    common[:, 0], common[:, 1:] = math.log(0.5), 0.0
    problem.split(prior.lower)[2][:, 0], problem.split(prior.upper)[2][:, 0] = PAPER_LOG_HALF_WIDTH_LIMITS
    return prior


def with_shift_prior(problem: Problem, prior: Prior, mean: Tensor, variance: Tensor) -> Prior:
    means, precision = prior.mean.clone(), prior.precision.clone()
    problem.split(means)[1][..., SHIFT] = mean
    problem.split(precision)[1][..., SHIFT] = 1 / variance
    return replace(prior, mean=prior.clamp(means), precision=precision)


def _spread(square: Tensor, determined: Tensor, least: Tensor | float) -> Tensor:
    """MacKay's estimate of a group's variance along axis 1, under a hyperprior near `least`²."""
    return (square.sum(1, keepdim=True) + least**2) / (determined.sum(1, keepdim=True) + HYPERPRIOR_COUNT)


def learn_spreads(
    problem: Problem, prior: Prior, parameters: Tensor, variance: Tensor, error: Tensor, own_error: Tensor
) -> Prior:
    """Re-estimate how far this spectrum's multiplets and line shape stray, by empirical Bayes."""
    _, departure, common_departure = problem.split(parameters - prior.mean)
    _, seen, common_seen = problem.split((1 - variance * prior.precision).clamp(0, 1))
    amounts, old_local, common = problem.split(1 / prior.precision)
    _, least, most, degrees = prior.tables
    least = least * error[:, None, None]
    square, ordinary = departure.square() / prior.relative_variance, prior.known_variance == 0
    degrees = degrees.expand_as(square).clone()
    degrees[..., AREA].masked_fill_(departure[..., AREA] > 0, EXCESS_AREA_DEGREES)
    pooled, pooled_seen, ceiling = square * ordinary, seen * ordinary, most**2
    typical = _spread(pooled, pooled_seen, least)
    for _ in range(SPREAD_ROUNDS):
        typical = torch.minimum(typical, ceiling)
        own = (degrees * typical + square) / (degrees + seen)
        typical = _spread(pooled * typical / own, pooled_seen, least)
    floor = (prior.tables[1] * own_error[..., None]).square()
    local = torch.maximum(own, floor) * prior.relative_variance + prior.known_variance
    local = torch.where(
        ordinary, local, (KNOWN_DEGREES * local + departure.square()) / (KNOWN_DEGREES + seen)
    )
    width = problem.split(parameters)[1][..., WIDTH]
    local[..., GAUSSIAN] += (BLUNTNESS_PER_WIDTH * width.square()).clamp_max(MOST_BLUNTNESS_SD).square()
    local[..., SHIFT] = old_local[..., SHIFT]
    common[:, FINE_TERMS] = _spread(
        common_departure[:, FINE_TERMS] ** 2, common_seen[:, FINE_TERMS], LEAST_FINE_SD
    )
    # Each wing has a spread of its own, so that it vanishes from a well shimmed spectrum.
    common[:, WINGS] = (common_departure[:, WINGS] ** 2 + LEAST_WING_SD**2) / (
        common_seen[:, WINGS] + HYPERPRIOR_COUNT
    )
    return replace(prior, precision=1 / problem.join(amounts, local, common))
