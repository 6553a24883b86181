"""Coordinate ascent on a large model: the search for an optimum, and then its precise factors."""

import math
from dataclasses import astuple, dataclass
from typing import Any

import torch
from torch import Tensor

from torch_mccavi.factors import Factor, Statistics, Step
from torch_mccavi.inference.large import starts
from torch_mccavi.inference.large.family import Climb, Objective, random_signs
from torch_mccavi.inference.large.joining import Joined
from torch_mccavi.inference.large.marginal import Units
from torch_mccavi.inference.large.plan import Plan
from torch_mccavi.inference.large.plate import POINTS, Density, Integrated, Proposal
from torch_mccavi.inference.large.scouts import rugged_coordinates, scout
from torch_mccavi.kernels.vector import uniform_like

_STEPS_A_SWEEP = 3
_JOINED_PAIRS, _FIRST_PAIRS, _LAST_PAIRS = 1, 4, 16
_MOST_SWEEPS, _MOST_JOINED_SWEEPS, _UNWATCHED_SWEEPS = 100, 15, 10
_SETTLED_GAIN = 0.02  # In the ELBO, over two sweeps.
_ROUGH_GAIN, _ROUGH_PLATE_GAIN = 1e-3, 0.1  # The same for each coordinate, where more is to follow.
_HOPELESS = 20  # A climb is left if it would need so many times its latest gain to catch up.
_TIED = 8.0  # Optima this close in the ELBO may both hold mass.
_VALLEY = 2.0
_MOST_STARTS = 6
_MOST_MOVED = 2000  # Coordinates of components that are still merged and split.
_REDUNDANT = 0.01  # The loss from merging two components, for each row.
_NEAR = 3.0  # In sds.


@dataclass
class Course:
    """What the host knows of the ascent."""

    searching: int = True
    sweeps: int = 0
    """Of the present climb, or since the search ended."""
    starts: int = 0
    failures: int = 0
    """Starts since the last that found a better optimum."""
    confirmed: int = True
    """False if the starts found several optima, and the best of them only once."""
    tied: int = False
    """Whether another optimum is about as good; 2 if it is only another labelling."""
    pooled: int = False
    """Whether a mixture is still fitted as one component, which finds where its data lie."""
    size: int = 0
    """The place in `POINTS` of the plate's Monte Carlo size."""


