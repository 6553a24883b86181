"""Which variables share a factor."""

from collections.abc import Sequence

import torch

from torch_mccavi.errors import ModelError
from torch_mccavi.inference.block import spanning_constraint
from torch_mccavi.inference.log_joint import LogJoint
from torch_mccavi.inference.start import Start, curvature
from torch_mccavi.inference.structure import Structure
from torch_mccavi.kernels.adaptation import MAX_DENSE

_SLOW_MODE = 0.15


def group_variables(structure: Structure, given: Sequence[Sequence[str]]) -> list[list[str]]:
    """The `given` blocks, and one for each other variable, joined where a support ties them."""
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
    return blocks


def merge_coupled(log_joint: LogJoint, start: Start, blocks: Sequence[Sequence[str]]) -> list[list[str]]:
    """Join small blocks so correlated that coordinate ascent between them would crawl."""
    blocks = [list(block) for block in blocks]
    variables = log_joint.variables
    candidates: list[list[str]] = []
    names: list[str] = []
    for block in sorted(blocks, key=lambda block: sum(variables[name].start.numel() for name in block)):
        size = sum(variables[name].start.numel() for name in names + block)
        if size <= MAX_DENSE and not any(variables[name].discrete for name in block):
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
