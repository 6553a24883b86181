"""Coordinate ascent on a large model: the search for an optimum, and then its precise factors."""

import math
from dataclasses import astuple, dataclass
from typing import Any

import torch
from torch import Tensor

from torch_mccavi.factors import Factor, Statistics, Step
from torch_mccavi.inference.density.multimodality import APART, MOST_MODES, NEGLIGIBLE_GAP, VALLEY_DEPTH
from torch_mccavi.inference.density.optimise import LBFGS
from torch_mccavi.inference.large import starts
from torch_mccavi.inference.large.family import ELBO, natural_gradient_step, random_signs, start_ascent
from torch_mccavi.inference.large.full_rank import FullRank
from torch_mccavi.inference.large.marginal import Units
from torch_mccavi.inference.large.multistart import best_starts, multimodal_coordinates
from torch_mccavi.inference.large.plan import Plan
from torch_mccavi.inference.large.plate import Density, Integrated, Proposal
from torch_mccavi.kernels.vector import uniform_like

_STEPS_A_SWEEP = 3
_FULL_RANK_PAIRS, _FIRST_PAIRS, _LAST_PAIRS = 1, 4, 16  # Antithetic pairs. The last are for after the search.
_MOST_SWEEPS, _MOST_NEWTON_SWEEPS, _SCHEDULED_SWEEPS = 100, 15, 10
_SETTLED_GAIN = 0.02  # In the ELBO, over two sweeps.
_ROUGH_GAIN, _ROUGH_PLATE_GAIN = 1e-3, 0.1  # The same for each coordinate, where more is to follow.
_HOPELESS = 20  # A start is given up if it would need so many times its latest gain to catch up.
_MOST_MOVED = 2000  # Coordinates of components that are still merged and split.
_REDUNDANT = 0.01  # The loss from merging two components, for each row.


@dataclass
class Progress:
    """The state of the search and of the schedule, which is kept on the host."""

    searching: int = True
    sweeps: int = 0
    """From the present start, or since the search ended."""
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
    """The place in `Plate.counts` of the plate's Monte Carlo size."""


