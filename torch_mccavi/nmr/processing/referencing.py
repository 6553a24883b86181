"""A first guess at a spectrum's axis, from TSP or DSS, or from the anomeric doublet of glucose."""

from dataclasses import dataclass, replace

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Spectrum
from torch_mccavi.nmr.processing.trace import noise_sd

STANDARDS = ("auto", "tsp", "dss", "glucose", "none")

_SINGLET_REACH = 0.3
_WIDEST_SINGLET_HZ = 40.0
_GLUCOSE_PPM = 5.233
_GLUCOSE_REACH = 0.15
_GLUCOSE_COUPLING_HZ = 3.8
_FARTHEST_APART = 0.07
"""Protein moves the singlet by up to 0.04 ppm. A doublet that disagrees by far more is not glucose."""
_LEAST_SIGNAL_TO_NOISE = 15.0
_LEAST_SINGLET_SHARE = 0.003
_LEAST_DOUBLET_SHARE = 0.05


@dataclass(frozen=True)
class Alignment:
    spectrum: Spectrum
    standard: str | None
    """One of "TSP", "DSS" and "glucose", or None if the axis was left alone."""
    shift: float
    """What was added to the axis, in ppm."""
    message: str


@dataclass(frozen=True)
class Peak:
    position: float
    height: float
    width: float = 0.0
    """Full width at half height in ppm, for a singlet."""


def align(spectrum: Spectrum, standard: str = "auto") -> Alignment:
    """Move the axis so that TSP or DSS is at 0, or glucose's doublet at 5.233 ppm.

    `auto` takes the singlet, unless there is none or the sample is serum, whose proteins bind TSP and move
    it. Without a clear peak the axis is left alone.
    """
    choice = standard.strip().lower()
    if choice not in STANDARDS:
        raise InputError(f"cannot align on {standard!r}. Choose from {', '.join(STANDARDS)}.")
    if choice == "none":
        return Alignment(spectrum, None, 0.0, "Axis left as it is, as asked.")
    singlet = find_singlet(spectrum)
    doublet = _find_doublet(spectrum) if choice in ("auto", "glucose") else None
    if singlet and doublet and abs(doublet.position - _GLUCOSE_PPM - singlet.position) > _FARTHEST_APART:
        doublet = None
    if choice == "glucose":
        singlet = None
    if doublet and (singlet is None or _is_serum(spectrum, doublet)):
        return _moved(spectrum, "glucose", "glucose's anomeric doublet", doublet.position, _GLUCOSE_PPM)
    if singlet:
        name = choice.upper() if choice != "auto" else "DSS" if has_dss_chain(spectrum, singlet) else "TSP"
        return _moved(spectrum, name, f"the {name} singlet", singlet.position, 0.0)
    sought = {"auto": "TSP, DSS or glucose"}.get(choice, "glucose" if choice == "glucose" else choice.upper())
    return Alignment(spectrum, None, 0.0, f"Axis left as it is: there is no clear {sought} peak.")


def _moved(spectrum: Spectrum, standard: str, peak: str, found: float, target: float) -> Alignment:
    shift = target - found
    message = f"Axis moved by {shift:+z.4f} ppm, to put {peak} at {target:g} ppm."
    return Alignment(replace(spectrum, ppm=spectrum.ppm + shift), standard, shift, message)


def _window(spectrum: Spectrum, centre: float, reach: float) -> tuple[Array, Array]:
    start, end = np.searchsorted(spectrum.ppm, [centre - reach, centre + reach])
    return spectrum.ppm[start:end], spectrum.intensity[start:end]


