"""Decide, for one spectrum, which points and multiplets the model holds."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import Array, FitTask, LearnedMultiplet, Metabolite, Multiplet, Region, Spectrum
from torch_mccavi.nmr.model.bases.layout import PER_MULTIPLET, SHIFT
from torch_mccavi.nmr.model.bases.wavelets import TILE
from torch_mccavi.nmr.model.setup.grid import (
    NOISE_SPAN_SD,
    Axis,
    Grid,
    estimate_noise,
    join_segments,
    make_grid,
)
from torch_mccavi.nmr.model.setup.lines import Lines, lines_of
from torch_mccavi.nmr.model.setup.satellites import SHARE, satellites_of

MAX_MULTIPLETS = 1000
MAX_REACH_POINTS = 3000
LEAST_MEASURED = 0.2
"""The share of a multiplet that must be expected among the measured points."""
STANDARD_PPM, STANDARD_LIMIT = 0.04, 0.003
"""The reach of a shift standard's region on each side of 0, and its shift limit."""
STANDARD_SIGNAL_TO_NOISE, STANDARD_WIDTH_HZ = 100.0, 2.5
"""A peak must be this tall and sharp to teach the line shape."""
SILICON_29, SILICON_COUPLING_HZ = 0.047, 6.6
DOMINANT_SHARE = 0.2
"""A multiplet gets satellites if it may be this share of the tallest peak, and they would be visible."""
PAIR_PPM = 0.015
"""Methyls of one compound that are this close, as leucine's are, shift together."""


@dataclass(frozen=True, eq=False)
class Placement:
    """A multiplet on the working axis."""

    metabolite: int
    listed: tuple[int, int]
    """Its metabolite's place in the task, and its own in that metabolite."""
    multiplet: Multiplet
    lines: Lines
    centre: float
    """The fractional index of its expected position."""
    measured: float
    """The share of its area that is expected among the measured points."""
    first: int
    last: int
    """The indices that its lines can reach at the ends of its shift range."""
    is_satellite: bool = False


@dataclass(frozen=True, eq=False)
class Prepared:
    task: FitTask
    grid: Grid
    placements: tuple[Placement, ...]
    """From low ppm to high."""
    metabolites: tuple[Metabolite, ...]
    """The task's metabolites, its cohort's unknown peaks, the unlisted, and a line shape's standard."""
    _axes: dict[int, Axis] = field(default_factory=dict)

    @cached_property
    def members(self) -> list[list[int]]:
        """For each metabolite, the indices of its placements."""
        members: list[list[int]] = [[] for _ in self.metabolites]
        for u, placement in enumerate(self.placements):
            members[placement.metabolite].append(u)
        return members

    @cached_property
    def reported(self) -> list[list[int]]:
        """For each of the task's metabolites, the indices of its placements but for satellites."""
        listed = self.members[: len(self.task.metabolites)]
        return [[u for u in own if not self.placements[u].is_satellite] for own in listed]

    @cached_property
    def pairs(self) -> NDArray[np.int64]:
        """For each placement, the other of a pair that the search moves as one, or else itself."""
        pairs = np.arange(len(self.placements))
        for own in self.reported:
            for u, v in pairwise(own):
                low, high = self.placements[u].multiplet, self.placements[v].multiplet
                if (
                    pairs[u] == u
                    and round(low.protons) == round(high.protons) >= 3
                    and high.position - low.position < PAIR_PPM
                    and not (low.set_by_hand or high.set_by_hand)
                ):
                    pairs[[u, v]] = v, u
        return pairs

    def quantifying(self) -> NDArray[np.bool_]:
        """Which placements set their metabolite's amount: those trusted for it, or else all that it has."""
        trusted = np.array([each.multiplet.quantifies for each in self.placements])
        owner = np.array([each.metabolite for each in self.placements])
        return trusted | ~np.isin(owner, owner[trusted])

    def _learned(self) -> list[LearnedMultiplet | None]:
        known = self.task.cohort.multiplets if self.task.cohort else {}
        return [known.get(each.listed) for each in self.placements]

    def learned_positions(self) -> Array:
        """Each placement's usual shift, own sd and loadings, in Hz; all 0 if none was learned."""
        learned = self._learned()
        table = np.zeros(
            (len(learned), 2 + max((len(each.loadings_hz) for each in learned if each), default=1))
        )
        for row, placement, each in zip(table, self.placements, learned, strict=True):
            if each:
                usual = (each.position - placement.multiplet.position) * self.task.spectrum.mhz
                row[:] = usual, each.sd_hz, *each.loadings_hz
        return table

    def learned_shapes(self) -> Array:
        """What a cohort adds to each placement's prior means, with 0 for the shift."""
        shapes = [each.shape if each else (0.0,) * (PER_MULTIPLET - 1) for each in self._learned()]
        return np.insert(np.array(shapes), SHIFT, 0.0, axis=1)

    def axis(self, points: int) -> Axis:
        if points not in self._axes:
            self._axes[points] = join_segments(self.grid, points)
        return self._axes[points]


