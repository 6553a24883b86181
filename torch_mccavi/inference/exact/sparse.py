"""Coordinates for shares under a sparse Dirichlet prior.

With a concentration a, the logit of a share that the data leave alone has a tail of length 1 / a on one side
and a drop of width 1 on the other. No one step size suits both, but one suits the logit of its a-th power.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.density.supports import innermost, stick_offsets
from torch_mccavi.kernels.reflection import ROUNDING

_SPARSE = 0.5  # A prior with a concentration below this is sparse.
_LINEAR = -math.log(ROUNDING)  # Beyond this logit, a power only shifts it.


def _powered(logit: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
    """The logit of a power of a probability, and the logarithm of its derivative."""
    near = logit.clamp(max=_LINEAR)
    logarithm = power * logsigmoid(near)
    rest = (-logarithm.expm1()).log()
    return logarithm - rest + (logit - near), power.log() + logsigmoid(-near) - rest


class Sticks(NamedTuple):
    """The concentrations, up to 1, of each share that is broken off and of all the later ones."""

    own: Tensor
    later: Tensor

    def free(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """The unconstrained value, and the logarithm of the Jacobian."""
        left, first = _powered(-coordinates, 1 / self.later)
        taken, second = _powered(-left, 1 / self.own)
        return taken + stick_offsets(taken), (first + second).sum()

    def coordinates(self, free: Tensor) -> Tensor:
        return -_powered(-_powered(free - stick_offsets(free), self.own)[0], self.later)[0]


def sparse_sticks(joint: LogJoint) -> dict[str, Sticks]:
    """For each variable with such a prior, unless a constraint reads it."""
    found = {}
    for name, variable in joint.variables.items():
        prior = getattr(innermost(variable.support), "concentration", None)
        if (
            prior is not None
            and (prior < _SPARSE).any()
            and not (joint.region and name in joint.region.names)
        ):
            prior = prior.detach().to(torch.float64)
            later = prior[..., 1:].flip(-1).cumsum(-1).flip(-1)
            found[name] = Sticks(prior[..., :-1].clamp(max=1), later.clamp(max=1))
    return found
