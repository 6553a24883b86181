"""The exact joint density as a function of one real vector, in the coordinates that suit a sampler."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import biject_to

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.barrier import projected_inside
from torch_mccavi.inference.density.enumeration import Enumeration
from torch_mccavi.inference.density.layout import Layout
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.density.supports import completed, natural_coordinates, support_margins
from torch_mccavi.inference.density.traced import TracedModel
from torch_mccavi.inference.exact.budget import Budget
from torch_mccavi.inference.exact.sparse import sparse_sticks
from torch_mccavi.inference.sizes import CHUNK_ELEMENTS
from torch_mccavi.inference.tracing.cost import GRADIENT_COST
from torch_mccavi.inference.tracing.graph import Node, depends_on
from torch_mccavi.kernels.reflection import ROUNDING

_POSITION = ""  # No variable has this name.
_NOISE = 0.01  # A true log-density changes by less than this when its argument is rounded.
CENTRED, _NON_CENTRED = 0.25, 0.65  # Weights beyond these are rounded to 0 and 1.


class NonCentring(NamedTuple):
    weight: Tensor
    typical_location: Tensor

    def apply(self, location: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The shift, and the logarithm of the stretch, that take a coordinate to its variable."""
        return self.weight * location + (1 - self.weight) * self.typical_location, self.weight * scale.log()


