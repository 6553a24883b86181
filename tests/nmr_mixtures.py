"""Simulated samples of the library's compounds, and ways to spoil a spectrum."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.signal import hilbert

from torch_mccavi.nmr.library import for_spectrum, select_metabolites
from torch_mccavi.nmr.simulation import simulate

MHZ = 600.0
URINE = (
    "TSP,Creatinine,Citrate,Hippurate,Alanine,Lactate,Glycine,Formate,Valine,Histidine,Trigonelline,Threonine"
)


@cache
def sample(names=URINE, ph=7.0, kind="crowded", seed=0):
    """The compounds lie within 0.003 ppm of their positions at this pH, and the standard exactly at 0."""
    placed = [
        replace(
            each,
            multiplets=tuple(replace(m, max_shift=0.003 * (each.name != "TSP")) for m in each.multiplets),
        )
        for each in for_spectrum(select_metabolites(names), mhz=MHZ, standard="TSP", ph=ph)
    ]
    options = {"kind": kind, "seed": seed, "spacing": 0.0004, "noise_sd": 100, "pattern_error": 0.02}
    return simulate(metabolites=placed, regions=[(-0.4, -0.39), (0.8, 2.3), (9.8, 9.81)], **options).spectra[
        0
    ]


def turned(spectrum, degrees):
    return replace(spectrum, intensity=(hilbert(spectrum.intensity) * np.exp(1j * np.radians(degrees))).real)


def with_standard_moved(spectrum, ppm):
    x, y = spectrum.ppm, spectrum.intensity
    return replace(spectrum, intensity=np.where(abs(x) < 0.3, np.interp(x - ppm, x, y), y))


def with_standard_broadened(spectrum, hz):
    x, y = spectrum.ppm, spectrum.intensity
    near = abs(x) < 0.3
    decay = np.exp(-np.pi * hz * np.fft.rfftfreq(x.size, (x[1] - x[0]) * spectrum.mhz))
    return replace(spectrum, intensity=y * ~near + np.fft.irfft(np.fft.rfft(y * near) * decay, x.size))


def without_standard(spectrum, error):
    kept = spectrum.ppm > 0.4
    return replace(spectrum, ppm=spectrum.ppm[kept] + error, intensity=spectrum.intensity[kept])


FAULTS = {
    "upside down": lambda s: replace(s, intensity=-s.intensity),
    "magnitude mode": lambda s: replace(s, intensity=abs(hilbert(s.intensity))),
    "badly phased": lambda s: turned(s, 45),
    "mirrored axis": lambda s: replace(s, intensity=s.intensity[::-1]),
    "stretched axis": lambda s: replace(s, ppm=1.25 * s.ppm),
    "wrong MHz": lambda s: replace(s, mhz=s.mhz * 5 / 6),
}
