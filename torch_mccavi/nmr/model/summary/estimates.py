"""All that the summary needs of a batch's fit, worked out on the device and then brought to the host."""

import time
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_mccavi.inference import Result
from torch_mccavi.inference.mixing import TAIL
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA
from torch_mccavi.nmr.model.identity.candidates import find_candidates
from torch_mccavi.nmr.model.identity.features import FEATURES
from torch_mccavi.nmr.model.identity.score import log_odds, rows_of
from torch_mccavi.nmr.model.methods.trainers import TRACED, Start
from torch_mccavi.nmr.model.posterior.collapsed import Posterior
from torch_mccavi.nmr.model.posterior.template_error import sharp_misfit
from torch_mccavi.nmr.model.posterior.uncertainty import Uncertainty, linear_response, rough_uncertainty
from torch_mccavi.nmr.model.signal.linearisation import Linearisation


@dataclass(frozen=True, eq=False)
class Scored:
    """One spectrum's `Candidates`, with their log odds against absence in place of their features."""

    amount: Array
    shift: Array
    score: Array
    main: NDArray[np.int64]
    holder: NDArray[np.int64]
    has_decoy: NDArray[np.bool_]
    largest_hidden: Array
    log_odds: Array
    area_ratio: Array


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
    """The norm of each multiplet's first differences."""
    misfit: Array
    """That of the residual's under it, as a share of its own."""
    template_error: Array
    position_mean: Array
    position_sd: Array
    signal: Array
    residual: Array
    converged: bool = True
    limits: Array | None = None
    """Quantiles of the amounts' draws, from the methods that make them."""
    scored: Scored | None = None
    """None without a search."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """One spectrum's part of a batch's fit, in the model's units."""

    estimates: Estimates
    wavelet_signal: Array
    noise_precision: Array
    amount_trace: Array
    noise_trace: Array
    unit: float
    """The model's unit of intensity."""
    burn_in: int
    seconds: float


def _scored(start: Start, linear: Linearisation) -> dict[str, Tensor]:
    if start.scanner is None:
        return {}
    found = find_candidates(start.scanner, start.posterior, linear)
    rows = rows_of(start.posterior.problem, found.amount)
    tensors = found._asdict() | {"log_odds": log_odds(rows, found.amount, found.features)}
    tensors["area_ratio"] = tensors.pop("features")[..., FEATURES.index("area ratio")].expm1()
    return tensors


def _at(
    posterior: Posterior, linear: Linearisation, uncertainty: Uncertainty, signal: Tensor
) -> dict[str, Tensor]:
    problem, prior = posterior.problem, posterior.prior
    amounts, local, common = problem.split(linear.parameters)
    amount_sd, local_sd, _ = problem.split(uncertainty.variance.sqrt())
    sharpness, misfit = sharp_misfit(problem, linear.windows, linear.curves)
    return {
        "amounts": amounts,
        "amount_sd": amount_sd,
        "unknown_share": uncertainty.unknown_share,
        "remaining_step": problem.split(uncertainty.remaining_step)[0],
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
    """Of the search alone, with a rougher uncertainty."""
    assert start.parameters is not None
    linear = Linearisation(start.posterior.problem, start.parameters)
    estimates = _at(start.posterior, linear, rough_uncertainty(start.posterior, linear), linear.signal)
    return estimates | _scored(start, linear)


def batch_estimates(start: Start, result: Result) -> dict[str, Tensor]:
    posterior, fitted = start.posterior, result.statistics
    linear = Linearisation(posterior.problem, fitted["parameters"])
    estimates = _at(
        posterior, linear, linear_response(posterior, linear, fitted["noise_precision"]), fitted["signal"]
    )
    if result.method != "mccavi":
        draws = result.traces["concentration"][result.burn_in :].flatten(0, 1)
        estimates["amount_sd"] = draws.std(0)
        estimates["limits"] = draws.quantile(draws.new_tensor([TAIL, 1 - TAIL]), dim=0).movedim(0, -1)
        estimates["remaining_step"] = torch.zeros_like(estimates["amounts"])
    estimates["converged"] = result.converged.expand(len(linear.signal))
    return estimates | _scored(start, linear)


def _by_spectrum(tensors: dict[str, Tensor]) -> list[dict[str, Any]]:
    """Bring a batch's tensors to the host, and split them."""
    arrays = {
        name: each.to("cpu", torch.float64 if each.is_floating_point() else None).numpy()
        for name, each in tensors.items()
    }
    return [dict(zip(arrays, rows, strict=True)) for rows in zip(*arrays.values(), strict=True)]


def on_host(tensors: dict[str, Tensor]) -> list[Estimates]:
    """Each spectrum's part of `search_estimates` or `batch_estimates`."""
    found = []
    for row in _by_spectrum(tensors):
        scored = {each.name: row.pop(each.name) for each in fields(Scored) if each.name in row}
        found.append(Estimates(**row, scored=Scored(**scored) if scored else None))
    return found


def fitted_spectra(start: Start, result: Result, began: float) -> list[Fitted]:
    """`began` is the `perf_counter` time at which the batch's fit did."""
    problem, traces = start.posterior.problem, [result.traces[name] for name in TRACED]
    amounts, noise = traces if result.method == "mccavi" else (first_chain[:, 0] for first_chain in traces)
    runs = {
        "wavelet_signal": problem.transform.inverse(result.statistics["wavelet"]),
        "noise_precision": result.statistics["noise_precision"],
        "amount_trace": amounts.transpose(0, 1),
        "noise_trace": noise.T,
    }
    estimates = on_host(batch_estimates(start, result))
    seconds = (time.perf_counter() - began) / len(estimates)
    return [
        Fitted(own, **run, unit=unit, burn_in=result.burn_in, seconds=seconds)
        for own, run, unit in zip(estimates, _by_spectrum(runs), problem.layout.intensity_unit, strict=True)
    ]
