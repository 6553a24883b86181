"""What goes into a fit: spectra, metabolites and regions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import comb, hypot, isfinite

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Region = tuple[float, float]
"""A ppm range, low end first."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One processed spectrum. To check and sort raw arrays, use `from_arrays`."""

    name: str
    """What the results call it."""
    ppm: Array
    """The axis, which rises strictly."""
    intensity: Array
    """Finite, and as long as `ppm`."""
    mhz: float
    """The spectrometer's ¹H frequency."""


@dataclass(frozen=True, eq=False)
class Multiplet:
    """The signal of one group of protons, which moves as a whole.

    It is a set of lines, or a raster: a piece of a pure compound's spectrum.
    """

    position: float
    """Expected position in ppm; offsets count from here."""
    offsets_hz: tuple[float, ...]
    """Each line's offset, positive toward higher ppm. Empty for a raster."""
    areas: tuple[float, ...]
    """Protons in each line. A raster has one entry, for all of it."""
    max_shift: float = 0.03
    """How far from `position` it may lie, in ppm."""
    couplings_hz: tuple[float, ...] = ()
    """The first-order couplings that made the lines, if any did. They let the fit find roofed pairs."""
    raster: tuple[Array, Array] | None = None
    """Rising offsets in ppm, and intensities on any scale."""
    quantifies: bool = True
    """False if its area cannot be trusted for the amount, as near water. It still explains its peaks."""
    extra_width_hz: float = 0.0
    """How much wider its lines are than the spectrum's others, at half height."""
    slopes: tuple[tuple[float, float], ...] = ()
    """For a strongly coupled pattern: how each line's offset and area change with each Hz of the shift
    difference that the pattern depends on most."""
    variants: tuple["Multiplet", ...] = ()
    """The same pattern with that difference changed by -8, -4, 4 and 8 Hz, or none."""
    set_by_hand: bool = False
    """The user has said that the peak at `position` is this multiplet."""
    seen_broad: bool = False
    """Its pattern was matched before the fit, with lines so broad that the search hardly sees them."""

    @property
    def protons(self) -> float:
        """The protons in all its lines."""
        return sum(self.areas)

    @classmethod
    def first_order(
        cls,
        position: float,
        protons: float,
        splittings: tuple[tuple[int, float], ...] = (),
        max_shift: float = 0.03,
    ) -> "Multiplet":
        """Build a weakly coupled multiplet from its couplings.

        Args:
            position: Its centre, in ppm.
            protons: How many protons give it.
            splittings: Pairs of (equivalent neighbours, coupling in Hz). A singlet has none.
            max_shift: How far from `position` it may lie, in ppm.

        Returns:
            The multiplet, with binomial areas.

        Examples:
            >>> doublet = Multiplet.first_order(1.478, protons=3, splittings=((1, 7.0),))
            >>> doublet.offsets_hz, doublet.areas
            ((-3.5, 3.5), (1.5, 1.5))
        """
        lines = {0.0: float(protons)}
        for neighbours, coupling in splittings:
            split: dict[float, float] = {}
            for offset, area in lines.items():
                for k in range(neighbours + 1):
                    place = round(offset + (k - neighbours / 2) * coupling, 6)
                    split[place] = split.get(place, 0.0) + area * comb(neighbours, k) / 2**neighbours
            lines = split
        offsets = tuple(sorted(lines))
        couplings = tuple(float(coupling) for neighbours, coupling in splittings if neighbours)
        return cls(position, offsets, tuple(lines[offset] for offset in offsets), max_shift, couplings)


@dataclass(frozen=True, eq=False)
class Metabolite:
    """A compound as the fit sees it: multiplets that share one concentration.

    Examples:
        >>> alanine = Metabolite("Alanine", (Multiplet.first_order(1.478, 3, ((1, 7.24),)),))
    """

    name: str
    """What the results call it."""
    multiplets: tuple[Multiplet, ...]
    """Its signals. Each moves on its own."""


@dataclass(frozen=True)
class LearnedMultiplet:
    position: float
    """The usual one, in ppm."""
    sd_hz: float
    """Around where the spectrum's scores and these loadings put it."""
    loadings_hz: tuple[float, ...]
    shape: tuple[float, float, float, float, float]
    """How its area, log width, pattern, stretch and Gaussian share usually differ from the library's."""

    def __post_init__(self) -> None:
        if not (self.sd_hz > 0 and all(map(isfinite, (self.position, self.spread_hz, *self.shape)))):
            raise ValueError("its numbers must be finite, and sd_hz positive")

    @property
    def spread_hz(self) -> float:
        """Its sd across the cohort."""
        return hypot(self.sd_hz, *self.loadings_hz)


@dataclass(frozen=True)
class LearnedCompound:
    prevalence: float
    """The share of spectra in which its usual peaks are seen."""
    identity: float
    """The chance that those peaks are its own."""

    def __post_init__(self) -> None:
        if not (0 < self.prevalence < 1 and 0 <= self.identity <= 1):
            raise ValueError("prevalence and identity must lie between 0 and 1")


@dataclass(frozen=True, eq=False)
class CohortKnowledge:
    """Keyed by places among the task's metabolites, and after them `unknowns`."""

    multiplets: Mapping[tuple[int, int], LearnedMultiplet]
    compounds: Mapping[int, LearnedCompound]
    unknowns: tuple[Metabolite, ...]
    """Recurring peaks, which are fitted but not reported."""
    decoys: Mapping[tuple[int, int], LearnedCompound] = field(default_factory=dict)
    """By a metabolite's place and the number of its decoy."""


@dataclass(frozen=True, eq=False)
class Background:
    """Broad signal that was recognised, and taken from a spectrum before its fit."""

    ppm: Array
    values: Array
    errors: Array
    """Each row is one independent way in which the values may be wrong, at one sd."""
    sd: Array
    """Of all its errors together, with what it leaves unexplained."""


@dataclass(frozen=True, eq=False)
class FitTask:
    """All that the fit of one spectrum needs. Regions are sorted and do not overlap."""

    spectrum: Spectrum
    metabolites: tuple[Metabolite, ...]
    regions: tuple[Region, ...]
    seed: int = 0
    flags: tuple[str, ...] = ()
    """What is wrong with the spectrum as a whole. Every row of its result gets these."""
    cohort: CohortKnowledge | None = None
    unlisted: tuple[Metabolite, ...] = ()
    """Compounds that are known to be there, which are fitted and not reported."""
    background: Background | None = None
    """`spectrum` is without it."""
