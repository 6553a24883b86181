"""A first guess at a spectrum's axis, from TSP or DSS, or from the anomeric doublet of glucose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, Spectrum
from torch_mccavi.nmr.fid.transform import QUIET_SHARE
from torch_mccavi.nmr.fid.water import REFERENCING_ERROR, WIDE_WATER
from torch_mccavi.nmr.library.built_in import find
from torch_mccavi.nmr.library.compounds import Spin
from torch_mccavi.nmr.processing.trace import STRONG_SDS, noise_sd
from torch_mccavi.nmr.signals import find_peaks, peak_widths

STANDARDS = ("auto", "tsp", "dss", "glucose", "none")

LARGEST_OFFSET = 0.3
"""How far an axis may be off, in ppm, and still be aligned."""

_WIDEST_SINGLET_HZ, _WIDEST_RIVAL_HZ = 40.0, 15.0
"""A singlet that is not the tallest must be narrower, or the humps of protein would pass for one."""
_LEAST_RIVAL_SHARE, _MOST_SINGLETS = 0.1, 4
_HINT_ODDS = 10.0
"""The odds for each sign of the standard: it lies at 0, is the lowest (silicones lie above), or is DSS."""
_GLUCOSE_REACH = 0.15
_LEAST_SINGLET_SHARE = 0.003
"""Of the tallest aliphatic peak. Less is a trace of grease."""
_LEAST_DOUBLET_SHARE = 0.05
"""Of the tallest peak among the ring protons of sugars. Less is a trace, as in urine."""
_LEAST_RING_SHARE = 0.25
"""Of glucose's own lines at 3.4 to 3.5 ppm, where neither EDTA nor ethanol has any."""
_LIPID_PPM, _LIPID_FLANK, _LIPID_REACH = 0.85, 0.25, 0.03
_LEAST_LIPID_SHARE = 0.2
"""In serum, the methyls of lipoproteins stand at least this share of glucose's doublet above their flanks."""


@dataclass(frozen=True)
class Alignment:
    spectrum: Spectrum
    standard: str | None
    """One of "TSP", "DSS" and "glucose", or None if the axis was left alone."""
    shift: float
    """What was added to the axis, in ppm."""
    message: str


@dataclass(frozen=True)
class Singlet:
    position: float
    height: float
    width: float
    """At half height, in ppm."""
    has_chain: bool
    """Whether the methylenes of DSS go with it."""
    chance: float = 1.0
    """That it is the standard, among the singlets near 0 ppm."""


def align(spectrum: Spectrum, standard: str = "auto", singlets: Sequence[Singlet] | None = None) -> Alignment:
    """Move the axis so that TSP or DSS is at 0, or glucose's doublet at its position in serum.

    `auto` takes the singlet, unless there is none or the sample is serum, whose proteins bind TSP and move
    it. Without a clear peak the axis is left alone. `singlets` saves a call of `find_singlets`.
    """
    choice = standard.strip().lower()
    if choice not in STANDARDS:
        raise InputError(f"cannot align on {standard!r}. Choose from {', '.join(STANDARDS)}.")
    if choice == "none":
        return Alignment(spectrum, None, 0.0, "Axis left as it is, as asked.")
    singlet = next(iter(find_singlets(spectrum) if singlets is None else singlets), None)
    if choice in ("auto", "glucose") and (offset := _glucose_offset(spectrum, singlet, choice)) is not None:
        target = _in_serum("a1")
        return _moved(spectrum, "glucose", "glucose's anomeric doublet", target + offset, target)
    if singlet and choice != "glucose":
        return on_singlet(spectrum, singlet, choice)
    sought = {"auto": "TSP, DSS or glucose", "glucose": "glucose"}.get(choice, choice.upper())
    return Alignment(spectrum, None, 0.0, f"Axis left as it is: there is no clear {sought} peak.")