class JointDensity:
    """Enumerated variables are summed out. Other discrete variables and parameters are `held`.

    A variable x whose prior has a location m and a scale s that vary is partially non-centred
    with a weight w: its coordinate u gives x = w m + (1 - w) m̄ + sʷ u, where m̄ is a typical m.
    That removes the funnel between a weakly determined scale and its effects.

    The `natural` variables keep their own units, and a simplex among them leaves out its last share.
    """

    def __init__(
        self,
        log_joint: LogJoint,
        enumerations: Sequence[Enumeration],
        weights: Mapping[str, NonCentring],
        budget: Budget,
        natural: Sequence[str] = (),
    ) -> None:
        self.natural, self.sticks = natural, sparse_sticks(log_joint)
        self.log_joint, self.enumerations, self.weights, self.budget = (
            log_joint,
            enumerations,
            weights,
            budget,
        )
        variables = log_joint.variables
        self.summed = [name for each in enumerations for name in each.variables]
        moved = [name for name, each in variables.items() if not (each.discrete or each.learned)]
        self.layout = Layout(log_joint.start, moved)
        self.shapes, self.size = self.layout.shapes, self.layout.size
        self.held = [name for name in variables if name not in self.shapes and name not in self.summed]
        self.learned = [name for name in self.held if variables[name].learned]
        tabled = {term for each in enumerations for term in each.blanket.terms}
        self._terms = [term for term in log_joint.at_start.terms if term not in tabled]
        self.cost_factor = 1 + sum(each.elements for each in enumerations) / log_joint.size
        """How many times more arithmetic an evaluation takes than one of the model."""
        gradient_cost = GRADIENT_COST * self.cost_factor
        self._density = log_joint.compile(self._compute_density, evaluations=self.cost_factor)
        self._gradient = log_joint.compile(self._compute_gradient, evaluations=gradient_cost)
        self._parameter_gradient = log_joint.compile(
            self._compute_parameter_gradient, evaluations=gradient_cost
        )
        self._free = log_joint.compile(self._compute_free, evaluations=0)
        self._position = log_joint.compile(self._compute_position, evaluations=0)

    def log_density(self, position: Tensor, held: Statistics) -> Tensor:
        return self.budget.call(self._density, {_POSITION: position, **held})["density"]

    def without_rounding(self, position: Tensor, density: Tensor, held: Statistics) -> Tensor:
        """`density`, with -inf where it is rounding error, as a Kalman filter's is at absurd scales."""
        nudged = torch.stack(
            [self.log_density(position * (1 + each * ROUNDING), held) for each in (1, -2, 3, -4, 5, -6)]
        )
        steady = (nudged - density).abs() < _NOISE
        return density.where(steady.any(0) & (steady | nudged.isneginf()).all(0), -torch.inf)

    def value_and_gradient(self, position: Tensor, held: Statistics) -> tuple[Tensor, Tensor]:
        found = self.budget.call(self._gradient, {_POSITION: position, **held})
        return found["density"], found["gradient"]

    def parameter_gradient(self, position: Tensor, held: Statistics) -> tuple[Tensor, Tensor]:
        """The log-density and its gradient in the parameters."""
        found = self.budget.call(self._parameter_gradient, {_POSITION: position, **held})
        return found["density"], found["gradient"]

    def free(self, position: Tensor, held: Statistics) -> Statistics:
        """The unconstrained value of each variable that is not summed out."""
        return self.budget.call(self._free, {_POSITION: position, **held})

    def position(self, free: Statistics, *, once: bool = False) -> Tensor:
        """A call that is made `once` is not worth recording."""
        return (self._compute_position(free) if once else self.budget.call(self._position, free))[_POSITION]

    def _free_one(self, row: Statistics) -> tuple[dict[str, Tensor], Tensor]:
        """With the log of the Jacobian."""
        free = self.layout.split(row[_POSITION]) | {name: row[name] for name in self.held}
        log_jacobian = torch.zeros((), dtype=torch.float64, device=self.log_joint.device)
        for name, sticks in self.sticks.items():
            free[name], log_stretch = sticks.free(free[name])
            log_jacobian = log_jacobian + log_stretch
        for name in self.natural:
            support = self.log_joint.variables[name].support
            transform, value = biject_to(support), completed(free[name], support)
            free[name] = transform.inv(value)
            inside = support_margins(value, support) > 0
            log_jacobian = log_jacobian - transform.log_abs_det_jacobian(free[name], value).sum()
            log_jacobian = log_jacobian.masked_fill(~inside.all(), -torch.inf)
        for name, location, scale in _priors(self.log_joint, free, list(self.weights)):
            shift, log_stretch = self.weights[name].apply(location, scale)
            free[name] = shift + log_stretch.exp() * free[name]
            log_jacobian = log_jacobian + log_stretch.sum()
        return free, log_jacobian

    def _compute_free(self, rows: Statistics) -> Statistics:
        return self.log_joint.map(lambda row: self._free_one(row)[0], rows)

    def _compute_position(self, rows: Statistics) -> Statistics:
        def one(row: Statistics) -> Statistics:
            parts = dict(row)
            for name, location, scale in _priors(self.log_joint, row, list(self.weights)):
                shift, log_stretch = self.weights[name].apply(location, scale)
                parts[name] = (row[name] - shift) / log_stretch.exp()
            parts |= {name: sticks.coordinates(row[name]) for name, sticks in self.sticks.items()}
            for name in self.natural:
                value = biject_to(support := self.log_joint.variables[name].support)(row[name])
                parts[name] = natural_coordinates(value, support)
            return {
                _POSITION: self.layout.pack(parts)
                if self.shapes
                else next(iter(row.values())).reshape(-1)[:0]
            }

        return self.log_joint.map(one, rows)

    def _values_one(self, free: Statistics) -> Statistics:
        values = self.log_joint.evaluate_one(free, self.log_joint.at_start.values, ()).values
        return {name: values[name] for name in self.log_joint.variables}

    def _compute_density(self, rows: Statistics) -> Statistics:
        joint = self.log_joint

        def one(row: Statistics) -> Statistics:
            free, total = self._free_one(row)
            if self._terms:
                for term in joint.evaluate_one(free, joint.at_start.values, self._terms).terms.values():
                    total = total + term.sum()
            return {_POSITION: total, **(self._values_one(free) if self.enumerations else {})}

        values = joint.map(one, rows)
        total = values.pop(_POSITION)
        for enumeration in self.enumerations:
            total = total + enumeration.log_sum(enumeration.tables(self._read_by(values)))
        if joint.region:  # Keep the gradient outside the constraints; zeroing it would look like curvature.
            return {"density": total.masked_fill(~(total < torch.inf), -torch.inf)}
        return {"density": total.nan_to_num(-torch.inf, -torch.inf, -torch.inf)}

    def _read_by(self, values: Statistics) -> Statistics:
        """What the tables depend on. They need some variable, if only to count the rows."""
        return {name: value for name, value in values.items() if name not in self.summed} or values

    def _differentiate(self, rows: Statistics, names: Sequence[str]) -> Statistics:
        with torch.enable_grad():
            leaves = {name: rows[name].detach().requires_grad_() for name in names}
            density = self._compute_density({**rows, **leaves})["density"]
            gradients: Sequence[Tensor] = [torch.zeros_like(leaf) for leaf in leaves.values()]
            if density.requires_grad:
                gradients = torch.autograd.grad(density.sum(), list(leaves.values()), materialize_grads=True)
        flat = [gradient.reshape(len(gradient), -1) for gradient in gradients]
        gradient = flat[0] if len(flat) == 1 else torch.cat(flat, 1)
        return {"density": density.detach(), "gradient": gradient.nan_to_num(0.0, 0.0, 0.0)}

    def _compute_gradient(self, rows: Statistics) -> Statistics:
        return self._differentiate(rows, [_POSITION])

    def _compute_parameter_gradient(self, rows: Statistics) -> Statistics:
        return self._differentiate(rows, self.learned)

    def draw_summed(self, values: Statistics, generator: torch.Generator) -> dict[str, Tensor]:
        """The enumerated variables, given the constrained `values` of the others."""
        drawn: dict[str, Tensor] = {}
        for enumeration in self.enumerations:
            tables = enumeration.tables(self._read_by(values))
            drawn |= enumeration.draw(tables, enumeration.noise(len(tables[0]), generator))
        return drawn

    def constrained(self, position: Tensor, held: Statistics) -> dict[str, Tensor]:
        """Every variable; the enumerated ones are at their start."""
        return self.log_joint.map(
            lambda row: self._values_one(self._free_one(row)[0]), {_POSITION: position, **held}
        )

    def draws(self, position: Tensor, held: Statistics, generator: torch.Generator) -> dict[str, Tensor]:
        """Every variable and derived quantity, as the model has them."""
        joint, parts = self.log_joint, []
        chunk = max(1, int(CHUNK_ELEMENTS / (joint.size * self.cost_factor)))
        for index in torch.arange(len(position), device=position.device).split(chunk):
            values = self.constrained(position[index], {name: value[index] for name, value in held.items()})
            values |= self.draw_summed(values, generator)
            parts.append({**values, **joint.derived(values)})
        runs = bool(self.enumerations) or not joint.traced
        self.budget.spent += self.cost_factor * joint.cost(len(position)) * runs
        return {
            name: torch.cat([part[name] for part in parts]).to(like.dtype)
            for name, like in joint.at_start.values.items()
        }


