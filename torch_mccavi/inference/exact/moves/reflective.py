"""Reflective Hamiltonian Monte Carlo, for a model with inequality constraints.

A trajectory is reflected exactly where it meets a linear constraint, and at the first leapfrog point beyond
a curved one. Both maps preserve volume and are reversible, so the usual acceptance rule holds.
"""

import math

import torch
from torch import Tensor
from torch.distributions import biject_to

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.interior import MAX_JACOBIAN
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.density.scales import FAR
from torch_mccavi.inference.density.start import value_and_gradient
from torch_mccavi.inference.density.supports import is_box
from torch_mccavi.inference.exact.chains import Chains
from torch_mccavi.inference.exact.moves.hamiltonian import JointHMC, Trajectory
from torch_mccavi.inference.exact.moves.proposals import RandomWalk
from torch_mccavi.inference.exact.target import JointDensity
from torch_mccavi.inference.sizes import MAX_MATRIX
from torch_mccavi.inference.tracing.cost import SECONDS_A_STEP, SECONDS_AN_ELEMENT
from torch_mccavi.kernels.adaptation import MAX_DENSE
from torch_mccavi.kernels.reflection import Polytope, fit_planes
from torch_mccavi.kernels.vector import normal_like

_BOUNDED_DENSITY = (
    0.95  # At the end of a support, a finite density has an unconstrained gradient of 1 or more.
)
_MEMORY = 0.15  # The share of the past iterations that the covariance remembers.


def natural_variables(joint: LogJoint) -> list[str]:
    """Those that a constraint reads and that can move in their own units, where most constraints are linear.

    Their supports become further constraints. That does not suit a density that is infinite at a bound.
    """
    assert joint.region is not None
    found = []
    for name in joint.region.names:
        support = joint.variables[name].support
        if joint.region.has_natural_coordinates(name, support):
            rows = {key: start.expand(2, *start.shape) for key, start in joint.start.items()}
            ends = torch.stack([torch.full_like(joint.start[name], end) for end in (-FAR, FAR)])
            inward = -ends.sign() * value_and_gradient(joint, rows | {name: ends}, [name])[1][name]
            finite_end = biject_to(support)(ends * math.inf).isfinite() if is_box(support) else ends < 0
            if not (finite_end & (inward < _BOUNDED_DENSITY)).any():
                found.append(name)
    return found


