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
from torch_mccavi.inference.density.layout import Layout
from torch_mccavi.inference.density.optimise import NEWTON_STEPS
from torch_mccavi.inference.density.region import FeasibleRegion
from torch_mccavi.inference.density.scales import FIRST_SCALE, HALVINGS, LONGEST_LOG_STEP, SHRINKAGES
from torch_mccavi.inference.density.supports import completed, innermost, natural_coordinates
from torch_mccavi.inference.sizes import PROBES
from torch_mccavi.kernels.reflection import ROUNDING, deepest_point, fit_planes

MAX_JACOBIAN = 4_000_000  # Coordinates times constraints, for a dense one.
_BEFORE_PROGRAMME = 2  # Clearances that are tried first. The linear programme may end far from the start.
_EVALUATIONS = 1000
_STALLED = 0.999  # The share of the squared violation that a step leaves.
_BOX = 5.0  # L-BFGS keeps logarithms and logits within it, since gradients vanish beyond.


class NoInterior(ModelError):
    """No other start would help."""


def find_interior(
    region: FeasibleRegion, start: Statistics, supports: Mapping[str, Constraint]
) -> dict[str, Tensor]:
    """An unconstrained point near `start`. Mild penalties are given up if they cannot be met.

    Raises:
        ModelError: If none was found.
    """
    if not len(region) or (region.margins(start, {}) > 0).all():
        return dict(start)
    layout = Layout(start, region.names)
    position = layout.pack(start)

    def point(position: Tensor) -> dict[str, Tensor]:
        return {**start, **layout.split(position)}

    bounded = [name for name in region.names if innermost(supports[name]) is not constraints.real]
    search = _Search(
        lambda x: region.margins(point(x), {}), layout.mask(bounded, position.device).to(position)
    )
    # The noise moves it off a point of symmetry, such as 0 for |x| > 1.
    position = first = position + FIRST_SCALE * search.noise(1)[0]
    for index, clearance in enumerate(FIRST_SCALE * each for each in SHRINKAGES):
        if index == _BEFORE_PROGRAMME and (found := _inside_planes(region, start, supports)):
            centre, depth = found
            if depth <= 0:  # No search can do better than the programme.
                distances, flat = search.run(position, 0.0)[1], depth == 0
                break
            position = layout.pack(centre)
            if (search.run(position, 0.0)[1] > _rounding(position)).all():
                return dict(centre)
        if index == _BEFORE_PROGRAMME and (descended := search.descend(first)) is not None:
            position = descended
        position, distances = search.run(position, clearance)
        if (distances > _rounding(position)).all():
            return point(position)
        flat = bool((distances > -math.sqrt(ROUNDING) * (1 + position.abs().max())).all())
    if not region.hard.all():
        return find_interior(region.only(region.hard), start, supports)
    near = ~(distances > _rounding(position))
    terms = " and ".join(f"'{name}'" for name in region.terms(near if near.any() else ~near))
    names = ", ".join(region.names)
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
    return ROUNDING * (1 + position.abs().max())


