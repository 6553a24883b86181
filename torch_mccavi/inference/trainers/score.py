"""Score-function estimates of the ELBO's gradient (Ranganath, Gerrish and Blei, 2014)."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.func import functional_call

from torch_mccavi.errors import ModelError
from torch_mccavi.factors import ParametricFactor, Statistics
from torch_mccavi.inference.density.log_joint import LogJoint, without_validation
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.density.traced import Evaluation
from torch_mccavi.inference.model import errors_named_for

Family = Mapping[str, ParametricFactor]


class Estimate(NamedTuple):
    gradients: dict[str, Tensor]
    """Of the ELBO, by `factor.parameter`."""
    values: Statistics
    """The draws, constrained."""
    log_ratio: Tensor
    """log p - log q of each draw."""


def scores(factor: ParametricFactor, draws: Statistics) -> tuple[Tensor, dict[str, Tensor]]:
    """log q of each draw, and each draw's own gradient of it."""
    count = len(next(iter(draws.values())))
    with torch.enable_grad(), without_validation():
        # A copy of the parameters for each draw makes one backward pass give all the gradients.
        copies = {
            name: value.detach().expand(count, *value.shape).requires_grad_()
            for name, value in factor.named_parameters()
            if value.requires_grad
        }
        log_q = torch.vmap(lambda own, draw: functional_call(factor, own, (draw,)))(copies, dict(draws))
        found = (
            torch.autograd.grad(log_q.sum(), list(copies.values()), materialize_grads=True) if copies else ()
        )
    return log_q.detach(), dict(zip(copies, found, strict=True))


def draw_family(
    log_joint: LogJoint, family: Family, count: int, generator: torch.Generator
) -> tuple[dict[str, Statistics], Evaluation]:
    """Each factor's draws in its own coordinates, and the log joint at them."""
    draws: dict[str, Statistics] = {}
    free: dict[str, Tensor] = {}
    fixed: dict[str, Tensor] = {}
    for name, factor in family.items():
        with errors_named_for(name):
            draws[name] = factor.sample(count, generator)
            for variable in factor.variables:
                described = log_joint.variables[variable]
                wanted = (count, *(described.start.shape if factor.unconstrained else described.shape))
                if (shape := tuple(draws[name][variable].shape)) != wanted:
                    raise ModelError(f"its draws of '{variable}' have shape {shape}, not {wanted}")
        (free if factor.unconstrained else fixed).update(draws[name])
    return draws, log_joint.evaluate(free, fixed)


def row_sums(tensors: Statistics) -> Tensor:
    return torch.stack([value.reshape(len(value), -1).sum(1) for value in tensors.values()]).sum(0)


def estimate_gradient(
    structure: Structure,
    family: Family,
    count: int,
    generator: torch.Generator,
    *,
    rao_blackwell: bool,
    control_variates: bool,
) -> Estimate:
    draws, evaluation = draw_family(structure.log_joint, family, count, generator)
    log_q, score = {}, {}
    for name, factor in family.items():
        with errors_named_for(name):
            log_q[name], score[name] = scores(factor, draws[name])
    log_ratio = row_sums(evaluation.terms) - row_sums(log_q)
    gradients = {}
    for name, factor in family.items():
        blanket = structure.blanket(factor.variables)
        local = blanket.reduce(evaluation.terms)
        if not (local.isfinite().all() and log_q[name].isfinite().all()):
            raise ModelError(
                f"Factor '{name}': the log-density is NaN or infinite at its draws; "
                "its family must lie inside the support"
            )
        weight = log_ratio
        if rao_blackwell:
            # Terms that do not involve a unit are independent of its score, and only add noise.
            shapes = [log_q[name].shape, *(each.shape for each in score[name].values())]
            units = blanket.units if all(shape[: local.dim()] == local.shape for shape in shapes) else ()
            weight = local.reshape(count, *units, -1).sum(-1) - log_q[name].reshape(count, *units, -1).sum(-1)
        if control_variates and score[name]:
            weight = weight - _leave_one_out_baseline(weight, score[name])
        for key, each in score[name].items():
            weighted = each.reshape(*weight.shape, -1) * weight.unsqueeze(-1)
            gradients[f"{name}.{key}"] = weighted.mean(0).reshape(each.shape[1:]).to(each.dtype)
    return Estimate(gradients, evaluation.values, log_ratio)


def _leave_one_out_baseline(weight: Tensor, score: Statistics) -> Tensor:
    """The control variate's weight, Σ Cov(f, g) / Σ Var(g). Leaving out each draw keeps it unbiased."""
    size = torch.stack([x.reshape(*weight.shape, -1).square().sum(-1) for x in score.values()]).sum(0)
    others = size.sum(0) - size
    return (((size * weight).sum(0) - size * weight) / others).where(others > 0, 0.0)
