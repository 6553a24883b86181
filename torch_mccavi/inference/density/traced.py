"""A model that has been run once and recorded, so that any of its terms can be computed alone."""

import warnings
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.batching import Recordable
from torch_mccavi.inference.tracing.cost import nominal_seconds
from torch_mccavi.inference.tracing.graph import Evaluator, Node, Operand, ancestors
from torch_mccavi.inference.tracing.recorder import Recorder


class Evaluation(NamedTuple):
    values: dict[str, Tensor]
    """The variables and derived quantities."""
    terms: dict[str, Tensor]
    """Their elements add up to the log-density, with the Jacobian of each unconstrained variable."""
    limits: dict[str, Tensor]
    """The lower and upper bound of each discrete variable."""
    locations: dict[str, Tensor]
    """Of the prior of each unconstrained variable that is in a location-scale family."""
    scales: dict[str, Tensor]


Program = Callable[[Statistics, Callable[[Tensor], Tensor]], Evaluation]
"""Runs a model on unconstrained values, and passes each variable through the function given."""


def jacobian_term(variable: str) -> str:
    return f"{variable} (change of variable)"


class TracedModel:
    """It computes in double precision, whatever the model's own."""

    def __init__(self, program: Program, start: Statistics, *, writes_through_views: bool) -> None:
        recorder = Recorder(double=True)
        free = {name: value.clone() for name, value in start.items()}
        self.free = {name: recorder.input(value) for name, value in free.items()}

        def run(given: Statistics) -> Evaluation:
            with Recordable(lambda tensor: writes_through_views or recorder.varies(tensor)):
                return program(given, recorder.cut_point)

        with torch.no_grad(), warnings.catch_warnings(action="ignore"), recorder:
            found = (torch.func.functionalize(run) if writes_through_views else run)(free)
        self.values, self.terms, self.limits, self.locations, self.scales = (
            {name: recorder.operand(value) for name, value in part.items()} for part in found
        )
        self.variables: dict[str, Node] = dict(
            zip([name for name in found.values if name in free], recorder.cut_points, strict=True)
        )
        """Their constrained values, in the order in which the model makes them."""
        self.values |= self.variables
        self.seconds = nominal_seconds(ancestors(self.terms.values()))
        """The fixed cost of an evaluation, and the cost of each row."""

    def evaluator(self, free: Statistics, fixed: Statistics) -> Evaluator:
        evaluator = Evaluator()
        for name, node in self.variables.items():
            if name in free:
                evaluator.known[self.free[name]] = free[name].double()
            elif name in fixed:
                evaluator.known[node] = fixed[name].to(node.example.dtype)
        return evaluator

    def evaluate(self, free: Statistics, fixed: Statistics, wanted: Collection[str] | None) -> Evaluation:
        compute = self.evaluator(free, fixed)

        def computed(operands: Mapping[str, Operand], names: Any) -> dict[str, Tensor]:
            return {name: compute(operands[name]) for name in names if name in operands}

        absent = {jacobian_term(name) for name in self.variables if name not in free}
        terms = [name for name in (self.terms if wanted is None else wanted) if name not in absent]
        return Evaluation(
            {} if wanted else computed(self.values, self.values),
            computed(self.terms, terms),
            computed(self.limits, free if wanted is None else ()),
            {},
            {},
        )
