"""A normal or gamma factor for each coordinate, and the sweep that improves them all.

A factor is represented by two points that have its expected sufficient statistics. So where a
coordinate is conditionally conjugate, the optimum is the closed-form update of coordinate ascent.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.density.supports import support_limits
from torch_mccavi.inference.large.marginal import Layout, Marginal, Units

_MEMORY = 8
_NEAR_ZERO = (-20.0, -24.0, -28.0)  # Logarithms.
_KNEE = 1.4
_STRIDE = 2.0  # The longest step of a logarithm. A longer one can empty a component for good.


def gamma_coordinates(structure: Structure, layout: Layout) -> Tensor:
    """The places of the positive arrays whose density is a power law near zero, as a gamma's is."""
    joint, masks = structure.log_joint, {}
    for name, shape in layout.shapes.items():
        limits = support_limits(joint.variables[name].support)
        found = False
        if (
            shape.numel() > 1
            and limits is not None
            and isinstance(limits[1], float)
            and limits[1] == math.inf
        ):
            points = [joint.start | {name: torch.full_like(joint.start[name], at)} for at in _NEAR_ZERO]
            terms = [joint.evaluate_one(point, {}, structure.terms[name]).terms.values() for point in points]
            near, nearer, nearest = (float(sum(term.sum() for term in each)) for each in terms)
            found = abs(near - 2 * nearer + nearest) < 0.01 * (near - nearest)
        masks[name] = torch.full(shape, found, device=joint.device)
    return layout.pack(masks).nonzero()[:, 0]


def two_points(loc: Tensor, log_scale: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The centre and half-distance of each factor's points, and the entropy up to a constant.

    At the places `gamma`, `loc` is the log of the mean, and the scale is the coefficient of variation.
    """
    if not len(gamma):
        return loc, log_scale.exp(), log_scale.sum()
    log_shape = -2 * log_scale[gamma]
    shape = log_shape.exp()
    digamma = shape.digamma()
    gap = log_shape - digamma  # Between the log of the mean and the mean of the log.
    half = gap + torch.log1p((-torch.expm1(-2 * gap)).sqrt())
    entropy = log_scale.sum() + (shape + shape.lgamma() - shape * digamma + log_shape / 2).sum()
    return loc.index_add(0, gamma, -gap), log_scale.exp().index_copy(0, gamma, half), entropy


class Quantiles:
    """Takes standard normal values to unconstrained ones that have the distribution of their factors.

    A gamma's cube root is nearly normal (Wilson and Hilferty); here it bends to stay above zero.
    """

    def __init__(self, loc: Tensor, scale: Tensor, gamma: Tensor) -> None:
        self.loc, self.scale, self.gamma = loc, scale, gamma
        variation = scale[gamma]
        self._centre = _KNEE * (3 / variation - variation.clamp(max=3.0) / 3)
        self._level = loc[gamma] + 3 * (variation / (3 * _KNEE)).log()

    def __call__(self, standard: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The values, their derivatives, and the derivatives of the logarithms of those."""
        values = torch.addcmul(self.loc, self.scale, standard)
        slopes, bends = self.scale.expand_as(values), torch.zeros_like(values)
        if not len(self.gamma):
            return values, slopes, bends
        whole = len(self.gamma) == len(self.loc)
        root = torch.add(self._centre, standard if whole else standard[..., self.gamma], alpha=_KNEE)
        bent = softplus(root, threshold=40)
        share = root.sigmoid()
        ratio = share / bent
        own = torch.add(self._level, bent.log(), alpha=3), 3 * _KNEE * ratio, _KNEE * (1 - share - ratio)
        if whole:
            return own
        values, slopes, bends = (
            full.index_copy(-1, self.gamma, part)
            for full, part in zip((values, slopes, bends), own, strict=True)
        )
        return values, slopes, bends


class Objective(NamedTuple):
    """The ELBO, estimated at pairs of opposite corners. Its argument stacks `loc` on `log_scale`."""

    density: Marginal
    gamma: Tensor
    signs: Tensor
    """Of shape (pairs, coordinates)."""
    units: Units

    def __call__(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = parameters.detach().requires_grad_()
            centre, half, entropy = two_points(leaf[0], leaf[1], self.gamma)
        signs = torch.cat([self.signs, -self.signs])
        values, gradients = self.density.at_pairs(torch.addcmul(centre, half, signs), self.units)
        with torch.enable_grad():
            linearised = centre @ gradients.mean(0) + half @ (gradients * signs).mean(0) + entropy
        value = (values.mean() + entropy).nan_to_num(-math.inf, -math.inf, -math.inf)
        return value, torch.autograd.grad(linearised, leaf)[0]


def random_signs(pairs: int, like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randint(2, (pairs, len(like)), device=like.device, generator=generator).to(like) * 2 - 1


class Climb(NamedTuple):
    """Coordinate ascent on all factors at once, extrapolated by L-BFGS lest dependent ones crawl."""

    parameters: Tensor
    value: Tensor
    gradient: Tensor
    steps: Tensor
    """The latest few, and in `changes` the falls of the gradient over them."""
    changes: Tensor
    stretch: Tensor
    length: Tensor

    @classmethod
    def start(cls, objective: Objective, parameters: Tensor) -> "Climb":
        empty, one = parameters.new_zeros(_MEMORY, parameters.numel()), parameters.new_ones(())
        return cls(parameters, *objective(parameters), empty, empty, one / 2, one)

    def _direction(self, natural: Tensor) -> Tensor:
        inverses = (1 / torch.linalg.vecdot(self.steps, self.changes)).nan_to_num(0.0, 0.0, 0.0)
        history = list(zip(self.steps, self.changes, inverses, strict=True))
        direction, weights = self.gradient.flatten().clone(), []
        for step, change, inverse in reversed(history):
            weights.append(inverse * (step @ direction))
            direction.addcmul_(change, weights[-1], value=-1)
        direction *= self.stretch * natural
        for (step, change, inverse), weight in zip(history, reversed(weights), strict=True):
            direction.addcmul_(step, weight - inverse * (change @ direction))
        return direction.nan_to_num(0.0, 0.0, 0.0)

    def advance(self, objective: Objective) -> "Climb":
        # Each factor's own update is its gradient times `natural`. `excess` is its variance over the best.
        excess = (1 - self.gradient[1]).abs().clamp(min=1.0)
        natural = torch.cat([(2 * self.parameters[1]).exp() / excess, 0.5 / excess])
        step = (self.length * self._direction(natural)).reshape(self.parameters.shape)
        step[0] = step[0].where(
            objective.density.layout.real.to(step.device), step[0].clamp(-_STRIDE, _STRIDE)
        )
        step[1].clamp_(-1.0, 1.0)
        value, gradient = objective(self.parameters + step)
        change = (self.gradient - gradient).flatten()
        curvature, size = step.flatten() @ change, (natural * change) @ change
        better = (value > self.value) & size.isfinite()
        concave = better & (curvature > 0)
        return Climb(
            (self.parameters + step).where(better, self.parameters),
            value.where(better, self.value),
            gradient.where(better, self.gradient),
            torch.cat([self.steps[1:], step.reshape(1, -1).where(concave, 0.0)]),
            torch.cat([self.changes[1:], change[None].where(concave, 0.0)]),
            (curvature / size).where(concave, self.stretch),
            torch.where(
                concave, (4 * self.length).clamp(max=1.0), self.length * torch.where(better, 3.0, 0.2)
            ),
        )
