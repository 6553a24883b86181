"""Where the ascent of a large model starts, and starts again in search of a better optimum."""

import itertools
import math

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.labels import Labels
from torch_mccavi.inference.density.scales import FIRST_SCALE, SHRINKAGES
from torch_mccavi.inference.density.supports import is_simplex
from torch_mccavi.inference.large.plan import Plan
from torch_mccavi.kernels.vector import normal_like

JITTER = 0.3  # Of the first start, in prior scales. It breaks symmetry.
_MOST_LOSS = 10.0  # As a multiple of the log-density at the centre.
_EMPTY = 0.1  # The weight of a component that is all but empty, relative to its neighbour's.
_SPLIT = 0.5  # How far the halves of a component move, in sds of one observation.


def prior_moments(plan: Plan) -> tuple[Tensor, Tensor]:
    """Locations and scales: the prior's for a real variable that has them, and zero scale if it is given."""
    joint, layout = plan.whole.joint, plan.whole.layout
    traced, locations, scales = joint.traced, dict(joint.start), {}
    assert traced is not None
    for name, shape in layout.shapes.items():
        scales[name] = torch.full_like(locations[name], not joint.has_initial(name))
        if (
            name in traced.locations
            and layout.split(plan.whole.real)[name].all()
            and not joint.has_initial(name)
        ):
            compute = traced.evaluator(locations, {})
            locations[name], scales[name] = (
                compute(x[name]).expand(shape) for x in (traced.locations, traced.scales)
            )
    location, start = layout.pack(locations), layout.pack(joint.start)
    usable = plan.whole.value(location[None]).isfinite()
    return location.where(usable, start), layout.pack(scales)


def scattered(plan: Plan, centre: Tensor, spread: Tensor, generator: torch.Generator) -> Tensor:
    """Narrow factors about `spread` from `centre`, or nearer if the density collapses that far away."""
    offset, level = spread * normal_like(centre, generator), float(plan.whole.value(centre[None]))
    width = FIRST_SCALE * normal_like(centre, generator).sign()
    for shrinkage in SHRINKAGES:
        loc = centre + shrinkage * offset
        if (
            plan.whole.value(torch.stack([loc + shrinkage * width, loc - shrinkage * width]))
            > level - _MOST_LOSS * abs(level)
        ).all():
            break
    return torch.stack([loc, torch.full_like(loc, math.log(shrinkage * FIRST_SCALE))])


def observation_scale(plan: Plan, parameters: Tensor) -> Tensor:
    """The sd that one observation would leave each coordinate: its natural unit."""
    scale = parameters[1].exp() * math.sqrt(plan.whole.rows / (plan.labels.size if plan.labels else 1))
    return scale.where(plan.whole.real.to(scale.device), scale.clamp(max=1.0))


def _is_weight(plan: Plan, name: str) -> bool:
    variable = plan.whole.joint.variables[name]
    return is_simplex(variable.support) and len(variable.shape) == 1


def separated(plan: Plan, parameters: Tensor, generator: torch.Generator) -> Tensor:
    """Scatter identical components over their data. Their weights stay equal."""
    assert plan.labels is not None
    layout = plan.whole.layout
    scales = layout.split(_SPLIT * observation_scale(plan, parameters))
    scale = layout.pack(
        {x: y * (x in plan.labels.axes and not _is_weight(plan, x)) for x, y in scales.items()}
    )
    return torch.stack([parameters[0] + scale * normal_like(scale, generator), parameters[1]])


