"""Turn one spectrum's fitted arrays into its result."""

from dataclasses import replace
from math import nan

import numpy as np

from torch_mccavi.errors import ModelError
from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.error_rate import q_values
from torch_mccavi.nmr.model.bases.layout import AREA, SHIFT, WIDTH
from torch_mccavi.nmr.model.bases.lineshape import TERMS
from torch_mccavi.nmr.model.setup.grid import NOISE_SPAN_SD, Axis, Grid, lower_envelope
from torch_mccavi.nmr.model.setup.prepare import Prepared
from torch_mccavi.nmr.model.summary.drawing import draw_fit
from torch_mccavi.nmr.model.summary.estimates import Estimates, Fitted
from torch_mccavi.nmr.model.summary.presence import Presence, decoy_probabilities, presence_of
from torch_mccavi.nmr.model.summary.verdict import Evidence, judge
from torch_mccavi.nmr.results import OUTSIDE_REGIONS, Concentration, MultipletFit, SpectrumFit

AT_LIMIT = 0.97
"""The average of draws that press on a limit stays a little inside it."""
BASELINE_REACH_HZ = 30.0
"""Signal broader than twice this counts as baseline."""


def _evidence(prepared: Prepared, fit: Estimates, own: list[int], presence: Presence) -> Evidence:
    multiplets, metabolite = (
        [prepared.placements[u].multiplet for u in own],
        prepared.placements[own[0]].metabolite,
    )
    trusted = [u for u, each in zip(own, multiplets, strict=True) if each.quantifies]
    limits = np.array([each.max_shift for each in multiplets]) * prepared.task.spectrum.mhz
    at_limit = (np.abs(fit.local[own, SHIFT]) > AT_LIMIT * limits) & (limits > 0)
    at_limit &= [not each.set_by_hand for each in multiplets]
    return Evidence(
        mean=float(fit.amounts[metabolite]),
        sd=float(fit.amount_sd[metabolite]),
        unknown_share=float(fit.unknown_share[metabolite]),
        limits=None if fit.limits is None else (fit.limits[metabolite, 0], fit.limits[metabolite, 1]),
        presence=presence,
        template_error=float(np.average(fit.template_error[own], weights=fit.sharpness[own])),
        misfit=float(fit.misfit[trusted].min()) if trusted else 0.0,
        area_ratio=float(np.exp(np.abs(np.log1p(fit.local[trusted, AREA])).max(initial=0))),
        quantitative=bool(trusted),
        # A small multiplet, lost among other peaks, must not speak for the metabolite.
        at_limit=bool(at_limit[fit.sharpness[own].argmax()]),
        measured=max(prepared.placements[u].measured for u in trusted or own),
        converged=bool(fit.converged),
        remaining_step=float(fit.remaining_step[metabolite]),
    )


def _concentrations(
    prepared: Prepared, fit: Estimates, unit: float, decoys: tuple[float, ...]
) -> tuple[Concentration, ...]:
    task = prepared.task
    found = [
        judge(metabolite.name, _evidence(prepared, fit, own, presence), unit / task.spectrum.mhz)
        if own
        else Concentration(metabolite.name, nan, nan, nan, nan, False, (OUTSIDE_REGIONS,))
        for metabolite, own, presence in zip(
            task.metabolites, prepared.reported, presence_of(prepared, fit), strict=True
        )
    ]
    rates = q_values([each.probability for each in found], decoys).tolist()
    return tuple(
        replace(each, flags=(*each.flags, *task.flags), q_value=q)
        for each, q in zip(found, rates, strict=True)
    )


def _explained(axis: Axis, residual: Array, grid: Grid) -> float:
    """One less the share of the peaks' area that is left in the residual, beyond the noise."""

    def peak_area(signal: Array) -> float:
        peaks = signal - lower_envelope(signal, round(BASELINE_REACH_HZ / grid.spacing_hz))
        return float((peaks - NOISE_SPAN_SD * grid.noise_sd).clip(0)[axis.measured].sum())

    return max(1 - peak_area(residual) / max(peak_area(axis.values), 1e-300), 0.0)


def summarise(prepared: Prepared, run: Fitted) -> SpectrumFit:
    task, grid, fit, unit = prepared.task, prepared.grid, run.estimates, run.unit
    if not all(np.isfinite(values).all() for values in (fit.amounts, fit.amount_sd, fit.local, fit.common)):
        raise ModelError(f"Spectrum {task.spectrum.name}: the fit gave numbers that are not finite.")
    mhz, axis, half_width = task.spectrum.mhz, prepared.axis(len(fit.residual)), float(np.exp(fit.common[0]))
    decoys = decoy_probabilities(prepared, fit)
    concentrations = _concentrations(prepared, fit, unit, decoys)
    drawing = draw_fit(prepared, axis, unit * fit.amounts, fit.local, fit.common, unit * run.wavelet_signal)
    multiplets = tuple(
        MultipletFit(
            metabolite=task.metabolites[placement.metabolite].name,
            expected_ppm=placement.multiplet.position,
            fitted_ppm=placement.multiplet.position + float(fit.local[u, SHIFT]) / mhz,
            fitted_ppm_sd=float(fit.local_sd[u, SHIFT]) / mhz,
            width_hz=grid.unblurred(2 * half_width * float(np.exp(fit.local[u, WIDTH]))),
            area_ratio=1 + float(fit.local[u, AREA]),
            first_point=drawing.curves[u][0],
            curve=drawing.curves[u][1],
        )
        for u, placement in sorted(enumerate(prepared.placements), key=lambda each: each[1].listed)
        if placement.metabolite < len(task.metabolites) and not placement.is_satellite
    )
    seen = np.array([np.isfinite(concentration.mean) for concentration in concentrations])
    return SpectrumFit(
        name=task.spectrum.name,
        concentrations=concentrations,
        multiplets=multiplets,
        ppm=drawing.ppm,
        data=drawing.data,
        metabolite_fit=drawing.metabolites,
        wavelet_fit=drawing.wavelets,
        noise_sd=unit / float(np.sqrt(run.noise_precision)),
        line_shape={"width_hz": grid.unblurred(2 * half_width)}
        | dict(zip(TERMS, fit.common[1:].tolist(), strict=True)),
        concentration_trace=np.where(seen, run.amount_trace[:, : len(seen)] * unit / mhz, nan),
        noise_trace=unit / np.sqrt(run.noise_trace),
        burn_in=run.burn_in,
        converged=bool(fit.converged),
        seconds=run.seconds,
        explained=_explained(axis, unit * fit.residual, grid),
        decoy_probabilities=decoys,
    )
