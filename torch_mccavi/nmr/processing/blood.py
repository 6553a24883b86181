"""What tells blood from other samples: its lipoproteins, and the EDTA of its tube."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from torch_mccavi.nmr.data import Metabolite
from torch_mccavi.nmr.fid.baseline import NOISE_SDS
from torch_mccavi.nmr.library import same_metabolite, select_metabolites
from torch_mccavi.nmr.library.compounds import REFERENCE_PH
from torch_mccavi.nmr.library.placement import for_matching
from torch_mccavi.nmr.processing.matching import amounts_agree, match
from torch_mccavi.nmr.processing.trace import MAJOR_SHARE, Trace

EDTA = "EDTA"
_FORMS = (EDTA, "Ca-EDTA", "Mg-EDTA")
_LEAST_QUALITY = 0.3
_FREE_REACH = 0.05
"""Free EDTA titrates, and moves by this much in a plasma that has lost its CO2."""


@cache
def _forms() -> tuple[Metabolite, ...]:
    return select_metabolites(_FORMS, panel="serum")


def unlisted_edta(listed: Sequence[Metabolite]) -> tuple[Metabolite, ...]:
    """The forms of EDTA that the list lacks."""
    forms = {each.name: each for each in _forms()}
    return tuple(forms[name] for name in _FORMS if not any(same_metabolite(name, m.name) for m in listed))


def has_edta(trace: Trace, scale: str, offset: float) -> bool:
    """Whether free EDTA's two singlets are there, and the calcium complex's singlet and quartet."""
    free, calcium, _ = for_matching(unlisted_edta(()), trace.mhz, scale, REFERENCE_PH)
    return _is_there(trace, free, offset, _FREE_REACH) and _is_there(trace, calcium, offset, 0.0)


def _is_there(trace: Trace, form: Metabolite, offset: float, reach: float) -> bool:
    amounts = []
    for multiplet in form.multiplets:
        centre, limit = multiplet.position + offset, max(multiplet.max_shift, reach)
        found = match(trace, multiplet, centre - limit, centre + limit)
        sizes = found.size * (found.quality > _LEAST_QUALITY) * (np.abs(found.ppm - centre) <= limit)
        if sizes.max() < max(2 * NOISE_SDS * trace.sharp_noise, MAJOR_SHARE * trace.ceiling):
            return False
        amounts.append(sizes.max() / found.norm)
    return amounts_agree(amounts)
