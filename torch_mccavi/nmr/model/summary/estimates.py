"""All that the summary needs of a batch's fit, worked out on the device and then brought to the host."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.inference import Result
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA
from torch_mccavi.nmr.model.methods.trainers import Start
from torch_mccavi.nmr.model.posterior.collapsed import Posterior
from torch_mccavi.nmr.model.posterior.template_error import sharp_misfit
from torch_mccavi.nmr.model.posterior.uncertainty import Spread, collapsed_spread, rough_spread
from torch_mccavi.nmr.model.search.scan import Scanner
from torch_mccavi.nmr.model.search.trials import lay_trials
from torch_mccavi.nmr.model.signal.linearisation import Linearisation

TAIL = 0.025
BEYOND_PPM = 0.06
"""How far past its limits a multiplet is looked for, before its compound is called absent."""


@dataclass(frozen=True, eq=False)
class Estimates:
    """One spectrum's fit in the model's units."""

    amounts: Array
    amount_sd: Array
    unknown_share: Array
    remaining_step: Array
    local: Array
    local_sd: Array
    local_prior_mean: Array
    local_prior_sd: Array
    common: Array
    height: Array
    """Of each multiplet at unit amplitude."""
    sharpness: Array
    """The size of each multiplet's slopes."""
    misfit: Array
    """That of the residual's slopes under it, as a share of its own."""
    template_error: Array
    position_mean: Array
    position_sd: Array
    signal: Array
    residual: Array
    converged: bool = True
    limits: Array | None = None
    """Quantiles of the amounts' draws, from the methods that make them."""
    grid: Array | None = None
    """(scans, M, AMOUNTS): the amounts of the last scan within the limits, and of any wider one."""
    grid_score: Array | None = None
    """(scans, U, AMOUNTS), as is the next."""
    grid_shift: Array | None = None


def _scans(start: Start, linear: Linearisation, *, beyond_limits: bool) -> dict[str, Tensor]:
    assert start.scanner
    posterior, problem = start.posterior, start.posterior.problem
    parameters, placed = linear.parameters, (linear.windows, linear.curves)
    start.scanner.refresh(posterior, parameters, fitted_shapes=True)
    scans = [start.scanner(posterior, placed, start.scanner.log_prior(posterior))]
    if beyond_limits:
        ranges = [
            np.outer([p.multiplet.max_shift + BEYOND_PPM for p in each.placements], [-1, 1])
            * each.task.spectrum.mhz
            for each in problem.batch
        ]
        scanner = Scanner(problem, lay_trials(problem, ranges, phases=1))
        scanner.refresh(posterior, parameters, by_majority=True)
        scans.append(scanner(posterior, placed, torch.zeros_like(scanner.trials.shift)))
    fields = {"grid": "amounts", "grid_score": "multiplet_score", "grid_shift": "shift"}
    return {name: torch.stack([getattr(each, field) for each in scans], 1) for name, field in fields.items()}


def _at(posterior: Posterior, linear: Linearisation, spread: Spread, signal: Tensor) -> dict[str, Tensor]:
    problem, prior = posterior.problem, posterior.prior
    amounts, local, common = problem.split(linear.parameters)
    amount_sd, local_sd, _ = problem.split(spread.variance.sqrt())
    sharpness, misfit = sharp_misfit(problem, linear.windows, linear.curves)
    return {
        "amounts": amounts,
        "amount_sd": amount_sd,
        "unknown_share": spread.unknown_share,
        "remaining_step": problem.split(spread.remaining_step)[0],
        "local": local,
        "local_sd": local_sd,
        "local_prior_mean": problem.split(prior.mean)[1],
        "local_prior_sd": problem.split(prior.precision)[1].rsqrt(),
        "common": common,
        "height": linear.local[:, :, AREA].amax(2),
        "sharpness": sharpness,
        "misfit": misfit,
        "template_error": posterior.template_error,
        "position_mean": posterior.positions.mean,
        "position_sd": posterior.positions.sd,
        "signal": signal,
        "residual": problem.data - signal,
    }


def search_estimates(start: Start) -> dict[str, Tensor]:
    """Of the search alone, with a rougher spread and no look beyond the limits."""
    assert start.parameters is not None
    linear = Linearisation(start.posterior.problem, start.parameters)
    estimates = _at(start.posterior, linear, rough_spread(start.posterior, linear), linear.signal)
    return estimates | _scans(start, linear, beyond_limits=False)


def batch_estimates(start: Start, result: Result) -> dict[str, Tensor]:
    posterior, fitted = start.posterior, result.statistics
    linear = Linearisation(posterior.problem, fitted["parameters"])
    estimates = _at(
        posterior, linear, collapsed_spread(posterior, linear, fitted["noise_precision"]), fitted["signal"]
    )
    if result.method != "mccavi":
        draws = result.traces["concentration"][result.burn_in :].flatten(0, 1)
        estimates["amount_sd"] = draws.std(0)
        estimates["limits"] = draws.quantile(draws.new_tensor([TAIL, 1 - TAIL]), dim=0).movedim(0, -1)
        estimates["remaining_step"] = torch.zeros_like(estimates["amounts"])
    estimates["converged"] = result.converged.expand(len(linear.signal))
    return estimates | (_scans(start, linear, beyond_limits=True) if start.scanner else {})


def by_spectrum(tensors: dict[str, Tensor]) -> list[dict[str, Any]]:
    """Bring a batch's tensors to the host, and split them."""
    arrays = {
        name: (each.double() if each.is_floating_point() else each).cpu().numpy()
        for name, each in tensors.items()
    }
    return [dict(zip(arrays, rows, strict=True)) for rows in zip(*arrays.values(), strict=True)]
