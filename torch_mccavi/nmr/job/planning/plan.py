"""What a job will fit, and the task for each of its spectra."""

import hashlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from torch_mccavi.nmr.data import FitTask, Metabolite, Region, Spectrum
from torch_mccavi.nmr.io import FidProcessing, InputWarning, SpectrumSource
from torch_mccavi.nmr.job.planning.decisions import Decision, moves_of
from torch_mccavi.nmr.job.planning.fixing import FixedPosition, in_force, with_fixed
from torch_mccavi.nmr.job.planning.preparation import AxisShift, prepare_task
from torch_mccavi.nmr.processing.checks import MAGNITUDE, MIRRORED
from torch_mccavi.nmr.study.carrying import Carried
from torch_mccavi.nmr.study.eretic import ExpectedEretic
from torch_mccavi.nmr.study.reference import Reference
from torch_mccavi.nmr.study.sheet import Sample
from torch_mccavi.nmr.study.units import StudySettings

if TYPE_CHECKING:  # it brings in torch, which opening a stored run does without
    from torch_mccavi.nmr.cohort import CohortPrior

DOUBTFUL_PHASING = "doubtful phasing"


def spectrum_seed(run_seed: int, name: str) -> int:
    """A 31-bit seed that depends on neither the spectrum's place in the run nor the other spectra."""
    digest = hashlib.sha256(f"{run_seed}:{name}".encode(errors="surrogatepass")).digest()
    return int.from_bytes(digest[:4], "big") >> 1


@dataclass(frozen=True, eq=False, kw_only=True)
class LoadedSpectrum:
    """What a worker needs to make a spectrum's task. Aligning is too slow to do for all in one process."""

    spectrum: Spectrum
    processing: FidProcessing | None
    metabolites: tuple[Metabolite, ...]
    regions: tuple[Region, ...] | None
    align: str
    reference: str | None
    seed: int
    origin: str
    positions: tuple[FixedPosition, ...]
    prior: "CohortPrior | None"
    has_fid: bool = False
    ph: float | None = None
    aligned: tuple[FitTask, AxisShift] | None = None
    """All of the preparation but the positions and the prior, once it has been done."""

    def prepare(self) -> tuple[FitTask, AxisShift]:
        task, axis = self.aligned or self._align()
        widen = self.regions is None
        task = with_fixed(task, self.positions, self.metabolites, widen_regions=widen, ph=axis.ph)
        if self.prior is not None:
            from torch_mccavi.nmr.cohort import with_prior

            task = with_prior(task, self.prior)
        return task, axis

    def with_alignment(self) -> "LoadedSpectrum":
        return self if self.aligned else replace(self, aligned=self._align())

    def _align(self) -> tuple[FitTask, AxisShift]:
        task, axis = prepare_task(
            self.spectrum,
            self.metabolites,
            regions=self.regions,
            align_on=self.align,
            reference=self.reference,
            seed=self.seed,
            origin=self.origin,
            ph=self.ph,
        )
        remedies = {MAGNITUDE: " Its FID is there too: --from-fid processes that."} if self.has_fid else {}
        if self.processing:
            remedies = {MIRRORED: " Its FID may turn the other way: try --mirror-fid."}
        pairs = zip(task.flags, axis.problems, strict=True)
        axis = replace(axis, problems=tuple(words + remedies.get(flag, "") for flag, words in pairs))
        if self.processing and self.processing.doubtful:
            task = replace(task, flags=(*task.flags, DOUBTFUL_PHASING))
            sentence = f"The FID may be misphased: {self.processing.doubt}."
            axis = replace(axis, problems=(*axis.problems, sentence))
        return task, axis


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    sources: tuple[SpectrumSource, ...]
    passed_over: tuple[SpectrumSource, ...] = ()
    """The input's other spectra, which the user's tables may still name."""
    metabolites_for: Callable[[int], tuple[Metabolite, ...]]
    """The metabolites of `sources[index]`. Only their positions differ between spectra."""
    regions: tuple[Region, ...] | None
    """None chooses them for each spectrum."""
    align: str
    library: str
    """Where the multiplets come from, in words."""
    seed: int = 0
    scale_factor: float = 1.0
    processes: int | None = None
    reference: Reference | None = None
    eretics: Mapping[str, ExpectedEretic] = field(default_factory=dict)
    """By the spectrum's name, like `samples` and `positions`."""
    carried: Mapping[str, Carried] = field(default_factory=dict)
    samples: Mapping[str, Sample] = field(default_factory=dict)
    positions: Mapping[str, tuple[FixedPosition, ...]] = field(default_factory=dict)
    positions_for_all: tuple[FixedPosition, ...] = ()
    decisions: tuple[Decision, ...] = ()
    """Those of the review that are in force."""
    added: int = 0
    """How many of the metabolites, the last, the review has added."""
    learns_from_review: bool = False
    seeds: Mapping[str, int] = field(default_factory=dict)
    """Of the spectra that a resumed run knows, which keep theirs under a new name."""
    fingerprints: Mapping[str, str] = field(default_factory=dict)
    """If they have been read already."""
    cohort: bool = False
    """Whether the prior is the run's own. It is learned from these spectra, unless `prior` holds it."""
    prior: "CohortPrior | None" = None
    prior_file: str | None = None
    """Its name in the store of a resumed run."""
    study: StudySettings = field(default_factory=StudySettings)
    notices: tuple[str, ...] = ()
    kept: Mapping[int, LoadedSpectrum] = field(default_factory=dict)
    """The few spectra that are needed more than once, already aligned, by their index."""

    def read_fingerprints(self) -> dict[str, str]:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return {each.name: each.fingerprint() for each in self.sources}

    def seed_of(self, name: str) -> int:
        return self.seeds.get(name, spectrum_seed(self.seed, name))

    def ph_of(self, name: str) -> float | None:
        return self.samples[name].ph if name in self.samples else None

    def positions_of(self, name: str) -> tuple[FixedPosition, ...]:
        names = [each.name for each in self.metabolites_for(0)]
        return in_force(self.positions_for_all, self.positions.get(name, ()), names)

    def for_learning(self) -> "Plan":
        """A review comes after the first learning, so a run that repeats it must learn without it."""
        if self.learns_from_review or not self.decisions:
            return self
        listed = self.metabolites_for
        return replace(
            self,
            decisions=(),
            metabolites_for=lambda index: listed(index)[: -self.added or None],
            kept={} if self.added else self.kept,
        )

    def load(self, index: int) -> LoadedSpectrum:
        """An InputError, here or on preparing it, concerns that spectrum alone."""
        source = self.sources[index]
        positions = (*self.positions_of(source.name), *moves_of(self.decisions, source.name))
        if index in self.kept:
            return replace(self.kept[index], prior=self.prior, positions=positions)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # shown once, when the input was first read
            spectrum, processing = source.load_with_processing()
        return LoadedSpectrum(
            spectrum=spectrum,
            processing=processing,
            metabolites=self.metabolites_for(index),
            regions=self.regions,
            align=self.align,
            reference=self.reference.name if self.reference else None,
            seed=self.seed_of(source.name),
            origin=source.origin,
            positions=positions,
            prior=self.prior,
            has_fid=source.has_fid,
            ph=self.ph_of(source.name),
        )

    def prepare(self, index: int) -> tuple[FitTask, AxisShift]:
        return self.load(index).prepare()
