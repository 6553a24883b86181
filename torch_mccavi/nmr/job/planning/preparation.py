"""From a loaded spectrum to its task: check and align it, and choose the regions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.data import FitTask, Metabolite, Region, Spectrum
from torch_mccavi.nmr.processing.background import estimate_background, with_background, without_background
from torch_mccavi.nmr.processing.blood import EDTA
from torch_mccavi.nmr.processing.checks import check_explained, check_reference
from torch_mccavi.nmr.processing.standard import wings
from torch_mccavi.nmr.processing.survey import Survey, survey
from torch_mccavi.nmr.regions import check_regions, default_regions, is_visible, merge_regions
from torch_mccavi.nmr.results import SpectrumFit


@dataclass(frozen=True)
class AxisShift:
    """Stored as JSON with each result, so a new field needs a default that stands for "not known"."""

    standard: str | None
    """The first guess at the axis, "compounds" if they alone placed it, or None if it was left alone."""
    ppm: float
    """All that was added to the axis."""
    sd: float | None = None
    """The sd of `ppm`, if the compounds had a say in it."""
    ph: float | None = None
    ph_sd: float | None = None
    problems: tuple[str, ...] = ()
    """A sentence for each flag that all the spectrum's rows have."""
    recognised: bool | None = None
    """Whether the peaks of known compounds are there beyond doubt."""
    correction_ppm: float | None = None
    """The part of `ppm` that the compounds added to the first guess."""

    anticoagulant: str = ""
    """EDTA, if the sample holds it."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "problems", tuple(self.problems))  # JSON gives a list


def prepare_task(
    spectrum: Spectrum,
    metabolites: tuple[Metabolite, ...],
    *,
    regions: tuple[Region, ...] | None,
    align_on: str,
    reference: str | None,
    seed: int,
    origin: str,
    ph: float | None = None,
) -> tuple[FitTask, AxisShift]:
    """Without `regions`, they are chosen around the metabolites. The one named `reference` always gets one.

    `origin` says in errors where the spectrum comes from.
    """
    found = survey(spectrum, metabolites, align_on, ph)
    spectrum, metabolites = found.spectrum, found.metabolites
    if regions is None:
        regions = _around(metabolites, found)
    else:
        check_regions(regions, spectrum.ppm, origin)
    for metabolite in metabolites:
        if metabolite.name == reference and not is_visible(metabolite, regions):
            try:
                regions = merge_regions([*regions, *_around([metabolite], found)])
            except InputError:
                break  # the spectrum does not reach it, so it will be reported as not detected
    problems = [*found.problems, *filter(None, [check_reference(reference, found.standard)])]
    acidity = found.acidity if found.acidity and (found.acidity.is_measured or ph is not None) else None
    axis = AxisShift(
        found.aligned_on,
        float(found.shift),
        sd=found.offset.sd if found.offset else None,
        ph=acidity.ph if acidity else None,
        ph_sd=acidity.sd if acidity else None,
        problems=tuple(each.words for each in problems),
        recognised=found.recognised,
        correction_ppm=-found.offset.ppm if found.offset else None,
        anticoagulant=EDTA if found.has_edta else "",
    )
    background = estimate_background(spectrum) if found.aligned_on == "glucose" and found.recognised else None
    if background:
        spectrum = without_background(spectrum, background)
    flags = tuple(each.flag for each in problems)
    task = FitTask(
        spectrum, metabolites, regions, seed, flags, unlisted=found.unlisted, background=background
    )
    return task, axis


def _around(metabolites: Sequence[Metabolite], found: Survey) -> tuple[Region, ...]:
    """The usual regions, and room for the wings of a broad standard among the metabolites."""
    regions, standard = default_regions(metabolites, found.spectrum, exclude=[found.water]), found.standard
    if standard and standard.extra_width_hz and any(low < standard.position < high for low, high in regions):
        return merge_regions([*regions, wings(standard, found.spectrum.mhz)])
    return regions


def review_fit(
    task: FitTask, axis: AxisShift, fit: SpectrumFit
) -> tuple[SpectrumFit, AxisShift, tuple[str, ...]]:
    """Restore the background, and add the one check that needs the fit. Last come its rows' flags."""
    fit = with_background(fit, task.background) if task.background else fit
    problem = None if task.flags or axis.recognised else check_explained(fit.explained)
    if problem is None:
        return fit, axis, task.flags
    flagged = tuple(replace(each, flags=(*each.flags, problem.flag)) for each in fit.concentrations)
    return replace(fit, concentrations=flagged), replace(axis, problems=(problem.words,)), (problem.flag,)