class Components:
    """Split-and-merge moves for the components of a fitted mixture, and the choice of their order."""

    def __init__(self, plan: Plan, labels: Labels, parameters: Tensor) -> None:
        self.plan, self.labels, self.parameters = plan, labels, parameters
        self.joint, self.layout = plan.whole.joint, plan.whole.layout
        self.values = {name: x[0] for name, x in plan.whole.constrained(parameters[:1]).items()}
        self.level = float(plan.whole.value(parameters[:1]))
        self._simplices = [name for name in labels.axes if is_simplex(self.joint.variables[name].support)]
        equal = parameters.new_full((labels.size,), 1 / labels.size)
        self._weights = next((self.values[name] for name in labels.axes if _is_weight(plan, name)), equal)
        # Those whose coordinates are their elements, unlike a simplex's.
        self._plain = [name for name in labels.axes if self.layout.shapes[name] == self.values[name].shape]

    def _positions(self, candidates: list[Statistics]) -> Tensor:
        held = {name: x.expand(len(candidates), *x.shape) for name, x in self.joint.at_start.values.items()}
        rows = {name: torch.stack([each[name] for each in candidates]) for name in self.values}
        return self.layout.pack(self.joint.unconstrain(held | rows))

    def _losses(self, candidates: list[Statistics]) -> Tensor:
        return (self.level - self.plan.whole.value(self._positions(candidates))).nan_to_num(math.inf)

    def _mixed(self, values: Statistics, matrix: Tensor, shares: Tensor) -> dict[str, Tensor]:
        """Each component becomes a combination of the old ones: by `shares` if it is a weight."""
        found = dict(values)
        for name in self.labels.axes.keys() & values.keys():
            for axis in self.labels.axes[name]:
                weights = shares if axis == -1 and name in self._simplices else matrix
                found[name] = (found[name].movedim(axis, -1) @ weights.T).movedim(-1, axis)
        return found

    def _merged(self, first: int, second: int) -> dict[str, Tensor]:
        matrix = torch.eye(self.labels.size).to(self.parameters)
        weights = self._weights
        shares, pair = matrix.clone(), [first, second]
        matrix[pair] = weights[pair] @ matrix[pair] / weights[pair].sum()
        shares[pair] = shares[pair].mean(0)
        return self._mixed(self.values, matrix, shares)

    def most_alike(self) -> tuple[int, int, float]:
        """The two components that are cheapest to merge, and the log-density that this loses."""
        pairs = list(itertools.combinations(range(self.labels.size), 2))
        losses = self._losses([self._merged(*pair) for pair in pairs])
        return *pairs[int(losses.argmin())], float(losses.min())

    def reseeded(self, kept: int, freed: int, rank: int, generator: torch.Generator) -> Tensor:
        """Merge two components, and with the lighter split the `rank`-th heaviest of the others."""
        weights, size = self._weights, self.labels.size
        freed, kept = sorted((kept, freed), key=lambda each: float(weights[each]))
        # To split what has just been merged is of use only if one part was all but empty.
        spared = {freed, kept} if size > 2 and weights[freed] > _EMPTY * weights[kept] else {freed}
        others = [each for each in weights.argsort(descending=True).tolist() if each not in spared]
        split, matrix = others[rank % len(others)], torch.eye(size).to(self.parameters)
        shares, apart = matrix.clone(), torch.zeros_like(matrix)
        matrix[freed] = matrix[split]
        shares[kept, freed], shares[freed, freed] = 1.0, 0.0
        shares[[split, freed]] = shares[split] / 2
        apart[split, split], apart[freed, split] = 1.0, -1.0
        position = self._positions([self._mixed(self._merged(kept, freed), matrix, shares)])[0]
        unit = observation_scale(self.plan, self.parameters) * _SPLIT * (size * weights[split]).sqrt()
        signed = self.layout.split(unit * normal_like(unit, generator).sign())
        offsets = self._mixed({name: signed[name] for name in self._plain}, apart, apart)
        scales = self.layout.split(self.parameters[1])
        scales |= {name: scales[name].min().expand_as(scales[name]) for name in self._simplices}
        scales |= self._mixed({name: scales[name] for name in self._plain}, matrix, matrix)
        offset = self.layout.pack(self.layout.split(0 * position) | offsets)
        return torch.stack([position + offset, self.layout.pack(scales)])

    def best_labelled(self) -> tuple[Tensor, float]:
        """The order of the components that the priors favour, and its lead over any exchange of two."""
        size, values, priors = self.labels.size, self.values, list(self.labels.axes)
        order = torch.arange(size, device=self.parameters.device)

        def log_prior(order: Tensor) -> float:
            fixed = self.joint.at_start.values | self.labels.permuted(values, order)
            return float(sum(x.sum() for x in self.joint.evaluate_one({}, fixed, priors).terms.values()))

        level, lead = log_prior(order), math.inf
        for _ in range(size * size):
            others = order.repeat(size * (size - 1) // 2, 1)
            for other, pair in zip(others, itertools.combinations(range(size), 2), strict=True):
                other[list(pair)] = order[list(pair[::-1])]
            levels = list(map(log_prior, others))
            if not (lead := level - max(levels)) < -1e-6:
                break
            level, order = max(levels), others[levels.index(max(levels))]
        scales = self.layout.split(self.parameters[1])
        scales |= self.labels.permuted({name: scales[name] for name in self._plain}, order)
        position = self._positions([self.labels.permuted(values, order)])[0]
        return torch.stack([position, self.layout.pack(scales)]), lead
