"""Concentrations in mM, from a signal of known concentration."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.results import Concentration

_IN_MILLIMOLAR = {"": 1e3, "m": 1.0, "u": 1e-3, "μ": 1e-3, "n": 1e-6}
_AMOUNT = re.compile(r"((?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)\s*(?:([muμn]?)(?:m|mol/l))?")


@dataclass(frozen=True)
class Reference:
    name: str
    millimolar: float
    is_eretic: bool = False
    """Whether it is an electronic signal, which is integrated, and not a compound, which is fitted."""
    ppm: float | None = None
    """Where the user says that the electronic signal is."""

    @classmethod
    def parse(cls, text: str) -> "Reference":
        """Read NAME=AMOUNT, as in TSP=0.5mM. A bare number is in mM."""
        name, _, amount = text.rpartition("=")
        match = _AMOUNT.fullmatch(amount.strip().casefold())
        if not name.strip() or not match:
            raise InputError(
                f"cannot read the reference {text!r}. Write ERETIC, or NAME=AMOUNT as in TSP=0.5mM; "
                "the units are M, mM, uM and nM."
            )
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[1]):
            raise InputError(f"the comma in the reference {text!r} could mark decimals or thousands")
        millimolar = float(match[1].replace(",", ".")) * _IN_MILLIMOLAR["m" if match[2] is None else match[2]]
        if not 0 < millimolar < math.inf:
            raise InputError(f"the amount in the reference {text!r} must be above 0")
        return cls(name.strip(), millimolar)

    def convert(self, areas: Sequence[Concentration]) -> list[Concentration]:
        """A compound's spectrum in mM. The flags say only what is wrong with the reference."""
        own = next(area for area in areas if area.metabolite == self.name)
        return relative_to(own, areas, self.millimolar, "reference")


def relative_to(
    divisor: Concentration | None, areas: Sequence[Concentration], amount: float, role: str
) -> list[Concentration]:
    """The areas on the scale where `divisor` is `amount`. Their flags are the divisor's, named by `role`."""
    if divisor is None or not (divisor.detected and divisor.lower > 0 and divisor.mean > 0):
        return missing(areas, f"{role} not detected")
    flags = (f"{role} flagged",) if divisor.flags else ()
    known = replace(divisor, mean=amount, sd=0.0, lower=amount, upper=amount)
    return [replace(known if a is divisor else _ratio(a, divisor, amount), flags=flags) for a in areas]


def missing(areas: Sequence[Concentration], flag: str) -> list[Concentration]:
    nan = math.nan
    return [replace(area, mean=nan, sd=nan, lower=nan, upper=nan, flags=(flag,)) for area in areas]


def _ratio(area: Concentration, own: Concentration, amount: float) -> Concentration:
    """Divide by another area, taking the two errors as independent.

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
