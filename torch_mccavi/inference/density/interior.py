"""A point strictly inside a model's inequalities, by Gauss-Newton on the distances outside them."""

import math
from collections.abc import Callable, Collection

import torch
from torch import Tensor

from torch_mccavi.errors import ModelError
from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.walls import Walls
from torch_mccavi.kernels.vector import pack, unpack

_CLEARANCES = [0.3 * 0.03**power for power in range(8)]  # Each is tried if the last did not fit.
_STEPS, _HALVINGS = 60, 20
_STALLED = 0.999  # The share of the squared distance that a step leaves.
_LONGEST_BOUNDED_STEP = 2.0  # A longer one could run to the end of a support, where nothing has a gradient.
_MAX_DENSE_JACOBIAN = 4_000_000
_NORM_PROBES = 4
_JITTER = 0.01
_ROUNDING = 1e-12


class NoInterior(ModelError):
    """No other start would help."""


def find_interior(walls: Walls, start: Statistics, bounded: Collection[str]) -> dict[str, Tensor]:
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

    capped = pack({name: torch.full_like(x, name in bounded) for name, x in like.items()}, one)[0]
    search = _Search(lambda position: walls.margins(point(position), {}), capped)
    position = pack(like, one)[0]
    position = position + _JITTER * search.noise(1)[0]  # Off a point of symmetry, such as 0 for |x| > 1.
    for clearance in _CLEARANCES:
        position, distances = search.run(position, clearance)
        if (distances > (rounding := _ROUNDING * (1 + position.abs().max()))).all():
            return point(position)
    if not walls.hard.all():
        return find_interior(walls.only(walls.hard), start, bounded)
    terms = " and ".join(f"'{name}'" for name in walls.terms(~(distances > rounding)))
    names = ", ".join(walls.names)
    if (distances > -math.sqrt(_ROUNDING) * (1 + position.abs().max())).all():
        raise NoInterior(
            f"The region that {terms} leaves for {names} has no interior: its inequalities amount to an "
            "equality. Sample only the free directions (a Dirichlet for a fixed sum, or the coordinates in a "
            "null space), and compute the rest with pyro.deterministic"
        )
    raise ModelError(
        f"No value of {names} was found that meets the constraints in {terms}. They may contradict each "
        "other, the supports or the data; if they do not, give a point inside them as `initial`"
    )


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
            if not shortfall.isfinite().all() or shortfall.max() < clearance / 2:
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

    def _linearised(self, position: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The margins, the lengths of their gradients, and the shortest step that makes up a shortfall."""
        margins, pull, *_ = torch.func.vjp(self.margins, position)
        push = torch.func.vjp(lambda weights: pull(weights)[0], torch.zeros_like(margins))[1]
        if len(position) * max(len(margins), len(position)) <= _MAX_DENSE_JACOBIAN:
            jacobian = torch.vmap(push)(torch.eye(len(position)).to(position))[0].T.nan_to_num(0.0, 0.0, 0.0)
            lengths = jacobian.norm(dim=1)

            def solve_densely(shortfall: Tensor) -> Tensor:
                short = shortfall > 0
                return (
                    torch.linalg.pinv(jacobian[short] / lengths[short, None], rtol=1e-10) @ shortfall[short]
                )

            return margins, lengths, solve_densely
        from scipy.sparse.linalg import LinearOperator, lsmr

        norms = torch.vmap(push)(self.noise(_NORM_PROBES))[0].square().mean(0).sqrt()

        def solve(shortfall: Tensor) -> Tensor:
            weights = (1 / norms).where(shortfall > 0, 0.0)
            operator = LinearOperator(
                (len(margins), len(position)),
                lambda step: (weights * push(position.new_tensor(step))[0]).cpu().numpy(),
                lambda rows: pull(weights * position.new_tensor(rows))[0].cpu().numpy(),
                dtype=float,
            )
            return position.new_tensor(lsmr(operator, shortfall.cpu().numpy(), maxiter=_STEPS)[0])

        return margins, norms, solve
