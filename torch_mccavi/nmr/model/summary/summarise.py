"""Turn a batch's fitted tensors into one result for each spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import nan
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_mccavi.errors import ModelError
from torch_mccavi.inference import Result
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.model.bases.layout import AREA, SHIFT, WIDTH
from torch_mccavi.nmr.model.bases.lineshape import TERMS
from torch_mccavi.nmr.model.methods.trainers import Start
from torch_mccavi.nmr.model.posterior.priors import SHIFT_LIMIT_IN_SD
from torch_mccavi.nmr.model.posterior.uncertainty import collapsed_spread
from torch_mccavi.nmr.model.setup.grid import Axis, Grid, lay_out, lower_envelope
from torch_mccavi.nmr.model.setup.prepare import Prepared
from torch_mccavi.nmr.model.signal.templates import multiplet_curves
from torch_mccavi.nmr.model.summary.chance import UnknownPeaks, chance_of_match, find_unknown_peaks
from torch_mccavi.nmr.model.summary.drawing import draw_fit
from torch_mccavi.nmr.model.summary.verdict import EXCLUDING_SCORE, TAIL, Evidence, Rivals, judge
from torch_mccavi.nmr.results import OUTSIDE_REGIONS, Concentration, MultipletFit, SpectrumFit

BASELINE_REACH_HZ = 30.0
"""Signal broader than twice this counts as baseline."""
NOISE_SPAN_SD = 5.0
"""How far noise alone rises above its own lower envelope."""


@dataclass(frozen=True, eq=False)
class _Estimates:
    """One spectrum's fit in the model's units."""

    amounts: Array
    amount_sd: Array
    unknown_share: Array
    remaining_step: Array
    local: Array
    shift_sd: Array
    common: Array
    sharp_misfit: Array  # (U, 2): the squared sharp features of the residual under it, and of itself
    residual: Array
    wavelet_signal: Array
    noise_precision: Array
    amount_trace: Array
    noise_trace: Array
    converged: NDArray[np.bool_]
    limits: Array | None = None
    grid: Array | None = None
    grid_score: Array | None = None
    grid_shift: Array | None = None


def batch_estimates(start: Start, result: Result) -> dict[str, Tensor]:
    posterior, problem, fitted = start.posterior, start.posterior.problem, result.statistics
    parameters = fitted["parameters"]
    amounts, local, common = problem.split(parameters)
    spread = collapsed_spread(posterior, parameters, fitted["noise_precision"])
    amount_sd, local_sd, _ = problem.split(spread.variance.sqrt())
    residual = problem.data - fitted["signal"]
    own = multiplet_curves(problem, parameters).diff(dim=2).square()
    under = (problem.windows(residual).diff(dim=2).square() - 2 * problem.noise_sd[:, None, None] ** 2) * (
        own > 0.02 * own.amax(2, keepdim=True)
    )
    amount_trace, noise_trace = result.traces["concentration"], result.traces["noise_precision"]
    estimates = {
        "amounts": amounts,
        "amount_sd": amount_sd,
        "unknown_share": spread.unknown_share,
        "remaining_step": problem.split(spread.remaining_step)[0],
        "local": local,
        "shift_sd": local_sd[..., SHIFT],
        "common": common,
        "sharp_misfit": torch.stack([under.sum(2).clamp_min(0), own.sum(2)], 2),
        "residual": residual,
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
        start.scanner.refresh(posterior.prior, parameters)
        landscape = start.scanner(parameters)
        estimates |= {"grid": landscape.amounts, "grid_score": landscape.score, "grid_shift": landscape.shift}
    return estimates | {"amount_trace": amount_trace.transpose(0, 1), "noise_trace": noise_trace.T}


def _rivals(fit: _Estimates, metabolite: int, own: list[int]) -> Rivals | None:
    if fit.grid is None or fit.grid_score is None or fit.grid_shift is None:
        return None
    amounts, scores, amount = fit.grid[metabolite], fit.grid_score[metabolite], fit.amounts[metabolite]
    elsewhere = np.abs(fit.grid_shift[own] - fit.local[own, SHIFT, None]) > 1.5 * np.exp(fit.common[0])
    near = np.abs(np.log(amounts / np.clip(amount, amounts[0], amounts[-1]))) < 0.15
    rival = ~near & elsewhere.any(axis=0) & (scores > 0)
    # If a smaller rival is right, the fitted peaks are unknown ones, which is unlikely if they are tall.
    plausibility = np.minimum(amounts / max(amount, amounts[0]), 1)
    allowed = amounts[scores >= max(scores.max(), 0) - EXCLUDING_SCORE]
    return Rivals(
        amounts[rival],
        scores[rival],
        plausibility[rival],
        float(scores[near].max()),
        float(allowed.max(initial=0)),
    )


def _evidence(prepared: Prepared, fit: _Estimates, metabolite: int, peaks: UnknownPeaks) -> Evidence | None:
    own = [u for u, placement in enumerate(prepared.placements) if placement.metabolite == metabolite]
    if not own:
        return None
    mhz, local, amount = prepared.task.spectrum.mhz, fit.local[own], float(fit.amounts[metabolite])
    placements = [prepared.placements[u] for u in own]
    limits = np.array([placement.multiplet.max_shift * mhz for placement in placements])
    reach = np.hypot(local[:, SHIFT], np.maximum(limits / 2 / SHIFT_LIMIT_IN_SD, np.exp(fit.common[0])))
    chances = [
        chance_of_match(peaks, placement.lines, amount, placement.multiplet.position * mhz, distance)
        for placement, distance in zip(placements, reach, strict=True)
    ]
    # A small multiplet buried under unknown peaks must not speak for the metabolite.
    misfit, size = fit.sharp_misfit[own].min(axis=1).sum(), fit.sharp_misfit[own, 1].sum()
    ratios = np.exp(np.abs(np.log1p(local[:, AREA])))
    return Evidence(
        mean=amount,
        sd=float(fit.amount_sd[metabolite]),
        unknown_share=float(fit.unknown_share[metabolite]),
        limits=None if fit.limits is None else (fit.limits[metabolite, 0], fit.limits[metabolite, 1]),
        rivals=_rivals(fit, metabolite, own),
        chance=float(np.prod(chances)),
        misfit=float(np.sqrt(misfit / max(size, 1e-300))),
        area_ratio=float(ratios.max()),
        at_limit=bool(((np.abs(local[:, SHIFT]) > 0.97 * limits) & (limits > 0)).any()),
        converged=bool(fit.converged),
        remaining_step=float(fit.remaining_step[metabolite]),
    )


def _explained(axis: Axis, residual: Array, grid: Grid) -> float:
    """One less the share of the peaks' area that is left in the residual, beyond the noise."""

    def peak_area(signal: Array) -> float:
        peaks = signal - lower_envelope(signal, round(BASELINE_REACH_HZ / grid.spacing_hz))
        return float((peaks - NOISE_SPAN_SD * grid.noise_sd).clip(0)[axis.measured].sum())

    return max(1 - peak_area(residual) / max(peak_area(axis.values), 1e-300), 0.0)


