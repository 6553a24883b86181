"""A point strictly inside a model's inequalities, by Gauss-Newton steps and a linear programme."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.distributions.constraints import Constraint

from torch_mccavi.errors import ModelError
from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.supports import completed, innermost, natural_coordinates
from torch_mccavi.inference.density.walls import Walls
from torch_mccavi.kernels.reflection import deepest_point, fit_planes
from torch_mccavi.kernels.vector import pack, unpack

_CLEARANCES = [0.3 * 0.03**power for power in range(8)]  # Each is tried if the last did not fit.
_BEFORE_PROGRAMME = 2  # Clearances. The linear programme is surer, but may end far from the start.
_STEPS, _HALVINGS, _EVALUATIONS = 60, 20, 1000
_STALLED = 0.999  # The share of the squared distance that a step leaves.
_LONGEST_BOUNDED_STEP = 2.0  # A longer one could run to the end of a support, where nothing has a gradient.
_FAR = 5.0  # Toward the end of a support, for the same reason.
_MAX_DENSE_JACOBIAN = 4_000_000
_NORM_PROBES = 4
_JITTER = 0.01
_ROUNDING = 1e-12


class NoInterior(ModelError):
    """No other start would help."""


def find_interior(walls: Walls, start: Statistics, supports: Mapping[str, Constraint]) -> dict[str, Tensor]:
    """An unconstrained point near `start`. Mild penalties are given up if they cannot be met.

    Raises:
        ModelError: If none was found.
    """
    if not len(walls) or (walls.margins(start, {}) > 0).all():
        return dict(start)
    like = {name: start[name][None] for name in walls.names}
    one = torch.Size([1])

    def point(position: Tensor) -> dict[str, Tensor]:
        return {**start, **{name: x[0] for name, x in unpack(position[None], like).items()}}

    bounded = {
        name: torch.full_like(x, innermost(supports[name]) is not constraints.real)
        for name, x in like.items()
    }
    search = _Search(lambda position: walls.margins(point(position), {}), pack(bounded, one)[0])
    position = pack(like, one)[0]
    position = first = (
        position + _JITTER * search.noise(1)[0]
    )  # Off a point of symmetry, such as 0 for |x| > 1.
    for index, clearance in enumerate(_CLEARANCES):
        if index == _BEFORE_PROGRAMME and (found := _inside_planes(walls, start, supports)):
            centre, depth = found
            if depth <= 0:  # No search can do better than the programme.
                distances, flat = search.run(position, 0.0)[1], depth == 0
                break
            position = pack({name: centre[name][None] for name in like}, one)[0]
            if (search.run(position, 0.0)[1] > _rounding(position)).all():
                return dict(centre)
        if index == _BEFORE_PROGRAMME and (descended := search.descend(first)) is not None:
            position = descended
        position, distances = search.run(position, clearance)
        if (distances > _rounding(position)).all():
            return point(position)
        flat = bool((distances > -math.sqrt(_ROUNDING) * (1 + position.abs().max())).all())
    if not walls.hard.all():
        return find_interior(walls.only(walls.hard), start, supports)
    near = ~(distances > _rounding(position))
    terms = " and ".join(f"'{name}'" for name in walls.terms(near if near.any() else ~near))
    names = ", ".join(walls.names)
    if flat:
        raise NoInterior(
            f"The region that {terms} leaves for {names} has no interior: its inequalities amount to an "
            "equality. Sample only the free directions (a Dirichlet for a fixed sum, or the coordinates in a "
            "null space), and compute the rest with pyro.deterministic"
        )
    raise ModelError(
        f"No value of {names} was found that meets the constraints in {terms}. They may contradict each "
        "other, the supports or the data; if they do not, give a point inside them as `initial`"
    )


def _rounding(position: Tensor) -> Tensor:
    return _ROUNDING * (1 + position.abs().max())


class _Search:
    def __init__(self, margins: Callable[[Tensor], Tensor], capped: Tensor) -> None:
        self.margins, self.capped = margins, capped
        self.generator = torch.Generator().manual_seed(0)

    def noise(self, rows: int) -> Tensor:
        return torch.randn(rows, len(self.capped), generator=self.generator).to(self.capped)

    def run(self, position: Tensor, clearance: float) -> tuple[Tensor, Tensor]:
        """Move to `clearance` inside every wall, or as near as possible. Also gives the distances."""
        for _ in range(_STEPS):
            margins, norms, solve = self._linearised(position)
            # A margin without a gradient, such as a count, gives no direction, and is left to other starts.
            steps = (norms == 0) & ~margins.isnan()

            def distances(margins: Tensor, norms: Tensor = norms, steps: Tensor = steps) -> Tensor:
                return (margins / norms).masked_fill(steps, math.inf)

            shortfall = (clearance - distances(margins)).clamp(min=0)
            if not shortfall.isfinite().all() or shortfall.max() <= clearance / 2:
                break
            step, loss = solve(shortfall), shortfall.square().sum()
            step = step / ((step * self.capped).abs().max() / _LONGEST_BOUNDED_STEP).clamp(min=1)
            for _ in range(_HALVINGS):
                left = (clearance - distances(self.margins(position + step))).clamp(min=0).square().sum()
                if left < loss:
                    position = position + step
                    break
                step = step / 2
            if not left < _STALLED * loss and (step * self.capped).abs().max() < _LONGEST_BOUNDED_STEP / 2:
                break
        return position, distances(self.margins(position))

    def descend(self, position: Tensor) -> Tensor | None:
        """By L-BFGS on the sum of the violations. It learns the curvature of a long, thin ellipsoid."""
        from scipy.optimize import Bounds, minimize

        def violation(point: Any) -> tuple[float, Any]:
            margins = self.margins(at := position.new_tensor(point))
            return -float(margins.clamp(max=0).sum()), -self._pulled(at, (margins < 0).to(at)).cpu().numpy()

        options = {"maxfun": _EVALUATIONS, "maxcor": 100, "ftol": 0.0, "gtol": 0.0}
        reach = torch.where(self.capped > 0, position.abs().clamp(min=_FAR), math.inf).cpu().numpy()
        found = minimize(
            violation, position.cpu().numpy(), jac=True, bounds=Bounds(-reach, reach), options=options
        )
        return position.new_tensor(found.x) if found.fun == 0 else None

    def _along(self, position: Tensor, directions: Tensor) -> Tensor:
        """The rate of each margin along each direction, as the gradient of a gradient."""
        with torch.enable_grad():
            rows = position.expand_as(directions).clone().requires_grad_()
            margins = torch.vmap(self.margins)(rows)
            weights = torch.zeros_like(margins, requires_grad=True)
            pulled = _gradient((margins * weights).sum(), rows)
            return _gradient((pulled * directions).sum(), weights).detach().nan_to_num(0.0, 0.0, 0.0)

    def _pulled(self, position: Tensor, weights: Tensor) -> Tensor:
        with torch.enable_grad():
            leaf = position.clone().requires_grad_()
            return _gradient((self.margins(leaf) * weights).sum(), leaf).detach()

    def _linearised(self, position: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The margins, the lengths of their gradients, and the shortest step that makes up a shortfall."""
        margins = self.margins(position)
        if _is_small(len(position), len(margins)):
            jacobian = self._along(position, torch.eye(len(position)).to(position)).T
            lengths = jacobian.norm(dim=1)

            def solve_densely(shortfall: Tensor) -> Tensor:
                short = shortfall > 0
                return (
                    torch.linalg.pinv(jacobian[short] / lengths[short, None], rtol=1e-10) @ shortfall[short]
                )

            return margins, lengths, solve_densely
        from scipy.sparse.linalg import LinearOperator, lsmr

        norms = self._along(position, self.noise(_NORM_PROBES)).square().mean(0).sqrt()

        def solve(shortfall: Tensor) -> Tensor:
            weights = (1 / norms).where(shortfall > 0, 0.0)
            operator = LinearOperator(
                (len(margins), len(position)),
                lambda step: (
                    (weights * self._along(position, position.new_tensor(step)[None])[0]).cpu().numpy()
                ),
                lambda rows: self._pulled(position, weights * position.new_tensor(rows)).cpu().numpy(),
                dtype=float,
            )
            return position.new_tensor(lsmr(operator, shortfall.cpu().numpy(), maxiter=_STEPS)[0])

        return margins, norms, solve


