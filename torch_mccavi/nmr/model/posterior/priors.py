"""Priors of the template parameters: independent normals inside a box, with learned spreads."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mccavi.nmr.model.bases.layout import AREA, GAUSSIAN, PATTERN, PER_MULTIPLET, SHIFT, STRETCH, WIDTH
from torch_mccavi.nmr.model.bases.lineshape import EVEN_TERMS, ODD_TERMS, WING_TERMS
from torch_mccavi.nmr.model.posterior.positions import DEGREES, LEAST_LIMIT_HZ, LIMIT_IN_SD
from torch_mccavi.nmr.model.setup.problem import Problem

INITIAL_ERROR, MOST_ERROR = 0.1, 0.35
"""A template's error, as a share of its height. The search starts high, since an error that is too small
keeps itself small by pressing the template under the data."""
SD_PER_ERROR = {AREA: 0.3, WIDTH: 1.0, PATTERN: 0.3, STRETCH: 0.05, GAUSSIAN: 1.0}
"""A template that is wrong in shape is so in its own parameters too, so its error sets their first, least and
greatest sds. Without a greatest, absent compounds on unknown peaks would loosen every compound's areas."""
INITIAL_GAUSSIAN_SD = 0.03
"""Smaller than that, so that the share which all lines have goes to the line shape first."""
LIMITS = {AREA: 4.0, WIDTH: 1.4, STRETCH: 0.15, GAUSSIAN: 1.0}
LEAST_LOCAL = -0.9999
"""The limits hold on either side, but no further down than this: an area stays positive."""
STRONG_COUPLING_SD = 0.3
"""In `PATTERN` units: a shift difference varies by about a hertz between samples."""
UNTRUSTED_AREA_SD = 0.4
SMALL_MULTIPLET_SD_RATIO = 3.0
"""A metabolite's largest multiplet has the most trustworthy area; the others' sd is up to this much more."""
BROAD_WIDTH_SD, MEASURED_WIDTH_SD = 0.5, 0.15
"""Exchange broadening varies severalfold with pH and temperature, unless it was measured in this spectrum."""
HYPERPRIOR_COUNT = 1.5
"""The degrees of freedom of each spread's scaled inverse χ² hyperprior."""

FINE = len(ODD_TERMS + EVEN_TERMS + WING_TERMS)
FINE_TERMS, WINGS = slice(-FINE, -len(WING_TERMS)), slice(-len(WING_TERMS), None)
# Log half width, Gaussian share, phase, then the line shape's finer terms.
SHARED_SD = (0.7, 0.12, 0.06, *[0.7] * FINE)
"""Lines are expected to be Lorentzian. On a broad baseline the data cannot show how much area lies in the
tails, and a prior that leant toward a Gaussian would take it away."""
SHARED_LIMIT = (2.0, 1.0, 0.5, *[12.0] * FINE)
LEAST_WING = -0.3
"""On a broad baseline a deeper dip beside every line would pass unseen, and every amount would read low."""
LEAST_FINE_SD, LEAST_WING_SD = 0.1, 0.01
"""The scales of their hyperpriors: what is left of them in a well shimmed spectrum."""

FLAT_AMOUNT = 100.0
"""An amount's prior sd is this many times the amount that would make the tallest peak."""
PINNED_PRECISION = 1e12
PAPER_LOG_HALF_WIDTH_LIMIT = 6.0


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

    def log_density(self, parameters: Tensor) -> Tensor:
        """Each parameter's term, up to a constant, inside the box."""
        return -0.5 * self.precision * (parameters - self.mean) ** 2

    def clamp(self, parameters: Tensor) -> Tensor:
        return parameters.clamp(self.lower, self.upper)


def _row(problem: Problem, table: dict[int, float]) -> Tensor:
    return problem.tensor([table.get(kind, 0.0) for kind in range(PER_MULTIPLET)])


