"""Models whose factors are built from a log joint, with no update to derive."""

import copy
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torch_mccavi.errors import ModelError
from torch_mccavi.factors import Factor, Statistics
from torch_mccavi.inference.arguments import require_at_least
from torch_mccavi.inference.automatic.block import Block, Particles, spanning_constraint
from torch_mccavi.inference.automatic.grouping import group_variables, merge_coupled, merge_funnels
from torch_mccavi.inference.density.log_joint import LogJoint, Support
from torch_mccavi.inference.density.start import GaussianStart, curvature, find_start
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.density.transport import variance_ratios
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.stopping import StoppingRule
from torch_mccavi.kernels import (
    HMC,
    AdaptiveMetropolis,
    Cycle,
    IndependenceMetropolis,
    IntegerMetropolis,
    Kernel,
)
from torch_mccavi.kernels.adaptation import MAX_DENSE
from torch_mccavi.kernels.vector import VectorKernel, normal_like, pack, unpack

_ELEMENTS_AN_EVALUATION = 120_000
_WANTED_DRAWS = 3000
_MAX_METROPOLIS_SIZE = 4


class AutomaticModel(Model):
    """See `LogDensityModel` and `PyroModel`."""

    monte_carlo_size = 1

    def __init__(
        self,
        log_joint: LogJoint,
        *,
        blocks: Sequence[Sequence[str]] | None,
        factors: Sequence[Factor],
        kernels: Mapping[str, Kernel] | None,
        particles: int | None,
        partners: int | None,
    ) -> None:
        if blocks is not None and any(isinstance(block, str) for block in blocks):
            raise ModelError("`blocks` is a list of lists of names, as in blocks=[['a', 'b'], ['c']]")
        particles, partners = _population(log_joint, particles, partners)
        with torch.no_grad():
            structure = Structure(log_joint)
            groups = _sampled_groups(structure, blocks or (), factors)
            start = find_start(log_joint)
            if blocks is None:
                groups = merge_funnels(log_joint, start, merge_coupled(log_joint, start, groups))
            order = list(log_joint.variables)
            groups = sorted(
                (sorted(group, key=order.index) for group in groups), key=lambda g: order.index(g[0])
            )
            kernels = dict(kernels or {})
            if unknown := [name for name in kernels if not any(name in group for group in groups)]:
                raise ModelError(f"`kernels` names '{unknown[0]}', which is in no sampled block")
            built: dict[str, Factor] = {}
            for group in groups:
                chosen = next((copy.deepcopy(kernels[name]) for name in group if name in kernels), None)
                kernel = _default_kernel(structure, group) if chosen is None else chosen
                built[factor_label(group)] = Block(
                    structure, group, particles=particles, partners=partners, kernel=kernel
                )
        for factor in factors:
            built[factor_label(factor.variables)] = factor
            built[f"{factor_label(factor.variables)} (particles)"] = Particles(factor, particles)
        super().__init__(built, log_joint=log_joint)
        self.blocks = groups + [list(factor.variables) for factor in factors]
        """The variables of each factor."""
        # Standard deviations need more draws than the means that the rule watches.
        self.stopping = StoppingRule(min_iterations=max(20, min(150, _WANTED_DRAWS // particles)))
        self._structure, self._start = structure, start

    def prepare(self, generator: torch.Generator) -> None:
        """Scatter the chains over the rough Gaussian fit, as far as the constraints allow."""
        joint = self._structure.log_joint
        blocks = [factor for _, factor in self.named_factors() if isinstance(factor, Block)]
        if not blocks:
            return
        state = {name: value for block in blocks for name, value in block.state.items()}
        if any(value.dtype != torch.float64 or value.device != joint.device for value in state.values()):
            raise ModelError(
                "This model computes on the device and in the dtype of its own data; move those instead"
            )
        count = len(next(iter(state.values())))
        free = self._start.draw(count, generator)
        for block in blocks:
            free |= _shape_by_curvature(block, self._start, generator)
        for shrink in (0.3, 0.1, 0.01, 0.0):
            impossible = ~joint.total(free, {}).isfinite()
            for name, loc in self._start.loc.items():
                weight = 0.0 if joint.variables[name].discrete else shrink
                free[name][impossible] = torch.lerp(loc, free[name][impossible], weight)
        for block in blocks:
            block.set_state(free)

    def linear_response(
        self, expected: Statistics, draws: Statistics, generator: torch.Generator
    ) -> Statistics:
        return variance_ratios(self._structure, self.blocks, draws)


def _shape_by_curvature(block: Block, start: GaussianStart, generator: torch.Generator) -> Statistics:
    """Give a small joint block its correlations from the outset; chains are slow to find a narrow ridge."""
    joint, names = block.structure.log_joint, block.variables
    size = sum(start.loc[name].numel() for name in names)
    smooth = start.fitted and not any(joint.variables[name].discrete for name in names)
    if block.blanket.units or not smooth or not 1 < size <= MAX_DENSE:
        return {}
    precision_root, failed = torch.linalg.cholesky_ex(curvature(joint, start, names))
    if failed:
        return {}
    loc, scale = (torch.cat([part[name].flatten() for name in names]) for part in (start.loc, start.scale))
    root = scale.unsqueeze(-1) * torch.linalg.cholesky(torch.cholesky_inverse(precision_root))
    for kernel in block.kernel.modules():
        if isinstance(kernel, VectorKernel) and kernel.variables in ((), names):
            kernel.geometry.assume(loc, root)
    chains = torch.Size([len(block.state[names[0]])])
    return unpack(loc + normal_like(pack(block.state, chains), generator) @ root.T, block.state)


def _population(log_joint: LogJoint, particles: int | None, partners: int | None) -> tuple[int, int]:
    """As many as keep an evaluation's arithmetic comparable to its fixed cost in Python."""
    if log_joint.vectorized:
        pairs = _ELEMENTS_AN_EVALUATION // max(term.numel() for term in log_joint.at_start.terms.values())
        particles = min(max(pairs // 8, 16), 96) if particles is None else particles
    else:
        pairs, particles = 0, 6 if particles is None else particles
    require_at_least(2, particles=particles)
    partners = min(max(pairs // particles, 4), 32) if partners is None else partners
    require_at_least(2, partners=partners)
    return particles, partners


def factor_label(variables: Sequence[str]) -> str:
    """A name that `nn.ModuleDict` accepts: no dots, and none of its own attributes."""
    label = ", ".join(variables).replace(".", "/")
    return f"{label} " if hasattr(torch.nn.ModuleDict(), label) else label


def _sampled_groups(
    structure: Structure, blocks: Sequence[Sequence[str]], factors: Sequence[Factor]
) -> list[list[str]]:
    written = [list(factor.variables) for factor in factors]
    groups = group_variables(structure, [*blocks, *written])
    for root, tied in structure.ties:
        if any((root in own) != (tied in own) for own in written):
            raise spanning_constraint(f"The support of '{tied}' depends on '{root}'", [root, tied])
    for factor in factors:
        start = factor.initial_statistics()
        for name in factor.variables:
            shape = structure.log_joint.variables[name].shape
            if name not in start or start[name].shape != shape:
                raise ModelError(
                    f"The factor of '{name}' must publish '{name}', starting with shape {tuple(shape)}"
                )
    return [group for group in groups if group not in written]


def _default_kernel(structure: Structure, group: Sequence[str]) -> Kernel:
    joint = structure.log_joint
    kernels: list[Kernel] = []
    if continuous := [name for name in group if not joint.variables[name].discrete]:
        size = sum(joint.start[name].numel() for name in continuous) // structure.blanket(group).units.numel()
        if size <= _MAX_METROPOLIS_SIZE:
            kernels += [
                AdaptiveMetropolis(*continuous, scale=0.1),
                IndependenceMetropolis(*continuous, scale=0.1),
            ]
        else:
            # The random walk keeps moving at a hard edge, where trajectories are rejected.
            kernels += [HMC(*continuous, scale=0.1), AdaptiveMetropolis(*continuous, scale=0.1)]
    for name in group:
        if joint.variables[name].discrete:
            limits = joint.at_start.limits[name]
            fixed = all(tied != name for _, tied in structure.ties)
            kernels.append(
                IntegerMetropolis(name, *((float(limits.min()), float(limits.max())) if fixed else ()))
            )
    return Cycle(*kernels)


class LogDensityModel(AutomaticModel):
    """A model given as a plain torch log-density; see `LogJoint` for the first three arguments.

    Args:
        blocks: Lists of variables that share a factor. Any other variable gets its own, unless its
            support ties it to one. If None, strongly dependent small blocks are joined as well.
        factors: Hand-written factors, which take over their variables.
        kernels: For a variable, the kernel of its block. It works in unconstrained space.
        particles: Chains of each block; by default 96, and fewer for large data.
        partners: How many of the other blocks' particles each chain averages over; by default 4 to 32.
    """

    def __init__(
        self,
        log_density: Callable[[Statistics], Tensor | Statistics],
        initial: Mapping[str, Tensor | float],
        supports: Mapping[str, Support] | None = None,
        *,
        blocks: Sequence[Sequence[str]] | None = None,
        factors: Sequence[Factor] = (),
        kernels: Mapping[str, Kernel] | None = None,
        particles: int | None = None,
        partners: int | None = None,
    ) -> None:
        log_joint = LogJoint(log_density, initial, supports)
        super().__init__(
            log_joint, blocks=blocks, factors=factors, kernels=kernels, particles=particles, partners=partners
        )
