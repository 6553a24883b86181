"""The false discovery rate, by the target-decoy method of mass spectrometry.

A listed compound that is absent passes as often as a decoy does. How many are absent follows from how many
fail, as in Storey's estimate of the share of true nulls.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import isnan, nan

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.results import DETECTED_ABOVE, SpectrumFit

LEAST_DECOYS, LEAST_DETECTED = 20, 5
"""In a spectrum. With fewer, one decoy more or less would change the rate by a tenth."""


@dataclass(frozen=True)
class ErrorRate:
    false_discovery_rate: float
    """The estimated share of the detected rows whose name is wrong. NaN if it cannot be estimated."""
    decoys: int
    """Summed over the spectra, as the next two are."""
    decoys_detected: int
    detected: int

    def sentence(self) -> str:
        if isnan(self.false_discovery_rate):
            return (
                "The false discovery rate cannot be estimated: that takes about "
                f"{LEAST_DECOYS} decoys inside the regions, and {LEAST_DETECTED} detected compounds, "
                "in a spectrum."
            )
        return (
            f"The estimated false discovery rate is {self.false_discovery_rate:.1%} of the {self.detected:,} "
            f"detected rows: {self.decoys_detected:,} of {self.decoys:,} decoys (the listed patterns at "
            f"wrong places; {self.decoys_detected / self.decoys:.1%}) passed the same test."
        )


def _false_names(listed: Array, decoys: Array, passing: Array) -> Array:
    """How many of the listed rows are expected to pass falsely, where this many decoys pass."""
    failing = (decoys <= DETECTED_ABOVE).mean()
    absent = min(((listed <= DETECTED_ABOVE).sum() + 1) / max(failing, 1 / len(decoys)), len(listed))
    return np.asarray(absent * (passing + 1) / (len(decoys) + 1))


def _is_enough(listed: Array, decoys: Array, spectra: int) -> bool:
    detected = int((listed > DETECTED_ABOVE).sum())
    return spectra > 0 and len(decoys) >= LEAST_DECOYS * spectra and detected >= LEAST_DETECTED * spectra


def q_values(probabilities: Sequence[float], decoy_probabilities: Sequence[float]) -> Array:
    """For each row, the least false discovery rate of any threshold that passes it. NaN stays NaN."""
    given, decoys = np.array(probabilities, dtype=float), np.array(decoy_probabilities, dtype=float)
    q, known = np.full(len(given), nan), np.flatnonzero(np.isfinite(given))
    if _is_enough(given[known], decoys, 1):
        order = known[np.argsort(given[known])]
        listed = given[order]
        false = _false_names(listed, decoys, (decoys >= listed[:, None]).sum(axis=1))
        q[order] = np.minimum.accumulate(false / (listed >= listed[:, None]).sum(axis=1)).clip(max=1)
    return q


def probabilities_of(fit: SpectrumFit) -> tuple[Array, Array]:
    """Those of the listed compounds, and those of the decoys."""
    return np.array([each.probability for each in fit.concentrations]), np.array(fit.decoy_probabilities)


def error_rate(fits: Iterable[SpectrumFit]) -> ErrorRate:
    return pooled_rate(map(probabilities_of, fits))


def pooled_rate(spectra: Iterable[tuple[Array, Array]]) -> ErrorRate:
    """Of a whole run. Spectra that were fitted with no decoys are left out."""
    rows = [each for each in spectra if len(each[1])]
    listed, decoys = (np.concatenate([[], *(row[k] for row in rows)]) for k in range(2))
    listed = listed[np.isfinite(listed)]
    detected, passing = (listed > DETECTED_ABOVE).sum(), (decoys > DETECTED_ABOVE).sum()
    rate = nan
    if _is_enough(listed, decoys, len(rows)):
        rate = min(float(_false_names(listed, decoys, np.array(passing)) / detected), 1.0)
    return ErrorRate(rate, len(decoys), int(passing), int(detected))
