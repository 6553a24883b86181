"""The steps from a FID to a spectrum."""

import math
from dataclasses import replace

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.fid import transform
from torch_mccavi.nmr.fid.baseline import fit_baseline
from torch_mccavi.nmr.fid.data import Fid, FidProcessing, FidSettings
from torch_mccavi.nmr.fid.phasing import Phase, check_phase, find_phase
from torch_mccavi.nmr.fid.water import HALF_WIDTH_PPM, USUAL_PPM, find_water


def process_fid(fid: Fid, settings: FidSettings) -> tuple[Array, Array, FidProcessing]:
    """Rising ppm, the absorption spectrum, and what was done."""
    steps = ["sense of rotation reversed"] if settings.mirror else []
    if fid.missed_points:
        steps.append(f"{fid.missed_points} points before the first found by linear prediction")
        fid = replace(
            fid, signal=transform.with_start_predicted(fid.signal, fid.missed_points), group_delay=0.0
        )
    delay = transform.estimate_group_delay(fid.signal) if fid.group_delay is None else fid.group_delay
    if delay:
        estimated = ", estimated" if fid.group_delay is None else ""
        steps.append(f"digital filter removed ({delay:.5g} points{estimated})")
    if settings.line_broadening:
        steps.append(f"exponential line broadening of {settings.line_broadening:g} Hz")
    size = transform.spectrum_size(fid.signal.size, settings.zero_filling)
    steps.append(f"Fourier transform of {fid.signal.size:,} complex points, zero-filled to {size:,}")
    spectrum = transform.fourier_transform(fid, delay, settings.line_broadening, size)

    carrier_ppm = USUAL_PPM if fid.carrier_ppm is None else fid.carrier_ppm
    if fid.carrier_ppm is None:
        steps.append(f"carrier, which is not recorded, taken to be on water at {carrier_ppm} ppm")
    frequency = transform.frequencies(size)
    ppm = carrier_ppm + frequency * fid.width_hz / fid.mhz
    water = find_water(ppm, spectrum, carrier_ppm, fid.solvent)

    if settings.phase is None:
        phase = find_phase(ppm, spectrum, fid.mhz, water)
    else:
        phase = check_phase(ppm, spectrum, fid.mhz, water, Phase(*np.radians(settings.phase)))
    steps.append(
        f"zero- and first-order phase {'found automatically' if settings.phase is None else 'as given'}"
    )
    phased = phase.remove_from(spectrum, frequency)

    intensity = phased.real.copy()
    curve, tails = fit_baseline(ppm, phased, water)
    if settings.correct_baseline:
        intensity -= curve
        steps.append("smooth baseline subtracted")
    if settings.remove_water and water is not None:
        intensity -= tails
        intensity[water.covers(ppm)] = 0
        steps.append(f"water's tails subtracted, and {HALF_WIDTH_PPM} ppm on each side of it set to zero")
    zero_order = math.remainder(math.degrees(phase.zero_order), 360)
    angles = round(zero_order, 2), round(math.degrees(phase.first_order), 2)
    return ppm, intensity, FidProcessing(tuple(steps), *angles, phase.doubt)
