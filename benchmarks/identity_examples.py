"""Studies with known answers, on which train_identity.py learns whose peaks are whose.

Each lists invented compounds: the library's patterns at wrong places, and first-order ones. Some are added to
its spectra, with the faults that real entries have. The spectra are real ones, or drawn here.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torch_mccavi.nmr.data import FitTask, Metabolite, Multiplet, Spectrum
from torch_mccavi.nmr.fitting import fit_tasks
from torch_mccavi.nmr.job.planning.inputs import make_plan
from torch_mccavi.nmr.job.planning.options import Options
from torch_mccavi.nmr.library.built_in import built_in
from torch_mccavi.nmr.library.placement import place
from torch_mccavi.nmr.model.bases.lineshape import TERMS, line_shape
from torch_mccavi.nmr.model.setup.lines import expected_roof, lines_of
from torch_mccavi.nmr.regions import default_regions
from torch_mccavi.nmr.settings import ModelSettings

# The 40 urines of `cohort`, which include those of `decoys`, and the measured compounds are held out.
REAL = {
    "data/urine": (Options(panel="urine"), 60),
    "real/replicates/spectra": (Options(panel="urine"), 48),
    "real/blood/spectra": (Options(panel="serum"), 24),
    "real/lysates/spectra": (Options(panel="media", metabolites="TSP,Taurine"), 12),
    "real/serum-fids/spectra": (Options(panel="serum"), 6),
}
"""The options for each folder, and how many studies are made of it."""
SPECTRA, INVENTED, DRAWN_STUDIES = 10, 50, 3600
DRAWN = "drawn"
PRESENT, MEASURABLE_SD = 0.5, 5.0


@dataclass(frozen=True)
class Host:
    task: FitTask
    width_hz: float
    terms: np.ndarray
    heights: np.ndarray
    """Of its own measurable compounds' tallest lines, sorted. What is added is as tall."""


@dataclass(frozen=True)
class Example:
    task: FitTask
    first_invented: int
    """The metabolites before this one are the sample's own, and have no known answer."""
    amounts: np.ndarray
    shifts_hz: list[np.ndarray]


def _curve(spectrum, host, position, offsets, areas, width_hz):
    hz = (spectrum.ppm - position) * spectrum.mhz
    near, curve = np.abs(hz) < 40 + 40 * width_hz, np.zeros(len(hz))
    half_width = width_hz / 2
    curve[near] = areas @ line_shape((hz[near] - offsets[:, None]) / half_width, host.terms) / half_width
    return curve * spectrum.mhz


def _first_order(rng, position, limit):
    splittings = tuple(
        (int(rng.integers(1, 4)), rng.uniform(2, 13)) for _ in range(rng.choice([0, 0, 1, 1, 1, 2]))
    )
    return Multiplet.first_order(position, int(rng.choice([1, 2, 3, 3, 6])), splittings, limit)


def _invent(rng, mhz, span, count):
    invented = []
    for number in range(count):
        kind, limit = rng.random(), rng.choice([0.005, 0.01, 0.015, 0.02, 0.03])
        plain = [each.multiplets[0] for each in invented if len(each.multiplets[0].areas) <= 2]
        if kind < 0.12 and plain:  # A look-alike within reach of another.
            other = plain[rng.integers(len(plain))]
            multiplets = [replace(other, position=other.position + rng.uniform(-1, 1) * other.max_shift)]
            multiplets += [_first_order(rng, rng.uniform(*span), limit)] * (rng.random() < 0.4)
        elif kind < 0.35 or np.ptp(span) < 3:
            multiplets = [
                _first_order(rng, rng.uniform(*span), limit) for _ in range(rng.choice([1, 1, 1, 2, 3]))
            ]
        else:
            compound = built_in()[rng.integers(len(built_in()))]
            placed = place(
                compound, compound.name, rng.random() < 0.7, mhz, "TSP", 7.0, 0.02, detail="variants"
            )
            moved = rng.choice([-1, 1]) * rng.uniform(0.04, 0.3)
            multiplets = [replace(each, position=each.position + moved) for each in placed.multiplets]
        invented.append(Metabolite(f"invented {number}", tuple(multiplets)))
    return invented


