"""How the variables of a large model are divided among its factors."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from torch_mccavi.inference.density.enumeration import enumerations
from torch_mccavi.inference.density.labels import Labels, find_labels
from torch_mccavi.inference.density.structure import Blanket, Structure
from torch_mccavi.inference.large.family import gamma_coordinates
from torch_mccavi.inference.large.marginal import Marginal, summands
from torch_mccavi.inference.large.plate import POINTS, Plate

_LARGE, _MOST_CONTINUED = 5000, 30_000  # Numbers that the log joint adds up.
_MOST_FULL_RANK = 200  # Coordinates that may share one normal factor.
_LEAST_UNITS = 500
_UNITS_A_ROW = 50  # With fewer units for each row of a unit, its factor depends too much on the rest.
_MOST_PASSES = 600  # Over the data, for each side of a Hessian: coordinates times points.


@dataclass(frozen=True)
class Plan:
    structure: Structure
    whole: Marginal
    """Of all the continuous variables."""
    gamma: Tensor
    """The places in it that have gamma factors."""
    plate: Plate | None
    labels: Labels | None

    def __deepcopy__(self, memo: object) -> Self:
        return self  # It holds recordings of the log joint, and nothing of a fit.

    @property
    def rest(self) -> Marginal:
        """Of the continuous variables outside the plate."""
        return self.plate.rest if self.plate else self.whole

    @property
    def full_rank(self) -> bool:
        """Whether those share one full-rank normal factor."""
        return self.rest.layout.size <= _MOST_FULL_RANK

    @property
    def continuable(self) -> bool:
        """Whether the samplers of small models, which have more moves, can be afforded."""
        return self.whole.size <= _MOST_CONTINUED

    @property
    def blocks(self) -> list[list[str]]:
        names = list(self.rest.layout.shapes)
        units = [
            *(each.variables for each in self.whole.tables),
            *([self.plate.layout.shapes] if self.plate else []),
        ]
        return [*([names] if self.full_rank else [[name] for name in names]), *map(list, units)]


def _plate_of(structure: Structure, names: list[str]) -> Blanket | None:
    """The variables that are as long as the largest, if they form small units beside few others."""
    variables = structure.log_joint.variables
    sizes = {name: variables[name].start.numel() for name in names}
    leading = variables[max(names, key=sizes.__getitem__)].shape[:1]
    own = [name for name in names if variables[name].shape[:1] == leading]
    others = sum(sizes[name] for name in names if name not in own)
    if not 0 < others <= _MOST_FULL_RANK or (blanket := structure.blanket(own)).units.numel() < _LEAST_UNITS:
        return None
    units, terms = blanket.units.numel(), structure.log_joint.at_start.terms
    points = POINTS.get(sum(sizes[name] for name in own) // units)
    if not points or others * points[1] > _MOST_PASSES:
        return None
    return blanket if _UNITS_A_ROW * max(terms[x].numel() for x in blanket.terms) <= units**2 else None


def find_plan(structure: Structure) -> Plan | None:
    """None for a model that is small, or that needs what only particles can do."""
    joint = structure.log_joint
    names = [name for name, each in joint.variables.items() if not each.discrete]
    if not (joint.traced and names) or summands(joint) < _LARGE:
        return None
    if any(each.learned for each in joint.variables.values()):
        return None
    tables = enumerations(structure, joint.variables, large=True)
    if len(names) + sum(len(each.variables) for each in tables) < len(joint.variables):
        return None
    blanket = _plate_of(structure, names)
    if blanket and any(set(blanket.terms).intersection(each.blanket.terms) for each in tables):
        blanket = None
    rest = [name for name in names if not blanket or name not in blanket.variables]
    if blanket and any(root not in rest and tied in rest for root, tied in structure.ties):
        blanket, rest = None, names
    # No gradient shows a constraint. One within a unit only takes the weight off some of its points.
    if any(name in rest for tied in structure.constraint_scopes for name in tied):
        return None
    whole = Marginal(joint, names, tables)
    plate = Plate(blanket, Marginal(joint, rest, tables, blanket.terms)) if blanket else None
    return Plan(structure, whole, gamma_coordinates(structure, whole.layout), plate, find_labels(structure))