def find_singlet(spectrum: Spectrum) -> Peak | None:
    """The peak near 0 ppm, if it is narrow and stands well above the noise and every rival."""
    ppm, intensity = _window(spectrum, 0.0, _SINGLET_REACH)
    if ppm.size < 10:
        return None
    intensity = intensity - np.quantile(intensity, 0.25)
    top = int(intensity.argmax())
    height = intensity[top]
    low = np.flatnonzero(intensity < height / 2)
    noise = noise_sd(spectrum.intensity)
    if height <= _LEAST_SIGNAL_TO_NOISE * noise or not low.size or not low[0] < top < low[-1]:
        return None
    before, after = low[low < top][-1], low[low > top][0]
    left = np.interp(height / 2, intensity[[before, before + 1]], ppm[[before, before + 1]])
    right = np.interp(height / 2, intensity[[after, after - 1]], ppm[[after, after - 1]])
    width = float(right - left)
    rivals = intensity[np.abs(ppm - ppm[top]) > 2 * width]
    if width * spectrum.mhz > _WIDEST_SINGLET_HZ or rivals.max(initial=0) > height / 2:
        return None
    if height < _LEAST_SINGLET_SHARE * _tallest(spectrum, 2.5, 2.0):
        return None  # a trace of grease
    # The vertex of a parabola through the top three points.
    curve = np.polyfit(ppm[top - 1 : top + 2] - ppm[top], intensity[top - 1 : top + 2] / height, 2)
    return Peak(float(ppm[top] - curve[1] / (2 * curve[0])), float(height), width)


def _find_doublet(spectrum: Spectrum) -> Peak | None:
    """Two lines of like height, glucose's coupling apart, that stand above their flanks and every rival."""
    coupling = _GLUCOSE_COUPLING_HZ / spectrum.mhz
    ppm, intensity = _window(spectrum, _GLUCOSE_PPM, _GLUCOSE_REACH + 2 * coupling)
    if ppm.size < 10 or np.median(np.diff(ppm)) > coupling / 2:
        return None
    centres = np.arange(ppm[0] + 1.5 * coupling, ppm[-1] - 1.5 * coupling, coupling / 40)
    if not centres.size:
        return None
    below, first, middle, second, above = (
        np.interp(centres + step * coupling, ppm, intensity) for step in (-1.5, -0.5, 0, 0.5, 1.5)
    )
    weaker = np.minimum(first, second)
    heights = np.where(middle < weaker, weaker - np.maximum(below, above), 0)
    best = int(heights.argmax())
    distance = np.abs(centres - centres[best])
    height = heights[best]
    noise = noise_sd(spectrum.intensity)
    if height <= _LEAST_SIGNAL_TO_NOISE * noise or abs(first[best] - second[best]) > height / 2:
        return None
    if heights[distance > 2 * coupling].max(initial=0) > height / 2:
        return None
    if height < _LEAST_DOUBLET_SHARE * _tallest(spectrum, 3.6, 0.6):
        return None  # a trace of some sugar, as in urine
    near = distance < coupling / 4
    return Peak(float(centres[near][(first + second)[near].argmax()]), float(height))


def _tallest(spectrum: Spectrum, centre: float, reach: float) -> float:
    intensity = _window(spectrum, centre, reach)[1]
    return float(np.ptp(intensity)) if intensity.size else 0.0


def _level(spectrum: Spectrum, centre: float, reach: float) -> float:
    intensity = _window(spectrum, centre, reach)[1]
    return float(np.median(intensity)) if intensity.size else np.nan


def _is_serum(spectrum: Spectrum, glucose: Peak) -> bool:
    """Whether the broad methyl signal of lipoproteins rivals glucose."""
    offset = glucose.position - _GLUCOSE_PPM
    flanks = np.mean([_level(spectrum, side + offset, 0.03) for side in (0.6, 1.1)])
    lipid = _level(spectrum, 0.85 + offset, 0.03) - flanks
    return bool(lipid > 0.2 * glucose.height)


def has_dss_chain(spectrum: Spectrum, singlet: Peak) -> bool:
    """Whether the CH2 next to DSS's silicon shows at 0.63 ppm, with about 2/9 of the singlet's area."""
    ppm, intensity = _window(spectrum, singlet.position + 0.63, 0.01 + 10 / spectrum.mhz)
    floor = np.mean([_level(spectrum, singlet.position + side, 0.01) for side in (0.57, 0.69)])
    share = np.trapezoid(intensity - floor, ppm) / (singlet.height * singlet.width * np.pi / 2)
    return bool(0.1 < share < 0.4)
