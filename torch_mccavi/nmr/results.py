"""What comes out of the fit of one spectrum. Amounts are area per proton, in intensity × ppm."""

from dataclasses import dataclass, replace
from math import nan

import numpy as np

from torch_mccavi.nmr.data import Array

AMBIGUOUS = "ambiguous assignment"
SHIFT_AT_LIMIT = "shift at its limit"
BEYOND_LIMIT = "match beyond the shift limit"
NOT_QUANTITATIVE = "area not quantitative"
CUT_BY_REGIONS = "cut by the regions"
POOR_FIT = "poor fit"
NOT_CONVERGED = "not converged"
OUTSIDE_REGIONS = "outside the regions"
FLAG_ADVICE = {
    AMBIGUOUS: "Look at the peak at rival_ppm. If you know whose it is, say so with --positions.",
    SHIFT_AT_LIMIT: "Check the pH and the axis, then widen the multiplet's limit or give its position.",
    BEYOND_LIMIT: "If the peak at rival_ppm is the compound's, give it with --positions or widen the limit.",
    NOT_QUANTITATIVE: "Compare it only between samples that were prepared and measured alike.",
    CUT_BY_REGIONS: "Widen --regions to hold the whole multiplet.",
    POOR_FIT: "Look at the fit. List the compound that overlaps it, or mend its library entry.",
    NOT_CONVERGED: "Fit again with more iterations, or leave the value out.",
    OUTSIDE_REGIONS: "Add one of its multiplets to --regions.",
}
"""What to do about each flag that concerns one row."""

UNKNOWN_PEAK, ABSENCE = "unknown peak", "absence"
"""The rivals that are not compounds."""
DETECTED_ABOVE = 0.5
"""The `probability` above which a compound is detected."""


@dataclass(frozen=True)
class Concentration:
    """One metabolite's amount, with a 95% interval.

    If it is not `detected`, `lower` is 0 and `upper` is its upper bound. The numbers are NaN for a
    metabolite with no multiplet in the regions.
    """

    metabolite: str
    """Its name, as it was asked for."""
    mean: float
    """The estimate, as area per proton in intensity × ppm."""
    sd: float
    """Its standard deviation."""
    lower: float
    """The lower end of the 95% interval."""
    upper: float
    """The upper end."""
    detected: bool
    """Whether `probability` is over 0.5."""
    flags: tuple[str, ...] = ()
    """Reasons to look at the fit before using the value."""
    probability: float = nan
    """That the compound is present and its fitted peaks are its own. NaN in runs that did not store it."""
    q_value: float = nan
    """The share of false names among this spectrum's rows that are at least as probable, by its decoys."""
    rival: str = ""
    """What else a doubtful row could be: another compound's name, "unknown peak" or "absence"."""
    rival_ppm: float = nan
    """Where the peak in question lies."""
    rival_amount: float = nan
    """This compound's amount if the rival explanation is the true one."""


@dataclass(frozen=True, eq=False)
class MultipletFit:
    """Where one multiplet was found, and its fitted curve."""

    metabolite: str
    """The name of its compound."""
    expected_ppm: float
    """Where it was looked for."""
    fitted_ppm: float
    """Where it was found."""
    fitted_ppm_sd: float
    """The standard deviation of that."""
    width_hz: float
    """Full width at half height of each line."""
    area_ratio: float
    """Its area over what its protons and the metabolite's concentration imply."""
    first_point: int
    """The index in `SpectrumFit.ppm` at which `curve` starts."""
    curve: Array
    """Its fitted signal at the fit's points from `first_point` on, as far as it is visible."""


@dataclass(frozen=True, eq=False)
class SpectrumFit:
    """The whole result for one spectrum, as `Run.fits` holds it."""

    name: str
    """The spectrum's name."""
    concentrations: tuple[Concentration, ...]
    """In the order of the task's metabolites."""
    multiplets: tuple[MultipletFit, ...]
    """Those that lie in the regions."""
    ppm: Array
    """Every point of the spectrum inside the regions, rising."""
    data: Array
    """The intensity at those points."""
    metabolite_fit: Array
    """The sum of the listed compounds' fitted signals."""
    wavelet_fit: Array
    """The baseline, and all signal that is not listed."""
    noise_sd: float
    """The fitted standard deviation of the noise."""
    line_shape: dict[str, float]
    """The parameters of the line shape that all peaks share, by name."""
    concentration_trace: Array
    """Iterations by metabolites."""
    noise_trace: Array
    """The noise sd at each iteration."""
    burn_in: int
    """How many of the first iterations were left out of the averages."""
    converged: bool
    """Whether the fit met its stopping rule."""
    seconds: float
    """How long it took."""
    explained: float = nan
    """The share of the signal above the baseline, in the regions, that the listed compounds account for."""
    decoy_probabilities: tuple[float, ...] = ()
    """The `probability` of each compound that does not exist, and was sought beside the listed ones."""


def without_curves(fit: SpectrumFit) -> SpectrumFit:
    """All that tables and summaries need. Of the points, it keeps the axis's ends and the tallest value."""
    none = np.empty(0)
    return replace(
        fit,
        multiplets=tuple(replace(each, curve=none) for each in fit.multiplets),
        ppm=fit.ppm[[0, -1]],
        data=fit.data.max(keepdims=True),
        metabolite_fit=none,
        wavelet_fit=none,
        concentration_trace=none,
    )
