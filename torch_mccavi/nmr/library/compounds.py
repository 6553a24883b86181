"""A compound as the library describes it: spins, their couplings, and how they titrate."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from torch_mccavi.nmr.data import Array

REFERENCE_PH = 7.4
"""The pH at which positions are listed."""
DSS_FROM_TSP = -0.015
"""What to add to a position against TSP to get the one against DSS, in ppm."""
SERUM_FROM_TSP = -0.010
"""The same for serum aligned on glucose: the median over the peaks seen in both urine and serum."""

TITRATION_ERROR = 0.12
"""Recalled limiting shifts were wrong by about this share, where they could be checked."""

NUCLEI = {
    "2H": ((-1.0, 1 / 3), (0.0, 1 / 3), (1.0, 1 / 3)),
    "14N": ((-1.0, 1 / 3), (0.0, 1 / 3), (1.0, 1 / 3)),
    "19F": ((-0.5, 0.5), (0.5, 0.5)),
    "29Si": ((-0.5, 0.0235), (0.0, 0.953), (0.5, 0.0235)),
    "31P": ((-0.5, 0.5), (0.5, 0.5)),
}
"""Other nuclei that split protons: each state's magnetic quantum number and share of the molecules."""


@dataclass(frozen=True)
class Spin:
    """One proton, or several that are magnetically equivalent. docs/library.md explains the fields."""

    name: str
    ppm: float
    protons: int = 1
    serum: float | None = None
    limit: float = 0.01
    width: float = 0.0
    quantifies: bool | Literal["serum"] = True
    form: str = ""
    protonation: tuple[float, ...] = ()

    def position(self, standard: str) -> float:
        """Where it lies at the reference pH, on an axis aligned on "TSP", "DSS" or "glucose"."""
        if standard == "glucose":
            return self.ppm + SERUM_FROM_TSP if self.serum is None else self.serum
        return self.ppm + (DSS_FROM_TSP if standard == "DSS" else 0.0)


@dataclass(frozen=True)
class Coupling:
    first: str
    second: str
    """A spin's name, or one of `NUCLEI`, which may bear a suffix as in "31P-b"."""
    hz: float
    protonation: tuple[float, ...] = ()
    """Its change in Hz when each of the compound's acids takes up a proton."""


def nucleus(name: str) -> str | None:
    kind = name.partition("-")[0]
    return kind if kind in NUCLEI else None


@dataclass(frozen=True, eq=False)
class Compound:
    name: str
    spins: tuple[Spin, ...]
    couplings: tuple[Coupling, ...] = ()
    forms: tuple[tuple[str, float], ...] = ()
    """The name and mole fraction of each form in slow exchange, such as a sugar's anomers."""
    pka: tuple[float, ...] = ()
    synonyms: tuple[str, ...] = ()
    panels: tuple[str, ...] = ()
    fitted: tuple[int, ...] = ()
    """The fields, in MHz, of the pure spectra to which it was fitted."""
    seen: tuple[str, ...] = ()
    """The kinds of sample in which its main peaks were seen."""
    titration_error: float = TITRATION_ERROR
    """The share of a titration shift by which its curves may be wrong."""
    sources: tuple[str, ...] = ()
    """Whose pure spectra it was fitted to, or else who published its values."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Simulations are cached by identity, so a worker must get the same object with each batch.
        return _shared, tuple(getattr(self, each.name) for each in fields(self))

    @cached_property
    def areas(self) -> Array:
        """Each spin's protons, for one molecule of all forms together."""
        fractions = dict(self.forms)
        return np.array([spin.protons * fractions.get(spin.form, 1.0) for spin in self.spins])

    @cached_property
    def coupling_matrix(self) -> Array:
        """Couplings in Hz: a row for each spin, and a column for each spin and then each of `nuclei`."""
        return self.as_matrix([each.hz for each in self.couplings])

    def as_matrix(self, values: Sequence[float]) -> Array:
        """Lay out one value for each of `couplings` as in `coupling_matrix`."""
        names = [*(spin.name for spin in self.spins), *self.nuclei]
        matrix = np.zeros((len(names), len(names)))
        for each, value in zip(self.couplings, values, strict=True):
            first, second = names.index(each.first), names.index(each.second)
            matrix[first, second] = matrix[second, first] = value
        return matrix[: len(self.spins)]

    @cached_property
    def nuclei(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(each.second for each in self.couplings if nucleus(each.second)))

    @cached_property
    def reach_hz(self) -> Array:
        """How far each spin's outermost first-order line lies from its shift."""
        # A nucleus of spin 1 splits as widely as two protons.
        neighbours = [2 * NUCLEI[nucleus(name) or ""][-1][0] for name in self.nuclei]
        return np.abs(self.coupling_matrix) @ [*(spin.protons for spin in self.spins), *neighbours] / 2

    @cached_property
    def systems(self) -> tuple[tuple[int, ...], ...]:
        """The spins' indices, in sets that do not couple to each other."""
        return connected(self.coupling_matrix[:, : len(self.spins)] != 0)

    def titration(self, ph: ArrayLike) -> Array:
        """How far each spin (rows) lies from its listed position at each pH (columns), in ppm."""
        return self._protonation @ self._protonated(ph)

    def coupling_titration(self, ph: float) -> Array:
        """How far each of `couplings` is from its listed value at this pH, in Hz."""
        protonated = self._protonated(ph)[:, 0]
        return np.array(
            [each.protonation @ protonated if each.protonation else 0.0 for each in self.couplings]
        )

    def _protonated(self, ph: ArrayLike) -> Array:
        """Each acid's protonated share (Henderson-Hasselbalch), less that at the reference pH."""
        constants, at_reference = self._acids
        return 1 / (1 + constants * 10.0 ** np.asarray(ph)) - at_reference

    @cached_property
    def _acids(self) -> tuple[Array, Array]:
        """As columns: the dissociation constants, and the shares that are protonated at the reference pH."""
        constants = 10.0 ** -np.array(self.pka)[:, None]
        return constants, 1 / (1 + constants * 10.0 ** np.asarray(REFERENCE_PH))

    @cached_property
    def _protonation(self) -> Array:
        return np.array([spin.protonation or (0.0,) * len(self.pka) for spin in self.spins], dtype=float)


@lru_cache(maxsize=2_048)
def _shared(*values: Any) -> Compound:
    return Compound(*values)


def connected(linked: np.ndarray) -> tuple[tuple[int, ...], ...]:
    """The sets of indices that a square table of links joins."""
    reach = linked | linked.T | np.eye(len(linked), dtype=bool)
    for _ in range(len(linked).bit_length()):
        reach = reach @ reach
    return tuple(dict.fromkeys(tuple(compress(range(len(row)), row)) for row in reach.tolist()))