class ReflectiveHMC(JointHMC):
    """It moves in the coordinates of `self.target`, and converts the chains to and from them."""

    @staticmethod
    def suits(target: JointDensity) -> bool:
        region = target.log_joint.region
        size = sum(target.shapes[name].numel() for name in region.names) if region else 0
        return 0 < size <= MAX_MATRIX and size * len(region or ()) <= MAX_JACOBIAN

    def __init__(self, target: JointDensity, chains: Chains) -> None:
        self.outer, joint = target, target.log_joint
        assert joint.region is not None
        self.region = joint.region
        if natural := natural_variables(joint):
            target = JointDensity(joint, target.enumerations, target.weights, target.budget, natural)
        self.target = target
        position = (
            target.position(self.outer.free(chains.position, chains.held)) if natural else chains.position
        )
        dense = target.layout.mask(
            target.shapes if target.size <= MAX_DENSE else self.region.names, position.device
        )
        self.dense = dense.nonzero()[:, 0]
        self.planes, self.curved = fit_planes(torch.vmap(self._margins), position[:, self.dense])
        self._normals = joint.compile(self._compute_normals)
        super().__init__(target, ~dense, chains)
        spread = position[:, self.dense].std(0)
        self.root = spread.where(spread > 0, 1e-9 * (1 + position[0, self.dense].abs())).diag()
        self.walk, self._updates = RandomWalk(target), 0

    def _margins(self, dense: Tensor) -> Tensor:
        """Those of the constraints, then those of the supports of the natural variables."""
        target = self.target
        parts = target.layout.split(dense.new_zeros(target.size).index_add(0, self.dense, dense))
        variables = target.log_joint.variables
        return self.region.natural_margins(parts, {name: variables[name].support for name in target.natural})

    def _compute_normals(self, rows: Statistics) -> Statistics:
        with torch.enable_grad():
            dense = rows["dense"].detach().requires_grad_()
            outside = torch.vmap(self._margins)(dense)[:, self.curved].clamp(max=0).sum(-1)
            normal = torch.autograd.grad(outside.sum(), dense)[0] if outside.requires_grad else 0 * dense
        return {"outside": outside.detach() < 0, "normal": normal.nan_to_num(0.0, 0.0, 0.0)}

    def _beyond_curved(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """Which chains violate a curved constraint, and its unit normal in whitened coordinates."""
        found = self.target.budget.call(self._normals, {"dense": position[:, self.dense]})
        return found["outside"], torch.nn.functional.normalize(found["normal"] @ self.root, dim=1, eps=1e-300)

    def _trajectory(self, chains: Chains, step: Tensor, steps: int, generator: torch.Generator) -> Trajectory:
        assert chains.gradient is not None
        position, gradient, size = chains.position, chains.gradient, len(self.dense)
        momentum = normal_like(position, generator)
        kinetic, (own, rest) = momentum.square().sum(-1), momentum.tensor_split([size], 1)
        polytope = Polytope(self.planes, position[:, self.dense], self.root)

        def kick(length: Tensor) -> None:
            own.addcmul_(length, gradient[:, self.dense] @ self.root)
            if rest.numel():
                rest.addcmul_(length, self.metric.whiten_gradient(self._own(gradient)))

        if len(self.curved):  # No trajectory may end beyond a curved constraint, so none may start there.
            polytope.abandoned |= self._beyond_curved(position)[0]
        outside = torch.zeros_like(polytope.abandoned)
        for index in range(steps):
            kick(step * ~outside.unsqueeze(-1) if index else step / 2)
            position = position.index_add(1, self.dense, polytope.travel(own, step) @ self.root.T)
            if rest.numel():
                position = self._shifted(position, step, self.metric.unwhiten(rest))
            density, gradient = self._value_and_gradient(position, chains.held)
            if len(self.curved):
                outside, normal = self._beyond_curved(position)
                own.addcmul_(torch.linalg.vecdot(own, normal).unsqueeze(-1), normal, value=-2)
        kick(step / 2)
        work = SECONDS_A_STEP + SECONDS_AN_ELEMENT * len(position) * (len(self.planes.offsets) + size)
        self.target.budget.spent += (polytope.rounds + 2 * steps) * work
        kinetic_gain = 0.5 * (momentum.square().sum(-1) - kinetic)
        return Trajectory(position, density, gradient, kinetic_gain, outside | polytope.abandoned)

    def move(self, chains: Chains, generator: torch.Generator, *, adapt: bool) -> None:
        inner, outer, held = self.target, self.outer, chains.held
        own = chains
        if inner is not outer:
            position = inner.position(outer.free(chains.position, held))
            own = Chains(position, held, inner.log_density(position, held))
        before = own.position
        # A random walk can cross any constraint, and so reach the mass beyond a mild penalty.
        root = self.root.new_zeros(inner.size, len(self.dense)).index_copy(0, self.dense, self.root)
        self.walk.move(own, root, generator, adapt=adapt)
        own.density, own.gradient = inner.value_and_gradient(own.position, held)
        super().move(own, generator, adapt=adapt)
        if adapt:
            self._learn_covariance(own.position[:, self.dense])
        if inner is not outer:
            moved = (own.position != before).any(1, keepdim=True)
            chains.position = outer.position(inner.free(own.position, held)).where(moved, chains.position)
            chains.density, chains.gradient = outer.log_density(chains.position, held), own.gradient

    def _learn_covariance(self, position: Tensor) -> None:
        """From the positions alone, since gradients say nothing of constraints.

        The update is relative to the last estimate, so a region may be any amount longer than it is wide.
        """
        count, size = position.shape
        self._updates += 1
        weight = 1 / (2 + 3 * size / count + _MEMORY * self._updates)
        white = torch.linalg.solve_triangular(self.root, (position - position.mean(0)).T, upper=False)
        identity = torch.eye(size, dtype=white.dtype, device=white.device)
        change, failed = torch.linalg.cholesky_ex(torch.lerp(identity, white @ white.T / (count - 1), weight))
        self.root = self.root if failed else self.root @ change
