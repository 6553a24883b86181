"""Summaries and joint draws of a large model, without holding many draws of anything large."""

import math
from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.enumeration import Enumeration
from torch_mccavi.inference.exact.budget import BRIEF_SECONDS
from torch_mccavi.inference.large.ascent import Ascent
from torch_mccavi.inference.large.plate import Points, Proposal
from torch_mccavi.inference.large.response import Response
from torch_mccavi.inference.mixing import TAIL
from torch_mccavi.inference.posterior import central_interval
from torch_mccavi.inference.sizes import (
    CHUNK_ELEMENTS,
    KEPT_ELEMENTS,
    LEAST_DRAWS,
    MOST_DRAWS,
    USUAL_DRAWS,
    affordable_draws,
)
from torch_mccavi.inference.tracing.graph import depends_on
from torch_mccavi.kernels.vector import normal_like, uniform_like

_DRAWS_FOR_UNITS = 8  # Of the other variables, over which a unit's factor is averaged.


class Moments(NamedTuple):
    mean: Tensor
    sd: Tensor
    lower: Tensor
    upper: Tensor


def _of_draws(draws: Tensor) -> Moments:
    parts = []
    for columns in draws.reshape(len(draws), -1).split(max(1, CHUNK_ELEMENTS // len(draws)), 1):
        sd, mean = torch.std_mean(columns.double(), 0)
        parts.append(torch.stack([mean, sd, *(end.to(mean) for end in central_interval(columns))]))
    return Moments(*torch.cat(parts, 1).reshape(4, *draws.shape[1:]))


def _of_weighted(values: Tensor, weights: Tensor, *, smooth: bool) -> Tensor:
    """The fields of `Moments`, for points along the first dimension."""
    values, order = values.T.contiguous().sort(1)
    weights = weights.T.gather(1, order)
    mean = (weights * values).sum(1, keepdim=True)
    sd = (weights * (values - mean).square()).sum(1, keepdim=True).sqrt()
    below = weights.cumsum(1) - weights / 2 * smooth
    ends = below.new_tensor([TAIL, 1 - TAIL]).repeat(len(below), 1)
    right = torch.searchsorted(below, ends).clamp(max=values.shape[1] - 1)
    found = values.gather(1, right)
    if smooth:  # Between neighbouring points the distribution is taken to be normal.
        left = (right - 1).clamp(min=0)
        low, at, high = (
            torch.special.ndtri(x.clamp(1e-9, 1 - 1e-9))
            for x in (below.gather(1, left), ends, below.gather(1, right))
        )
        found = torch.lerp(
            values.gather(1, left), found, ((at - low) / (high - low)).nan_to_num(1.0).clamp(0, 1)
        )
    return torch.cat([mean, sd, found], 1).T


def of_response(response: Response) -> Callable[[int, torch.Generator], Iterator[Tensor]]:
    def positions(count: int, generator: torch.Generator) -> Iterator[Tensor]:
        loc = response.quantiles.loc
        half = normal_like(loc.expand(math.ceil(count / 2), -1), generator)
        if count >= _DRAWS_FOR_UNITS:  # Then each coordinate has its exact mean and variance.
            half /= half.norm(dim=0) / math.sqrt(len(half))
        for part in half.split(max(1, CHUNK_ELEMENTS // len(loc))):
            yield response.positions(torch.stack([part, -part], 1).flatten(0, 1))

    return positions


def of_chains(chains: Tensor) -> Callable[[int, torch.Generator], Iterator[Tensor]]:
    def positions(count: int, generator: torch.Generator) -> Iterator[Tensor]:
        length, size = chains.shape[1:]
        index = torch.arange(count, device=chains.device) * len(chains) * length // count
        yield from (chains[x // length, x % length] for x in index.split(max(1, CHUNK_ELEMENTS // size)))

    return positions


class Draws:
    """`positions(count, generator)` yields the variables outside the plates; the units follow them."""

    def __init__(
        self,
        ascent: Ascent,
        positions: Callable[[int, torch.Generator], Iterator[Tensor]],
        generator: Callable[[], torch.Generator],
        available: int = MOST_DRAWS,
    ) -> None:
        self.ascent, self.plan, self.joint = ascent, ascent.plan, ascent.plan.whole.joint
        self._positions, self._generator, self._available = positions, generator, available
        self._moments: dict[str, Moments] = {}
        traced = self._traced = self.joint.traced
        assert traced is not None
        hidden = [traced.free[x] for x in self.joint.variables if x not in self.plan.rest.layout.shapes]
        self.follow = [
            x for x, node in traced.values.items() if any(depends_on(node, each) for each in hidden)
        ]
        self.usual_count = min(
            affordable_draws(sum(x.numel() for x in self.joint.at_start.values.values())),
            available,
            USUAL_DRAWS,
        )

    def _rows(self, count: int, generator: torch.Generator, at_once: int) -> Iterator[Tensor]:
        for part in self._positions(count, generator):
            yield from part[:count].to(self.joint.device).split(at_once)
            count -= len(part)

    @torch.no_grad()
    def draws(self, count: int, names: Collection[str] | None = None) -> dict[str, Tensor]:
        plan, traced, generator, like = self.plan, self._traced, self._generator(), self.joint.at_start.values
        assert traced is not None
        names = list(like) if names is None else names
        found = {name: like[name].new_empty(count, *like[name].shape) for name in names}
        follow = any(name in self.follow for name in names)
        size = max(plan.whole.size * follow, plan.rest.layout.size + sum(like[x].numel() for x in names))
        units = self._units(generator)

        def one(free: Statistics, fixed: Statistics) -> Statistics:
            compute = traced.evaluator(free, fixed)
            return {name: compute(traced.values[name]) for name in names}

        done = 0
        for rows in self._rows(count, generator, max(1, CHUNK_ELEMENTS // size)):
            free = plan.rest.layout.split(rows)
            fixed: dict[str, Tensor] = {}
            for table in plan.whole.tables if follow else ():
                fixed |= table.draw(
                    table.tables(plan.rest.constrained(rows)), table.noise(len(rows), generator)
                )
            if follow and plan.plate:
                drawn = [next(units)(position) for position in rows]
                free |= {name: torch.stack([each[name] for each in drawn]) for name in drawn[0]}
            for name, value in torch.vmap(one)(free, fixed).items():
                found[name][done : done + len(rows)] = value
            done += len(rows)
        return found

    def _units(self, generator: torch.Generator) -> Iterator[Callable[[Tensor], Statistics]]:
        """Each picks one of every unit's points by its weight. They are renewed before many draws repeat."""
        plate, count = self.plan.plate, self.ascent.count
        assert plate is not None

        def pick(position: Tensor) -> Statistics:
            below = plate.weigh(points, position)[1].cumsum(0)[:-1]
            chosen = (below < uniform_like(below[0], generator)).sum(0)
            return plate.by_name(places[chosen, torch.arange(plate.units, device=chosen.device)])

        while True:
            points = self._fresh_points(count, generator)
            places = torch.stack([plate.point(points.proposal, count, index) for index in range(count)])
            yield from [pick] * count

    def _fresh_points(self, count: int, generator: torch.Generator) -> Points:
        assert self.plan.plate is not None
        centre, root, shift = (each.to(self.joint.device) for each in self.ascent.proposal)
        return self.plan.plate.points(Proposal(centre, root, uniform_like(shift, generator)), count)

    @cached_property
    def _few_positions(self) -> Tensor:
        return torch.cat(list(self._rows(_DRAWS_FOR_UNITS, self._generator(), _DRAWS_FOR_UNITS)))

    def _summarise_table(self, table: Enumeration) -> None:
        (name,), rest = table.variables, self.plan.rest
        weights = sum(
            table.tables(rest.constrained(row))[0][0].softmax(0) for row in self._few_positions.split(1)
        )
        assert isinstance(weights, Tensor)
        weights = weights / _DRAWS_FOR_UNITS
        fields = [
            _of_weighted(x[:, None].expand_as(weights), weights, smooth=False) for x in table.states[name].T
        ]
        self._moments[name] = Moments(*torch.stack(fields, -1).reshape(4, *self.joint.variables[name].shape))

    def _summarise_plate(self) -> None:
        plate, positions = self.plan.plate, self._few_positions
        assert plate is not None
        # No other unit averages away the error of one unit's summary, so it has more points than the fit.
        sizes = plate.counts
        count = max([sizes[1], *(x for x in sizes if x * self.plan.whole.size <= KEPT_ELEMENTS)])
        points = self._fresh_points(count, self._generator())
        weights = plate.weigh(points, positions[0])[1]
        for position in positions[1:]:
            weights += plate.weigh(points, position)[1]
        weights /= len(positions)
        proposal, centre = points.proposal, positions.mean(0)
        del points
        each = [plate.constrained(centre, plate.point(proposal, count, index)) for index in range(count)]
        for name in plate.layout.shapes:
            values = [x[name].reshape(plate.units, -1) for x in each]
            fields = []
            for start in range(0, plate.units, width := CHUNK_ELEMENTS // count):
                part, own = (
                    torch.stack([x[start : start + width] for x in values]),
                    weights[:, start : start + width],
                )
                fields.append(torch.stack([_of_weighted(x, own, smooth=True) for x in part.unbind(-1)], -1))
            self._moments[name] = Moments(*torch.cat(fields, 1).reshape(4, *self.joint.variables[name].shape))

    @torch.no_grad()
    def moments(self, name: str) -> Moments:
        if name not in self._moments:
            plan, like = self.plan, self.joint.at_start.values
            if table := next((x for x in plan.whole.tables if x.variables == (name,)), None):
                self._summarise_table(table)
            elif plan.plate and name in plan.plate.layout.shapes:
                self._summarise_plate()
            else:
                # Small quantities share their draws. A draw that follows the units is a pass over the data.
                follows = name in self.follow
                count = min(affordable_draws(max(like[name].numel(), plan.rest.layout.size)), self._available)
                if follows:
                    passes = self.ascent.count + sum(x.elements for x in plan.whole.tables) / plan.whole.size
                    count = min(count, max(LEAST_DRAWS, int(BRIEF_SECONDS / passes / self.joint.cost(1))))
                small = [x for x in like if like[x].numel() * count < CHUNK_ELEMENTS]
                names = [x for x in small if (x in self.follow) == follows] if name in small else [name]
                drawn = self.draws(count, names)
                self._moments = {each: _of_draws(x) for each, x in drawn.items()} | self._moments
        return self._moments[name]