class _Search:
    def __init__(self, margins: Callable[[Tensor], Tensor], bounded: Tensor) -> None:
        self.margins, self.bounded = margins, bounded
        self.generator = torch.Generator().manual_seed(0)

    def noise(self, rows: int) -> Tensor:
        return torch.randn(rows, len(self.bounded), generator=self.generator).to(self.bounded)

    def run(self, position: Tensor, clearance: float) -> tuple[Tensor, Tensor]:
        """Gauss-Newton steps to `clearance` inside every constraint. Also gives the distances reached."""
        for _ in range(NEWTON_STEPS):
            margins, norms, solve = self._linearised(position)
            # A margin without a gradient, such as a count, gives no direction, and is left to other starts.
            steps = (norms == 0) & ~margins.isnan()

            def distances(margins: Tensor, norms: Tensor = norms, steps: Tensor = steps) -> Tensor:
                return (margins / norms).masked_fill(steps, math.inf)

            shortfall = (clearance - distances(margins)).clamp(min=0)
            if not shortfall.isfinite().all() or shortfall.max() <= clearance / 2:
                break
            step, loss = solve(shortfall), shortfall.square().sum()
            step = step / ((step * self.bounded).abs().max() / LONGEST_LOG_STEP).clamp(min=1)
            for _ in range(HALVINGS):
                left = (clearance - distances(self.margins(position + step))).clamp(min=0).square().sum()
                if left < loss:
                    position = position + step
                    break
                step = step / 2
            if not left < _STALLED * loss and (step * self.bounded).abs().max() < LONGEST_LOG_STEP / 2:
                break
        return position, distances(self.margins(position))

    def descend(self, position: Tensor) -> Tensor | None:
        """By L-BFGS on the sum of the violations. It learns the curvature of a long, thin ellipsoid."""
        from scipy.optimize import Bounds, minimize

        def violation(point: Any) -> tuple[float, Any]:
            margins = self.margins(at := position.new_tensor(point))
            return -float(margins.clamp(max=0).sum()), -self._vjp(at, (margins < 0).to(at)).cpu().numpy()

        options = {"maxfun": _EVALUATIONS, "maxcor": 100, "ftol": 0.0, "gtol": 0.0}
        reach = torch.where(self.bounded > 0, position.abs().clamp(min=_BOX), math.inf).cpu().numpy()
        found = minimize(
            violation, position.cpu().numpy(), jac=True, bounds=Bounds(-reach, reach), options=options
        )
        return position.new_tensor(found.x) if found.fun == 0 else None

    def _jvp(self, position: Tensor, directions: Tensor) -> Tensor:
        """Jacobian-vector products of the margins, by differentiating a vector-Jacobian product."""
        with torch.enable_grad():
            rows = position.expand_as(directions).clone().requires_grad_()
            margins = torch.vmap(self.margins)(rows)
            weights = torch.zeros_like(margins, requires_grad=True)
            pulled = _gradient((margins * weights).sum(), rows)
            return _gradient((pulled * directions).sum(), weights).detach().nan_to_num(0.0, 0.0, 0.0)

    def _vjp(self, position: Tensor, weights: Tensor) -> Tensor:
        with torch.enable_grad():
            leaf = position.clone().requires_grad_()
            return _gradient((self.margins(leaf) * weights).sum(), leaf).detach()

    def _linearised(self, position: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The margins, the lengths of their gradients, and the shortest step that makes up a shortfall."""
        margins = self.margins(position)
        if _is_small(len(position), len(margins)):
            jacobian = self._jvp(position, torch.eye(len(position)).to(position)).T
            lengths = jacobian.norm(dim=1)

            def solve_densely(shortfall: Tensor) -> Tensor:
                short = shortfall > 0
                return (
                    torch.linalg.pinv(jacobian[short] / lengths[short, None], rtol=1e-10) @ shortfall[short]
                )

            return margins, lengths, solve_densely
        from scipy.sparse.linalg import LinearOperator, lsmr

        norms = self._jvp(position, self.noise(PROBES)).square().mean(0).sqrt()

        def solve(shortfall: Tensor) -> Tensor:
            weights = (1 / norms).where(shortfall > 0, 0.0)
            operator = LinearOperator(
                (len(margins), len(position)),
                lambda step: (
                    (weights * self._jvp(position, position.new_tensor(step)[None])[0]).cpu().numpy()
                ),
                lambda rows: self._vjp(position, weights * position.new_tensor(rows)).cpu().numpy(),
                dtype=float,
            )
            return position.new_tensor(lsmr(operator, shortfall.cpu().numpy(), maxiter=NEWTON_STEPS)[0])

        return margins, norms, solve


def _gradient(total: Tensor, leaf: Tensor) -> Tensor:
    if not total.requires_grad:
        return torch.zeros_like(leaf)
    return torch.autograd.grad(total, leaf, create_graph=True, materialize_grads=True)[0]


def _is_small(size: int, margins: int) -> bool:
    return size * max(margins, size) <= MAX_JACOBIAN


def _inside_planes(
    region: FeasibleRegion, start: Statistics, supports: Mapping[str, Constraint]
) -> tuple[Statistics, float] | None:
    """The Chebyshev centre of the linear constraints, and its radius.

    A support bends them in unconstrained space, which hides a thin polytope, so this works in natural units.
    """
    natural = {
        name: supports[name] for name in region.names if region.has_natural_coordinates(name, supports[name])
    }
    rows = {name: torch.stack([start[name], start[name] + (name in natural)]) for name in region.names}
    rows |= {name: natural_coordinates(biject_to(x)(rows[name]), x) for name, x in natural.items()}
    layout = Layout(start, region.names)
    positions = layout.pack(rows)
    if not _is_small(positions.shape[1], len(region)):
        return None
    planes, _ = fit_planes(torch.vmap(lambda x: region.natural_margins(layout.split(x), natural)), positions)
    if (deepest := deepest_point(planes, positions[0])) is None:
        return None
    centre, depth = deepest
    found = layout.split(centre)
    for name, support in natural.items():
        found[name] = biject_to(support).inv(completed(found[name], support))
    return {**start, **found}, depth