def _gradient(total: Tensor, leaf: Tensor) -> Tensor:
    if not total.requires_grad:
        return torch.zeros_like(leaf)
    return torch.autograd.grad(total, leaf, create_graph=True, materialize_grads=True)[0]


def _is_small(size: int, margins: int) -> bool:
    return size * max(margins, size) <= _MAX_DENSE_JACOBIAN


def _inside_planes(
    walls: Walls, start: Statistics, supports: Mapping[str, Constraint]
) -> tuple[Statistics, float] | None:
    """The centre and radius of a ball inside the linear walls, as `deepest_point` gives them.

    A support bends them in unconstrained space, which hides a thin polytope, so this works in natural units.
    """
    natural = {
        name: supports[name] for name in walls.names if walls.has_natural_coordinates(name, supports[name])
    }
    like = {name: start[name].expand(2, *start[name].shape) for name in walls.names}
    for name, support in natural.items():
        like[name] = natural_coordinates(
            biject_to(support)(torch.stack([start[name], start[name] + 1])), support
        )
    positions = pack(like, torch.Size([2]))
    if not _is_small(positions.shape[1], len(walls)):
        return None
    planes, _ = fit_planes(
        lambda rows: torch.vmap(lambda row: walls.natural_margins(row, natural))(_unpacked(rows, like)),
        positions,
    )
    if (deepest := deepest_point(planes, positions[0])) is None:
        return None
    centre, depth = deepest
    found = {name: x[0] for name, x in _unpacked(centre[None], like).items()}
    for name, support in natural.items():
        found[name] = biject_to(support).inv(completed(found[name], support))
    return {**start, **found}, depth


def _unpacked(rows: Tensor, like: Statistics) -> dict[str, Tensor]:
    return unpack(rows, {name: x[:1].expand(len(rows), *x.shape[1:]) for name, x in like.items()})