class Ascent(Factor):
    """All the factors of a large model. A sweep reads no value on the host; `review` does, between sweeps."""

    origin: Tensor

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self.plan, self.variables = plan, tuple(plan.whole.joint.variables)
        self.register_buffer("origin", plan.whole.layout.pack(plan.whole.joint.start))
        self.course = Course()
        self.held: dict[str, Tensor] = {}
        """The tensors that change. The fields of a named tuple are stored under its class's name."""
        self._density: Density | None = None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination[f"{prefix}course"] = torch.tensor(list(map(int, astuple(self.course))))
        destination.update({f"{prefix}held/{name}": value for name, value in self.held.items()})

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        own = f"{prefix}held/"
        held = {key.removeprefix(own): value for key, value in state.items() if key.startswith(own)}
        if "parameters" not in held or held["parameters"].shape[1:] != self.origin.shape:
            raise RuntimeError("Its variables differ.")
        self.course, self.held, self._density = Course(*state[f"{prefix}course"].tolist()), held, None

    def _get(self, kind: Any) -> Any:
        return kind(*(self.held[f"{kind.__name__}/{field}"] for field in kind._fields))

    def _put(self, found: Any) -> None:
        self.held |= {f"{type(found).__name__}/{field}": value for field, value in found._asdict().items()}

    def _drop(self, kind: Any) -> None:
        self.held = {name: x for name, x in self.held.items() if not name.startswith(f"{kind.__name__}/")}

    @property
    def parameters_now(self) -> Tensor:
        """Of the separate factors, at the best optimum so far."""
        return (
            self.held.get("best", self.held["parameters"])
            if self.course.searching
            else self.held["parameters"]
        )

    @property
    def objective(self) -> Objective:
        gamma = self.plan.gamma.to(self.origin.device)
        units = (
            Units.POOLED if self.course.pooled else Units.SHARED if self.course.searching else Units.SUMMED
        )
        return Objective(self.plan.whole, gamma, self.held["signs"], units)

    @property
    def joined(self) -> Joined:
        if "Joined/mean" in self.held:
            return self._get(Joined)
        rest = self.plan.rest.layout.pack(self.plan.whole.layout.split(self.parameters_now))
        return Joined.start(rest[0], rest[1].exp())

    @property
    def proposal(self) -> Proposal:
        if "Proposal/centre" in self.held:
            return self._get(Proposal)
        assert self.plan.plate is not None
        loc, log_scale = (
            self.plan.plate.by_unit(self.plan.whole.layout.split(x)) for x in self.parameters_now
        )
        return Proposal(loc, log_scale.exp().diag_embed(), torch.full_like(loc, 0.3))

    @property
    def count(self) -> int:
        """The Monte Carlo size of the plate."""
        return POINTS[self.plan.plate.dimension][self.course.size] if self.plan.plate else 1

    @property
    def density(self) -> Density:
        """Of the variables outside the plate."""
        if (plate := self.plan.plate) is None:
            return self.plan.whole
        if self._density is None:
            self._density = Integrated(plate, plate.points(self.proposal, self.count))
        return self._density

    @property
    def settled(self) -> Tensor:
        unsettled = torch.zeros((), dtype=torch.bool, device=self.origin.device)
        if self.course.searching or (self.plan.plate and not self.course.size):
            return unsettled
        return self.joined.settled if self.plan.joined else self._gain() < self._tolerance

    def prepare(self, generator: torch.Generator) -> None:
        home = torch.Generator(self.plan.whole.joint.device).manual_seed(generator.initial_seed())
        centre, spread = starts.prior_moments(self.plan)
        self.course, self._density = Course(), None
        self.held = {
            "signs": random_signs(_JOINED_PAIRS if self.plan.joined else _FIRST_PAIRS, self.origin, generator)
        }
        self._climb_from(
            start := starts.scattered(self.plan, centre, starts.JITTER * spread.clamp(max=1.0), home)
        )
        labels, density = self.plan.labels, self.plan.whole
        if labels and labels.exchangeable and self.plan.joined and density.has_tables:
            self.course.pooled = bool(
                density.at_pairs(start[0].expand(2, -1), Units.POOLED)[0].isfinite().all()
            )

    def _climb_from(self, parameters: Tensor) -> None:
        self._drop(Climb)
        self.held |= {
            "parameters": parameters.to(self.origin),
            "values": self.origin.new_full((3,), -math.inf),
        }
        self.course.sweeps = 0

    def initial_statistics(self) -> Statistics:
        if self.course.searching or not self.plan.joined:
            position = self.plan.rest.layout.pack(self.plan.whole.layout.split(self.held["parameters"][0]))
        else:
            position = self.joined.mean
        return {name: value[0] for name, value in self.plan.rest.constrained(position[None]).items()}

    def update(self, expected: Statistics, step: Step) -> Statistics:
        if self.course.searching or not self.plan.joined:
            objective, parameters = self.objective, self.held["parameters"]
            climb = self._get(Climb) if "Climb/value" in self.held else Climb.start(objective, parameters)
            for _ in range(_STEPS_A_SWEEP):
                climb = climb.advance(objective)
            self._put(climb)
            values = torch.cat([self.held["values"][1:], climb.value[None]])
            self.held |= {"parameters": climb.parameters, "values": values}
        elif plate := self.plan.plate:
            self._density, proposal = None, self.proposal
            points = plate.points(
                proposal._replace(shift=uniform_like(proposal.shift, step.generator)), self.count
            )
            self._put(joined := self.joined.updated(Integrated(plate, points)))
            self._put(
                Proposal(*plate.refit(points, plate.weigh(points, joined.mean)[1]), points.proposal.shift)
            )
            self._density = Integrated(plate, points)
        else:
            self._put(self.joined.updated(self.plan.whole))
        self.course.sweeps += 1
        return self.initial_statistics()

    def _gain(self) -> Tensor:
        return (self.held["values"][-1] - self.held["values"][0]).nan_to_num(math.inf)

    @property
    def _tolerance(self) -> float:
        plan = self.plan
        each = (
            _ROUGH_PLATE_GAIN if plan.plate or self.course.pooled else _ROUGH_GAIN * (plan.labels is not None)
        )
        return max(_SETTLED_GAIN, each * len(self.origin))

    def go_on_unwatched(self, generator: torch.Generator) -> None:
        """In place of `review`, for a fit that never waits for the device: one start, a fixed schedule."""
        if self.course.pooled and self.course.sweeps >= _UNWATCHED_SWEEPS // 2:
            self._part(generator)
        elif self.course.searching and self.course.sweeps >= _UNWATCHED_SWEEPS:
            self._end_search(self.held["parameters"], generator)
        elif not self.course.searching:
            self.course.size = min(self.course.sweeps // 2, 2)

    def review(self, generator: torch.Generator, *, hurried: bool) -> bool:
        """Decide what the next sweep does, and say whether to stop. `hurried` ends the search."""
        course = self.course
        if course.searching:
            gain, value = float(self._gain()), float(self.held["values"][-1])
            behind = float(self.held.get("best_value", -math.inf)) - value
            ended = gain < self._tolerance or behind > _HOPELESS * gain + _TIED
            if ended or hurried or course.sweeps >= _MOST_SWEEPS:
                if course.pooled:
                    self._part(generator)
                else:
                    self._end_climb(value, generator, last=hurried)
            return False
        if self.settled:
            return True
        if (plate := self.plan.plate) and self.joined.moved < _NEAR:
            course.size = min(course.size + 1, len(POINTS[plate.dimension]) - 1)
        return course.sweeps >= (_MOST_JOINED_SWEEPS if self.plan.joined else _MOST_SWEEPS)

    def _part(self, generator: torch.Generator) -> None:
        self.course.pooled = False
        self._climb_from(starts.parted(self.plan, self.held["parameters"], generator))

    def _end_climb(self, value: float, generator: torch.Generator, *, last: bool) -> None:
        course, found = self.course, self.held["parameters"]
        best, best_value = self.held.get("best", found), float(self.held.get("best_value", -math.inf))
        midway = float(self.objective((found + best) / 2)[0]) if course.starts else -math.inf
        again = midway > min(value, best_value) - _VALLEY
        if "scouts" in self.held:  # Then a plain may lie between a low optimum and a high one.
            again = again and abs(value - best_value) < _TIED
        if course.starts and not again and abs(value - best_value) < _TIED:
            course.tied = max(course.tied, 1 + self._is_relabelled(found, best))
        elif value > best_value + _TIED and not again:
            course.tied, course.failures = False, -1
        if value >= best_value:
            best = found
            self.held |= {"best": found, "best_value": self.held["values"][-1]}
        course.starts, course.failures = course.starts + 1, course.failures + 1
        if (start := self._next_start(best, again or course.tied == 2, generator)) is not None and not last:
            self._climb_from(start)
        elif self.plan.labels and not self.plan.labels.exchangeable and self._has_few_components:
            best, lead = starts.Components(self.plan, self.plan.labels, best.to(self._home)).best_labelled()
            course.tied = course.tied or 2 * (lead < _TIED)
            self._end_search(best, generator)
        else:
            self._end_search(best, generator)

    @property
    def _home(self) -> torch.device:
        return self.plan.whole.joint.device

    @property
    def _has_few_components(self) -> bool:
        labels, shapes = self.plan.labels, self.plan.whole.layout.shapes
        return labels is not None and sum(shapes[name].numel() for name in labels.axes) <= _MOST_MOVED

    def _is_relabelled(self, first: Tensor, second: Tensor) -> bool:
        """Whether two optima have the same values in other places, as components named one by one do."""
        one, other, noise = first[0].abs(), second[0].abs(), 2 * _NEAR * first[1].exp().max()
        exchanged = (one - other).abs().max() > noise > (one.sort().values - other.sort().values).abs().max()
        return bool(self.plan.labels or self.plan.whole.tables or exchanged)

    def _next_start(self, best: Tensor, again: bool, generator: torch.Generator) -> Tensor | None:
        plan, course, best = self.plan, self.course, best.to(self._home)
        seed = int(torch.randint(2**62, (), device=generator.device, generator=generator))
        home = torch.Generator(self._home).manual_seed(seed)
        if plan.labels and self._has_few_components:
            components = starts.Components(plan, plan.labels, best)
            kept, freed, loss = components.most_alike()
            redundant = loss < _REDUNDANT * plan.whole.size
            most = max(plan.labels.size - 1, 2) if redundant else 1
            exhausted = course.failures >= most or course.starts > _MOST_STARTS + plan.labels.size
            return None if exhausted else components.reseeded(kept, freed, course.failures, home)
        if not plan.joined or plan.plate:
            return None
        if course.starts == 1:
            return starts.scattered(plan, *starts.prior_moments(plan), home)
        if course.starts == 2 and ((rugged := rugged_coordinates(plan, best)).any() or not again):
            self.held["scouts"] = scout(plan, best, rugged, home).to(self.origin)
        course.confirmed = again
        waiting = self.held.get("scouts", best[:0])[course.starts - 2 :]
        return waiting[0] if len(waiting) else None

    def _end_search(self, best: Tensor, generator: torch.Generator) -> None:
        self.course.searching = False
        self.held.pop("scouts", None)
        self._climb_from(best)
        if not self.plan.joined:
            self.held["signs"] = random_signs(_LAST_PAIRS, self.origin, generator)