def _spectrum_fit(
    prepared: Prepared, fit: _Estimates, unit: float, burn_in: int, seconds: float
) -> SpectrumFit:
    task, grid = prepared.task, prepared.grid
    if not all(np.isfinite(values).all() for values in (fit.amounts, fit.amount_sd, fit.local, fit.common)):
        raise ModelError(f"Spectrum {task.spectrum.name}: the fit gave numbers that are not finite.")
    mhz, axis, half_width = task.spectrum.mhz, lay_out(grid, len(fit.residual)), float(np.exp(fit.common[0]))
    peaks = find_unknown_peaks(fit.residual, axis.hz, axis.measured, grid.spacing_hz, half_width)
    concentrations = []
    for index, metabolite in enumerate(task.metabolites):
        evidence = _evidence(prepared, fit, index, peaks)
        unseen = Concentration(metabolite.name, nan, nan, nan, nan, False, (OUTSIDE_REGIONS,))
        concentrations.append(judge(metabolite.name, evidence, unit / mhz) if evidence else unseen)
    drawing = draw_fit(prepared, axis, unit * fit.amounts, fit.local, fit.common, unit * fit.wavelet_signal)
    multiplets = tuple(
        MultipletFit(
            metabolite=task.metabolites[placement.metabolite].name,
            expected_ppm=placement.multiplet.position,
            fitted_ppm=placement.multiplet.position + float(fit.local[u, SHIFT]) / mhz,
            fitted_ppm_sd=float(fit.shift_sd[u]) / mhz,
            width_hz=grid.unblurred(2 * half_width * float(np.exp(fit.local[u, WIDTH]))),
            area_ratio=1 + float(fit.local[u, AREA]),
            first_point=drawing.curves[u][0],
            curve=drawing.curves[u][1],
        )
        for u, placement in enumerate(prepared.placements)
        if placement.metabolite < len(task.metabolites)
    )
    seen = np.array([np.isfinite(concentration.mean) for concentration in concentrations])
    return SpectrumFit(
        name=task.spectrum.name,
        concentrations=tuple(replace(each, flags=(*each.flags, *task.flags)) for each in concentrations),
        multiplets=multiplets,
        ppm=drawing.ppm,
        data=drawing.data,
        metabolite_fit=drawing.metabolites,
        wavelet_fit=drawing.wavelets,
        noise_sd=unit / float(np.sqrt(fit.noise_precision)),
        line_shape={"width_hz": grid.unblurred(2 * half_width)}
        | dict(zip(TERMS, fit.common[1:].tolist(), strict=True)),
        concentration_trace=np.where(seen, fit.amount_trace[:, : len(seen)] * unit / mhz, nan),
        noise_trace=unit / np.sqrt(fit.noise_trace),
        burn_in=burn_in,
        converged=bool(fit.converged),
        seconds=seconds,
        explained=_explained(axis, unit * fit.residual, grid),
    )


def summarise(batch: Sequence[Prepared], start: Start, result: Result, seconds: float) -> list[SpectrumFit]:
    arrays: dict[str, Any] = {
        name: (tensor.double() if tensor.is_floating_point() else tensor).cpu().numpy()
        for name, tensor in batch_estimates(start, result).items()
    }
    units = start.posterior.problem.intensity_unit
    return [
        _spectrum_fit(
            prepared,
            _Estimates(**{name: array[row] for name, array in arrays.items()}),
            units[row],
            result.burn_in,
            seconds / len(batch),
        )
        for row, prepared in enumerate(batch)
    ]
