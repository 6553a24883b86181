"""Draws as ArviZ's InferenceData."""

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
    if not arviz.__version__.startswith("0."):
        raise MCCAVIError(
            f"ArviZ {arviz.__version__} is not supported; run: pip install 'arviz<1', or use draws()"
        )
    pointwise: Statistics = {}
    if log_joint is not None and all(name in chains for name in log_joint.variables):
        first = next(iter(chains.values()))
        if log_joint.log_likelihood({name: x[0, :1] for name, x in chains.items()}, terms):
            stride = math.ceil(first.shape[0] * first.shape[1] * log_joint.size / _MAX_POINTWISE)
            chains = {name: value[:, ::stride] for name, value in chains.items()}
            pointwise = _pointwise(chains, log_joint, terms)
    elif terms:
        raise InputError("The log-likelihood needs the model's log joint, and draws of all its variables")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains")
        data = arviz.from_dict(
            posterior={name: value.cpu().numpy() for name, value in chains.items()},
            log_likelihood={name: value.cpu().numpy() for name, value in pointwise.items()} or None,
        )
    data.posterior.attrs.update(inference_library="torch_mccavi", method=method)
    return data


def _pointwise(chains: Statistics, log_joint: LogJoint, terms: Sequence[str] | None) -> Statistics:
    leading = next(iter(chains.values())).shape[:2]
    with torch.no_grad():
        found = log_joint.log_likelihood({name: value.flatten(0, 1) for name, value in chains.items()}, terms)
    if len(found) > 1 and all(value.dim() == 1 for value in found.values()):  # A loop of single observations.
        found = {"observations": torch.stack(list(found.values()), -1)}
    return {name: value.unflatten(0, leading) for name, value in found.items()}
