"""Models whose factors are built from a log joint, with no update to derive."""

import copy
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from torch_mccavi.errors import ModelError
from torch_mccavi.factors import Factor, Statistics
from torch_mccavi.inference.arguments import require_at_least
from torch_mccavi.inference.automatic.block import Block, Particles, particles_of
from torch_mccavi.inference.automatic.conditional import Conditional, spanning_constraint
from torch_mccavi.inference.automatic.grouping import (
    group_variables,
    merge_coupled,
    merge_enumerated,
    merge_funnels,
)
from torch_mccavi.inference.automatic.point_estimate import PointEstimate
from torch_mccavi.inference.density.enumeration import enumerations
from torch_mccavi.inference.density.log_joint import LogJoint, Support
from torch_mccavi.inference.density.scales import FIRST_SCALE, shrink_until_valid
from torch_mccavi.inference.density.start import GaussianStart, curvature, find_start
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.density.transport import variance_ratios
from torch_mccavi.inference.exact.continuation import chain_count
from torch_mccavi.inference.exact.moves.gibbs import integer_kernel
from torch_mccavi.inference.large.ascent import Ascent
from torch_mccavi.inference.large.plan import find_plan
from torch_mccavi.inference.mixing import WANTED_ESS
from torch_mccavi.inference.model import Model
from torch_mccavi.inference.sizes import SMALL_UNIT, USUAL_CHAINS
from torch_mccavi.inference.stopping import StoppingRule
from torch_mccavi.inference.tracing.cost import BATCH_SECONDS
from torch_mccavi.kernels import (
    HMC,
    AdaptiveMetropolis,
    Cycle,
    IndependenceMetropolis,
    Kernel,
)
from torch_mccavi.kernels.adaptation import MAX_DENSE
from torch_mccavi.kernels.vector import VectorKernel, normal_like, pack, unpack

