"""Recognises constraints that are written as a large finite penalty, such as -1e10."""

from collections.abc import Sequence

import torch

from torch_mccavi.factors import Statistics

LEAST_PENALTY = 1e5


def find_penalties(probes: Sequence[Statistics]) -> dict[str, float]:
    """For each term that has one, the level at and below which it stands for -inf.

    `probes` are the terms at scattered points. Only a penalty is both huge and the same at two of them.
    """
    found = {}
    for name in probes[0] if probes else ():
        values = torch.stack([probe[name].flatten() for probe in probes]).sort(0).values
        repeated = values[1:][(values[1:] == values[:-1]) & values[1:].isfinite()]
        if (huge := repeated[repeated <= -LEAST_PENALTY]).numel():
            found[name] = float(huge.max())
    return found