def _priors(joint: LogJoint, free: Statistics, names: Sequence[str]) -> Iterator[tuple[str, Tensor, Tensor]]:
    """The location and scale of each, in the model's order. The caller may then replace its value."""
    if not names:
        return
    traced = joint.traced
    assert traced is not None
    compute = traced.evaluator(free, {})
    for name in names:
        yield name, compute(traced.locations[name]), compute(traced.scales[name])
        compute.known[traced.free[name]] = free[name]


def _has_varying_prior(traced: TracedModel, name: str, discrete: Sequence[str]) -> bool:
    prior = traced.locations[name], traced.scales[name]
    reads_discrete = any(depends_on(part, traced.free[other]) for part in prior for other in discrete)
    return any(isinstance(part, Node) for part in prior) and not reads_discrete


def non_centring_weights(
    joint: LogJoint, free: Statistics, discrete: Sequence[str]
) -> dict[str, NonCentring]:
    """From draws: the share of each effect's prior variance that the data leave."""
    traced = joint.traced
    names = (
        [name for name in traced.locations if _has_varying_prior(traced, name, discrete)] if traced else []
    )
    # Non-centring would make linear constraints curved.
    names = [name for name in names if not (joint.region and name in joint.region.names)]
    if traced is None or not names:
        return {}
    priors = joint.map(
        lambda row: {
            name: torch.stack([part.expand(row[name].shape) for part in prior])
            for name, *prior in _priors(joint, row, names)
        },
        free,
    )
    weights = {}
    for name in names:
        share = (
            (free[name].var(0) / (2 * priors[name][:, 1].log().mean(0)).exp()).nan_to_num(0.0).clamp(max=1)
        )
        follows = any(depends_on(traced.locations[name], traced.free[other]) for other in names)
        if follows and share.numel() == 1:  # In a time series, mean-field leaves a step half its variance.
            share = (2 * share).clamp(max=1)
        if share.numel() > 1:  # James-Stein shrinkage toward the mean, since the draws are few.
            noise = 4 * share.square().mean() / len(free[name])
            share = share.mean() + (share - share.mean()) * (1 - noise / share.var()).nan_to_num(0.0).clamp(
                min=0
            )
        share = share.where(share > CENTRED, 0.0).where(share < _NON_CENTRED, 1.0)
        if share.any():
            weights[name] = NonCentring(share, priors[name][:, 0].median(0).values)
    return weights


def from_priors(target: JointDensity, noise: Tensor, held: Statistics) -> Tensor:
    """Positions that spread `noise` over each prior that has a location and a scale, and about 0 if not.

    Those outside the constraints go to the nearest part of the region, so each of its pieces gets some.
    """
    joint = target.log_joint
    names = [name for name in joint.traced.locations if name in target.shapes] if joint.traced else []

    def one(row: Statistics) -> Statistics:
        free = target.layout.split(row[_POSITION])
        free |= {name: joint.start[name] for name in target.summed} | {name: row[name] for name in held}
        for name, location, scale in _priors(joint, free, names):
            free[name] = location + scale * free[name]
        return {name: value for name, value in free.items() if name not in target.summed}

    free = joint.map(one, {_POSITION: noise, **held})
    return target.position(projected_inside(joint, free) if joint.region else free, once=True)
