"""What a job will fit, and the task for each of its spectra."""

import hashlib
import pickle
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import FitTask, Metabolite, Region, Spectrum
from torch_mccavi.nmr.io import FidProcessing, InputWarning, SpectrumSource
from torch_mccavi.nmr.io.source import FromFid, InMemory, Unreadable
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


@dataclass(frozen=True, eq=False)
class Aligned:
    """A spectrum as it was read, and its task without the positions and the prior."""

    spectrum: Spectrum
    processing: FidProcessing | None
    origin: str
    task: FitTask
    axis: AxisShift


@dataclass(frozen=True, eq=False, kw_only=True)
class PlannedSpectrum:
    """All that a worker needs to read one spectrum and make its task. An InputError concerns it alone."""

    source: SpectrumSource | Aligned
    metabolites: tuple[Metabolite, ...]
    regions: tuple[Region, ...] | None
    align_on: str
    reference: str | None
    seed: int
    positions: tuple[FixedPosition, ...]
    prior: "CohortPrior | None"
    ph: float | None
    eretic: ExpectedEretic | None

    def portable(self, shares_disk: bool) -> "PlannedSpectrum":
        """With the raw numbers in it, if a worker could not read them itself."""
        if isinstance(source := self.source, Aligned):
            return self
        with suppress(TypeError, AttributeError, pickle.PicklingError):  # as for a table in a temporary file
            if shares_disk and pickle.dumps(source):
                return self
        read = source.read
        try:
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                if isinstance(read, FromFid):
                    read = replace(read, read=partial(copy, read.read()))
                else:
                    read = InMemory(*read())
        except InputError as error:
            read = Unreadable(str(error))
        return replace(self, source=replace(source, read=read))

    def prepare(self) -> tuple[FitTask, Aligned]:
        # Notes on the input were shown when it was first read.
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            aligned = self.source if isinstance(self.source, Aligned) else self._align(self.source)
            widen, ph = self.regions is None, aligned.axis.ph
            task = with_fixed(aligned.task, self.positions, self.metabolites, widen_regions=widen, ph=ph)
        if self.prior is not None:
            from torch_mccavi.nmr.cohort import with_prior

            task = with_prior(task, self.prior)
        return task, aligned

    def _align(self, source: SpectrumSource) -> Aligned:
        spectrum, processing = source.load_with_processing()
        task, axis = prepare_task(
            spectrum,
            self.metabolites,
            regions=self.regions,
            align_on=self.align_on,
            reference=self.reference,
            seed=self.seed,
            origin=source.origin,
            ph=self.ph,
        )
        remedies = {MAGNITUDE: " Its FID is there too: --from-fid processes that."} if source.has_fid else {}
        if processing:
            remedies = {MIRRORED: " Its FID may turn the other way: try --mirror-fid."}
        pairs = zip(task.flags, axis.problems, strict=True)
        axis = replace(axis, problems=tuple(words + remedies.get(flag, "") for flag, words in pairs))
        if processing and processing.doubtful:
            task = replace(task, flags=(*task.flags, DOUBTFUL_PHASING))
            axis = replace(axis, problems=(*axis.problems, f"The FID may be misphased: {processing.doubt}."))
        return Aligned(spectrum, processing, source.origin, task, axis)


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
    kept: Mapping[int, Aligned] = field(default_factory=dict)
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
        """The plan without the review's decisions, so that a repeated run learns the same prior."""
        if self.learns_from_review or not self.decisions:
            return self
        listed = self.metabolites_for
        return replace(
            self,
            decisions=(),
            metabolites_for=lambda index: listed(index)[: -self.added or None],
            kept={} if self.added else self.kept,
        )

    def spectrum(self, index: int) -> PlannedSpectrum:
        name = self.sources[index].name
        return PlannedSpectrum(
            source=self.kept.get(index) or self.sources[index],
            metabolites=self.metabolites_for(index),
            regions=self.regions,
            align_on=self.align,
            reference=self.reference.name if self.reference else None,
            seed=self.seed_of(name),
            positions=(*self.positions_of(name), *moves_of(self.decisions, name)),
            prior=self.prior,
            ph=self.ph_of(name),
            eretic=self.eretics.get(name),
        )

    def prepare(self, index: int) -> tuple[FitTask, AxisShift]:
        task, aligned = self.spectrum(index).prepare()
        return task, aligned.axis
