"""The singlet of TSP or DSS as a compound to be fitted: where it really lies, and how broad it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch_mccavi.nmr.data import Metabolite, Multiplet, Region
from torch_mccavi.nmr.processing.landmarks import standard_name
from torch_mccavi.nmr.processing.referencing import LARGEST_OFFSET, Singlet
from torch_mccavi.nmr.processing.trace import Trace

_BROADER = 1.5
"""Up to this many times the width of other lines, the fit finds the standard's width unaided."""
_BOUND, _BOUND_EXTRA_HZ = 2.0, 1.5
"""Free, the standard has the sharpest line of all. Exchange with protein makes it this much broader."""
_SINGLET_LIMIT = 0.005
_WING_WIDTHS = 8.0
"""How far a broad singlet is fitted to each side. With less, its wings pass for baseline."""


@dataclass(frozen=True)
class Standard:
    position: float
    width_hz: float
    usual_width_hz: float
    """That of the spectrum's other sharp lines."""
    has_chain: bool = True
    """False for TSP and for deuterated DSS, which are the singlet alone."""

    @property
    def extra_width_hz(self) -> float:
        return self.width_hz - self.usual_width_hz if self.width_hz > _BROADER * self.usual_width_hz else 0.0

    @property
    def is_bound(self) -> bool:
        return self.width_hz > _BOUND * self.usual_width_hz and self.extra_width_hz > _BOUND_EXTRA_HZ


def wings(standard: Standard, mhz: float) -> Region:
    reach = _WING_WIDTHS * standard.width_hz / mhz
    return round(standard.position - reach, 4), round(standard.position + reach, 4)


def measure_standard(singlets: Sequence[Singlet], shift: float, trace: Trace) -> Standard | None:
    """Of several singlets, the standard is the one nearest 0 once `shift` is added to their axis."""
    if (singlet := min(singlets, key=lambda each: abs(each.position + shift), default=None)) is None:
        return None
    return Standard(singlet.position + shift, singlet.width * trace.mhz, trace.width_hz, singlet.has_chain)


def place_standard(metabolites: Sequence[Metabolite], standard: Standard) -> tuple[Metabolite, ...]:
    """Put the listed standard on the measured singlet. If both are listed, they keep their distance."""
    singlets = [
        multiplet
        for each in metabolites
        if standard_name(each.name)
        for multiplet in each.multiplets
        if multiplet.position < LARGEST_OFFSET
    ]
    if not singlets:
        return tuple(metabolites)
    move = min((standard.position - each.position for each in singlets), key=abs)

    def placed(multiplet: Multiplet) -> Multiplet:
        width = multiplet.extra_width_hz + standard.extra_width_hz
        if multiplet in singlets:
            own, limit = move, _SINGLET_LIMIT if len(singlets) == 1 else multiplet.max_shift
        else:  # DSS's chain may or may not have moved with it
            own, limit = move / 2, multiplet.max_shift + abs(move) / 2
        return replace(multiplet, position=multiplet.position + own, max_shift=limit, extra_width_hz=width)

    def with_placed(metabolite: Metabolite) -> Metabolite:
        shown = (each for each in metabolite.multiplets if each.quantifies or standard.has_chain)
        return replace(metabolite, multiplets=tuple(map(placed, shown)) or metabolite.multiplets)

    return tuple(with_placed(each) if standard_name(each.name) else each for each in metabolites)
