"""A normal or gamma factor for each coordinate, and the sweep that improves them all.

A factor is represented by two points that have its expected sufficient statistics. So where a
coordinate is conditionally conjugate, the optimum is the closed-form update of coordinate ascent.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_mccavi.inference.density.layout import Layout
from torch_mccavi.inference.density.optimise import LBFGS
from torch_mccavi.inference.density.scales import FAR, LONGEST_LOG_STEP
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.density.supports import support_limits
from torch_mccavi.inference.large.marginal import Marginal, Units

_LINEAR = 0.01  # The second difference of a power law, in logarithms, is less than this share of the first.
_KNEE = 1.4  # The sharpness of the softplus that keeps a gamma's cube root above zero.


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
            points = [
                joint.start | {name: torch.full_like(joint.start[name], at)}
                for at in (2 - FAR, -FAR, -2 - FAR)
            ]
            terms = [joint.evaluate_one(point, {}, structure.terms[name]).terms.values() for point in points]
            near, nearer, nearest = (float(sum(term.sum() for term in each)) for each in terms)
            found = abs(near - 2 * nearer + nearest) < _LINEAR * (near - nearest)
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

    A gamma's cube root is nearly normal (Wilson and Hilferty); a softplus keeps it above zero.
    """

    def __init__(self, loc: Tensor, scale: Tensor, gamma: Tensor) -> None:
        self.loc, self.scale, self.gamma = loc, scale, gamma
        variation = scale[gamma]
        self._centre = _KNEE * (3 / variation - variation.clamp(max=3.0) / 3)
        self._level = loc[gamma] + 3 * (variation / (3 * _KNEE)).log()

    def __call__(self, standard: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The values, their derivatives, and the derivatives of the logarithms of those."""
        values = torch.addcmul(self.loc, self.scale, standard)
        derivatives, log_derivatives = self.scale.expand_as(values), torch.zeros_like(values)
        if not len(self.gamma):
            return values, derivatives, log_derivatives
        whole = len(self.gamma) == len(self.loc)
        root = torch.add(self._centre, standard if whole else standard[..., self.gamma], alpha=_KNEE)
        positive = softplus(root, threshold=40)
        share = root.sigmoid()
        ratio = share / positive
        own = torch.add(self._level, positive.log(), alpha=3), 3 * _KNEE * ratio, _KNEE * (1 - share - ratio)
        if whole:
            return own
        values, derivatives, log_derivatives = (
            full.index_copy(-1, self.gamma, part)
            for full, part in zip((values, derivatives, log_derivatives), own, strict=True)
        )
        return values, derivatives, log_derivatives


class ELBO(NamedTuple):
    """The ELBO, estimated at antithetic pairs of points. Its argument stacks `loc` on `log_scale`."""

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


def start_ascent(elbo: ELBO, parameters: Tensor) -> LBFGS:
    value, gradient = elbo(parameters)
    one = parameters.new_ones(1)
    return LBFGS(parameters.flatten(), value, gradient.flatten(), one / 2, one)


def natural_gradient_step(elbo: ELBO, state: LBFGS) -> LBFGS:
    """Update all factors at once. L-BFGS extrapolates the updates, which dependent factors make slow."""

    def objective(position: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = elbo(position.view(2, -1))
        return value, gradient.flatten()

    # Each factor's own update is its gradient times `natural`. `excess` is its variance over the optimal one.
    excess = (1 - state.gradient.view(2, -1)[1]).abs().clamp(min=1.0)
    natural = torch.cat([(2 * state.position.view(2, -1)[1]).exp() / excess, 0.5 / excess])
    shift, widening = state.step(natural).view(2, -1)
    shift = shift.where(elbo.density.real.to(shift.device), shift.clamp(-LONGEST_LOG_STEP, LONGEST_LOG_STEP))
    return state.after(torch.cat([shift, widening.clamp(-1.0, 1.0)]), objective, natural)
