"""What a job will fit, and the task for each of its spectra."""

import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import FitTask, Metabolite, Region
from torch_mccavi.nmr.io import InputWarning, SpectrumSource
from torch_mccavi.nmr.job.reference import Reference
from torch_mccavi.nmr.library import for_standard
from torch_mccavi.nmr.processing.referencing import align
from torch_mccavi.nmr.regions import check_regions, default_regions, is_visible, merge_regions


def spectrum_seed(run_seed: int, name: str) -> int:
    """A 31-bit seed that depends on neither the spectrum's place in the run nor the other spectra."""
    digest = hashlib.sha256(f"{run_seed}:{name}".encode(errors="surrogatepass")).digest()
    return int.from_bytes(digest[:4], "big") >> 1


@dataclass(frozen=True)
class AxisShift:
    standard: str | None
    """What the axis was aligned on, if anything."""
    ppm: float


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
            alignment = align(source.load(), self.align)
        spectrum = alignment.spectrum
        metabolites = for_standard(self.metabolites_for(index), alignment.standard)
        if self.regions is None:
            regions = default_regions(metabolites, spectrum)
        else:
            regions = self.regions
            check_regions(regions, spectrum.ppm, source.origin)
        for metabolite in metabolites:
            if (
                self.reference
                and metabolite.name == self.reference.name
                and not is_visible(metabolite, regions)
            ):
                try:
                    regions = merge_regions([*regions, *default_regions([metabolite], spectrum)])
                except InputError:
                    break  # the spectrum does not reach it, so it will be reported as not detected
        task = FitTask(spectrum, metabolites, regions, spectrum_seed(self.seed, source.name))
        return task, AxisShift(alignment.standard, float(alignment.shift))