class Ascent(Factor):
    """All the factors of a large model. A sweep reads no value on the host; `review` does, between sweeps."""

    origin: Tensor

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self.plan, self.variables = plan, tuple(plan.whole.joint.variables)
        self.register_buffer("origin", plan.whole.layout.pack(plan.whole.joint.start))
        self.progress = Progress()
        self.held: dict[str, Tensor] = {}
        """The tensors that change. The fields of a named tuple are stored under its class's name."""
        self._density: Density | None = None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination[f"{prefix}progress"] = torch.tensor(list(map(int, astuple(self.progress))))
        destination.update({f"{prefix}held/{name}": value for name, value in self.held.items()})

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        own = f"{prefix}held/"
        held = {key.removeprefix(own): value for key, value in state.items() if key.startswith(own)}
        if "parameters" not in held or held["parameters"].shape[1:] != self.origin.shape:
            raise RuntimeError("Its variables differ.")
        self.progress, self.held, self._density = Progress(*state[f"{prefix}progress"].tolist()), held, None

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
            if self.progress.searching
            else self.held["parameters"]
        )

    @property
    def elbo(self) -> ELBO:
        gamma = self.plan.gamma.to(self.origin.device)
        units = (
            Units.POOLED
            if self.progress.pooled
            else Units.SHARED
            if self.progress.searching
            else Units.SUMMED
        )
        return ELBO(self.plan.whole, gamma, self.held["signs"], units)

    @property
    def full_rank(self) -> FullRank:
        if "FullRank/mean" in self.held:
            return self._get(FullRank)
        rest = self.plan.rest.layout.pack(self.plan.whole.layout.split(self.parameters_now))
        return FullRank.start(rest[0], rest[1].exp())

    @property
    def proposal(self) -> Proposal:
        if "Proposal/centre" in self.held:
            return self._get(Proposal)
        assert self.plan.plate is not None
        loc, log_scale = (
            self.plan.plate.by_unit(self.plan.whole.layout.split(x)) for x in self.parameters_now
        )
        return Proposal(
            loc, log_scale.exp().diag_embed(), torch.full_like(loc, 0.3)
        )  # Any shift off the lattice will do.

    @property
    def count(self) -> int:
        """The Monte Carlo size of the plate."""
        return self.plan.plate.counts[self.progress.size] if self.plan.plate else 1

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
        if self.progress.searching or (self.plan.plate and not self.progress.size):
            return unsettled
        return self.full_rank.settled if self.plan.full_rank else self._gain() < self._tolerance

    def prepare(self, generator: torch.Generator) -> None:
        on_model = torch.Generator(self.plan.whole.joint.device).manual_seed(generator.initial_seed())
        centre, spread = starts.prior_moments(self.plan)
        self.progress, self._density = Progress(), None
        self.held = {
            "signs": random_signs(
                _FULL_RANK_PAIRS if self.plan.full_rank else _FIRST_PAIRS, self.origin, generator
            )
        }
        self._start_from(
            start := starts.scattered(self.plan, centre, starts.JITTER * spread.clamp(max=1.0), on_model)
        )
        labels, density = self.plan.labels, self.plan.whole
        if labels and labels.exchangeable and self.plan.full_rank and density.has_tables:
            self.progress.pooled = bool(
                density.at_pairs(start[0].expand(2, -1), Units.POOLED)[0].isfinite().all()
            )

    def _start_from(self, parameters: Tensor) -> None:
        self._drop(LBFGS)
        self.held |= {
            "parameters": parameters.to(self.origin),
            "values": self.origin.new_full((3,), -math.inf),
        }
        self.progress.sweeps = 0

    def initial_statistics(self) -> Statistics:
        if self.progress.searching or not self.plan.full_rank:
            position = self.plan.rest.layout.pack(self.plan.whole.layout.split(self.held["parameters"][0]))
        else:
            position = self.full_rank.mean
        return {name: value[0] for name, value in self.plan.rest.constrained(position[None]).items()}

    def update(self, expected: Statistics, step: Step) -> Statistics:
        if self.progress.searching or not self.plan.full_rank:
            elbo, parameters = self.elbo, self.held["parameters"]
            state = self._get(LBFGS) if "LBFGS/value" in self.held else start_ascent(elbo, parameters)
            for _ in range(_STEPS_A_SWEEP):
                state = natural_gradient_step(elbo, state)
            self._put(
                state._replace(steps=torch.stack([*state.steps]), changes=torch.stack([*state.changes]))
            )
            values = torch.cat([self.held["values"][1:], state.value[None]])
            self.held |= {"parameters": state.position.view(2, -1), "values": values}
        elif plate := self.plan.plate:
            self._density, proposal = None, self.proposal
            points = plate.points(
                proposal._replace(shift=uniform_like(proposal.shift, step.generator)), self.count
            )
            self._put(full_rank := self.full_rank.updated(Integrated(plate, points)))
            self._put(
                Proposal(*plate.refit(points, plate.weigh(points, full_rank.mean)[1]), points.proposal.shift)
            )
            self._density = Integrated(plate, points)
        else:
            self._put(self.full_rank.updated(self.plan.whole))
        self.progress.sweeps += 1
        return self.initial_statistics()

    def _gain(self) -> Tensor:
        return (self.held["values"][-1] - self.held["values"][0]).nan_to_num(math.inf)

    @property
    def _tolerance(self) -> float:
        plan = self.plan
        each = (
            _ROUGH_PLATE_GAIN
            if plan.plate or self.progress.pooled
            else _ROUGH_GAIN * (plan.labels is not None)
        )
        return max(_SETTLED_GAIN, each * len(self.origin))

    def follow_schedule(self, generator: torch.Generator) -> None:
        """In place of `review`, for a fit that never waits for the device: one start, a fixed schedule."""
        if self.progress.pooled and self.progress.sweeps >= _SCHEDULED_SWEEPS // 2:
            self._separate(generator)
        elif self.progress.searching and self.progress.sweeps >= _SCHEDULED_SWEEPS:
            self._end_search(self.held["parameters"], generator)
        elif not self.progress.searching:
            self.progress.size = min(self.progress.sweeps // 2, 2)

    def review(self, generator: torch.Generator, *, out_of_time: bool) -> bool:
        """Decide what the next sweep does, and say whether to stop. `out_of_time` ends the search."""
        progress = self.progress
        if progress.searching:
            gain, value = float(self._gain()), float(self.held["values"][-1])
            behind = float(self.held.get("best_value", -math.inf)) - value
            ended = gain < self._tolerance or behind > _HOPELESS * gain + NEGLIGIBLE_GAP
            if ended or out_of_time or progress.sweeps >= _MOST_SWEEPS:
                if progress.pooled:
                    self._separate(generator)
                else:
                    self._end_start(value, generator, last=out_of_time)
            return False
        if self.settled:
            return True
        if (plate := self.plan.plate) and self.full_rank.moved < APART:
            progress.size = min(progress.size + 1, len(plate.counts) - 1)
        return progress.sweeps >= (_MOST_NEWTON_SWEEPS if self.plan.full_rank else _MOST_SWEEPS)

    def _separate(self, generator: torch.Generator) -> None:
        self.progress.pooled = False
        self._start_from(starts.separated(self.plan, self.held["parameters"], generator))

    def _end_start(self, value: float, generator: torch.Generator, *, last: bool) -> None:
        progress, found = self.progress, self.held["parameters"]
        best, best_value = self.held.get("best", found), float(self.held.get("best_value", -math.inf))
        midway = float(self.elbo((found + best) / 2)[0]) if progress.starts else -math.inf
        again = midway > min(value, best_value) - VALLEY_DEPTH
        if "starts" in self.held:  # Then a plateau may join a low optimum to a high one.
            again = again and abs(value - best_value) < NEGLIGIBLE_GAP
        if progress.starts and not again and abs(value - best_value) < NEGLIGIBLE_GAP:
            progress.tied = max(progress.tied, 1 + self._is_relabelled(found, best))
        elif value > best_value + NEGLIGIBLE_GAP and not again:
            progress.tied, progress.failures = False, -1
        if value >= best_value:
            best = found
            self.held |= {"best": found, "best_value": self.held["values"][-1]}
        progress.starts, progress.failures = progress.starts + 1, progress.failures + 1
        if (start := self._next_start(best, again or progress.tied == 2, generator)) is not None and not last:
            self._start_from(start)
        elif self.plan.labels and not self.plan.labels.exchangeable and self._has_few_components:
            best, lead = starts.Components(
                self.plan, self.plan.labels, best.to(self._model_device)
            ).best_labelled()
            progress.tied = progress.tied or 2 * (lead < NEGLIGIBLE_GAP)
            self._end_search(best, generator)
        else:
            self._end_search(best, generator)

    @property
    def _model_device(self) -> torch.device:
        return self.plan.whole.joint.device

    @property
    def _has_few_components(self) -> bool:
        labels, shapes = self.plan.labels, self.plan.whole.layout.shapes
        return labels is not None and sum(shapes[name].numel() for name in labels.axes) <= _MOST_MOVED

    def _is_relabelled(self, first: Tensor, second: Tensor) -> bool:
        """Whether two optima have the same values in other places, as components named one by one do."""
        one, other, noise = first[0].abs(), second[0].abs(), 2 * APART * first[1].exp().max()
        exchanged = (one - other).abs().max() > noise > (one.sort().values - other.sort().values).abs().max()
        return bool(self.plan.labels or self.plan.whole.tables or exchanged)

    def _next_start(self, best: Tensor, again: bool, generator: torch.Generator) -> Tensor | None:
        plan, progress, best = self.plan, self.progress, best.to(self._model_device)
        seed = int(torch.randint(2**62, (), device=generator.device, generator=generator))
        on_model = torch.Generator(self._model_device).manual_seed(seed)
        if plan.labels and self._has_few_components:
            components = starts.Components(plan, plan.labels, best)
            kept, freed, loss = components.most_alike()
            redundant = loss < _REDUNDANT * plan.whole.size
            most = max(plan.labels.size - 1, 2) if redundant else 1
            exhausted = progress.failures >= most or progress.starts > MOST_MODES + plan.labels.size
            return None if exhausted else components.reseeded(kept, freed, progress.failures, on_model)
        if not plan.full_rank or plan.plate:
            return None
        if progress.starts == 1:
            return starts.scattered(plan, *starts.prior_moments(plan), on_model)
        if progress.starts == 2 and ((multimodal := multimodal_coordinates(plan, best)).any() or not again):
            self.held["starts"] = best_starts(plan, best, multimodal, on_model).to(self.origin)
        progress.confirmed = again
        waiting = self.held.get("starts", best[:0])[progress.starts - 2 :]
        return waiting[0] if len(waiting) else None

    def _end_search(self, best: Tensor, generator: torch.Generator) -> None:
        self.progress.searching = False
        self.held.pop("starts", None)
        self._start_from(best)
        if not self.plan.full_rank:
            self.held["signs"] = random_signs(_LAST_PAIRS, self.origin, generator)
