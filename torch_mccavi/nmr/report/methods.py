"""The methods paragraph."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from torch_mccavi._version import __version__
from torch_mccavi.nmr.io import FidProcessing
from torch_mccavi.nmr.report.info import ReportInfo
from torch_mccavi.nmr.results import SpectrumFit
from torch_mccavi.nmr.settings import ModelSettings

PAPER = 'Ye, Beskos, De Iorio and Hao, "Monte Carlo Co-Ordinate Ascent Variational Inference"'
INFERENCE = {
    "mccavi": f"approximated by Monte Carlo coordinate-ascent variational inference (MC-CAVI; {PAPER})",
    "mcmc": "sampled by Metropolis-within-Gibbs Markov chain Monte Carlo",
    "nuts": "sampled by the No-U-Turn sampler, as implemented in Pyro",
}
TEMPLATES = {
    "learned": "One line shape was learned from each spectrum, and each multiplet's width, area and "
    "roof effect could depart from the expected values under shrinkage priors.",
    "paper": "Lines were Lorentzian, with one width for each spectrum.",
}

DETECTION = "A compound counted as detected if the probability of its presence{} was over 0.5. "
LEARNED = ", from a score learned on spectra of known content,"
NORMALISATION = {
    "creatinine": "They were normalised to creatinine, in mmol per mol, carrying through its uncertainty.",
    "pqn": "They were normalised by probabilistic quotients: each spectrum was divided by the median ratio "
    "of its detected compounds to the study's median profile, carrying through that median's standard error.",
}
_JUDGED = ("accept", "reject")
_DECIDED = {
    ("add", True): ("compound", "added {} to the list"),
    ("move", True): ("multiplet", "moved {} in every spectrum"),
    ("move", False): ("multiplet", "moved {} in single spectra"),
    ("accept", True): ("compound", "accepted {}"),
    ("reject", True): ("compound", "rejected {}"),
    ("accept", False): ("single value", "accepted {}"),
    ("reject", False): ("single value", "rejected {}"),
}
"""By the action, and whether it concerns every spectrum."""


@dataclass
class Tally:
    """What the paragraph needs of the fits, gathered as they stream by."""

    spectra: int = 0
    converged: int = 0
    metabolites: set[str] = field(default_factory=set)
    iterations: set[int] = field(default_factory=set)
    low_ppm: float = math.inf
    high_ppm: float = -math.inf
    has_probabilities: bool = False
    """False for a run of format 1, whose model had neither them nor a term for the templates' error."""
    has_decoys: bool = False
    """They are sought wherever the learned score is used."""
    fids: Counter[tuple[str, ...]] = field(default_factory=Counter)
    """How many FIDs went through each sequence of steps."""

    def add(self, fit: SpectrumFit, processing: FidProcessing | None = None) -> None:
        self.fids.update([processing.steps] if processing else [])
        self.spectra += 1
        self.has_probabilities |= any(math.isfinite(each.probability) for each in fit.concentrations)
        self.has_decoys |= bool(fit.decoy_probabilities)
        self.converged += bool(fit.converged)
        self.metabolites.update(c.metabolite for c in fit.concentrations if not math.isnan(c.mean))
        self.iterations.add(len(fit.noise_trace))
        self.low_ppm = min(self.low_ppm, fit.ppm[0])
        self.high_ppm = max(self.high_ppm, fit.ppm[-1])


def counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def _scope(info: ReportInfo, tally: Tally) -> str:
    version = info.versions.get("torch_mccavi", __version__)
    text = (
        f"We fitted {counted(len(tally.metabolites), 'metabolite', 'metabolites')} in "
        f"{counted(tally.spectra, '¹H NMR spectrum', '¹H NMR spectra')} with torch_mccavi {version}, "
        f"using regions between {tally.low_ppm:z.2f} and {tally.high_ppm:z.2f} ppm."
    )
    if info.failures:
        text += f" {counted(len(info.failures), 'further spectrum', 'further spectra')} could not be fitted."
    if info.aligned_on:
        text += f" Chemical shifts were referenced to {info.aligned_on}."
    return text


def _processing(tally: Tally) -> list[str]:
    return [
        f"{counted(count, 'FID was', 'FIDs were')} processed as follows: {'; '.join(steps)}."
        for steps, count in tally.fids.most_common()
    ]


def _model(info: ReportInfo, tally: Tally) -> str:
    source = f" from {info.library}" if info.library else ""
    learned = tally.has_probabilities and info.settings.templates == "learned"
    noise = "Gaussian noise, with an allowance for error in the templates" if learned else "Gaussian noise"
    return (
        f"Each spectrum was modelled as the sum of multiplet templates{source}, with non-negative "
        "concentrations and a position for each multiplet; a sym6 wavelet component, shrunk toward zero and "
        f"bounded below, for baseline and unassigned signal; and {noise}. "
    ) + TEMPLATES[info.settings.templates]


