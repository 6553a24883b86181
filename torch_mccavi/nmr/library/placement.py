"""From a compound to the multiplets of one spectrum, given its field, reference scale and pH."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from torch_mccavi.nmr.data import Array, Metabolite, Multiplet
from torch_mccavi.nmr.library.built_in import same_metabolite
from torch_mccavi.nmr.library.compounds import REFERENCE_PH, Compound, connected
from torch_mccavi.nmr.library.patterns import Detail, Pattern, groups, patterns

NOMINAL_MHZ = 600.0
"""The field for which metabolites are made until a spectrum's is known."""

_SCALES = ("TSP", "DSS", "glucose")
_LIMIT_WITHOUT_PANEL = 0.02
"""The listed limits hold for urine, serum and media. Without a panel the sample could be anything."""
BUFFERED_RANGES = {"TSP": (6.55, 7.55), "DSS": (6.8, 7.6), "glucose": (7.1, 7.7)}
"""The pH of buffered samples. Urine is acidic, and pulls its buffer down."""
LIMIT_SDS = 3.0
"""A shift limit is this many sds."""
_PATTERN_PH_STEP = 0.05
_PATTERN_HZ_STEP = 0.1
_CLOSE_STEP_PPM, _CLUSTER_STEP_PPM, _LONE_STEP_PPM = 0.0015, 0.015, 0.03
"""Patterns are simulated for a rounded pH and its rounded effects, so that spectra can share them."""
_CLOSE_PPM = 0.16
"""Coupled spins this close form a cluster, with the finest step within it. Farther off, roofs change."""


@dataclass(frozen=True, eq=False)
class PlacedCompound(Metabolite):
    """A metabolite that remembers its spin systems, so that it can be placed for another spectrum."""

    compound: Compound
    in_panel: bool
    mhz: float
    standard: str | None


@dataclass(frozen=True)
class _Layout:
    """What a compound's multiplets owe to the field and the scale, but not to pH."""

    averaging: Array
    """From spins (columns) to the mean over each multiplet's protons (rows)."""
    positions: Array
    limits: Array
    widths: tuple[float, ...]
    quantifies: tuple[bool, ...]


def for_spectrum(
    metabolites: Iterable[Metabolite],
    *,
    mhz: float,
    standard: str | None,
    ph: float | None = None,
    ph_sd: float = 0.0,
) -> tuple[Metabolite, ...]:
    """Place spin-system compounds for a field, a scale and a pH. Other metabolites pass through.

    `standard` is what the axis was aligned on: "TSP", "DSS" or "glucose". The scales differ by up to 0.015
    ppm, and with None the shift limits span them all. Without `ph` they span the range of buffered samples.
    The number and order of a compound's multiplets depend on the field alone.
    """
    metabolites = tuple(metabolites)
    if standard == "TSP" and _lists("DSS", metabolites) and not _lists("TSP", metabolites):
        standard = "DSS"  # deuterated DSS looks just like TSP
    return tuple(
        _for_fit(each, mhz, standard, ph, ph_sd) if isinstance(each, PlacedCompound) else each
        for each in metabolites
    )


def _for_fit(
    each: PlacedCompound, mhz: float, standard: str | None, ph: float | None, ph_sd: float
) -> PlacedCompound:
    if each.compound.pka:
        return place(each.compound, each.name, each.in_panel, mhz, standard, ph, ph_sd, detail="variants")
    return _shared(each.compound, each.name, each.in_panel, round(mhz, 1), standard, None, "variants")


def for_matching(
    metabolites: Iterable[Metabolite], mhz: float, standard: str, ph: float
) -> tuple[Metabolite, ...]:
    """A cheap `for_spectrum` for finding the axis and pH: without the slopes and variants that a fit needs.

    The limits are a panel's. The wider ones outside a panel allow for the very offset that is sought.
    """
    return tuple(
        _shared(each.compound, each.name, True, round(mhz, 1), standard, ph, "lines")
        if isinstance(each, PlacedCompound)
        else each
        for each in metabolites
    )


@lru_cache(maxsize=4_096)
def _shared(
    compound: Compound,
    name: str,
    in_panel: bool,
    mhz: float,
    standard: str | None,
    ph: float | None,
    detail: Detail,
) -> PlacedCompound:
    """A placement that many spectra have in common."""
    return place(compound, name, in_panel, mhz, standard, ph, detail=detail)


def for_standard(metabolites: Iterable[Metabolite], standard: str | None) -> tuple[Metabolite, ...]:
    """`for_spectrum` at 600 MHz, for a buffered sample."""
    return for_spectrum(metabolites, mhz=NOMINAL_MHZ, standard=standard)


def positions_at(metabolite: Metabolite, ph: ArrayLike) -> Array:
    """The ppm of each multiplet (rows) at each pH (columns), on the scale for which it was placed."""
    ph = np.atleast_1d(ph)
    if not isinstance(metabolite, PlacedCompound):
        return np.array([np.full(ph.shape, each.position) for each in metabolite.multiplets])
    layout = _layout(metabolite.compound, metabolite.in_panel, metabolite.mhz, metabolite.standard)
    return layout.positions[:, None] + layout.averaging @ metabolite.compound.titration(ph)


