"""All that the summary needs of a batch's fit, worked out on the device and then brought to the host."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_mccavi.inference import Result
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA
from torch_mccavi.nmr.model.methods.trainers import Start
from torch_mccavi.nmr.model.posterior.template_error import sharp_misfit
from torch_mccavi.nmr.model.posterior.uncertainty import collapsed_spread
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
    wavelet_signal: Array
    noise_precision: Array
    amount_trace: Array
    noise_trace: Array
    converged: NDArray[np.bool_]
    limits: Array | None = None
    """Quantiles of the amounts' draws, from the methods that make them."""
    grid: Array | None = None
    """(2, M, AMOUNTS): the amounts of the last scan within the limits, and of that beyond them."""
    grid_score: Array | None = None
    """(2, U, AMOUNTS), as is the next."""
    grid_shift: Array | None = None


def _scans(start: Start, parameters: Tensor) -> dict[str, Tensor]:
    assert start.scanner
    posterior, problem = start.posterior, start.posterior.problem
    start.scanner.refresh(posterior, parameters, fitted_shapes=True)
    within = start.scanner(posterior, parameters, start.scanner.log_prior(posterior))
    ranges = [
        np.outer([p.multiplet.max_shift + BEYOND_PPM for p in each.placements], [-1, 1])
        * each.task.spectrum.mhz
        for each in problem.batch
    ]
    scanner = Scanner(problem, lay_trials(problem, ranges, phases=1))
    scanner.refresh(posterior, parameters)
    inside = scanner.trials.shift.abs() <= problem.max_shift.gather(1, scanner.trials.owner)[..., None]
    beyond = scanner(
        posterior, parameters, torch.zeros_like(scanner.trials.shift).masked_fill(inside, -torch.inf)
    )
    return {
        "grid": torch.stack([within.amounts, beyond.amounts], 1),
        "grid_score": torch.stack([within.multiplet_score, beyond.multiplet_score], 1),
        "grid_shift": torch.stack([within.shift, beyond.shift], 1),
    }


def batch_estimates(start: Start, result: Result) -> dict[str, Tensor]:
    posterior, problem, fitted = start.posterior, start.posterior.problem, result.statistics
    parameters = fitted["parameters"]
    amounts, local, common = problem.split(parameters)
    linear = Linearisation(problem, parameters)
    spread = collapsed_spread(posterior, linear, fitted["noise_precision"])
    amount_sd, local_sd, _ = problem.split(spread.variance.sqrt())
    sharpness, misfit = sharp_misfit(linear)
    amount_trace, noise_trace = result.traces["concentration"], result.traces["noise_precision"]
    estimates = {
        "amounts": amounts,
        "amount_sd": amount_sd,
        "unknown_share": spread.unknown_share,
        "remaining_step": problem.split(spread.remaining_step)[0],
        "local": local,
        "local_sd": local_sd,
        "common": common,
        "height": linear.local[:, :, AREA].amax(2),
        "sharpness": sharpness,
        "misfit": misfit,
        "template_error": posterior.template_error,
        "position_mean": posterior.positions.mean,
        "position_sd": posterior.positions.sd,
        "signal": fitted["signal"],
        "residual": problem.data - fitted["signal"],
        "wavelet_signal": problem.transform.inverse(fitted["wavelet"]),
        "noise_precision": fitted["noise_precision"],
        "converged": result.converged.expand(len(amounts)),
    }
    if result.method != "mccavi":
        draws = amount_trace[result.burn_in :].flatten(0, 1)
        estimates["amount_sd"] = draws.std(0)
        estimates["limits"] = draws.quantile(draws.new_tensor([TAIL, 1 - TAIL]), dim=0).movedim(0, -1)
        estimates["remaining_step"] = torch.zeros_like(amounts)
        amount_trace, noise_trace = amount_trace[:, 0], noise_trace[:, 0]
    if start.scanner:
        estimates |= _scans(start, parameters)
    return estimates | {"amount_trace": amount_trace.transpose(0, 1), "noise_trace": noise_trace.T}


def estimates_of(start: Start, result: Result) -> list[Estimates]:
    arrays = {
        name: (tensor.double() if tensor.is_floating_point() else tensor).cpu().numpy()
        for name, tensor in batch_estimates(start, result).items()
    }
    spectra = len(start.posterior.problem.batch)
    return [Estimates(**{name: array[row] for name, array in arrays.items()}) for row in range(spectra)]
