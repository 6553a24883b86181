"""Linear response (Giordano, Broderick and Jordan, 2015) for hand-written factors.

Adding t·T to the log joint moves the expectations m by dm = V dt + J dm, where V is the covariance
of the statistics T under q and J the Jacobian of the factors' updates. So Cov(T) = (I - J)⁻¹ V.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import ClosedFormFactor, Factor, SampledFactor, Statistics

_MAX_DENSE = 2000
_MAX_ENTRIES = 50_000_000
_CLOSED_FORM_ELEMENTS = 20_000


class NoLinearResponse(Exception):
    """The correction cannot be computed for this model; the message says why."""


NOT_AN_OPTIMUM = (
    "the fit is not at a stable optimum; run it longer, or put strongly coupled variables in one block"
)


class _Part(NamedTuple):
    """One factor's statistics."""

    centred: dict[str, Tensor]
    """Draws of each, less their mean."""
    units: torch.Size
    respond: Callable[[Statistics], Statistics]
    """Has the derivatives of the factor's expectations with respect to the others'."""

    @property
    def size(self) -> int:
        return sum(value[0].numel() for value in self.centred.values())

    def flatten(self, values: Statistics, *rows: int) -> Tensor:
        return torch.cat([values[name].reshape(*rows, -1) for name in self.centred], -1).double()

    def variance(self) -> Tensor:
        return self.flatten({name: value.square().mean(0) for name, value in self.centred.items()})

    def covariance(self) -> Tensor:
        """Exactly zero between units, where the draws would give only noise."""
        draws = self.flatten(self.centred, len(next(iter(self.centred.values()))))
        index = torch.arange(self.units.numel(), device=draws.device)
        unit = torch.cat(
            [
                index.repeat_interleave(value[0].numel() // len(index))
                if _splits(value, self.units)
                else index.new_full((value[0].numel(),), -1)
                for value in self.centred.values()
            ]
        )
        related = (unit == unit[:, None]) | (unit < 0) | (unit[:, None] < 0)
        return draws.T @ draws / len(draws) * related


def _splits(draws: Tensor, units: torch.Size) -> bool:
    return draws.shape[1 : 1 + len(units)] == units


def _centred(statistics: Statistics) -> dict[str, Tensor]:
    return {name: value - value.mean(0) for name, value in statistics.items()}


def _closed_form_part(factor: ClosedFormFactor, expected: Statistics, generator: torch.Generator) -> _Part:
    count = max(2000, _CLOSED_FORM_ELEMENTS // factor.initial.numel())
    value = factor.sample(expected, count, generator)[factor.variable]

    def respond(given: Statistics) -> Statistics:
        distribution = factor(given)
        return {factor.variable: distribution.mean, **factor.expectations(distribution)}

    return _Part(
        _centred({factor.variable: value, **factor.statistics(value)}), factor(expected).batch_shape, respond
    )


def _sampled_part(factor: SampledFactor, expected: Statistics, draws: Statistics) -> _Part:
    state = {name: draws[name] for name in factor.variables}
    centred = _centred({**state, **factor.statistics(state)})
    units = factor.log_density(factor.state, expected).shape[1:]

    def respond(given: Statistics) -> Statistics:
        # The derivative of an expectation is its covariance with the derivative of the log-density.
        log_density = factor.log_density(state, given)
        responses = {}
        for name, value in centred.items():
            weight = log_density if _splits(value, units) else log_density.flatten(1).sum(1)
            responses[name] = (
                value * weight.reshape(*weight.shape, *[1] * (value.dim() - weight.dim()))
            ).mean(0)
        return responses

    return _Part(centred, units, respond)


def _jacobian(part: _Part, others: Sequence[_Part], expected: Statistics) -> Tensor:
    """Of one part's expectations in those of `others`, by rows or by columns, whichever are fewer."""
    shapes = {name: value.shape[1:] for other in others for name, value in other.centred.items()}
    with torch.enable_grad():
        leaves = {
            name: expected[name].detach().requires_grad_()
            for name in shapes
            if name in expected and name not in part.centred
        }
        output = part.flatten(part.respond({**expected, **leaves}))
        blocks = {name: output.new_zeros(len(output), math.prod(shape)) for name, shape in shapes.items()}
        if output.requires_grad and leaves:
            weights = torch.zeros_like(output, requires_grad=True)
            pulled = torch.autograd.grad(
                output @ weights, list(leaves.values()), create_graph=True, allow_unused=True
            )
            read = {name: each for name, each in zip(leaves, pulled, strict=True) if each is not None}
            if sum(each.numel() for each in read.values()) <= len(output):
                for name, each in read.items():
                    for column, element in enumerate(each.flatten()):
                        blocks[name][:, column] = torch.autograd.grad(element, weights, retain_graph=True)[0]
            else:
                for row, element in enumerate(output):
                    gradients = torch.autograd.grad(
                        element, [leaves[name] for name in read], retain_graph=True
                    )
                    for name, gradient in zip(read, gradients, strict=True):
                        blocks[name][row] = gradient.flatten()
    return torch.cat(list(blocks.values()), 1)


def variance_ratios(
    factors: Sequence[tuple[str, Factor]], expected: Statistics, draws: Statistics, generator: torch.Generator
) -> Statistics:
    """For each statistic, the corrected variance over the mean-field one."""
    parts = []
    for name, factor in factors:
        if isinstance(factor, ClosedFormFactor):
            parts.append(_closed_form_part(factor, expected, generator))
        elif isinstance(factor, SampledFactor) and factor.has_log_density:
            parts.append(_sampled_part(factor, expected, draws))
        else:
            raise NoLinearResponse(f"factor '{name}' has neither a closed form nor a log-density")
    *rest, largest = parts = sorted(parts, key=lambda part: part.size)
    variance = torch.cat([part.variance() for part in parts])
    ratios = (
        (_corrected(rest, largest, expected) / variance).where(variance > 0, 1.0)
        if rest
        else torch.ones_like(variance)
    )
    if not (ratios > 0).all():
        raise NoLinearResponse(NOT_AN_OPTIMUM)
    shapes = {name: value.shape[1:] for part in parts for name, value in part.centred.items()}
    pieces = ratios.split([shape.numel() for shape in shapes.values()])
    return {name: piece.reshape(shape) for (name, shape), piece in zip(shapes.items(), pieces, strict=True)}


def _corrected(rest: Sequence[_Part], largest: _Part, expected: Statistics) -> Tensor:
    """The diagonal of (I - J)⁻¹ V. The largest factor is eliminated, so its size costs linear time."""
    size = sum(part.size for part in rest)
    if size > _MAX_DENSE or size * largest.size > _MAX_ENTRIES:
        raise NoLinearResponse(f"the factors besides the largest have {size} statistics, which is too many")
    of_rest = torch.cat([_jacobian(part, [*rest, largest], expected) for part in rest])
    of_largest = _jacobian(largest, rest, expected)
    feedback = of_rest[:, :size] + of_rest[:, size:] @ of_largest
    own = torch.block_diag(*(part.covariance() for part in rest))
    scale = own.diagonal().sqrt().where(own.diagonal() > 0, 1.0).unsqueeze(-1)  # For conditioning.
    system = torch.eye(size, dtype=own.dtype, device=own.device) - feedback * scale.T / scale
    covariance = scale * torch.linalg.solve_ex(system, own / scale).result
    return torch.cat(
        [covariance.diagonal(), largest.variance() + (of_largest @ covariance * of_largest).sum(-1)]
    )
