"""What the report says about a run, beyond its fits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from torch_mccavi.nmr.results import Concentration, SpectrumFit
from torch_mccavi.nmr.settings import ModelSettings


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
    reference: tuple[str, float] | None = None
    """The reference compound, and its concentration in mM."""
    to_millimolar: Callable[[SpectrumFit], Sequence[Concentration]] | None = None
    """A fit's concentrations in mM, in the same order, and NaN where they cannot be had."""