class _Truth:
    """How one invented compound really is, throughout a study."""

    def __init__(self, rng, metabolite, mhz):
        self.metabolite, multiplets = metabolite, metabolite.multiplets
        count, limit = len(multiplets), mhz * np.array([each.max_shift for each in multiplets])
        self.prevalence = rng.choice([1, 1, 1, 1, 0.8, 0.5, 0.15]) * (rng.random() < PRESENT / 0.78)
        self.rank, self.limit = rng.random(), limit
        relative = rng.choice([0.12, 0.25, 0.45]) * (0.55 * rng.normal() + 0.83 * rng.normal(size=count))
        self.shift, self.beyond = relative.clip(-0.95, 0.95) * limit, rng.random() < 0.06
        if self.beyond:
            chosen = rng.random(count) < rng.choice([1 / count, 1])
            self.shift[chosen] = rng.choice([-1, 1]) * (limit[chosen] + rng.exponential(0.008) * mhz)
        self.loading, self.jitter = rng.normal(0, 0.12, count) * limit, rng.uniform(0.1, 0.6)
        trusted = np.array([each.quantifies for each in multiplets])
        self.area = rng.lognormal(0, np.where(trusted, rng.choice([0.03, 0.1]), 0.4))
        lost = np.where(trusted, 0.03 / count, 0.1)
        self.area *= (rng.random(count) > lost) | (count == 1)
        self.width = rng.lognormal(0, 0.12, count) * (rng.uniform(1.2, 2.2) if rng.random() < 0.12 else 1)
        self.extra = np.array([each.extra_width_hz for each in multiplets]) * rng.lognormal(0, 0.4, count)
        self.lines, error = [], rng.choice([0.01, 0.02, 0.05])
        for multiplet in multiplets:
            lines = lines_of(multiplet, metabolite, mhz)
            roof = expected_roof(multiplet, metabolite, mhz)
            offsets, areas = lines.at(rng.normal(0, 0.35) if lines.strongly_coupled else roof)
            offsets = offsets * rng.lognormal(0, error) + rng.normal(0, 4 * error, len(offsets))
            self.lines.append((offsets, areas * rng.lognormal(0, error, len(areas))))
        if rng.random() < 0.08:  # The entry is broader than the line.
            extra = rng.uniform(0.5, 2)
            broad = tuple(replace(each, extra_width_hz=each.extra_width_hz + extra) for each in multiplets)
            self.metabolite = Metabolite(metabolite.name, broad)

    def draw(self, rng, host, score):
        """The amount, the shifts and the signal, in a spectrum whose pH has this score."""
        spectrum = host.task.spectrum
        shifts = self.shift + score * self.loading + rng.normal(0, self.jitter, len(self.shift))
        shifts = shifts if self.beyond else shifts.clip(-self.limit, self.limit)
        if rng.random() >= self.prevalence:
            return 0.0, shifts, 0.0
        signal = sum(
            area * _curve(spectrum, host, each.position + shift / spectrum.mhz, *lines, width)
            for each, lines, shift, area, width in zip(
                self.metabolite.multiplets,
                self.lines,
                shifts,
                self.area,
                host.width_hz * self.width + self.extra,
                strict=True,
            )
        )
        if not signal.max() > 0:
            return 0.0, shifts, 0.0
        amount = np.quantile(host.heights, self.rank) * rng.lognormal(0, 0.5) / signal.max()
        return amount, shifts, amount * signal


def _study(rng, hosts, span, count, unlisted=0) -> Iterator[Example]:
    mhz = hosts[0].task.spectrum.mhz
    truths = [_Truth(rng, each, mhz) for each in _invent(rng, mhz, span, count + unlisted)]
    for host in hosts:
        score, task = rng.normal(), host.task
        amounts, shifts, signals = zip(*(each.draw(rng, host, score) for each in truths), strict=True)
        spectrum = replace(task.spectrum, intensity=task.spectrum.intensity + sum(signals))
        metabolites = (*task.metabolites, *(each.metabolite for each in truths[:count]))
        listed = FitTask(spectrum, metabolites, default_regions(metabolites, spectrum))
        yield Example(listed, len(task.metabolites), np.array(amounts[:count]), list(shifts[:count]))


