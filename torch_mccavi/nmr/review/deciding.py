"""From what the page sends to a decision, checked against the run."""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal

from torch_mccavi.errors import InputError
from torch_mccavi.nmr.job.planning.decisions import Decision
from torch_mccavi.nmr.job.planning.fixing import listed_name
from torch_mccavi.nmr.library.built_in import find
from torch_mccavi.nmr.review.snapshot import Snapshot


@dataclass(frozen=True)
class Click:
    action: Literal["accept", "reject", "move", "add"] = "accept"
    metabolite: str = ""
    spectrum: str | None = None
    """The one on the screen."""
    for_all: bool = False
    expected_ppm: float = math.inf
    """As that spectrum's fit has it."""
    ppm: float = math.inf
    remark: str = ""


def now() -> str:
    return datetime.now().astimezone().isoformat(timespec="milliseconds")


def decision_of(click: Click, snapshot: Snapshot) -> Decision:
    try:
        return _decision(click, snapshot)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(str(error)) from None


def _decision(click: Click, snapshot: Snapshot) -> Decision:
    settings = snapshot.manifest.settings
    base = Decision("accept", click.metabolite, time=now(), remark=click.remark.strip())
    if click.action == "add":
        if (compound := find(click.metabolite)) is None:
            raise InputError(f"the built-in library has no {click.metabolite[:80]!r}")
        if name := listed_name(compound.name, settings.metabolites):
            raise InputError(f"{name} is fitted already")
        return replace(base, action="add", metabolite=compound.name)
    if click.metabolite not in settings.metabolites:
        raise InputError(f"{click.metabolite[:80]!r} is not fitted in this run")
    if click.for_all and click.action != "move":
        return replace(base, action=click.action)
    index = snapshot.index_of(click.spectrum)
    status, record = snapshot.manifest.spectra[index], snapshot.numbers.load(index)
    if not click.for_all:
        base = replace(base, spectrum=status.name, fingerprint=status.fingerprint)
    if click.action == "reject":
        return replace(base, action="reject")
    if click.action == "accept":
        area = record.fit.concentrations[settings.metabolites.index(click.metabolite)]
        ends = min(area.lower, area.mean), max(area.upper, area.mean)
        return replace(base, interval=ends if all(map(math.isfinite, ends)) else None)
    multiplets = record.fit.multiplets
    own = [
        (abs(each.expected_ppm - click.expected_ppm), key)
        for each, key in zip(
            multiplets, record.library_ppm or [m.expected_ppm for m in multiplets], strict=True
        )
        if each.metabolite == click.metabolite
    ]
    distance, key = min(own, default=(math.inf, 0.0))
    if distance > 1e-4:
        raise InputError("that multiplet has been moved meanwhile. Look again.")
    if settings.regions and not any(low <= click.ppm <= high for low, high in settings.regions):
        raise InputError(f"{click.ppm:g} ppm is outside the regions to fit")
    ph = record.axis.ph if click.for_all else None
    return replace(base, action="move", expected_ppm=key, ppm=round(click.ppm, 5), ph=ph)
