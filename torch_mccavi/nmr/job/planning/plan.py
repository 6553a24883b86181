"""What a job will fit, and the task for each of its spectra."""

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from torch_mccavi.nmr.data import FitTask, Metabolite, Region
from torch_mccavi.nmr.io import InputWarning, SpectrumSource
from torch_mccavi.nmr.job.planning.preparation import AxisShift, prepare_task
from torch_mccavi.nmr.job.planning.reference import Reference


def spectrum_seed(run_seed: int, name: str) -> int:
    """A 31-bit seed that depends on neither the spectrum's place in the run nor the other spectra."""
    digest = hashlib.sha256(f"{run_seed}:{name}".encode(errors="surrogatepass")).digest()
    return int.from_bytes(digest[:4], "big") >> 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    sources: tuple[SpectrumSource, ...]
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
    notices: tuple[str, ...] = ()

    def prepare(self, index: int) -> tuple[FitTask, AxisShift]:
        """Load and align one spectrum. An InputError concerns that spectrum alone."""
        source = self.sources[index]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # shown once, when the input was first read
            return prepare_task(
                source.load(),
                self.metabolites_for(index),
                regions=self.regions,
                align_on=self.align,
                reference=self.reference.name if self.reference else None,
                seed=spectrum_seed(self.seed, source.name),
                origin=source.origin,
            )