def _real_host(task: FitTask) -> Host:
    (fit,) = fit_tasks([task], ModelSettings(start="search", burn_in=1, max_iterations=2))
    tallest = {}
    for each in fit.multiplets:
        tallest[each.metabolite] = max(tallest.get(each.metabolite, 0), each.curve.max(initial=0))
    heights = np.sort(
        [tallest[each.metabolite] for each in fit.concentrations if each.mean > MEASURABLE_SD * each.sd]
    )
    return Host(task, fit.line_shape["width_hz"], np.array([fit.line_shape[name] for name in TERMS]), heights)


def _drawn_host(rng, span) -> Host:
    """From an empty spectrum to one as crowded as urine, with noise of sd 1."""
    mhz, width = rng.choice([400.0, 500.0, 600.0, 600.0, 700.0, 800.0]), rng.uniform(0.8, 2.4)
    ppm = np.arange(span[0] - 0.4, span[1] + 0.4, rng.uniform(0.2, 0.5) / mhz)
    terms = np.r_[rng.uniform(0, 0.5), rng.normal(0, 0.02), rng.normal(0, 0.3, len(TERMS) - 4), 0, 0]
    top = 10 ** rng.uniform(1.5, 4)
    heights = np.geomspace(max(top / 10 ** rng.uniform(1, 2.3), 4), top, 20)
    intensity = rng.normal(size=len(ppm))
    host = Host(FitTask(Spectrum("drawn", ppm, intensity, mhz), (), ()), width, terms, heights)
    smaller = 10 ** rng.uniform(-1, 0)
    for _ in range(rng.poisson(np.ptp(ppm) * 10 ** rng.uniform(-0.7, 1.7))):
        unknown = _first_order(rng, rng.uniform(ppm[0], ppm[-1]), 0)
        lines = np.array(unknown.offsets_hz), np.array(unknown.areas)
        curve = _curve(host.task.spectrum, host, unknown.position, *lines, width * rng.lognormal(0.05, 0.15))
        intensity += curve * smaller * rng.choice(heights) / curve.max()
    reach = rng.choice([1, len(heights)])  # Humps may be as tall as any peak, as lipids are in blood.
    for _ in range(rng.poisson(2 * np.ptp(ppm))):
        hump = np.exp(-0.5 * ((ppm - rng.uniform(*span)) / 10 ** rng.uniform(-1.8, -0.7)) ** 2)
        intensity += hump * rng.choice(heights[:reach]) * rng.uniform(0, 3)
    return host


def studies(shared: Path) -> Iterator[tuple[str, list[Example]]]:
    """Each study's source and its examples. `shared` holds the folders `data` and `real`."""
    for seed, (folder, (options, count)) in enumerate(REAL.items()):
        rng, plan = np.random.default_rng(seed), make_plan(shared / folder, options)
        chosen = np.unique(np.linspace(0, len(plan.sources) - 1, 12).round().astype(int))
        hosts = [
            _real_host(task) for task in (plan.prepare(int(index))[0] for index in chosen) if not task.flags
        ]
        for _ in range(count):
            some = [hosts[index] for index in rng.permutation(len(hosts))[:SPECTRA]]
            yield folder, list(_study(rng, some, (0.8, 4.4), INVENTED))
    for seed in range(DRAWN_STUDIES):
        rng = np.random.default_rng([1, seed])
        span, count = [((0.8, 4.4), 30), ((0.8, 4.4), 30), ((2.0, 3.5), 12), ((0.8, 8.5), 8)][seed % 4]
        yield (
            DRAWN,
            list(_study(rng, [_drawn_host(rng, span)], span, count, rng.choice([0, count // 2, count]))),
        )
