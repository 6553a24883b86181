"""From a loaded spectrum to its task: align the axis, and choose the regions."""

from dataclasses import dataclass

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import FitTask, Metabolite, Region, Spectrum
from torch_mccavi.nmr.library import for_standard
from torch_mccavi.nmr.processing.referencing import align
from torch_mccavi.nmr.regions import check_regions, default_regions, is_visible, merge_regions


@dataclass(frozen=True)
class AxisShift:
    """Stored as JSON with each result, so a new field needs a default that stands for "not known"."""

    standard: str | None
    """What the axis was aligned on, if anything."""
    ppm: float


def prepare_task(
    spectrum: Spectrum,
    metabolites: tuple[Metabolite, ...],
    *,
    regions: tuple[Region, ...] | None,
    align_on: str,
    reference: str | None,
    seed: int,
    origin: str,
) -> tuple[FitTask, AxisShift]:
    """Without `regions`, they are chosen around the metabolites. The one named `reference` always gets one.

    `origin` says in errors where the spectrum comes from.
    """
    alignment = align(spectrum, align_on)
    spectrum = alignment.spectrum
    metabolites = for_standard(metabolites, alignment.standard)
    if regions is None:
        regions = default_regions(metabolites, spectrum)
    else:
        check_regions(regions, spectrum.ppm, origin)
    for metabolite in metabolites:
        if metabolite.name == reference and not is_visible(metabolite, regions):
            try:
                regions = merge_regions([*regions, *default_regions([metabolite], spectrum)])
            except InputError:
                break  # the spectrum does not reach it, so it will be reported as not detected
    task = FitTask(spectrum, metabolites, regions, seed)
    return task, AxisShift(alignment.standard, float(alignment.shift))
