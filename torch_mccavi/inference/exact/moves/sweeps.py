"""Metropolis-within-Gibbs over blocks of small independent units, such as the groups of a hierarchy.

Where the blocks are weakly coupled, a sweep does the work of a trajectory for a tenth of its cost.
"""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.structure import Structure
from torch_mccavi.inference.exact.budget import Budget
from torch_mccavi.inference.exact.chains import Chains
from torch_mccavi.inference.exact.moves.proposals import LOGISTIC_SCALE, fit_gaussian, walk_scale
from torch_mccavi.inference.exact.target import JointDensity
from torch_mccavi.inference.sizes import SMALL_UNIT
from torch_mccavi.inference.tracing.cost import SECONDS_AN_ELEMENT
from torch_mccavi.kernels.vector import pack, uniform_like

_MAX_BLOCKS = 8
_WALK_EVERY = 4  # Moves. The random walk reaches what the independent proposals miss.
_GLOBAL_MOVES = 2  # A block with one unit is cheap to move, and the slowest to mix.
_PRIVATE, _SHARED = " private", " shared"


def _log_logistic(white: Tensor) -> Tensor:
    distance = white.abs()
    return -torch.add(distance, (-distance).exp().log1p(), alpha=2).sum(0)


class _UnitMove:
    """Each unit is `centre + root @ white`, with `white` of shape (coordinates, chains, units).

    Terms that no other block reads are not computed twice.
    """

    def __init__(self, structure: Structure, variables: Sequence[str], budget: Budget) -> None:
        joint = self.log_joint = structure.log_joint
        self.variables, self.budget = variables, budget
        self.blanket = structure.blanket(variables)
        others = [name for name in joint.variables if name not in variables]
        self.shared = [term for term in self.blanket.terms if structure.parents(term, others)]
        self.neighbours = [
            name for name in others if any(term in structure.terms[name] for term in self.shared)
        ]
        self.units = self.blanket.units.numel()
        self._whole, self._shared = joint.compile(self._compute_whole), joint.compile(self._compute_shared)
        self._moves = 0

    def _reduce(self, terms: Statistics, rows: int) -> Tensor:
        if not terms:
            return torch.zeros(rows, self.units, dtype=torch.float64, device=self.log_joint.device)
        return self.blanket.reduce(terms).reshape(rows, self.units)

    def _compute_whole(self, rows: Statistics) -> Statistics:
        """From the block's own variables unconstrained, and its neighbours as they are."""
        joint = self.log_joint

        def one(row: Statistics) -> tuple[Statistics, Statistics]:
            free, fixed = {name: row[name] for name in self.variables}, {**joint.at_start.values, **row}
            values = joint.evaluate_one(free, fixed, ()).values
            return joint.evaluate_one(free, fixed, self.blanket.terms).terms, {
                name: values[name] for name in free
            }

        terms, values = joint.map(one, rows)
        count = len(rows[self.variables[0]])
        private = self._reduce({name: x for name, x in terms.items() if name not in self.shared}, count)
        return {
            **values,
            _PRIVATE: private,
            _SHARED: self._reduce({name: terms[name] for name in self.shared}, count),
        }

    def _compute_shared(self, rows: Statistics) -> Statistics:
        joint = self.log_joint
        terms = joint.map(
            lambda row: joint.evaluate_one({}, {**joint.at_start.values, **row}, self.shared).terms, rows
        )
        return {_SHARED: self._reduce(terms, len(rows[self.variables[0]]))}

    def _packed(self, free: Statistics) -> Tensor:
        own = {name: free[name] for name in self.variables}
        return pack(own, torch.Size((len(own[self.variables[0]]), self.units)))

    def fit(self, free: Statistics) -> None:
        position = self._packed(free)
        # So few draws need the covariance shrunk toward its diagonal.
        self.centre, root = fit_gaussian(position, 4 / len(position))
        self.root = LOGISTIC_SCALE * root

    def start(self, free: Statistics, values: Statistics) -> None:
        offset = (self._packed(free) - self.centre).movedim(0, -1)
        self.white = (
            torch.linalg.solve_triangular(self.root, offset, upper=False).permute(1, 2, 0).contiguous()
        )
        self._origin = self.centre.T.unsqueeze(1).contiguous()
        self._columns = self.root.permute(2, 1, 0).unsqueeze(2).contiguous().unbind()
        self.log_proposal = _log_logistic(self.white)
        self.private = self._evaluate(self.white, values)[_PRIVATE]

    def free(self, white: Tensor) -> dict[str, Tensor]:
        position = self._origin
        for column, coordinate in zip(self._columns, white.unbind(), strict=True):
            position = torch.addcmul(position, column, coordinate)
        starts = [self.log_joint.variables[name].start for name in self.variables]
        parts = position.split([start.numel() // self.units for start in starts])
        return {
            name: part.movedim(0, -1).reshape(-1, *start.shape)
            for name, part, start in zip(self.variables, parts, starts, strict=True)
        }

    def _evaluate(self, white: Tensor, values: Statistics) -> Statistics:
        self.budget.spent += SECONDS_AN_ELEMENT * white.numel()
        return self.budget.call(
            self._whole, self.free(white) | {name: values[name] for name in self.neighbours}
        )

    def __call__(self, values: dict[str, Tensor], generator: torch.Generator) -> None:
        density = self.private
        if self.shared:
            read = {name: values[name] for name in (*self.variables, *self.neighbours)}
            density = density + self.budget.call(self._shared, read)[_SHARED]
        for _ in range(1 if self.units > 1 else _GLOBAL_MOVES):
            self._moves += 1
            walks = self._moves % _WALK_EVERY == 0
            white = uniform_like(self.white, generator).logit(1e-15)
            if walks:
                white = torch.add(self.white, white, alpha=walk_scale(len(white)))
            found, log_proposal = self._evaluate(white, values), _log_logistic(white)
            proposed = found[_PRIVATE] + found[_SHARED]
            log_ratio = proposed - density if walks else proposed - density + self.log_proposal - log_proposal
            accepted = uniform_like(density, generator) < log_ratio.exp()
            self.white = white.where(accepted, self.white)
            self.log_proposal = log_proposal.where(accepted, self.log_proposal)
            self.private, density = (
                found[_PRIVATE].where(accepted, self.private),
                proposed.where(accepted, density),
            )
            for name in self.variables:
                new = found[name]
                by_unit = new.reshape(*accepted.shape, -1), values[name].reshape(*accepted.shape, -1)
                values[name] = torch.where(accepted.unsqueeze(-1), *by_unit).reshape(new.shape)


class Sweeps:
    def __init__(
        self, structure: Structure, target: JointDensity, blocks: Sequence[Sequence[str]], position: Tensor
    ) -> None:
        self.target = target
        self._moves = [_UnitMove(structure, block, target.budget) for block in blocks]
        self.refit(position)

    def refit(self, positions: Tensor) -> None:
        for move in self._moves:
            move.fit(self.target.layout.split(positions))
        self._made: tuple[object, object] = None, None

    def move(self, chains: Chains, generator: torch.Generator) -> None:
        """It leaves `chains.density` out of date."""
        if self._made[0] is not chains.position or self._made[1] is not chains.held:
            self._values = self.target.constrained(chains.position, chains.held)
            for move in self._moves:
                move.start(self.target.layout.split(chains.position), self._values)
        free: dict[str, Tensor] = {}
        for move in self._moves:
            move(self._values, generator)
            free |= move.free(move.white)
        chains.position = self.target.layout.pack(free)
        self._made = chains.position, chains.held


def small_unit_blocks(structure: Structure, names: Collection[str]) -> list[list[str]] | None:
    """The variables in blocks whose units are all small, if they fall into a few such."""
    joint, blocks = structure.log_joint, [[name] for name in names]
    for tie in structure.ties:
        joined = [block for block in blocks if set(block).intersection(tie)]
        blocks = [block for block in blocks if block not in joined] + [
            [name for each in joined for name in each]
        ]
    if len(blocks) > 2 * _MAX_BLOCKS or not joint.traced:
        return None

    def size(block: Sequence[str]) -> int:
        return sum(joint.start[name].numel() for name in block)

    plates = [block for block in blocks if structure.blanket(block).units]
    single = [block for block in blocks if block not in plates]
    together = [name for block in single for name in block]
    if together and size(together) <= SMALL_UNIT:
        single = [together]
    blocks = plates + single
    small = all(size(block) <= SMALL_UNIT * structure.blanket(block).units.numel() for block in blocks)
    return blocks if small and len(blocks) <= _MAX_BLOCKS else None
