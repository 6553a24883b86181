"""A first guess at a spectrum's axis, from TSP or DSS, or from the anomeric doublet of glucose."""

from dataclasses import dataclass, replace

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Spectrum
from torch_mccavi.nmr.processing.trace import noise_sd
from torch_mccavi.nmr.signals import find_peaks, peak_widths

STANDARDS = ("auto", "tsp", "dss", "glucose", "none")

_SINGLET_REACH = 0.3
_WIDEST_SINGLET_HZ, _WIDEST_RIVAL_HZ = 40.0, 15.0
"""A singlet that is not the tallest must be narrower, or the humps of protein would pass for one."""
_LEAST_RIVAL_SHARE, _MOST_SINGLETS = 0.1, 4
_AT_ZERO_PPM, _AT_ZERO_ODDS, _LOWEST_ODDS, _CHAIN_ODDS = 0.02, 10.0, 10.0, 30.0
"""A singlet is likelier the standard if it lies at 0, if it is the lowest, since silicones lie above, and if
it has DSS's chain."""
_GLUCOSE_PPM = 5.233
_GLUCOSE_REACH = 0.15
_GLUCOSE_COUPLING_HZ = 3.8
_FARTHEST_APART = 0.07
"""Protein moves the singlet by up to 0.04 ppm. A doublet that disagrees by far more is not glucose."""
_LEAST_SIGNAL_TO_NOISE = 15.0
_LEAST_SINGLET_SHARE = 0.003
_LEAST_DOUBLET_SHARE = 0.05
_LEAST_SUGAR_SHARE = 0.25
"""Of glucose's own lines at 3.4 to 3.5 ppm, where neither EDTA nor ethanol has any."""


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
    chance: float = 1.0
    """That it is the standard, among the singlets near 0 ppm."""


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
    doublet = _find_doublet(spectrum, choice == "glucose") if choice in ("auto", "glucose") else None
    if singlet and doublet and abs(doublet.position - _GLUCOSE_PPM - singlet.position) > _FARTHEST_APART:
        doublet = None
    if choice == "glucose":
        singlet = None
    if doublet and (singlet is None or _is_serum(spectrum, doublet)):
        return _moved(spectrum, "glucose", "glucose's anomeric doublet", doublet.position, _GLUCOSE_PPM)
    if singlet:
        return on_singlet(spectrum, singlet, choice)
    sought = {"auto": "TSP, DSS or glucose"}.get(choice, "glucose" if choice == "glucose" else choice.upper())
    return Alignment(spectrum, None, 0.0, f"Axis left as it is: there is no clear {sought} peak.")


def on_singlet(spectrum: Spectrum, singlet: Peak, choice: str) -> Alignment:
    name = (
        choice.upper() if choice in ("tsp", "dss") else "DSS" if has_dss_chain(spectrum, singlet) else "TSP"
    )
    return _moved(spectrum, name, f"the {name} singlet", singlet.position, 0.0)


def _moved(spectrum: Spectrum, standard: str, peak: str, found: float, target: float) -> Alignment:
    shift = target - found
    message = f"Axis moved by {shift:+z.4f} ppm, to put {peak} at {target:g} ppm."
    return Alignment(replace(spectrum, ppm=spectrum.ppm + shift), standard, shift, message)


def _window(spectrum: Spectrum, centre: float, reach: float) -> tuple[Array, Array]:
    start, end = np.searchsorted(spectrum.ppm, [centre - reach, centre + reach])
    return spectrum.ppm[start:end], spectrum.intensity[start:end]


def find_singlet(spectrum: Spectrum) -> Peak | None:
    return next(iter(find_singlets(spectrum)), None)


def find_singlets(spectrum: Spectrum) -> list[Peak]:
    """The peaks near 0 ppm that could be the standard, the likeliest first."""
    ppm, intensity = _window(spectrum, 0.0, _SINGLET_REACH)
    if ppm.size < 10:
        return []
    intensity = intensity - np.quantile(intensity, 0.25)
    least = max(
        _LEAST_SIGNAL_TO_NOISE * noise_sd(spectrum.intensity),
        _LEAST_SINGLET_SHARE * _tallest(spectrum, 2.5, 2.0),  # not a trace of grease
        _LEAST_RIVAL_SHARE * intensity.max(),
    )
    tops, found = find_peaks(intensity, height=least, prominence=0)
    singlets: list[Peak] = []
    free = np.ones(ppm.size, bool)
    for top in sorted(tops[found["prominences"] > intensity[tops] / 2], key=lambda top: -intensity[top]):
        bases = intensity[[top]], np.array([0]), np.array([ppm.size - 1])
        ends = np.ravel(peak_widths(intensity, [top], prominence_data=bases)[2:])
        width = float(np.ptp(np.interp(ends, np.arange(ppm.size), ppm)))
        widest = _WIDEST_SINGLET_HZ if intensity[top] == intensity.max() else _WIDEST_RIVAL_HZ
        if free[top] and width * spectrum.mhz <= widest:
            # The vertex of a parabola through the top three points.
            curve = np.polyfit(ppm[top - 1 : top + 2] - ppm[top], intensity[top - 1 : top + 2], 2)
            vertex = ppm[top] - curve[1] / (2 * curve[0]) if curve[0] < 0 else ppm[top]
            singlets.append(Peak(float(vertex), float(intensity[top]), width))
            free &= np.abs(ppm - ppm[top]) > 2 * width
    if not 0 < len(singlets) <= _MOST_SINGLETS or intensity[free].max(initial=0) > singlets[0].height / 2:
        return []
    lowest = min(each.position for each in singlets)
    odds = [
        np.sqrt(each.height)
        * _AT_ZERO_ODDS ** (abs(each.position) < _AT_ZERO_PPM)
        * _LOWEST_ODDS ** (each.position == lowest)
        * _CHAIN_ODDS ** has_dss_chain(spectrum, each)
        for each in singlets
    ]
    weighed = (replace(each, chance=float(own / sum(odds))) for each, own in zip(singlets, odds, strict=True))
    return sorted(weighed, key=lambda each: -each.chance)


def _find_doublet(spectrum: Spectrum, is_expected: bool) -> Peak | None:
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
    near = distance < coupling / 4
    doublet = Peak(float(centres[near][(first + second)[near].argmax()]), float(height))
    if height >= _LEAST_DOUBLET_SHARE * _tallest(spectrum, 3.6, 0.6):
        return doublet
    # It is a trace of some sugar, as in urine, unless it is only dwarfed by an additive.
    is_main_sugar = height > _LEAST_SUGAR_SHARE * _tallest(spectrum, doublet.position - 1.79, 0.06)
    return doublet if is_main_sugar and (is_expected or _is_serum(spectrum, doublet)) else None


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
