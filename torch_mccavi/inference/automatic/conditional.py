"""The terms of a log joint that one block reads, given particles of the other blocks."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.distributions import biject_to

from torch_mccavi.errors import ModelError
from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.conjugacy import Conjugate, find_conjugate
from torch_mccavi.inference.density.enumeration import Enumeration
from torch_mccavi.inference.density.penalties import LEAST_PENALTY
from torch_mccavi.inference.density.start import GaussianStart
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.sizes import PROBES
from torch_mccavi.inference.tracing.compiled import Compiled
from torch_mccavi.inference.tracing.cost import GRADIENT_COST, SECONDS_A_CALL

_NOISE = ""  # No variable has this name.


def spanning_constraint(constraint: str, variables: Sequence[str]) -> ModelError:
    return ModelError(
        f"{constraint}, but they are in different blocks, and independent factors cannot keep a joint "
        f"constraint. Put them together, as in blocks=[{list(variables)}]"
    )


class Conditional:
    """Its methods take the block's own variables unconstrained, and those of its `neighbours` as they are."""

    def __init__(self, structure: Structure, variables: Sequence[str], window: int) -> None:
        joint = self.log_joint = structure.log_joint
        self.structure, self.variables, self.window = structure, tuple(variables), window
        self.blanket = structure.blanket(variables)
        others = [name for name in joint.variables if name not in variables]
        self.shared = {
            term: found for term in self.blanket.terms if (found := structure.parents(term, others))
        }
        read = {name for found in self.shared.values() for name in found}
        self.neighbours = [name for name in others if name in read]
        self.conjugate: Conjugate | None = None
        self.enumeration: Enumeration | None = None
        self.seconds = 0.0
        """The nominal cost of the calls since it was last set."""
        self._constrained = joint.compile(self._compute_constrained, evaluations=0)
        self._paired = joint.compile(self._compute_paired)
        self._averaged = joint.compile(self._compute_averaged, evaluations=window)
        self._against_all = joint.compile(self._compute_against_all, evaluations=window)
        self._enumerated = joint.compile(self._compute_enumerated)

    def __deepcopy__(self, memo: object) -> Self:
        return self  # It holds recordings of the log joint, and nothing of a fit.

    def find_closed_form(self, start: GaussianStart) -> None:
        joint, name = self.log_joint, self.variables[0]
        if joint.vectorized and all(joint.variables[each].discrete for each in self.variables):
            enumeration = Enumeration(self.structure, self.variables)
            self.enumeration = enumeration if enumeration.tractable else None
        elementwise = len(self.variables) == 1 and self.blanket.units.numel() == joint.start[name].numel()
        if elementwise and joint.traced and start.fitted and not joint.variables[name].discrete:
            free = start.draw(PROBES, torch.Generator(joint.device).manual_seed(0))
            values = joint.evaluate(free, {}, ()).values if self.neighbours else {}
            particles = {each: values[each] for each in self.neighbours}
            self.conjugate = find_conjugate(
                lambda points: self.against_all({name: points}, particles, once=True).reshape(points.shape),
                start.loc[name],
                start.scale[name],
            )

    def _call(self, function: Compiled, inputs: Statistics) -> Statistics:
        found = function(inputs)
        differentiated = any(value.requires_grad for value in inputs.values())
        self.seconds += (function.seconds + SECONDS_A_CALL) * (GRADIENT_COST if differentiated else 1)
        return found

    def _terms(self, free: Statistics, fixed: Statistics) -> Statistics:
        joint = self.log_joint
        return joint.evaluate_one(free, joint.at_start.values | dict(fixed), self.blanket.terms).terms

    def _split(self, rows: Statistics) -> tuple[Statistics, Statistics]:
        return {name: rows[name] for name in self.variables}, {name: rows[name] for name in self.neighbours}

    def constrained(self, state: Statistics) -> dict[str, Tensor]:
        variables = {name: self.log_joint.variables[name] for name in self.variables}
        if any(tied in variables for _, tied in self.structure.ties):
            return dict(self._call(self._constrained, state))
        return {
            name: state[name]
            if each.discrete
            else biject_to(each.support)(state[name].to(each.dtype)).double()
            for name, each in variables.items()
        }

    def _compute_constrained(self, state: Statistics) -> Statistics:
        joint = self.log_joint
        values = joint.map(lambda row: joint.evaluate_one(row, joint.at_start.values, ()).values, state)
        return {name: values[name].double() for name in self.variables}

    def paired(self, state: Statistics, particles: Statistics) -> Tensor:
        """Each chain given the particle in its own row."""
        return self._call(self._paired, {**state, **particles})["density"]

    def _compute_paired(self, rows: Statistics) -> Statistics:
        return {
            "density": self.blanket.reduce(
                self.log_joint.map(lambda row: self._terms(*self._split(row)), rows)
            )
        }

    def _over_particles(self, free: Statistics, particles: Statistics, *, best: bool = False) -> Statistics:
        joint = self.log_joint
        if joint.vectorized:
            terms = torch.vmap(lambda fixed: self._terms(free, fixed))(dict(particles))
        else:
            terms = joint.map(lambda fixed: self._terms(free, fixed), particles)
        if best:
            return {name: terms[name].amax(0) for name in self.shared}
        return {name: term.mean(0) if name in self.shared else term[0] for name, term in terms.items()}

    def _by_window(self, rows: Statistics, *, best: bool = False) -> Statistics:
        """Each chain averages over its own window of the others' particles; together they use them all."""
        state, particles = self._split(rows)
        chains, count = len(state[self.variables[0]]), len(particles[self.neighbours[0]])
        window = min(self.window, count)
        index = ((torch.arange(chains).unsqueeze(-1) + torch.arange(window)) % count).to(
            self.log_joint.device
        )
        return self.log_joint.map(
            lambda row: self._over_particles(*self._split(row), best=best),
            {**state, **{name: value[index] for name, value in particles.items()}},
            cost=window,
        )

    def averaged(self, state: Statistics, particles: Statistics) -> Tensor:
        rows = {**state, **particles}
        found = self._call(self._averaged, rows)
        if found["impossible"]:
            # A value that is possible with some particles and impossible with others is tied to them.
            terms = self._by_window(rows)
            for name, best in self._by_window(rows, best=True).items():
                # Beside very low log-densities, -inf is more likely overflow than a constraint.
                if (terms[name].isneginf() & (best > -LEAST_PENALTY)).any():
                    tied = self.structure.parents(name, self.log_joint.variables)
                    listed = " and ".join(f"'{each}'" for each in tied)
                    raise spanning_constraint(f"The constraint in '{name}' ties {listed}", tied)
        return found["density"]

    def _compute_averaged(self, rows: Statistics) -> Statistics:
        terms = self._by_window(rows)
        impossible = torch.stack([terms[name].isneginf().any() for name in self.shared]).any()
        return {"density": self.blanket.reduce(terms), "impossible": impossible}

    def against_all(self, state: Statistics, particles: Statistics, *, once: bool = False) -> Tensor:
        """Each chain averaged over all the particles. A call that is made `once` is not worth recording."""
        rows = {**state, **particles}
        return (self._compute_against_all(rows) if once else self._call(self._against_all, rows))["density"]

    def _compute_against_all(self, rows: Statistics) -> Statistics:
        state, particles = self._split(rows)
        if not particles:
            return self._compute_paired(rows)
        cost = len(particles[self.neighbours[0]])
        terms = self.log_joint.map(lambda free: self._over_particles(free, particles), state, cost=cost)
        return {"density": self.blanket.reduce(terms)}

    def draw(self, particles: Statistics, count: int, generator: torch.Generator) -> Statistics | None:
        """Independent draws from the optimal factor, if it has a closed form."""
        if self.enumeration:
            return self._call(
                self._enumerated, {_NOISE: self.enumeration.noise(count, generator), **particles}
            )
        if self.conjugate:
            name, points = self.variables[0], self.conjugate.points
            densities = self.against_all({name: points}, particles).reshape(points.shape)
            if (value := self.conjugate.draw(densities, count, generator)) is not None:
                return {name: value}
        return None

    def _compute_enumerated(self, rows: Statistics) -> Statistics:
        assert self.enumeration is not None
        particles = {name: rows[name] for name in self.neighbours} or {_NOISE: rows[_NOISE][:1]}
        tables = [table.mean(0, keepdim=True) for table in self.enumeration.tables(particles)]
        return self.enumeration.draw(tables, rows[_NOISE])
