"""Principal components of a study's usable compounds."""

from dataclasses import dataclass

import numpy as np

from torch_mccavi.nmr.data import Array
from torch_mccavi.nmr.study.quotients import medians

_SHOWN = 3


@dataclass(frozen=True, eq=False)
class Components:
    scores: Array
    """Spectra by components."""
    loadings: Array
    """Compounds by components, each of length 1."""
    shares: Array
    """Of the variance."""


def principal_components(values: Array, absent: Array) -> Components | None:
    """PCA of the logs, scaled to unit variance. None if there are not two components.

    `values` is spectra by compounds. A NaN that is `absent` counts as half the compound's lowest value, and
    any other, such as a rejected one, as its median.
    """
    if len(values) < 3 or values.shape[1] < 2:
        return None
    logs = np.log(values)
    lowest = np.fmin.reduce(logs, axis=0) - np.log(2)
    logs = np.nan_to_num(np.where(np.isfinite(logs), logs, np.where(absent, lowest, medians(logs, 0))))
    sds = logs.std(axis=0)
    left, sizes, right = np.linalg.svd((logs - logs.mean(axis=0)) / np.where(sds > 1e-9, sds, np.inf), False)
    count = min(_SHOWN, int((sizes > 1e-6).sum()))
    if count < 2:
        return None
    # The signs are arbitrary, and must not flip the plot at each refit.
    signs = np.sign((right[:count] ** 3).sum(axis=1) + 1e-12)
    shares = sizes**2 / (sizes**2).sum()
    return Components((left * sizes)[:, :count] * signs, right[:count].T * signs, shares[:count])
