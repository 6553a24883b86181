"""A template's own error: noise in proportion to its height, with no net area.

It is part of the wavelet signal. The wavelets' prior is widened by it, so small misfits are not penalised,
and the bound is lower and softer. Coarse wavelets get little of it, so a template that is slightly wrong is
matched to its peaks by area, and cannot be traded for unknown signal of the same shape.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_mccavi.nmr.model.posterior.bound import highest, local_floor
from torch_mccavi.nmr.model.posterior.collapsed import Posterior
from torch_mccavi.nmr.model.posterior.priors import INITIAL_ERROR, MOST_ERROR
from torch_mccavi.nmr.model.setup.grid import POINTS_PER_WIDTH
from torch_mccavi.nmr.model.setup.problem import Problem
from torch_mccavi.nmr.model.signal.linearisation import Linearisation
from torch_mccavi.nmr.model.signal.templates import Windows

LEAST_ERROR = 0.0005
"""As a share of the height."""
ERROR_PER_MISFIT = 0.65
"""An error is sharper than its template, so the ratio of their first differences overstates it."""
AROUND_TYPICAL = (0.5, 3.0)
"""Each multiplet's error stays within these multiples of the spectrum's. More is taken for unknown peaks."""
COUPLED_INITIAL_ERROR = 0.2
"""A strongly coupled pattern depends on more than the fit can adjust, so it may be far the worst."""
ERROR_REACH = round(POINTS_PER_WIDTH)
"""Points on each side that a line's error spreads to, about a line width."""
BOUND_SD = 2.0
"""The bound's sd grows by this many errors: neighbouring points share one error, but each counts."""
UNDER_SHARE = 0.02
"""The share of a multiplet's greatest squared difference down to which a point counts as under it."""


def initial_error(problem: Problem) -> Tensor:
    return torch.full_like(problem.protons, INITIAL_ERROR).masked_fill(
        problem.has_variants, COUPLED_INITIAL_ERROR
    )


def allow_for_error(posterior: Posterior, linear: Linearisation) -> Posterior:
    """Set the shrinkage and the bound to suit the templates as they now are."""
    problem, constants = posterior.problem, posterior.constants
    variance = linear.windows.assemble((posterior.template_error[..., None] * linear.curves).square())
    # Unlike unknown peaks, the error of a background that was taken away may be negative.
    nearby = highest(variance, ERROR_REACH) + problem.background_sd.square()
    return replace(
        posterior,
        shrinkage=posterior.shrinkage.allowing_for(variance),
        bound_level=constants.bound_level + local_floor(problem.data, linear.signal) - nearby.sqrt(),
        bound_precision=1 / (1 / constants.bound_precision + BOUND_SD**2 * nearby),
    )


def sharp_misfit(
    problem: Problem, windows: Windows, curves: Tensor, *, shared: bool = False
) -> tuple[Tensor, Tensor]:
    """The norm of each multiplet's first differences, (B, U), and the residual's under it as a share of that.

    If `shared`, multiplets that overlap divide the residual among them, by their own squared differences.
    """
    own = curves.diff(dim=2).square()
    left = windows.cut(problem.data - windows.assemble(curves)).diff(dim=2).square()
    under = own > UNDER_SHARE * own.amax(2, keepdim=True)
    if shared:
        under = under * own / windows.cut(windows.assemble(pad(own, (0, 1))))[..., :-1].clamp_min(1e-30)
    beyond_noise = ((left - 2 * problem.noise_sd[:, None, None] ** 2) * under).sum(2).clamp_min(0)
    size = own.sum(2).clamp_min(1e-30)
    return size.sqrt(), (beyond_noise / size).sqrt()


def learn_error(posterior: Posterior, linear: Linearisation) -> tuple[Posterior, Tensor]:
    """Each template's error, and the typical one (B,), judged by the tall ones: least lies under them."""
    size, misfit = sharp_misfit(linear.problem, linear.windows, linear.curves, shared=True)
    own = (ERROR_PER_MISFIT * misfit).clamp(LEAST_ERROR, 1.0)
    typical = ((size * own.log()).sum(1, keepdim=True) / (size).sum(1, keepdim=True)).exp()
    most = torch.where(linear.problem.has_variants, MOST_ERROR, AROUND_TYPICAL[1] * typical)
    error = own.clamp(AROUND_TYPICAL[0] * typical, torch.maximum(most, AROUND_TYPICAL[1] * typical))
    return replace(posterior, template_error=error.clamp_max(MOST_ERROR)), typical[:, 0].clamp_max(MOST_ERROR)