def _positions(info: ReportInfo) -> Iterator[str]:
    if info.learned_from:
        source = "of the study's spectra" if info.is_own_prior else "spectra of an earlier run"
        yield (
            "Priors on the multiplets' positions and shapes, on which compounds are present and on recurring "
            f"unassigned peaks were learned from {info.learned_from} {source}; no concentration was shrunk "
            "toward the others'."
        )
    if info.fixed_by_hand:
        yield f"Some peaks were assigned by hand in {counted(info.fixed_by_hand, 'spectrum', 'spectra')}."


def _review(info: ReportInfo) -> Iterator[str]:
    made = {
        (each["action"], each["metabolite"], each["spectrum"], each["expected_ppm"])
        for each in info.decisions
    }
    # If the same thing was accepted and rejected, the later decision counts.
    judged = {(e["metabolite"], e["spectrum"]): e["action"] for e in info.decisions if e["action"] in _JUDGED}
    counts = Counter((action, spectrum is None) for (_, spectrum), action in judged.items())
    counts.update((action, spectrum is None) for action, _, spectrum, _ in made if action not in _JUDGED)
    if clauses := [
        words.format(counted(counts[key], noun, noun + "s"))
        for key, (noun, words) in _DECIDED.items()
        if counts[key]
    ]:
        yield f"In a review of the fits, we {'; '.join(clauses)}."


def _effort(settings: ModelSettings, tally: Tally) -> str:
    if settings.method != "mccavi":
        return f"{counted(settings.chains, 'chain', 'chains')} of {settings.draws:,} draws after warm-up"
    fewest, most = min(tally.iterations), max(tally.iterations)
    iterations = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
    return f"{iterations} iterations, the first {settings.burn_in:,} discarded as burn-in"


def _inference(info: ReportInfo, tally: Tally) -> str:
    settings = info.settings
    start = "Starting from a search over positions and amounts, the" if settings.start == "search" else "The"
    seed = "" if info.seed is None else f" (random seed {info.seed})"
    if tally.spectra == 1:
        outcome = "The fit met" if tally.converged else "The fit did not meet"
    else:
        outcome = f"{tally.converged:,} of {tally.spectra:,} fits met"
    return (
        f"{start} posterior was {INFERENCE[settings.method]}, with {_effort(settings, tally)}{seed}. "
        f"{outcome} the convergence criterion."
    )


def _intervals(info: ReportInfo, tally: Tally) -> str:
    settings = info.settings
    detection = DETECTION.format(LEARNED * tally.has_decoys) if tally.has_probabilities else ""
    if settings.method != "mccavi":
        source = "the quantiles of the draws"
    else:
        source = "the posterior covariance with the wavelets integrated out"
        source += ", widened for rival peak assignments" if settings.start == "search" else ""
    return (
        f"Concentrations are posterior means, with 95% intervals from {source}. "
        f"{detection}For a compound that was not detected, an upper bound is given."
    )


def _units(info: ReportInfo) -> str:
    reference, study = info.reference, info.study
    if reference is None:
        text = "Values are signal areas per proton, in the spectra's own intensity units"
        text += ", divided by the receiver gain and the number of scans." if study.correct_gain else "."
    else:
        name = f"the {reference.name} signal" if reference.is_eretic else reference.name
        text = (
            f"Signal areas per proton were converted to mM against {name} at {reference.millimolar:g} mM, "
            "carrying through the uncertainty of its area."
        )
        lacking = ["relaxation"] * (not study.calibration) + ["sample dilution"] * (not study.diluted)
        text += f" No correction was made for {' or '.join(lacking)}." if lacking else ""
    if study.calibration:
        text += (
            f" Calibrated mM use the measured response factors of {len(study.calibration.factors)} compounds."
        )
    if study.diluted:
        text += " Values were corrected for the dilution of each sample in its tube."
    return f"{text} {NORMALISATION[study.normalise]}" if study.normalise else text


def methods_paragraph(info: ReportInfo, tally: Tally) -> str:
    if not tally.spectra:
        return "No spectrum was fitted."
    parts = (
        _scope(info, tally),
        *_processing(tally),
        _model(info, tally),
        *_positions(info),
        _inference(info, tally),
        _intervals(info, tally),
        *([info.error_rate.sentence()] if info.error_rate and info.error_rate.decoys else []),
        *_review(info),
        _units(info),
    )
    return " ".join(parts)