def place(
    compound: Compound,
    name: str,
    in_panel: bool,
    mhz: float = NOMINAL_MHZ,
    standard: str | None = None,
    ph: float | None = None,
    ph_sd: float = 0.0,
    *,
    detail: Detail = "slopes",
) -> PlacedCompound:
    mhz = round(mhz, 1)
    layout = _layout(compound, in_panel, mhz, standard)
    if ph is None:
        buffered = BUFFERED_RANGES.get(standard or "TSP", BUFFERED_RANGES["TSP"])
        ends = layout.averaging @ compound.titration(buffered)
        moved, limits = ends.mean(axis=1), layout.limits + np.abs(ends[:, 1] - ends[:, 0]) / 2
    else:
        # Limits wider than those of a buffered sample of unknown pH would catch other peaks.
        low, high = BUFFERED_RANGES["TSP"]
        reach = min(LIMIT_SDS * ph_sd, (high - low) / 2)
        curve = layout.averaging @ compound.titration([ph, ph - reach, ph + reach])
        moved, doubt = curve[:, 0], np.abs(curve - curve[:, :1]).max(axis=1)
        # The errors of the pH and of the library are independent.
        limits = np.hypot(layout.limits + compound.titration_error * np.abs(moved), doubt)
    positions = (layout.positions + moved).round(5).tolist()
    rounded_ph = REFERENCE_PH
    if ph is not None and compound.pka:
        rounded_ph = round(ph / _PATTERN_PH_STEP) * _PATTERN_PH_STEP
    lines = patterns(compound, mhz, *_parameters(compound, rounded_ph, standard == "glucose"), detail)
    multiplets = tuple(
        _multiplet(*each)
        for each in zip(
            lines, positions, limits.round(5).tolist(), layout.quantifies, layout.widths, strict=True
        )
    )
    return PlacedCompound(name, multiplets, compound, in_panel, mhz, standard)


def _multiplet(pattern: Pattern, position: float, limit: float, quantifies: bool, width: float) -> Multiplet:
    return Multiplet(
        position,
        pattern.offsets_hz,
        pattern.areas,
        limit,
        quantifies=quantifies,
        extra_width_hz=width,
        slopes=pattern.slopes,
        variants=tuple(_multiplet(each, position, limit, quantifies, width) for each in pattern.variants),
    )


def _lists(name: str, metabolites: Iterable[Metabolite]) -> bool:
    return any(same_metabolite(name, each.name) for each in metabolites)


@lru_cache(maxsize=8_192)
def _parameters(compound: Compound, ph: float, in_serum: bool) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The shifts and couplings from which the patterns are simulated."""
    listed = np.array([spin.position("glucose" if in_serum else "TSP") for spin in compound.spins])
    couplings = [each.hz for each in compound.couplings]
    if ph == REFERENCE_PH:
        return tuple(listed.tolist()), tuple(map(float, couplings))
    moved = compound.titration(ph)[:, 0]
    apart = np.abs(np.subtract.outer(listed + moved, listed + moved))
    linked = (apart < _CLOSE_PPM) & (compound.coupling_matrix[:, : len(listed)] != 0)
    close = linked.any(axis=1)
    # Only differences shape a pattern, so each system and each cluster is rounded from one of its spins.
    for system in map(list, compound.systems):
        moved[system] -= moved[system[close[system].argmax()]]
    first = np.empty_like(moved)
    for cluster in map(list, connected(linked)):
        first[cluster] = moved[cluster[0]]
    steps = np.where(close, _CLUSTER_STEP_PPM, _LONE_STEP_PPM)
    within = np.round((moved - first) / _CLOSE_STEP_PPM) * _CLOSE_STEP_PPM
    shifts = listed + np.round(first / steps) * steps + within
    changes = np.round(compound.coupling_titration(ph) / _PATTERN_HZ_STEP) * _PATTERN_HZ_STEP
    return tuple(shifts.tolist()), tuple((changes + couplings).tolist())


@lru_cache(maxsize=4_096)
def _layout(compound: Compound, in_panel: bool, mhz: float, standard: str | None) -> _Layout:
    found = groups(compound, mhz)
    averaging = np.zeros((len(found), len(compound.spins)))
    for row, group in zip(averaging, found, strict=True):
        row[list(group)] = compound.areas[list(group)] / compound.areas[list(group)].sum()
    scales = [standard] if standard in _SCALES else _SCALES
    positions = averaging @ np.array([[spin.position(scale) for scale in scales] for spin in compound.spins])
    low, high = positions.min(axis=1), positions.max(axis=1)
    members = [[compound.spins[index] for index in group] for group in found]
    least = 0.0 if in_panel else _LIMIT_WITHOUT_PANEL
    trusted = (True, "serum") if standard == "glucose" else (True,)
    return _Layout(
        averaging,
        (low + high) / 2,
        np.array([max(least, *(spin.limit for spin in spins)) for spins in members]) + (high - low) / 2,
        tuple((averaging @ [spin.width for spin in compound.spins]).round(3).tolist()),
        tuple(all(spin.quantifies in trusted for spin in spins) for spins in members),
    )