def _shift_standard(spectrum: Spectrum, regions: tuple[Region, ...]) -> Metabolite | None:
    """TSP or DSS, if a sharp peak outside the regions stands alone at 0 ppm."""
    near = np.abs(spectrum.ppm) <= STANDARD_PPM
    # A region that comes near may hold the standard already.
    if near.sum() < TILE or any(
        low <= 2 * STANDARD_PPM and high >= -2 * STANDARD_PPM for low, high in regions
    ):
        return None
    ppm, values = spectrum.ppm[near], spectrum.intensity[near] - np.median(spectrum.intensity[near])
    top = int(values.argmax())
    half_height_hz = np.ptp(ppm[values >= values[top] / 2]) * spectrum.mhz
    # Bound to protein, the standard is broad and says nothing about the other lines.
    if (
        abs(ppm[top]) > STANDARD_PPM / 2
        or values[top] <= STANDARD_SIGNAL_TO_NOISE * estimate_noise([values])
        or half_height_hz > STANDARD_WIDTH_HZ
    ):
        return None
    offsets = tuple(side * SILICON_COUPLING_HZ / 2 for side in (-1, 0, 1))
    areas = SILICON_29 / 2, 1 - SILICON_29, SILICON_29 / 2
    return Metabolite("shift standard", (Multiplet(float(ppm[top]), offsets, areas, STANDARD_LIMIT),))


def _place(
    listed: tuple[int, int], multiplet: Multiplet, lines: Lines, grid: Grid, mhz: float
) -> Placement | None:
    """None unless a good part of the multiplet is expected among the measured points."""
    origin, (lowest, highest), limit = multiplet.position * mhz, lines.extent_hz, multiplet.max_shift * mhz
    for each in grid.segments:
        if each.hz[0] <= origin + lowest and origin + highest <= each.hz[-1]:
            measured, segment = 1.0, each
            break
    else:
        low, high = grid.limits_hz[..., None] - origin
        shares = ((lines.offsets_hz >= low) & (lines.offsets_hz <= high)) @ lines.areas / lines.areas.sum()
        measured, segment = float(shares.sum()), grid.segments[int(shares.argmax())]
    if measured < LEAST_MEASURED:
        return None
    centre = float(segment.first + (origin - segment.hz[0]) / grid.spacing_hz)
    first = math.floor(centre + (lowest - limit) / grid.spacing_hz)
    last = math.ceil(centre + (highest + limit) / grid.spacing_hz)
    return Placement(listed[0], listed, multiplet, lines, centre, measured, first, last)


def _satellites(task: FitTask, placements: list[Placement], grid: Grid) -> Iterator[Placement]:
    values = join_segments(grid, grid.points).values
    placements = [each for each in placements if each.metabolite < len(task.metabolites)]
    edges = np.array([(each.first, each.last + 1) for each in placements]).clip(0, len(values) - 1).ravel()
    peak = (np.maximum.reduceat(values, edges) - np.minimum.reduceat(values, edges))[::2]
    line = np.array([each.lines.summary[1] for each in placements])
    owner = np.array([each.metabolite for each in placements])
    # A compound's amount is at most what its trusted multiplet with least room allows.
    most = np.full(len(task.metabolites), np.inf)
    np.minimum.at(most, owner, np.where([p.multiplet.quantifies for p in placements], peak / line, np.inf))
    height = np.nan_to_num(most[owner], posinf=0) * line
    for u in np.flatnonzero(height > max(DOMINANT_SHARE * peak.max(), NOISE_SPAN_SD * grid.noise_sd / SHARE)):
        parent, mhz = placements[u], task.spectrum.mhz
        for multiplet in satellites_of(parent.multiplet, mhz):
            lines = lines_of(multiplet, task.metabolites[parent.metabolite], mhz)
            if placement := _place((parent.metabolite, -1), multiplet, lines, grid, mhz):
                yield replace(placement, is_satellite=True)


def prepare(task: FitTask, *, as_paper: bool = False) -> Prepared:
    """`as_paper` leaves out what the paper's templates lack: the shift standard and the satellites."""
    spectrum, regions, metabolites = task.spectrum, task.regions, task.metabolites
    metabolites += (*(task.cohort.unknowns if task.cohort else ()), *task.unlisted)
    grid = make_grid(spectrum, regions)  # Its refusals hold whether or not there is a standard.
    if not as_paper and (standard := _shift_standard(spectrum, regions)):
        metabolites = (*metabolites, standard)
        grid = make_grid(spectrum, tuple(sorted((*regions, (-STANDARD_PPM, STANDARD_PPM)))))
    placements = []
    for index, metabolite in enumerate(metabolites):
        for number, multiplet in enumerate(metabolite.multiplets):
            if multiplet.protons <= 0:
                continue
            lines = lines_of(multiplet, metabolite, spectrum.mhz)
            placement = _place((index, number), multiplet, lines, grid, spectrum.mhz)
            if placement is None:
                continue
            if placement.last - placement.first > MAX_REACH_POINTS:
                raise InputError(
                    f"{metabolite.name}: the multiplet at {multiplet.position} ppm and its shift limit span "
                    f"more than {MAX_REACH_POINTS * grid.spacing_hz / spectrum.mhz:.2f} ppm. Lower the limit."
                )
            placements.append(placement)
    if not any(placement.metabolite < len(task.metabolites) for placement in placements):
        raise InputError(f"Spectrum {spectrum.name}: none of the metabolites has a multiplet in the regions.")
    if len(placements) > MAX_MULTIPLETS:
        raise InputError(
            f"Spectrum {spectrum.name}: {len(placements)} multiplets lie in the regions; the limit is "
            f"{MAX_MULTIPLETS}. Fit fewer metabolites at a time."
        )
    if not as_paper:
        placements += list(_satellites(task, placements, grid))
    return Prepared(task, grid, tuple(sorted(placements, key=lambda each: each.centre)), metabolites)