def on_singlet(spectrum: Spectrum, singlet: Singlet, choice: str) -> Alignment:
    name = choice.upper() if choice in ("tsp", "dss") else "DSS" if singlet.has_chain else "TSP"
    return _moved(spectrum, name, f"the {name} singlet", singlet.position, 0.0)


def _moved(spectrum: Spectrum, standard: str, peak: str, found: float, target: float) -> Alignment:
    shift = target - found
    message = f"Axis moved by {shift:+z.4f} ppm, to put {peak} at {target:g} ppm."
    return Alignment(replace(spectrum, ppm=spectrum.ppm + shift), standard, shift, message)


def find_singlets(spectrum: Spectrum) -> list[Singlet]:
    """The peaks near 0 ppm that could be the standard, the likeliest first."""
    ppm, intensity = _window(spectrum, -LARGEST_OFFSET, LARGEST_OFFSET)
    if ppm.size < 10:
        return []
    intensity = intensity - np.quantile(intensity, QUIET_SHARE)
    least = max(
        STRONG_SDS * noise_sd(spectrum.intensity),
        _LEAST_SINGLET_SHARE * _tallest(spectrum, LARGEST_OFFSET, WIDE_WATER[0]),
        _LEAST_RIVAL_SHARE * intensity.max(),
    )
    tops, found = find_peaks(intensity, height=least, prominence=0)
    singlets: list[Singlet] = []
    free = np.ones(ppm.size, bool)
    for top in sorted(tops[found["prominences"] > intensity[tops] / 2], key=lambda top: -intensity[top]):
        height, bases = float(intensity[top]), (intensity[[top]], np.array([0]), np.array([ppm.size - 1]))
        ends = np.ravel(peak_widths(intensity, [top], prominence_data=bases)[2:])
        width = float(np.ptp(np.interp(ends, np.arange(ppm.size), ppm)))
        widest = _WIDEST_SINGLET_HZ if height == intensity.max() else _WIDEST_RIVAL_HZ
        if free[top] and width * spectrum.mhz <= widest:
            # The vertex of a parabola through the top three points.
            curve = np.polyfit(ppm[top - 1 : top + 2] - ppm[top], intensity[top - 1 : top + 2], 2)
            vertex = float(ppm[top] - curve[1] / (2 * curve[0]) if curve[0] < 0 else ppm[top])
            has_chain = _has_dss_chain(spectrum, vertex, area=height * width * np.pi / 2)
            singlets.append(Singlet(vertex, height, width, has_chain))
            free &= np.abs(ppm - ppm[top]) > 2 * width
    if not 0 < len(singlets) <= _MOST_SINGLETS or intensity[free].max(initial=0) > singlets[0].height / 2:
        return []
    lowest, limit = min(each.position for each in singlets), library_spin("TSP", "CH3")[0].limit
    odds = [
        np.sqrt(each.height)
        * _HINT_ODDS ** sum((abs(each.position) < limit, each.position == lowest, each.has_chain))
        for each in singlets
    ]
    weighed = (replace(each, chance=float(own / sum(odds))) for each, own in zip(singlets, odds, strict=True))
    return sorted(weighed, key=lambda each: -each.chance)


def _has_dss_chain(spectrum: Spectrum, position: float, area: float) -> bool:
    """Whether the CH2 next to DSS's silicon has about the area that this singlet implies."""
    (methyls, _), (proton, reach_hz) = library_spin("DSS", "CH3"), library_spin("DSS", "H3a")
    centre, reach = position + proton.ppm - methyls.ppm, reach_hz / spectrum.mhz
    ppm, intensity = _window(spectrum, centre - reach, centre + reach)
    baseline = _flank_level(spectrum, centre, 2 * reach, reach / 2)
    expected = area * 2 * proton.protons / methyls.protons
    # It reads low: it is integrated only between its outermost lines.
    return bool(expected / 3 < np.trapezoid(intensity - baseline, ppm) < 2 * expected)


