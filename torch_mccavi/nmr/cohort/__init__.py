"""What a whole study teaches about its spectra: where multiplets lie, their shapes, and the unknown peaks."""

from torch_mccavi.nmr.cohort.learning import LEAST_SPECTRA, PASSES, learn, learning_subset
from torch_mccavi.nmr.cohort.observation import Observation, observe
from torch_mccavi.nmr.cohort.prior import CohortPrior, with_prior

__all__ = [
    "LEAST_SPECTRA",
    "PASSES",
    "CohortPrior",
    "Observation",
    "learn",
    "learning_subset",
    "observe",
    "with_prior",
]
