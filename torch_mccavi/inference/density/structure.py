"""Which terms of a log joint depend on which variables."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_mccavi.factors import Statistics
from torch_mccavi.inference.density.dependence import unit_read
from torch_mccavi.inference.density.log_joint import LogJoint
from torch_mccavi.inference.density.scales import FAR, FIRST_SCALE
from torch_mccavi.inference.density.traced import Evaluation, TracedModel, jacobian_term
from torch_mccavi.inference.sizes import PROBES
from torch_mccavi.inference.tracing.graph import depends_on
from torch_mccavi.kernels.vector import uniform_like

_PROBE_SIZES = np.geomspace(FIRST_SCALE, FAR, PROBES).tolist()


class Blanket(NamedTuple):
    """The Markov blanket of a block of variables: the terms of a log joint that read it."""

    variables: tuple[str, ...]
    units: torch.Size
    """The leading dimensions along which the block splits into independent units."""
    terms: tuple[str, ...]
    owners: dict[str, Tensor]
    """For a term not laid out like the units, the unit behind each element; -1 for none."""

    def reduce(self, terms: Statistics) -> Tensor:
        """Sum terms of shape (rows, ...) to shape (rows, *units)."""
        parts = []
        for name in self.terms:
            if (term := terms.get(name)) is None:  # A Jacobian, where the variable is not unconstrained.
                continue
            if name in self.owners:
                bins = term.new_zeros(len(term), self.units.numel() + 1)
                term = bins.index_add(1, self.owners[name] + 1, term.reshape(len(term), -1))[:, 1:]
            parts.append(term.reshape(len(term), *self.units, -1).sum(-1))
        return sum(parts[1:], parts[0])

    def unit_totals(self, terms: Statistics) -> Tensor:
        """`reduce` for one point, as a vector. Elements that read no unit are shared out equally."""
        total = self.reduce({name: term[None] for name, term in terms.items()}).flatten()
        for name, term in terms.items():
            if name in self.owners and (unowned := self.owners[name] < 0).any():
                total = total + term.flatten()[unowned].sum() / len(total)
        return total


class Structure:
    """Dependence is read from the recorded graph, or else from which results `torch.vmap` batches."""

    def __init__(self, log_joint: LogJoint) -> None:
        self.log_joint = log_joint
        self.terms: dict[str, list[str]] = {}
        """The terms that each variable enters."""
        self.ties: list[tuple[str, str]] = []
        """Pairs (variable, another whose support depends on it)."""
        self._generator = torch.Generator(log_joint.device).manual_seed(0)
        self._blankets: dict[tuple[str, ...], Blanket] = {}
        for name in log_joint.variables:
            if log_joint.traced:
                self._read(name, log_joint.traced)
            else:
                self._follow(name)
        self.constraint_scopes = (
            [names for _, names in log_joint.region.ties] if log_joint.region is not None else []
        )
        """The variables that each constraint outside the supports reads."""
        self.constraint_scopes += [
            self.parents(term, log_joint.variables) for term in log_joint.unread_constraints
        ]

    def __deepcopy__(self, memo: object) -> Self:
        return self  # It describes the log joint, which never changes.

    def _read(self, name: str, traced: TracedModel) -> None:
        source = traced.free[name]
        self.ties += [
            (name, other)
            for other, value in traced.variables.items()
            if other != name and depends_on(value, source)
        ]
        self.terms[name] = [key for key, term in traced.terms.items() if depends_on(term, source)]

    def _follow(self, name: str) -> None:
        joint, start = self.log_joint, self.log_joint.start
        sizes = torch.tensor(_PROBE_SIZES if not joint.vectorized or joint.lenient else (0.0, 0.0))
        rows = {name: start[name] + self._noise(name, sizes.to(joint.device))}

        def one(row: Statistics) -> Evaluation:
            return joint.evaluate_one({**start, **row}, {})

        def batched(result: Tensor) -> bool:
            return not joint.vectorized or result.stride(0) != 0

        def moves(result: Tensor) -> bool:
            return batched(result) and (not sizes.any() or bool((result != result[:1]).any()))

        found = torch.vmap(one)(rows) if joint.vectorized else joint.map(one, rows)
        for other, variable in joint.variables.items():
            if other != name and moves(found.limits[other] if variable.discrete else found.values[other]):
                self.ties.append((name, other))
        own = {jacobian_term(name), *(jacobian_term(tied) for root, tied in self.ties if root == name)}
        jacobians = {jacobian_term(other) for other in joint.variables}
        self.terms[name] = [
            key for key, term in found.terms.items() if key in own or (key not in jacobians and batched(term))
        ]

    def _noise(self, name: str, sizes: Tensor) -> Tensor:
        variable = self.log_joint.variables[name]
        shape = (len(sizes), *variable.start.shape)
        noise = torch.randn(shape, dtype=torch.float64, device=sizes.device, generator=self._generator)
        noise = noise * sizes.reshape(-1, *[1] * variable.start.dim())
        return noise.sign() * noise.abs().ceil() if variable.discrete else noise

    def _probe_pair(self, name: str, size: Tensor) -> tuple[Tensor, Tensor]:
        """A value near the start, and one that differs from it in every element."""
        joint = self.log_joint
        limits = joint.at_start.limits.get(name)
        if limits is None or not limits.isfinite().all():
            base = joint.start[name] + self._noise(name, size.clamp(max=1.0))
            return base, base + self._noise(name, size)
        low, count = limits[0], limits[1] - limits[0] + 1
        first, step = uniform_like(limits, self._generator)
        base = (count * first).floor()
        return (low + base)[None], (low + (base + 1 + ((count - 1) * step).floor()) % count)[None]

    def parents(self, term: str, among: Collection[str]) -> list[str]:
        return [name for name in among if term in self.terms[name]]

    def blanket(self, variables: Sequence[str]) -> Blanket:
        key = tuple(variables)
        if key not in self._blankets:
            self._blankets[key] = self._find_blanket(key)
        return self._blankets[key]

    def _find_blanket(self, variables: tuple[str, ...]) -> Blanket:
        terms = tuple(dict.fromkeys(term for name in variables for term in self.terms[name]))
        shapes = [
            shape
            for name in variables
            for shape in (self.log_joint.variables[name].shape, self.log_joint.variables[name].start.shape)
        ]
        for length in range(min(map(len, shapes)), 0, -1):
            units = shapes[0][:length]
            shared = units.numel() > 1 and all(shape[:length] == units for shape in shapes)
            if shared and (owners := self._owners(variables, units, terms)) is not None:
                return Blanket(variables, units, terms, owners)
        return Blanket(variables, torch.Size(), terms, {})

    def _owners(
        self, variables: Sequence[str], units: torch.Size, terms: Sequence[str]
    ) -> dict[str, Tensor] | None:
        """Trace every element of `terms` to one unit, or return None if some element reads two."""
        index = torch.arange(units.numel(), device=self.log_joint.device)
        if traced := self.log_joint.traced:
            sources = {
                traced.free[name]: index.repeat_interleave(start.numel() // len(index)).reshape(start.shape)
                for name, start in self.log_joint.start.items()
                if name in variables
            }
            found = unit_read(sources, [traced.terms[name] for name in terms])
        else:
            found = self._probed_owners(variables, index.reshape(units), terms)
        if found is None:
            return None
        owners = {}
        for name, owner in zip(terms, map(torch.flatten, found), strict=True):
            laid_out = self.log_joint.at_start.terms[name].shape[: len(units)] == units
            in_order = index.repeat_interleave(len(owner) // len(index))
            if not (laid_out and ((owner == in_order) | (owner < 0)).all()):
                owners[name] = owner
        return owners

    def _probed_owners(
        self, variables: Sequence[str], index: Tensor, terms: Sequence[str]
    ) -> list[Tensor] | None:
        """By perturbation, for a model that has no graph."""
        bits = 2 ** torch.arange((index.numel() - 1).bit_length(), device=index.device).unsqueeze(-1)
        # Moving the units with each binary digit set, then those without, spells out the owner's index.
        moved = torch.cat([index.flatten() & bits > 0, index.flatten() & bits == 0])
        changes, owners = self._changes(variables, moved.reshape(-1, *index.shape), terms), []
        for name in terms:
            with_bit, without_bit = changes[name].chunk(2)
            # A term that never responds may be a step function, which the probes happened to miss.
            unresponsive = not changes[name].any() and name not in map(jacobian_term, variables)
            if unresponsive or (with_bit & without_bit).any():
                return None
            owner = torch.where(changes[name].any(0), (with_bit * bits).sum(0), -1)
            owners.append(owner.clamp(max=index.numel() - 1))
        return owners

    def _changes(self, variables: Sequence[str], moved: Tensor, terms: Sequence[str]) -> dict[str, Tensor]:
        """For each row of `moved`, which elements of each term respond, around any of several points."""
        joint = self.log_joint
        moved = torch.cat([torch.zeros_like(moved[:1]), moved])
        changes: dict[str, Tensor] = {}
        for size in torch.tensor(_PROBE_SIZES, device=joint.device).split(1):
            rows = {}
            for name, start in joint.start.items():
                base, other = self._probe_pair(name, size)
                rows[name] = base.expand(len(moved), *start.shape)
                if name in variables:
                    mask = moved.reshape(*moved.shape, *[1] * (start.dim() + 1 - moved.dim()))
                    rows[name] = torch.where(mask, other, base)
            for name, term in joint.evaluate(rows, {}, terms).terms.items():
                term = term.reshape(len(moved), -1)
                same = torch.isclose(
                    term[1:], term[:1], rtol=joint.resolution, atol=joint.resolution, equal_nan=True
                )
                changes[name] = ~same | changes.get(name, False)
        return changes