_MOST_PARTICLES = 96
_ELEMENTS_AN_EVALUATION = 30_000  # Of the largest term, over all pairs of particles.
_ASCENT = "all variables"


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
        super().__init__({}, log_joint=log_joint)
        self.learned = [name for name, variable in log_joint.variables.items() if variable.learned]
        """The parameters, which get point estimates."""
        self._written, self._kernels = tuple(factors), dict(kernels or {})
        self._given = blocks, particles, partners
        with torch.no_grad():
            self.structure = Structure(log_joint)
            if unread := [name for name, terms in self.structure.terms.items() if not terms]:
                raise ModelError(
                    f"No term of the log-density depends on '{unread[0]}', so it has no posterior"
                )
            by_default = self._given == (None, None, None) and not (factors or kernels)
            if plan := find_plan(self.structure) if by_default else None:
                self.factors = torch.nn.ModuleDict({_ASCENT: Ascent(plan)})
                self.blocks = plan.blocks
                """The variables of each factor."""
            else:
                self._use_particles()

    @property
    def ascent(self) -> Ascent | None:
        """The factors of a large model; None where they are represented by particles."""
        found = next(iter(self.factors.values()), None)
        return found if isinstance(found, Ascent) else None

    def use_chains(self) -> None:
        if self.ascent:
            self._use_particles()

    @torch.no_grad()
    def _use_particles(self) -> None:
        log_joint, (blocks, particles, partners) = self.structure.log_joint, self._given
        particles, self._window = _population(log_joint, particles, partners)
        groups = _sampled_groups(self.structure, blocks or (), self._written)
        groups = [group for group in groups if group[0] not in self.learned]
        self._start = find_start(log_joint)
        alone = [group[0] for group in groups if len(group) == 1]
        if blocks is None:
            groups = merge_enumerated(enumerations(self.structure, alone), groups)
            groups = merge_funnels(log_joint, self._start, merge_coupled(log_joint, self._start, groups))
        if unknown := [name for name in self._kernels if not any(name in group for group in groups)]:
            raise ModelError(f"`kernels` names '{unknown[0]}', which is in no sampled block")
        self._build(groups, particles)
        # Standard deviations need more draws than the means that the rule watches.
        self.stopping = StoppingRule(min_iterations=max(20, min(150, WANTED_ESS // particles)))

    def _build(self, groups: Sequence[Sequence[str]], particles: int) -> None:
        order = list(self.structure.log_joint.variables)
        ordered = sorted(
            (sorted(group, key=order.index) for group in groups), key=lambda g: order.index(g[0])
        )
        built: dict[str, Factor] = {}
        for group in ordered:
            conditional = Conditional(self.structure, group, self._window)
            kernel = next(
                (copy.deepcopy(self._kernels[name]) for name in group if name in self._kernels), None
            )
            if kernel is None:
                kernel = _default_kernel(self.structure, group)
                conditional.find_closed_form(self._start)
            built[factor_label(group)] = Block(conditional, particles=particles, kernel=kernel)
        for factor in self._written:
            built[factor_label(factor.variables)] = factor
            built[f"{factor_label(factor.variables)} (particles)"] = Particles(factor, particles)
        if self.learned:
            conditional = Conditional(self.structure, self.learned, self._window)
            built[factor_label(self.learned)] = PointEstimate(conditional, self._start, particles)
        self.factors = torch.nn.ModuleDict(built)
        self.blocks = ordered + [list(factor.variables) for factor in self._written]

    def _blocks(self) -> list[Block]:
        return [factor for _, factor in self.named_factors() if isinstance(factor, Block)]

    def adopt_layout(self, state: Statistics) -> None:
        """Take the blocks and the number of particles from a checkpoint, which may have other defaults."""
        if not any(key.startswith(f"factors.{_ASCENT}.") for key in state):
            self.use_chains()
        blocks = self._blocks()
        names = {name.replace(".", "/"): name for block in blocks for name in block.variables}
        groups: dict[str, list[str]] = {}
        for key, value in state.items():
            label, _, stored = key.partition(".chain.at_")
            if stored in names:
                groups.setdefault(label, []).append(names[stored])
                particles = len(value)
        if not groups or sum(map(len, groups.values())) != len(names):
            return
        same = sorted(map(sorted, groups.values())) == sorted(sorted(block.variables) for block in blocks)
        if not same or particles != len(blocks[0].state[blocks[0].variables[0]]):
            with torch.no_grad():
                self._build(list(groups.values()), particles)

    def statistics_of_parameters(self) -> Statistics:
        """Those that a checkpoint lacks if its release held the parameters."""
        estimates = [factor for _, factor in self.named_factors() if isinstance(factor, PointEstimate)]
        return estimates[0].initial_statistics() if estimates else {}

    @property
    def work(self) -> float:
        """The nominal seconds that the particles' sweeps have taken."""
        return sum(float(block.work) for block in self._blocks() if block.work is not None)

    def particles(self, statistics: Statistics) -> Statistics:
        """Unconstrained values of every variable, from which chains on the exact joint can start."""
        joint = self.structure.log_joint
        values = {name: statistics[particles_of(name)] for name in joint.variables}
        joint.validate(values)
        state = {name: value for block in self._blocks() for name, value in block.state.items()}
        return state if len(state) == len(values) else joint.unconstrain(values) | state

    def derived(self, draws: Statistics) -> Statistics:
        joint = self.structure.log_joint
        if any(name not in draws for name in joint.variables):
            return super().derived(draws)
        joint.validate(draws)
        return joint.derived(draws)

    def log_joint_of(self, draws: Statistics) -> LogJoint | None:
        learned = all(name in draws for name in self.learned)
        return self.structure.log_joint if learned else self.log_joint

    def prepare(self, generator: torch.Generator) -> None:
        """Scatter the chains over the rough Gaussian fit, as far as the constraints allow."""
        joint, blocks = self.structure.log_joint, self._blocks()
        if self.ascent:
            self.ascent.prepare(generator)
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
        centre, impossible = dict(self._start.loc), ~joint.total(free, {}).isfinite()
        for name in joint.at_start.limits:
            free[name][impossible] = centre.pop(name)
        shrink_until_valid(free, centre, lambda rows: joint.total(rows, {}).isfinite())
        for block in blocks:
            block.set_state(free)

    def linear_response(
        self, expected: Statistics, draws: Statistics, generator: torch.Generator
    ) -> Statistics:
        return variance_ratios(self.structure, self.blocks, draws)


def _shape_by_curvature(block: Block, start: GaussianStart, generator: torch.Generator) -> Statistics:
    """Give a small joint block its correlations from the outset; chains are slow to find a narrow ridge."""
    joint, names = block.log_joint, block.variables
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
        each = max(log_joint.cost(1) - log_joint.cost(0), 1e-9)
        largest = max(term.numel() for term in log_joint.at_start.terms.values())
        pairs = min(_ELEMENTS_AN_EVALUATION // largest, int(BATCH_SECONDS / each))
        least = min(chain_count(log_joint), USUAL_CHAINS)
        particles = min(max(pairs // 16, least), _MOST_PARTICLES) if particles is None else particles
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
        if size <= SMALL_UNIT:
            kernels += [
                AdaptiveMetropolis(*continuous, scale=FIRST_SCALE),
                IndependenceMetropolis(*continuous, scale=FIRST_SCALE),
            ]
        else:
            # The random walk keeps moving at a constraint, where trajectories are rejected.
            kernels += [
                HMC(*continuous, scale=FIRST_SCALE),
                AdaptiveMetropolis(*continuous, scale=FIRST_SCALE),
            ]
    kernels += [integer_kernel(structure, name) for name in group if joint.variables[name].discrete]
    return Cycle(*kernels)


class LogDensityModel(AutomaticModel):
    """A model given as a plain torch log-density, whose factors are built automatically.

    Args:
        log_density: Takes one value of the variables, by name, and returns a scalar, a tensor of terms,
            or a dictionary of them. Leave the terms unsummed: that is how independent units are found.
        initial: A start for each variable, which also gives its shape.
        supports: For a variable, a torch constraint, or a function from the values before it in
            `initial` to one. Without one a variable is real.
        blocks: Lists of variables that share a factor. Any other variable gets its own, unless its
            support ties it to one. If None, strongly dependent small blocks are joined as well.
        factors: Hand-written factors, which take over their variables.
        kernels: For a variable, the kernel of its block. It works in unconstrained space.
        particles: Chains of each block; by default 96, and fewer for more data.
        partners: How many of the other blocks' particles each chain averages over; by default 4 to 32.

    Attributes:
        blocks (list[list[str]]): The variables of each factor.

    Raises:
        ModelError: If the model cannot be fitted as written, or an option names an unknown variable.

    Examples:
        >>> from torch.distributions import constraints
        >>> ordered = LogDensityModel(
        ...     lambda values: {name: -(value**2) / 2 for name, value in values.items()},
        ...     initial={"low": 0.0, "high": 1.0},
        ...     supports={"high": lambda values: constraints.greater_than(values["low"])},
        ... )
        >>> ordered.blocks
        [['low', 'high']]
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
        log_joint.automatic = True
        super().__init__(
            log_joint, blocks=blocks, factors=factors, kernels=kernels, particles=particles, partners=partners
        )
