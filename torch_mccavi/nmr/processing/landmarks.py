"""Common compounds that help to place and check an axis, whether or not they are to be measured."""

from collections.abc import Iterable
from functools import cache

from torch_mccavi.nmr.data import Metabolite
from torch_mccavi.nmr.library import select_metabolites
from torch_mccavi.nmr.library.built_in import find
from torch_mccavi.nmr.library.compounds import REFERENCE_PH
from torch_mccavi.nmr.library.placement import for_matching

_NAMES = (
    # Large in most urine, blood or culture media.
    *("Alanine", "Citrate", "Creatine", "Creatinine", "Dimethylamine", "Formate", "Glucose", "Glutamine"),
    *("Glycine", "Hippurate", "3-Hydroxybutyrate", "3-Hydroxyisovalerate", "Isoleucine", "Lactate"),
    *("Threonine", "Trigonelline", "Tyrosine", "Valine", "Acetate"),
    # They show the pH of a buffered sample.
    *("Histidine", "pi-Methylhistidine", "tau-Methylhistidine"),
)


def standard_name(name: str) -> str | None:
    """Which of TSP and DSS the name means, if either."""
    name = _usual_name(name)
    return name if name in ("TSP", "DSS") else None


def compounds_to_match(
    listed: Iterable[Metabolite], mhz: float, scale: str, *, landmarks: bool
) -> tuple[Metabolite, ...]:
    """The listed compounds but for the standard, and any landmarks that they lack, ready to be matched."""
    chosen = [each for each in listed if not standard_name(each.name)]
    if landmarks:
        names = {_usual_name(each.name) for each in chosen}
        chosen += [each for each in _landmarks() if each.name not in names]
    return for_matching(chosen, mhz, scale, REFERENCE_PH)


@cache
def _landmarks() -> tuple[Metabolite, ...]:
    return select_metabolites(_NAMES)


@cache
def _usual_name(name: str) -> str:
    return compound.name if (compound := find(name)) else name
