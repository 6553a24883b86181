"""The optimal factors of a large plate of small continuous units, by importance sampling.

Each unit has a few weighted points on a randomly shifted lattice (randomised quasi-Monte Carlo). They are
nearly as good as quadrature, and their errors are independent between units, so they average out.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.layout import Layout
from torch_mccavi.inference.density.structure import Blanket
from torch_mccavi.inference.large.marginal import POSITION, Marginal, recorded
from torch_mccavi.inference.tracing.cost import SECONDS_A_STEP, SECONDS_AN_ELEMENT
from torch_mccavi.inference.tracing.graph import Evaluator, Node, ancestors

POINTS = {1: (5, 8, 13, 21, 34), 2: (13, 34, 55, 89, 144), 3: (31, 89, 149, 233)}
"""For a unit of each dimension, the Monte Carlo sizes through which a fit may grow."""
_LEAST_SHRINKAGE = 0.1  # Of a variance, in one update that rests on a single point.
_OWN, _WEIGHTS = "own", "weights"


class Proposal(NamedTuple):
    """For each unit: a centre, the Cholesky factor of a covariance, and the shift of its lattice."""

    centre: Tensor
    root: Tensor
    shift: Tensor


class Points(NamedTuple):
    proposal: Proposal
    log_weights: Tensor
    """Of shape (points, units), from the proposal and the terms that read no other variable."""
    statistics: Sequence[Statistics]
    """At each point, all that the other terms read of the units. It is computed once."""


@cache
def _lattice(count: int, dimension: int) -> list[list[float]]:
    """The Korobov lattice with the least worst-case error for smooth periodic integrands."""
    rules = (
        np.arange(1, count)[:, None, None] ** np.arange(dimension) * np.arange(count)[:, None] % count / count
    )
    errors = (1 + 2 * math.pi**2 * (rules**2 - rules + 1 / 6)).prod(-1).mean(-1)
    return rules[errors.argmin()].tolist()


def _standard_point(proposal: Proposal, count: int, index: int) -> tuple[Tensor, Tensor]:
    """A standard logistic point, with minus the log of its density. Its sd of 1.8 covers the tails."""
    shift = proposal.shift
    uniform = (shift + shift.new_tensor(_lattice(count, shift.shape[-1])[index])).frac().clamp(1e-12)
    below, above = uniform.log(), (1 - uniform).log()
    return below - above, -(below + above).sum(-1)


def _times(root: Tensor, vector: Tensor) -> Tensor:
    return sum(
        (root[..., axis] * vector[:, axis, None] for axis in range(1, vector.shape[1])),
        root[..., 0] * vector[:, :1],
    )


class Plate:
    """The units of `blanket`, given the variables of `rest`."""

    def __init__(self, blanket: Blanket, rest: Marginal) -> None:
        joint = self.joint = rest.joint
        traced = joint.traced
        assert traced is not None
        self.blanket, self.rest, self._traced = blanket, rest, traced
        self.units = blanket.units.numel()
        self.layout = Layout(joint.start, blanket.variables)
        self.dimension = self.layout.size // self.units
        self.counts = POINTS[self.dimension]
        others = sum(traced.free[name].inputs for name in rest.layout.shapes)
        terms = {name: traced.terms[name] for name in blanket.terms}
        self._shared = {name: x for name, x in terms.items() if isinstance(x, Node) and x.inputs & others}
        self._own = {name: x for name, x in terms.items() if name not in self._shared}
        readers = [node for node in ancestors(self._shared.values()) if node.inputs & others]
        self._read = {
            str(parent.index): parent
            for node in readers
            for parent in node.parents
            if not parent.inputs & others
        }
        self._prepare, self._one = (
            recorded(joint, self._compute_statistics),
            recorded(joint, self._compute_one),
        )
        self._gradient = recorded(joint, self._compute_gradient)
        self._constrained = recorded(joint, self._compute_constrained)
        example = dict(self._prepare({_OWN: self.by_unit(joint.start)}))
        del example[_OWN]
        self._one({POSITION: rest.layout.pack(joint.start), **example})
        self.seconds, self._handling = 0.0, SECONDS_A_STEP + SECONDS_AN_ELEMENT * self.units

    def __deepcopy__(self, memo: object) -> Self:
        return self  # It holds recordings of the log joint, and nothing of a fit.

    def by_unit(self, values: Statistics) -> Tensor:
        return torch.cat([values[name].reshape(self.units, -1) for name in self.layout.shapes], 1)

    def by_name(self, units: Tensor) -> dict[str, Tensor]:
        shapes = self.layout.shapes
        parts = units.split([shape.numel() // self.units for shape in shapes.values()], 1)
        return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}

    def _compute_statistics(self, inputs: Statistics) -> Statistics:
        compute = self._traced.evaluator(self.by_name(inputs[_OWN]), {})
        own = {name: compute(term) for name, term in self._own.items()}
        total = self.blanket.unit_totals(own) if own else torch.zeros_like(inputs[_OWN][:, 0])
        return {_OWN: total, **{key: compute(node) for key, node in self._read.items()}}

    def _given(self, inputs: Statistics) -> Evaluator:
        compute = self._traced.evaluator(self.rest.layout.split(inputs[POSITION]), {})
        compute.known |= {node: inputs[key] for key, node in self._read.items()}
        return compute

    def _compute_one(self, inputs: Statistics) -> Statistics:
        compute = self._given(inputs)
        return {
            "value": self.blanket.unit_totals({name: compute(term) for name, term in self._shared.items()})
        }

    def _compute_gradient(self, inputs: Statistics) -> Statistics:
        with torch.enable_grad():
            leaf = inputs[POSITION].detach().requires_grad_()
            value = self._one({POSITION: leaf, **{key: inputs[key] for key in self._read}})["value"]
            return {"gradient": torch.autograd.grad(value @ inputs[_WEIGHTS], leaf)[0]}

    def _compute_constrained(self, inputs: Statistics) -> Statistics:
        free = self.rest.layout.split(inputs[POSITION]) | self.by_name(inputs[_OWN])
        compute = self._traced.evaluator(free, {})
        return {name: compute(self._traced.variables[name]) for name in self.layout.shapes}

    def constrained(self, position: Tensor, units: Tensor) -> Statistics:
        return self._constrained({POSITION: position, _OWN: units})

    def point(self, proposal: Proposal, count: int, index: int) -> Tensor:
        return proposal.centre + _times(proposal.root, _standard_point(proposal, count, index)[0])

    def points(self, proposal: Proposal, count: int) -> Points:
        log_weights, statistics = proposal.centre.new_empty(count, self.units), []
        volume = proposal.root.diagonal(dim1=1, dim2=2).log().sum(1)
        volume = volume - math.log(count)
        for index in range(count):
            white, log_inverse_density = _standard_point(proposal, count, index)
            found = dict(self._prepare({_OWN: proposal.centre + _times(proposal.root, white)}))
            log_weights[index] = found.pop(_OWN) + log_inverse_density + volume
            statistics.append(found)
            self.seconds += self._prepare.seconds + self._handling
        return Points(proposal, log_weights, statistics)

    def weigh(self, points: Points, position: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the integral over all the units, and the weight of each point within its unit."""
        weights = torch.empty_like(points.log_weights)
        for row, own, statistics in zip(weights, points.log_weights, points.statistics, strict=True):
            torch.add(own, self._one({POSITION: position, **statistics})["value"], out=row)
            self.seconds += self._one.seconds + self._handling
        top = weights.nan_to_num_(-math.inf, -math.inf, -math.inf).amax(0).nan_to_num(0.0, 0.0, 0.0)
        total = weights.sub_(top).exp_().sum(0)
        return (total.log() + top).sum(), weights.div_(total.clamp(min=1.0))

    def gradient(self, points: Points, position: Tensor, weights: Tensor) -> Tensor:
        """Of the log of the integral: the mean under the units' factors of that of the log joint."""
        parts = [
            self._gradient({POSITION: position, _WEIGHTS: row, **statistics})["gradient"]
            for row, statistics in zip(weights, points.statistics, strict=True)
        ]
        self.seconds += len(parts) * (self._gradient.seconds + self._handling)
        return torch.stack(parts).sum(0)

    def refit(self, points: Points, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The centre and root of the next proposal: the moments of each unit's factor."""
        proposal, size = points.proposal, self.dimension
        mean, second = torch.zeros_like(proposal.centre), torch.zeros_like(proposal.root)
        for index, row in enumerate(weights):
            white = _standard_point(proposal, len(weights), index)[0]
            mean += (weighted := row[:, None] * white)
            second.addcmul_(weighted[:, :, None], white[:, None, :])
        identity = torch.eye(size, dtype=mean.dtype, device=mean.device)
        # Few effective points understate a spread. A unit with none gets a wider proposal.
        degeneracy = weights.square().sum(0).square()
        floor = _LEAST_SHRINKAGE * degeneracy * (1 + mean.square().sum(1)) + 4 * (degeneracy == 0)
        covariance = second - mean[:, :, None] * mean[:, None, :] + floor[:, None, None] * identity
        root = torch.linalg.cholesky_ex(covariance).L
        return proposal.centre + _times(proposal.root, mean), proposal.root @ root


class Integrated:
    """The log joint of the variables outside a plate, given the points of its units."""

    def __init__(self, plate: Plate, points: Points) -> None:
        self.plate, self.points = plate, points

    @property
    def seconds(self) -> float:
        return self.plate.seconds + self.plate.rest.seconds

    def refitted(self, position: Tensor) -> "Integrated":
        """With as many points, moved to where the units are at `position`."""
        plate, points = self.plate, self.points
        for _ in range(2):
            centre, root = plate.refit(points, plate.weigh(points, position)[1])
            points = plate.points(Proposal(centre, root, points.proposal.shift), len(points.statistics))
        return Integrated(plate, points)

    def value(self, positions: Tensor) -> Tensor:
        own = [self.plate.weigh(self.points, position)[0] for position in positions]
        return self.plate.rest.value(positions) + torch.stack(own)

    def gradient(self, positions: Tensor) -> Tensor:
        return self.value_and_gradient(positions)[1]

    def value_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = [], []
        for position in positions:
            value, weights = self.plate.weigh(self.points, position)
            values.append(value)
            gradients.append(self.plate.gradient(self.points, position, weights))
        value, gradient = self.plate.rest.value_and_gradient(positions)
        return value + torch.stack(values), gradient + torch.stack(gradients)


Density = Marginal | Integrated
