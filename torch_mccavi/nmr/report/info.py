"""What the report says about a run, beyond its fits."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch_mccavi.nmr.error_rate import ErrorRate
from torch_mccavi.nmr.io import Acquisition, FidProcessing
from torch_mccavi.nmr.results import Concentration, SpectrumFit
from torch_mccavi.nmr.settings import ModelSettings
from torch_mccavi.nmr.study.quality import Repeatability
from torch_mccavi.nmr.study.reference import Reference
from torch_mccavi.nmr.study.sheet import Sample
from torch_mccavi.nmr.study.units import StudySettings
from torch_mccavi.nmr.study.verdicts import Verdict


@dataclass(frozen=True, kw_only=True)
class ReportInfo:
    spectra: int
    """How many fits follow. They share the report's size budget."""
    title: str = ""
    """A short name for the run, such as that of the input folder."""
    settings: ModelSettings = field(default_factory=ModelSettings)
    seed: int | None = None
    versions: Mapping[str, str] = field(default_factory=dict)
    failures: Sequence[tuple[str, str]] = ()
    """The name and the error message of each spectrum that was not fitted."""
    notices: Sequence[str] = ()
    library: str = ""
    """Where the multiplets came from, to follow "from": "the built-in library"."""
    aligned_on: str = ""
    """The signal that the ppm axes were aligned on, if any: "TSP at 0 ppm"."""
    reference: Reference | None = None
    study: StudySettings = field(default_factory=StudySettings)
    learned_from: int | None = None
    """How many spectra the cohort's prior was learned from, if there is one."""
    is_own_prior: bool = False
    fixed_by_hand: int = 0
    """How many spectra have a position that the user gave."""
    repeatability: Sequence[Repeatability] = ()
    """In the last of the run's units."""
    verdicts: Sequence[Verdict] = ()
    components: Mapping[str, Any] | None = None
    unknowns: Mapping[str, Any] | None = None
    decisions: Sequence[Mapping[str, Any]] = ()
    """These three are as the page takes them."""
    error_rate: ErrorRate | None = None


@dataclass(frozen=True, eq=False)
class ReportedSpectrum:
    fit: SpectrumFit
    amounts: Sequence[Sequence[Concentration]] = ()
    """Its concentrations in each of the run's units, and NaN where they cannot be had."""
    sample: Sample = field(default_factory=Sample)
    acquisition: Acquisition = field(default_factory=Acquisition)
    processing: FidProcessing | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)
    """More columns of samples.csv."""
    by_hand: Collection[str] = ()
    """The metabolites with a position that the user has set."""
    judgements: Mapping[str, str] = field(default_factory=dict)
    """By metabolite: accepted or rejected, where the review has decided on this value alone."""
    record: str | None = None
    """Changes when its curves do."""