def _glucose_offset(spectrum: Spectrum, singlet: Singlet | None, choice: str) -> float | None:
    """How far the anomeric doublet lies above its position in serum, if the axis is to be aligned on it."""
    if (doublet := _find_doublet(spectrum)) is None:
        return None
    offset, height = doublet
    if singlet and abs(offset - singlet.position) > REFERENCING_ERROR:
        return None
    if choice != "glucose" and not _is_serum(spectrum, offset, height):
        low, high = _in_serum("b2") - LARGEST_OFFSET, _in_serum("b6a") + LARGEST_OFFSET
        is_major = height >= _LEAST_DOUBLET_SHARE * _tallest(spectrum, low, high)
        return offset if is_major and not singlet else None
    # Against its own ring protons, since an additive such as EDTA may dwarf it.
    low, high = _in_serum("b4") + offset, _in_serum("b3") + offset
    return offset if height > _LEAST_RING_SHARE * _tallest(spectrum, low, high) else None


def _find_doublet(spectrum: Spectrum) -> tuple[float, float] | None:
    """The offset and height of two like lines, glucose's coupling apart, above their flanks and any rival."""
    anomeric, reach_hz = library_spin("Glucose", "a1")
    listed, coupling = anomeric.position("glucose"), 2 * reach_hz / spectrum.mhz
    reach = _GLUCOSE_REACH + 2 * coupling
    ppm, intensity = _window(spectrum, listed - reach, listed + reach)
    if ppm.size < 10 or np.median(np.diff(ppm)) > coupling / 2:
        return None
    centres = np.arange(ppm[0] + 2 * coupling, ppm[-1] - 2 * coupling, coupling / 40)
    if not centres.size:
        return None
    low, high = centres - coupling / 2, centres + coupling / 2
    below, first, middle, second, above = np.interp(
        [low - coupling, low, centres, high, high + coupling], ppm, intensity
    )
    weaker = np.minimum(first, second)
    heights = np.where(middle < weaker, weaker - np.maximum(below, above), 0)
    best = int(heights.argmax())
    height, distance = float(heights[best]), np.abs(centres - centres[best])
    if max(abs(first[best] - second[best]), heights[distance > 2 * coupling].max(initial=0)) > height / 2:
        return None
    if height <= STRONG_SDS * noise_sd(spectrum.intensity):
        return None
    near = distance < coupling / 4
    return float(centres[near][(first + second)[near].argmax()]) - listed, height


def _is_serum(spectrum: Spectrum, offset: float, glucose_height: float) -> bool:
    centre = _LIPID_PPM + offset
    flanks = _flank_level(spectrum, centre, _LIPID_FLANK, _LIPID_REACH)
    return _level(spectrum, centre, _LIPID_REACH) - flanks > _LEAST_LIPID_SHARE * glucose_height


def library_spin(compound: str, name: str) -> tuple[Spin, float]:
    """A spin of the library, and how far its outermost line lies from its shift, in Hz."""
    found = find(compound)
    assert found
    index = [spin.name for spin in found.spins].index(name)
    return found.spins[index], float(found.reach_hz[index])


def _in_serum(glucose_spin: str) -> float:
    return library_spin("Glucose", glucose_spin)[0].position("glucose")


def _window(spectrum: Spectrum, low: float, high: float) -> tuple[Array, Array]:
    start, end = np.searchsorted(spectrum.ppm, [low, high])
    return spectrum.ppm[start:end], spectrum.intensity[start:end]


def _tallest(spectrum: Spectrum, low: float, high: float) -> float:
    intensity = _window(spectrum, low, high)[1]
    return float(np.ptp(intensity)) if intensity.size else 0.0


def _level(spectrum: Spectrum, centre: float, reach: float) -> float:
    intensity = _window(spectrum, centre - reach, centre + reach)[1]
    return float(np.median(intensity)) if intensity.size else np.nan


def _flank_level(spectrum: Spectrum, centre: float, distance: float, reach: float) -> float:
    return (_level(spectrum, centre - distance, reach) + _level(spectrum, centre + distance, reach)) / 2
