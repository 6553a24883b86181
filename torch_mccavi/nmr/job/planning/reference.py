"""Concentrations in mM, from a compound of known concentration."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.results import Concentration

NOT_DETECTED = "reference not detected"
FLAGGED = "reference flagged"

_IN_MILLIMOLAR = {"": 1e3, "m": 1.0, "u": 1e-3, "μ": 1e-3, "n": 1e-6}
_AMOUNT = re.compile(r"((?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*(?:([muμn]?)(?:m|mol/l))?")


@dataclass(frozen=True)
class Reference:
    name: str
    millimolar: float

    @classmethod
    def parse(cls, text: str) -> "Reference":
        """Read NAME=AMOUNT, as in TSP=0.5mM. A bare number is in mM."""
        name, _, amount = text.rpartition("=")
        match = _AMOUNT.fullmatch(amount.strip().casefold())
        if not name.strip() or not match:
            raise InputError(
                f"cannot read the reference {text!r}. Write NAME=AMOUNT, as in TSP=0.5mM; "
                "the units are M, mM, uM and nM."
            )
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[1]):
            raise InputError(f"the comma in the reference {text!r} could mark decimals or thousands")
        millimolar = float(match[1].replace(",", ".")) * _IN_MILLIMOLAR["m" if match[2] is None else match[2]]
        if not 0 < millimolar < math.inf:
            raise InputError(f"the amount in the reference {text!r} must be above 0")
        return cls(name.strip(), millimolar)

    def measured(self, areas: Sequence[Concentration]) -> Concentration | None:
        """The reference's own area, if it is clear enough of zero to divide by."""
        own = next(area for area in areas if area.metabolite == self.name)
        return own if own.detected and own.lower > 0 and own.mean > 0 else None

    def convert(self, areas: Sequence[Concentration]) -> list[Concentration]:
        """The areas in mM. Their flags say only what is wrong with the reference."""
        own = self.measured(areas)
        if own is None:
            nan = math.nan
            return [replace(a, mean=nan, sd=nan, lower=nan, upper=nan, flags=(NOT_DETECTED,)) for a in areas]
        amount, flags = self.millimolar, (FLAGGED,) if own.flags else ()
        known = replace(own, mean=amount, sd=0.0, lower=amount, upper=amount)
        return [replace(known if a is own else _ratio(a, own, amount), flags=flags) for a in areas]


def _ratio(area: Concentration, own: Concentration, amount: float) -> Concentration:
    """Divide by the reference's area, taking the two errors as independent.

    Each side of the interval adds the two relative errors in quadrature on the log scale, which keeps
    a lopsided interval lopsided and never goes below zero.
    """
    factor = amount / own.mean
    mean = factor * area.mean
    sd = factor * math.hypot(area.sd, area.mean * own.sd / own.mean)
    lower, upper = amount * area.lower / own.upper, amount * area.upper / own.lower
    if 0 < area.lower <= area.mean:
        lower = mean / math.exp(math.hypot(math.log(area.mean / area.lower), math.log(own.upper / own.mean)))
    if area.detected and 0 < area.mean <= area.upper:
        upper = mean * math.exp(math.hypot(math.log(area.upper / area.mean), math.log(own.mean / own.lower)))
    return replace(area, mean=mean, sd=sd, lower=lower, upper=upper)
