"""Moves of an indicator together with the coefficient that it switches on or off."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.scales import DIFFERENCE_STEP, FIRST_SCALE
from torch_mccavi.inference.density.start import value_and_gradient
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.exact.budget import Budget
from torch_mccavi.inference.exact.moves.gibbs import UnitDensity
from torch_mccavi.inference.exact.moves.proposals import LOGISTIC_SCALE
from torch_mccavi.inference.sizes import PROBES
from torch_mccavi.inference.tracing.cost import GRADIENT_COST
from torch_mccavi.kernels.vector import normal_like, uniform_like

_MAX_INDICATORS = 40  # Of a unit, that one sweep visits or one Laplace fit covers.
_LAPLACE_STEPS = 2
_SWITCHING = 4.0  # An indicator changes the curvature in its coefficient by at least this factor.
_SUBMODEL_MOVES = 6  # In a sweep.


class IndicatorMove:
    """Redraws an indicator together with its coefficient, from a Laplace fit given the new indicator."""

    def __init__(self, structure: Structure, indicator: str, coefficient: str, budget: Budget) -> None:
        self.indicator, self.coefficient = indicator, coefficient
        self.density = UnitDensity(structure, [indicator, coefficient], budget)
        self.units = self.density.blanket.units.numel()
        self.low, self.high = structure.log_joint.at_start.limits[indicator].reshape(2, self.units, -1)
        self._guess: tuple[Tensor, Tensor] | None = None

    def __call__(self, free: dict[str, Tensor], generator: torch.Generator, *, adapt: bool) -> None:
        shape = free[self.indicator].shape
        states, values = (
            free[name].reshape(shape[0], self.units, -1).clone()
            for name in (self.indicator, self.coefficient)
        )
        if adapt or self._guess is None:  # Starting from a chain's own value would break reversibility.
            self._guess = values.mean(0), values.std(0).clamp(min=1e-6)
        repeated = {
            copies: {name: x.repeat(copies, *[1] * (x.dim() - 1)) for name, x in free.items()}
            for copies in (2, 6)
        }

        def density(element: int, state: Tensor, value: Tensor) -> Tensor:
            """Their last dimensions are (chains, units)."""
            copies, moved = math.prod(value.shape[:-2]), {}
            for name, whole, part in ((self.indicator, states, state), (self.coefficient, values, value)):
                whole = whole.repeat(copies, 1, 1)
                whole[..., element] = part.expand(value.shape).reshape(-1, self.units)
                moved[name] = whole.reshape(-1, *shape[1:])
            return self.density(repeated[copies] | moved).reshape(value.shape)

        order = torch.randperm(states.shape[-1], device=states.device, generator=generator)
        for element in order[:_MAX_INDICATORS].tolist():
            state, value, low = states[..., element], values[..., element], self.low[:, element]
            choice, quantile, chance = uniform_like(value.expand(3, -1, -1), generator)
            both = torch.stack([state, low + ((self.high[:, element] - low + 1) * choice).floor()])
            centre, spread = (guess[:, element].expand_as(both) for guess in self._guess)
            for _ in range(_LAPLACE_STEPS):
                below, middle, above = density(
                    element, both, torch.stack([centre - spread, centre, centre + spread])
                )
                curvature = 2 * middle - below - above
                concave = (curvature > 0) & curvature.isfinite()
                centre = centre + (spread * (above - below) / (2 * curvature)).where(concave, 0.0)
                spread = spread * curvature.rsqrt().where(concave, 1.0)
            spread = LOGISTIC_SCALE * spread
            pair = torch.stack([value, centre[1] + spread[1] * quantile.logit(1e-15)])
            distance = ((pair - centre) / spread).abs()
            weight = density(element, both, pair) + distance + 2 * (-distance).exp().log1p() + spread.log()
            accepted = chance.log() < weight[1] - weight[0]
            states[..., element], values[..., element] = (
                both[1].where(accepted, state),
                pair[1].where(accepted, value),
            )
        free[self.indicator], free[self.coefficient] = states.reshape(shape), values.reshape(shape)


class SubmodelMove:
    """Stochastic search over submodels: flips or swaps indicators, and redraws all the coefficients.

    They come from their joint Laplace fit, so one of two correlated predictors can replace the other.
    """

    @staticmethod
    def suits(structure: Structure, indicator: str, coefficient: str) -> bool:
        joint = structure.log_joint
        small = 1 < joint.start[indicator].numel() <= _MAX_INDICATORS
        return small and joint.vectorized and not structure.blanket([indicator, coefficient]).units

    def __init__(self, structure: Structure, indicator: str, coefficient: str, budget: Budget) -> None:
        self.indicator, self.coefficient, self.budget = indicator, coefficient, budget
        self.log_joint = structure.log_joint
        self.density = UnitDensity(structure, [indicator, coefficient], budget)
        self.low, self.high = self.log_joint.at_start.limits[indicator].reshape(2, -1)
        self._gradients = self.log_joint.compile(self._compute_gradients, evaluations=GRADIENT_COST)
        self._points: Tensor | None = None

    def _compute_gradients(self, free: Statistics) -> Statistics:
        return value_and_gradient(self.log_joint, free, [self.coefficient])[1]

    def _laplace(self, free: Statistics) -> tuple[Tensor, Tensor]:
        """The mean, and the Cholesky factor of the precision. They do not depend on the coefficients."""
        assert self._points is not None
        points, shape = self._points, free[self.coefficient].shape
        rows = {name: x.repeat_interleave(len(points), 0) for name, x in free.items()}
        rows[self.coefficient] = points.repeat(shape[0], 1).reshape(-1, *shape[1:])
        gradients = self.budget.call(self._gradients, rows)[self.coefficient].reshape(shape[0], *points.shape)
        precision = (gradients[:, :1] - gradients[:, 1:]) / (points[1:] - points[0]).diagonal().unsqueeze(-1)
        root, failed = torch.linalg.cholesky_ex((precision + precision.mT) / 2)
        root = root.where(failed[:, None, None] == 0, math.nan)  # Which rejects the move.
        return points[0] + torch.cholesky_solve(gradients[:, 0, :, None], root).squeeze(-1), root

    def _log_weight(self, free: Statistics, centre: Tensor, root: Tensor) -> Tensor:
        white = ((free[self.coefficient].flatten(1) - centre).unsqueeze(-1) * root).sum(1)
        return self.density(free) + 0.5 * white.square().sum(1) - root.diagonal(dim1=1, dim2=2).log().sum(1)

    def __call__(self, free: dict[str, Tensor], generator: torch.Generator, *, adapt: bool) -> None:
        shape, values = free[self.indicator].shape, free[self.coefficient].flatten(1)
        if adapt or self._points is None:
            steps = torch.nn.functional.pad(
                DIFFERENCE_STEP * values.std(0).clamp(min=1e-6).diag(), (0, 0, 1, 0)
            )
            self._points = values.mean(0) + steps
        weight = self._log_weight(free, *self._laplace(free))
        for move in range(_SUBMODEL_MOVES):
            states = free[self.indicator].flatten(1)
            order, choice = uniform_like(states.expand(2, -1, -1), generator)
            first = order.argmax(1, keepdim=True)
            if move % 2:  # With an element in another state; the proposal is symmetric.
                second = order.where(states != states.gather(1, first), -1.0).argmax(1, keepdim=True)
                pair = torch.cat([first, second], 1)
                differs = states.gather(1, pair).diff() != 0
                states = states.scatter(1, pair, states.gather(1, pair.flip(1))).where(differs, states)
            else:
                count = self.high - self.low + 1
                other = self.low + (states - self.low + 1 + ((count - 1) * choice).floor()) % count
                states = states.scatter(1, first, other.gather(1, first))
            moved = {**free, self.indicator: states.reshape(shape)}
            centre, root = self._laplace(moved)
            noise = normal_like(centre, generator).unsqueeze(-1)
            offset = torch.linalg.solve_triangular(root.mT, noise, upper=True).squeeze(-1)
            moved[self.coefficient] = (centre + offset).reshape(shape)
            proposed = self._log_weight(moved, centre, root)
            accepted = uniform_like(weight, generator).log() < proposed - weight
            weight = proposed.where(accepted, weight)
            for name in (self.indicator, self.coefficient):
                free[name] = moved[name].where(accepted.reshape(-1, *[1] * (len(shape) - 1)), free[name])


def find_indicators(
    structure: Structure, free: Statistics, generator: torch.Generator
) -> list[tuple[str, str]]:
    """Pairs (indicator, coefficient) of one shape, in which the first says how free the second is."""
    joint, pairs = structure.log_joint, []
    finite = [
        name
        for name, limits in joint.at_start.limits.items()
        if limits.isfinite().all() and name not in joint.enumerated
    ]
    for name, variable in joint.variables.items():
        shared = set(structure.terms[name])
        candidates = [
            other
            for other in finite
            if joint.start[other].shape == variable.start.shape
            and shared.intersection(structure.terms[other])
        ]
        if candidates and not (variable.discrete or variable.learned):
            switching = _switches(structure, free, candidates, name, generator)
            pairs += [(other, name) for other, found in zip(candidates, switching, strict=True) if found]
    return pairs


def _switches(
    structure: Structure, free: Statistics, indicators: Sequence[str], name: str, generator: torch.Generator
) -> list[bool]:
    """Change one element of each indicator, and compare the curvature in that element of `name`."""
    joint, count = structure.log_joint, min(PROBES, len(free[name]))
    leading = (len(indicators), 2, 3, count)
    rows = {key: x[:count].expand(*leading, *x.shape[1:]).clone() for key, x in free.items()}
    draw = uniform_like(free[name][:count], generator).reshape(count, -1)
    element = (draw == draw.amax(1, keepdim=True)).reshape(free[name][:count].shape)
    step = element * free[name].std(0).clamp(min=FIRST_SCALE**2)
    rows[name] += torch.stack([-step, 0 * step, step])
    for index, indicator in enumerate(indicators):
        low, high = joint.at_start.limits[indicator]
        rows[indicator][index, 1] = low + (free[indicator][:count] - low + element) % (high - low + 1)
    totals = joint.total({key: x.flatten(0, 3) for key, x in rows.items()}, {}).reshape(leading)
    curvatures = (2 * totals[:, :, 1] - totals[:, :, 0] - totals[:, :, 2]).abs()
    changed = curvatures.amax(1) > _SWITCHING * curvatures.amin(1)
    return (changed.double().mean(1) >= 0.5).tolist()