def _by_kind(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """Each multiplet's mean, known sd and relative sd, (B, U, PER_MULTIPLET)."""
    mean, extra = problem.learned_shapes.clone(), problem.extra_width
    mean[..., WIDTH] += extra.log1p()
    # A raster's lines have lost a width that is only roughly known.
    known = problem.from_raster[..., None] * _row(problem, SD_PER_ERROR) * MOST_ERROR
    known[..., AREA] = UNTRUSTED_AREA_SD * (~problem.quantifies & (problem.protons > 0))
    # Real samples have roofs and first-order simulations have none, so the prior spans both.
    mean[..., PATTERN] += problem.roof / 2
    known[..., PATTERN] += problem.roof.abs() / 2 + STRONG_COUPLING_SD * problem.strongly_coupled
    width_sd = torch.where(problem.seen_broad, MEASURED_WIDTH_SD, BROAD_WIDTH_SD)
    known[..., WIDTH] += width_sd * extra / (1 + extra)
    largest = problem.of_members(problem.protons * problem.quantifies).amax(2).gather(1, problem.owner)
    relative = torch.ones_like(known)
    relative[..., AREA] = (largest / problem.protons).nan_to_num(posinf=0).clamp(1, SMALL_MULTIPLET_SD_RATIO)
    return mean, known, relative


def initial_prior(problem: Problem) -> Prior:
    (mean, known, relative), shift_limit = _by_kind(problem), problem.max_shift.clamp_min(LEAST_LIMIT_HZ)
    known[..., SHIFT] = shift_limit / LIMIT_IN_SD
    upper = _row(problem, LIMITS).expand_as(mean).clone()
    lower = (-upper).clamp_min(LEAST_LOCAL)
    for kind, limit in ((SHIFT, shift_limit), (PATTERN, problem.pattern_limit)):
        lower[..., kind], upper[..., kind] = -limit, limit
    upper[..., WIDTH] += mean[..., WIDTH]

    amounts = problem.data.new_zeros(len(mean), problem.metabolites)
    amount_sd = FLAT_AMOUNT * math.pi * problem.half_width * problem.data.abs().amax(1)
    common, reach = (
        pad(problem.half_width.log()[:, None], (0, len(SHARED_SD) - 1)),
        problem.tensor(SHARED_LIMIT),
    )
    least_common = common - reach
    least_common[:, WINGS] = LEAST_WING
    initial = {kind: INITIAL_ERROR * sd for kind, sd in SD_PER_ERROR.items()} | {
        GAUSSIAN: INITIAL_GAUSSIAN_SD
    }
    local_sd = known.hypot(relative * _row(problem, initial))
    sd = problem.join(amounts + amount_sd[:, None], local_sd, problem.tensor(SHARED_SD).expand_as(common))
    return Prior(
        problem.join(amounts, mean.clamp(lower, upper), common),
        sd**-2,
        problem.join(amounts, lower, least_common),
        problem.join(amounts + math.inf, upper, common + reach),
        known.square(),
        relative.square(),
    )


def paper_prior(problem: Problem) -> Prior:
    """Lorentzian lines of one width, LN(0, 1) in Hz, with areas and couplings as listed."""
    prior = initial_prior(problem)
    _, local, common = problem.split(prior.precision)
    local[..., list(SD_PER_ERROR)] = common[:, 1:] = PINNED_PRECISION
    common[:, 0] = 1.0
    _, local, common = problem.split(prior.mean)
    local[..., PATTERN] = 0.0
    common[:, 0], common[:, 1:] = math.log(0.5), 0.0
    problem.split(prior.lower)[2][:, 0] = -PAPER_LOG_HALF_WIDTH_LIMIT
    problem.split(prior.upper)[2][:, 0] = PAPER_LOG_HALF_WIDTH_LIMIT
    return prior


def with_shift_prior(problem: Problem, prior: Prior, mean: Tensor, variance: Tensor) -> Prior:
    means, precision = prior.mean.clone(), prior.precision.clone()
    problem.split(means)[1][..., SHIFT] = mean
    problem.split(precision)[1][..., SHIFT] = 1 / variance
    return replace(prior, mean=prior.clamp(means), precision=precision)


def _evidence_update(square: Tensor, determined: Tensor, least: Tensor | float) -> Tensor:
    """MacKay's estimate of a group's variance along axis 1, under a hyperprior near `least`²."""
    return (square.sum(1, keepdim=True) + least**2) / (determined.sum(1, keepdim=True) + HYPERPRIOR_COUNT)


def learn_spreads(
    problem: Problem, prior: Prior, parameters: Tensor, variance: Tensor, error: Tensor, own_error: Tensor
) -> Prior:
    """Re-estimate how far this spectrum's multiplets and line shape vary, by empirical Bayes.

    Each multiplet's variance is that of a Student-t's scale mixture, so that one can be an outlier alone.
    """
    _, square, common_square = problem.split((parameters - prior.mean).square())
    _, determined, common_determined = problem.split((1 - variance * prior.precision).clamp(0, 1))
    amounts, old_local, common = problem.split(1 / prior.precision)
    scale, ordinary = _row(problem, SD_PER_ERROR), prior.known_variance == 0
    least, most = scale * error[:, None, None], (scale * MOST_ERROR).square()
    relative = prior.relative_variance
    pooled, count = square / relative * ordinary, determined * ordinary
    typical = _evidence_update(pooled, count, least).minimum(most)
    weight = (DEGREES + determined) / (DEGREES + pooled / typical)
    typical = _evidence_update(pooled * weight, count, least).minimum(most)
    typical, floor = typical * relative, (scale * own_error[..., None]).square() * relative
    local = torch.where(ordinary, typical, typical.maximum(floor) + prior.known_variance)
    local = ((DEGREES * local + square) / (DEGREES + determined)).maximum(floor)
    local[..., SHIFT] = old_local[..., SHIFT]
    common[:, FINE_TERMS] = _evidence_update(
        common_square[:, FINE_TERMS], common_determined[:, FINE_TERMS], LEAST_FINE_SD
    )
    # Each wing has a spread of its own, so that it vanishes from a well shimmed spectrum.
    common[:, WINGS] = (common_square[:, WINGS] + LEAST_WING_SD**2) / (
        common_determined[:, WINGS] + HYPERPRIOR_COUNT
    )
    return replace(prior, precision=1 / problem.join(amounts, local, common))
