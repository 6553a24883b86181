"""Draws for ArviZ: an InferenceData for 0.x, and a DataTree for 1.x."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch

from torch_mccavi.errors import InputError, MCCAVIError
from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.log_joint import LogJoint

_MAX_POINTWISE = 50_000_000  # Draws times terms. Beyond it the draws are thinned.


def to_inference_data(
    chains: Statistics, log_joint: LogJoint | None, terms: Sequence[str] | None, method: str
) -> Any:
    """`chains` have shape (chains, draws, ...)."""
    try:
        import arviz
    except ImportError as error:
        raise MCCAVIError("ArviZ is not installed; run: pip install 'torch-mccavi[arviz]'") from error
    pointwise: Statistics = {}
    if log_joint is not None and all(name in chains for name in log_joint.variables):
        first = next(iter(chains.values()))
        if log_joint.log_likelihood({name: x[0, :1] for name, x in chains.items()}, terms):
            stride = math.ceil(first.shape[0] * first.shape[1] * log_joint.size / _MAX_POINTWISE)
            chains = {name: value[:, ::stride] for name, value in chains.items()}
            pointwise = _pointwise(chains, log_joint, terms)
    elif terms:
        raise InputError("The log-likelihood needs the model's log joint, and draws of all its variables")
    groups: dict[str, Any] = {
        group: {name: value.cpu().numpy() for name, value in values.items()}
        for group, values in (("posterior", chains), ("log_likelihood", pointwise))
        if values
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
        data = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    data.posterior.attrs.update(inference_library="torch_mccavi", method=method)
    return data


def _pointwise(chains: Statistics, log_joint: LogJoint, terms: Sequence[str] | None) -> Statistics:
    leading = next(iter(chains.values())).shape[:2]
    with torch.no_grad():
        found = log_joint.log_likelihood({name: value.flatten(0, 1) for name, value in chains.items()}, terms)
    if len(found) > 1 and all(value.dim() == 1 for value in found.values()):  # A loop of single observations.
        found = {"observations": torch.stack(list(found.values()), -1)}
    return {name: value.unflatten(0, leading) for name, value in found.items()}
