"""Which variables share a factor."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_mccavi.errors import ModelError
from torch_mccavi.inference.automatic.conditional import spanning_constraint
from torch_mccavi.inference.density.enumeration import Enumeration
from torch_mccavi.inference.density.log_joint import LogJoint, Variable
from torch_mccavi.inference.density.start import GaussianStart, curvature
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.density.supports import support_limits
from torch_mccavi.inference.sizes import LEAST_DRAWS
from torch_mccavi.kernels.adaptation import MAX_DENSE

_SLOW_MODE = 0.15  # The share of its error that a sweep removes along the slowest direction.
_WEAK_SCALE = 0.3  # The sd of its logarithm.
_STRONG_INTERACTION = 0.08  # In the log joint.


def group_variables(structure: Structure, given: Sequence[Sequence[str]]) -> list[list[str]]:
    """The `given` blocks, and one for each other variable, joined by supports and constraints."""
    known = list(structure.log_joint.variables)
    placed = [name for block in given for name in block]
    for name in placed:
        if name not in known:
            raise ModelError(f"'{name}' is not a latent variable; the model has {', '.join(known)}")
        if placed.count(name) > 1:
            raise ModelError(f"'{name}' is in more than one block")
    blocks = [list(block) for block in given if block] + [[name] for name in known if name not in placed]
    for root, tied in structure.ties:
        first, second = (next(block for block in blocks if name in block) for name in (root, tied))
        if first is not second:
            if all(any(name in placed for name in block) for block in (first, second)):
                raise spanning_constraint(f"The support of '{tied}' depends on '{root}'", [root, tied])
            blocks.remove(second)
            first.extend(second)
    variables = structure.log_joint.variables
    for names in structure.constraint_scopes:  # Blocks that were given stay as they are.
        read = [block for block in blocks if any(name in names for name in block)]
        free = [x for x in read if not any(name in placed or variables[name].learned for name in x)]
        for block in free[1:]:
            blocks.remove(block)
            free[0].extend(block)
    return blocks


def merge_enumerated(enumerations: Sequence[Enumeration], blocks: Sequence[Sequence[str]]) -> list[list[str]]:
    """Join discrete variables that depend on each other, where their joint factor can be tabulated."""
    joined = {name for each in enumerations for name in each.variables}
    others = [list(block) for block in blocks if not joined.intersection(block)]
    return others + [list(each.variables) for each in enumerations]


def merge_coupled(
    log_joint: LogJoint, start: GaussianStart, blocks: Sequence[Sequence[str]]
) -> list[list[str]]:
    """Join small blocks so correlated that coordinate ascent between them would be slow."""
    blocks = [list(block) for block in blocks]
    variables = log_joint.variables
    constrained = log_joint.region.names if log_joint.region else ()
    candidates: list[list[str]] = []
    names: list[str] = []
    for block in sorted(blocks, key=lambda block: sum(variables[name].start.numel() for name in block)):
        size = sum(variables[name].start.numel() for name in names + block)
        if size <= MAX_DENSE and not any(variables[name].discrete or name in constrained for name in block):
            candidates.append(block)
            names += block
    if (
        len(candidates) < 2
        or not start.fitted
        or not (precision := curvature(log_joint, start, names).cpu()).isfinite().all()
    ):
        return blocks
    owner = torch.tensor(
        [
            index
            for index, block in enumerate(candidates)
            for name in block
            for _ in range(variables[name].start.numel())
        ]
    )
    while len(owner.unique()) > 1:
        # Relative to the blocks' own curvature, a small eigenvalue is a direction of slow progress.
        curvatures, axes = torch.linalg.eigh(precision * (owner == owner.unsqueeze(-1)))
        whitening = axes * curvatures.abs().clamp(min=1e-6).rsqrt() @ axes.T
        rates, modes = torch.linalg.eigh(whitening @ precision @ whitening)
        if rates[0] > _SLOW_MODE:
            break
        shares = modes.new_zeros(len(candidates)).index_add(0, owner, modes[:, 0].square() + 1e-12)
        kept, joined = sorted(shares.topk(2).indices.tolist())
        owner[owner == joined] = kept
        blocks.remove(candidates[joined])
        candidates[kept].extend(candidates[joined])
    return blocks


def merge_funnels(
    log_joint: LogJoint, start: GaussianStart, blocks: Sequence[Sequence[str]]
) -> list[list[str]]:
    """Join a weakly determined scale with the effects whose spread it sets, and with their centre.

    They are dependent without being correlated, which linear response cannot repair.
    """
    blocks = [list(block) for block in blocks]
    if not start.fitted or not log_joint.vectorized:
        return blocks
    variables = log_joint.variables
    scales = [name for block in blocks for name in block if _is_scale(variables[name])]

    def size(block: Sequence[str]) -> int:
        return sum(variables[name].start.numel() for name in block)

    def join_if_dependent(own: list[str], other: list[str], through: Sequence[str]) -> bool:
        joined = (
            other is not own
            and size(own + other) <= MAX_DENSE
            and not any(variables[name].discrete for name in own + other)
            and _interaction(log_joint, start, through, other) > _STRONG_INTERACTION
        )
        if joined:
            blocks.remove(other)
            own.extend(other)
        return joined

    for scale in [name for name in scales if start.scale[name] > _WEAK_SCALE]:
        own = next(block for block in blocks if scale in block)
        for effects in [block for block in blocks if size(block) > 1]:
            if join_if_dependent(own, effects, [scale]):
                for centre in [block for block in blocks if size(block) == 1 and block[0] not in scales]:
                    join_if_dependent(own, centre, effects)
    return blocks


def _is_scale(variable: Variable) -> bool:
    """Whether it is one number whose support ends at zero."""
    limits = support_limits(variable.support)
    if variable.discrete or variable.start.numel() != 1 or limits is None:
        return False
    return bool(limits[0] == 0)


def _interaction(
    log_joint: LogJoint, start: GaussianStart, first: Sequence[str], second: Sequence[str]
) -> float:
    """The typical size of the part of the log joint that is not a sum of a term in each group."""
    draws = start.draw(LEAST_DRAWS, torch.Generator(log_joint.device).manual_seed(0))
    centre = {name: loc.expand_as(draws[name]) for name, loc in start.loc.items()}

    def moving(*names: str) -> Tensor:
        return log_joint.total(centre | {name: draws[name] for name in names}, {})

    return float((moving(*first, *second) - moving(*first) - moving(*second) + moving()).abs().nanmedian())
