"""The numbers that the page shows, as named pieces of JSON. page/data.js reads them.

report.html holds them all. `mccavi review` sends them one by one, as they change.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from torch_mccavi.nmr.report.info import ReportedSpectrum, ReportInfo
from torch_mccavi.nmr.report.layout import largest_first, line_width
from torch_mccavi.nmr.report.methods import Tally, methods_paragraph
from torch_mccavi.nmr.report.packing import rounded
from torch_mccavi.nmr.report.positions import Positions
from torch_mccavi.nmr.results import FLAG_ADVICE, OUTSIDE_REGIONS, Concentration
from torch_mccavi.nmr.study.units import AREA, units_of


def as_part(value: Any) -> str:
    # With no "<" left in it, no name can end the element or open a comment.
    return json.dumps(value, separators=(",", ":"), allow_nan=False, default=str).replace("<", "\\u003c")


def plain(table: Mapping[str, Any]) -> dict[str, Any]:
    return {key: rounded(value) if isinstance(value, float) else value for key, value in table.items()}


def _amount(result: Concentration) -> list[Any]:
    # The page says "outside the regions" in place of a number, and raises no alarm.
    flags = (flag for flag in result.flags if flag != OUTSIDE_REGIONS)
    return [rounded(result.mean), rounded(result.lower), rounded(result.upper), *flags]


def spectrum_part(spectrum: ReportedSpectrum) -> str:
    fit, results = spectrum.fit, []
    for area, *converted in zip(fit.concentrations, *spectrum.amounts, strict=True):
        more = {
            "q": rounded(area.q_value, 2),
            "rival": area.rival and [area.rival, rounded(area.rival_ppm, 5), rounded(area.rival_amount, 3)],
            "byHand": area.metabolite in spectrum.by_hand or None,
            "judged": spectrum.judgements.get(area.metabolite),
        }
        more = {key: value for key, value in more.items() if value not in (None, "")}
        amounts = [*map(_amount, (area, *converted))]
        results.append([area.metabolite, int(area.detected), rounded(area.probability, 3), amounts, more])
    facts = vars(spectrum.acquisition) | {"line_width_hz": line_width(fit), **spectrum.facts}
    return as_part(
        {
            "name": fit.name,
            "record": spectrum.record,
            "converged": bool(fit.converged),
            "noise": rounded(fit.noise_sd),
            "sample": asdict(spectrum.sample),
            "facts": plain(facts),
            "results": results,
            "order": largest_first(fit.concentrations),
        }
    )


class StudyParts:
    """Those that concern all the spectra, gathered as the fits stream by."""

    def __init__(self) -> None:
        self._tally, self._positions = Tally(), Positions()

    def add(self, spectrum: ReportedSpectrum) -> None:
        self._tally.add(spectrum.fit, spectrum.processing)
        self._positions.add(spectrum.fit)

    def finish(self, info: ReportInfo) -> dict[str, str]:
        run = {
            "title": info.title,
            "failures": list(info.failures),
            "notices": list(info.notices),
            "reference": info.reference and [info.reference.name, info.reference.millimolar],
            "units": [asdict(unit) for unit in (AREA, *units_of(info.reference, info.study))],
            "repeatability": [
                [each.replicate_of, each.metabolite, each.spectra, each.detected, rounded(each.cv, 3)]
                for each in info.repeatability
            ],
            "verdicts": [plain(asdict(each)) for each in info.verdicts],
            "components": info.components,
            "errorRate": info.error_rate
            and [rounded(info.error_rate.false_discovery_rate), info.error_rate.sentence()],
            "advice": FLAG_ADVICE,
            "methods": methods_paragraph(info, self._tally),
            "settings": asdict(info.settings) | ({} if info.seed is None else {"seed": info.seed}),
            "versions": dict(info.versions),
        }
        followed = enumerate(self._positions.by_metabolite().items())
        return {"run": as_part(run), **{f"positions/{number}": as_part(each) for number, each in followed}}
