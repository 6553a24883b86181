"""The components of a mixture or factorisation: axes that can be permuted without changing the likelihood."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.density.traced import jacobian_term
from torch_mccavi.inference.tracing.graph import ancestors, example_of, name_of

_MOST_COMPONENTS = 100
_ALIGNMENTS = 3
_MOST_TRIALS = 64  # For each number of components.


class Labels(NamedTuple):
    """Axes are counted from the end, so values may have leading dimensions."""

    size: int
    axes: dict[str, tuple[int, ...]]
    indices: tuple[str, ...]
    """The discrete variables whose values are labels."""
    exchangeable: bool = False
    """Whether the priors are unchanged too."""

    @property
    def names(self) -> list[str]:
        return [*self.axes, *self.indices]

    def permuted(self, values: Statistics, order: Tensor) -> dict[str, Tensor]:
        """Component `order[k]` becomes component k."""
        found = dict(values)
        for name in self.axes.keys() & values.keys():
            for axis in self.axes[name]:
                found[name] = found[name].index_select(axis, order)
        for name in self.indices & values.keys():
            found[name] = order.argsort()[values[name].long()].to(values[name].dtype)
        return found

    def aligned(self, draws: Statistics) -> dict[str, Tensor]:
        """Each row in the labelling that is nearest to the mean of the relabelled rows (Celeux, 1998)."""
        from scipy.optimize import linear_sum_assignment

        parts = []
        for name, axes in self.axes.items():
            value = draws[name].double()
            own = value.movedim(axes[0], -1) if len(axes) == 1 else value.diagonal(0, *axes[:2])
            parts.append(own.reshape(len(own), -1, self.size))
        features = torch.cat(parts, 1)
        centre, variance = features[-1], features.var((0, 2))
        for _ in range(_ALIGNMENTS):
            weighted = centre / variance.clamp(min=1e-300)[:, None]
            scores = (weighted.T @ features).nan_to_num(0.0, 0.0, 0.0).cpu().numpy()
            orders = np.array([linear_sum_assignment(each, maximize=True)[1] for each in scores])
            order = torch.as_tensor(orders, device=features.device)
            relabelled = features.gather(2, order[:, None].expand_as(features))
            centre, variance = relabelled.mean(0), relabelled.var(0).mean(1)
        return {**draws, **torch.vmap(self.permuted)({name: draws[name] for name in self.names}, order)}


def relabelling_caution(names: Iterable[str]) -> str:
    listed = ", ".join(f"'{name}'" for name in names)
    return (
        f"The posterior has several modes, in which the elements of {listed} change places. "
        "One labelling is reported; an ordering constraint would choose it"
    )


def _candidates(structure: Structure) -> Iterator[Labels]:
    joint = structure.log_joint
    shapes = {name: each.shape for name, each in joint.variables.items() if not each.discrete}
    for size in sorted({size for shape in shapes.values() for size in shape if 1 < size <= _MOST_COMPONENTS}):
        indices = tuple(
            name
            for name, (low, high) in joint.at_start.limits.items()
            if (low == 0).all() and (high == size - 1).all()
        )
        choices = {}
        for name, shape in shapes.items():
            if axes := [axis - len(shape) for axis, length in enumerate(shape) if length == size]:
                counts = [*range(1, len(axes) + 1), 0]
                choices[name] = [each for count in counts for each in itertools.combinations(axes, count)]
        for chosen in itertools.islice(itertools.product(*choices.values()), _MOST_TRIALS):
            if found := {name: axes for name, axes in zip(choices, chosen, strict=True) if axes}:
                yield from (Labels(size, found, each) for each in dict.fromkeys([indices, ()]))


@torch.no_grad()
def find_labels(structure: Structure) -> Labels | None:
    """By trial at a random point, where all terms but the components' own priors must keep their values."""
    joint, generator = structure.log_joint, torch.Generator().manual_seed(0)
    free = {}
    for name, start in joint.start.items():
        noise = torch.rand(start.shape, generator=generator).to(start)
        if name not in joint.at_start.limits:
            free[name] = start + noise - 0.5
        else:
            low, high = joint.at_start.limits[name]
            free[name] = (low + ((high - low + 1) * noise).floor()).where((high - low).isfinite(), start)
    try:
        found = joint.evaluate_one(free, {}, ()).values
        values = {name: found[name] for name in joint.variables}
        before = joint.evaluate_one({}, values).terms
    except torch.linalg.LinAlgError:
        return None
    for labels in _candidates(structure):
        # A constraint is constant near the trial point, so the trial cannot show that it breaks the symmetry.
        if any(name in labels.names for tied in structure.constraint_scopes for name in tied):
            continue
        own = {*labels.axes, *map(jacobian_term, joint.variables)}
        others = {term for name in labels.axes for term in structure.terms[name]} - own
        if not others or not all(before[term].isfinite().any() for term in others):
            continue
        order = torch.arange(labels.size, device=joint.device).roll(1)
        # A rotation and an exchange generate every permutation.
        orders = order, torch.cat([order[1:3].flip(0), order[3:], order[:1]])[: labels.size]
        exchangeable = True
        for each in orders if labels.size > 2 else orders[:1]:
            try:
                after = joint.evaluate_one({}, labels.permuted(values, each)).terms
            except torch.linalg.LinAlgError:
                break
            if not all(_close(before[term], after[term], joint.resolution) for term in before.keys() - own):
                break
            exchangeable &= all(_close(before[x].sum(), after[x].sum(), 1e-6) for x in own & before.keys())
        else:
            return labels._replace(exchangeable=exchangeable)
    return None


def _sums_over(joint: LogJoint) -> list[tuple[int, int]]:
    """For each `logsumexp` of the model: its number of summands, and the inputs that reach it."""
    nodes = ancestors(joint.traced.terms.values()) if joint.traced else ()
    found = [node for node in nodes if node.op and name_of(node.op) == "logsumexp"]
    return [(example_of(x.args[0]).numel() // x.example.numel(), x.inputs) for x in found]


def may_be_mixture(joint: LogJoint) -> bool:
    """A quick test, which spares most models the search for labels."""
    return bool(joint.at_start.limits or _sums_over(joint))


def is_mixture(joint: LogJoint, labels: Labels) -> bool:
    """Whether the components are chosen among, and are not merely exchangeable like the terms of a sum."""
    if labels.indices or not joint.traced:
        return bool(labels.indices)
    own = sum(joint.traced.free[name].inputs for name in labels.axes)
    return any(count == labels.size and inputs & own for count, inputs in _sums_over(joint))


def _close(first: Tensor, second: Tensor, resolution: float) -> bool:
    return torch.allclose(first, second, 100 * resolution, 100 * resolution)
